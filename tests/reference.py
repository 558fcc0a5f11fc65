"""The mathematics in plain NumPy, dense and slow. It imports nothing from the packages."""

import itertools

import numpy as np
import scipy.fft


def lorenz96_tendency(x, forcing):
    return (np.roll(x, -1, -1) - np.roll(x, 2, -1)) * np.roll(x, 1, -1) - x + forcing


def rk4(tendency, x, dt, steps):
    for _ in range(steps):
        k1 = tendency(x)
        k2 = tendency(x + dt / 2 * k1)
        k3 = tendency(x + dt / 2 * k2)
        k4 = tendency(x + dt * k3)
        x = x + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return x


def lorenz96(x, steps, forcing=8.0, dt=0.01):
    return rk4(lambda state: lorenz96_tendency(state, forcing), x, dt, steps)


def gaspari_cohn(distance, halfwidth):
    r = np.abs(distance).astype(np.longdouble) / halfwidth  # the far terms nearly cancel at 2
    near = -(r**5) / 4 + r**4 / 2 + 5 * r**3 / 8 - 5 * r**2 / 3 + 1
    with np.errstate(divide="ignore"):
        far = r**5 / 12 - r**4 / 2 + 5 * r**3 / 8 + 5 * r**2 / 3 - 5 * r + 4 - 2 / (3 * r)
    return np.where(r <= 1, near, np.where(r < 2, np.maximum(far, 0), 0.0)).astype(float)


def taper(one, other, halfwidth, points, periodic=True):
    """Weights between two lists of positions on a grid."""
    if halfwidth is None:
        return np.ones((len(one), len(other)))
    gap = np.abs(np.reshape(one, (len(one), 1, -1)) - np.reshape(other, (1, len(other), -1)))
    gap = np.where(periodic, np.minimum(gap, np.array(points) - gap), gap)
    return gaspari_cohn(np.sqrt((gap**2).sum(axis=-1)), halfwidth)


def smooth(ensemble, sigma=None, variant="guarded", kernel=None, periodic=(True,)):
    """One variable, (members, *points), with the full complex spectrum."""
    axes = range(1, ensemble.ndim)
    spectra = ensemble
    for axis, wraps in zip(axes, periodic):
        spectra = np.fft.fft(spectra, axis=axis) if wraps else scipy.fft.dct(spectra, axis=axis)
    mean = spectra.mean(axis=0)
    mean_power, spread_power = abs(mean) ** 2, (abs(spectra - mean) ** 2).mean(axis=0)
    power = mean_power + spread_power
    smoothed, zero = power.copy(), (0,) * power.ndim
    if variant == "guarded":
        beside = [tuple(row) for row, n in zip(np.eye(power.ndim, dtype=int), power.shape) if n > 1]
        smoothed[zero] = np.mean([power[place] for place in beside] or power[zero])
    for axis, wraps in enumerate(periodic):
        smoothed = _convolve(smoothed, axis, wraps, sigma, kernel)
    with np.errstate(all="ignore"):
        alpha = np.sqrt(np.maximum(smoothed - mean_power, 0) / spread_power)
        if variant == "whole":
            alpha = np.sqrt(np.maximum(smoothed, mean_power) / power)
    if variant == "guarded":
        alpha[smoothed < mean_power] = alpha[zero] = 1
    alpha[spread_power < 1e-26 * power.mean()] = 1
    spectra = alpha * spectra if variant == "whole" else mean + alpha * (spectra - mean)
    for axis, wraps in zip(axes, periodic):
        spectra = np.fft.ifft(spectra, axis=axis) if wraps else scipy.fft.idct(spectra, axis=axis)
    return spectra.real


def _convolve(power, axis, wraps, sigma, kernel):
    length = power.shape[axis]
    if not wraps:
        power = np.concatenate([power, power.take(range(length - 2, 0, -1), axis)], axis)
    period = power.shape[axis]
    if kernel is None:
        shifts = np.arange(period)
        kernel = np.exp(-0.5 * (np.minimum(shifts, period - shifts) / sigma) ** 2)
    else:
        shifts = np.arange(len(kernel)) - len(kernel) // 2
    total = sum(weight * np.roll(power, shift, axis) for weight, shift in zip(kernel, shifts))
    return total.take(range(length), axis) / np.sum(kernel)


def inflate(ensemble, factor):
    mean = ensemble.mean(axis=0)
    return mean + np.sqrt(factor) * (ensemble - mean)


def _parts(ensemble):
    mean = ensemble.mean(axis=0)
    return mean, (ensemble - mean) / np.sqrt(len(ensemble) - 1)


def _members(mean, perturbations):
    return mean + np.sqrt(len(perturbations) - 1) * perturbations


def _inverse_root(y):
    """(I + y yᵀ)^(-1/2), from y itself so that it stays accurate for precise observations."""
    left, values, _ = np.linalg.svd(y, full_matrices=y.shape[0] > y.shape[1])
    values = np.pad(values, (0, len(left) - len(values)))
    return (left / np.sqrt(1 + values**2)) @ left.T


def gain(ensemble, observed, covariance, to_state=1.0, among=1.0):
    x, y = _parts(ensemble)[1], _parts(observed)[1]
    return np.linalg.solve(among * (y.T @ y) + covariance, (to_state * (x.T @ y)).T).T


def etkf(ensemble, observed, values, covariance, to_state=1.0, among=1.0):
    """`observed` is the observed ensemble; the tapers are (size, count) and (count, count)."""
    (mean, x), (predicted, y) = _parts(ensemble), _parts(observed)
    mean = mean + gain(ensemble, observed, covariance, to_state, among) @ (values - predicted)
    whitened = np.linalg.solve(np.linalg.cholesky(covariance), y.T).T
    return _members(mean, _inverse_root(whitened) @ x)


def letkf(ensemble, observed, values, std, to_state):
    (mean, x), (predicted, y) = _parts(ensemble), _parts(observed)
    for point, weights in enumerate(to_state):
        near = np.flatnonzero(weights)
        if len(near):
            scale = np.sqrt(weights[near]) / std[near]
            local = y[:, near] * scale
            left, sizes, right = np.linalg.svd(local, full_matrices=False)
            misfit = right @ ((values - predicted)[near] * scale)
            mean[point] += x[:, point] @ left @ (misfit * sizes / (1 + sizes**2))
            x[:, point] = _inverse_root(local) @ x[:, point]
    return _members(mean, x)


def eakf(ensemble, observed, values, std, to_state, among):
    joint, size = np.hstack([ensemble, observed]), ensemble.shape[1]
    for j, weights in enumerate(np.vstack([to_state, among]).T):
        prior = joint[:, size + j]
        anomaly, variance = prior - prior.mean(), prior.var(ddof=1)
        share = variance / (variance + std[j] ** 2)
        shrink = std[j] / np.sqrt(variance + std[j] ** 2)
        change = share * (values[j] - prior.mean()) + (shrink - 1) * anomaly
        regression = anomaly @ (joint - joint.mean(axis=0)) / (anomaly @ anomaly)
        joint = joint + np.outer(change, weights * regression)
    return joint[:, :size]


def kalman(mean, covariance, operator, values, errors):
    gain = np.linalg.solve(operator @ covariance @ operator.T + errors, operator @ covariance).T
    return mean + gain @ (values - operator @ mean), covariance - gain @ operator @ covariance


def crps(ensemble, truth):
    between = np.abs(ensemble[:, None] - ensemble[None]).mean(axis=(0, 1))
    return (np.abs(ensemble - truth).mean(axis=0) - between / 2).mean()


def grid_points(points):
    return np.array(list(itertools.product(*map(range, points))), float)


class AdaptiveInflation:
    """The default rules, for direct observations of one error. `note` each cycle's posterior."""

    def __init__(self, variables, points):
        self.learnt, self.means, self.first = np.zeros(points), [[] for _ in range(variables)], None
        self.forecast = self.posterior = self.reduction = np.zeros((variables, points))
        self.growths = []
        self.reductions = []
        self.shown = [[] for _ in range(variables)]
        self.excess = 0
        self.unseen, self.forecast_spread = np.zeros(variables), None

    def note(self, posterior):
        fields = posterior.reshape(len(posterior), *self.posterior.shape)
        self.posterior, variance = fields.mean(axis=0), fields.var(axis=0, ddof=1)
        self.spread = variance.mean(axis=1)
        self.reduction = 0.9 * self.reduction + 0.1 * np.log(self.prior / variance).clip(0)

    def shared_out(self, factor, layers, cells, taper, local):
        """Each variable's weight, and each value's factor."""
        reduction, counts = self.reduction, np.bincount(layers, minlength=len(self.reduction))
        means = reduction.mean(axis=1)
        weights = np.maximum((means / max(means.max(), 1e-300)) ** 4, counts / counts.max())
        anywhere = (reduction**2).sum() / max(reduction.sum(), 1e-300)
        most = reduction.max(axis=0)[cells] if local else np.full(len(cells), anywhere)
        with np.errstate(all="ignore"):
            share = weights[:, None] * np.fmin(reduction / (taper @ most / taper.sum(axis=1)), 1)
        wanted = np.maximum(share * np.log(factor), 0.6 * reduction)
        return weights, np.minimum(np.exp(wanted), factor)

    def amplification(self, spread):
        """For up to 20 cycles."""
        before, self.forecast_spread = self.forecast_spread, spread
        if before is None:
            return 1
        self.growths.append(np.log(spread / self.spread))
        self.reductions.append(np.minimum(abs(np.log(before / self.spread)), 0.3))
        ratio = np.mean(self.growths, axis=0) / (0.1 * np.mean(self.reductions, axis=0) + 1e-6)
        return np.clip(ratio.max() - 1, 0, 1)

    def calm(self, mean, ceiling, indices, values, std, misfit, variance):
        expected, spread = 1 + variance, self.forecast_spread
        self.excess += 0.1 * ((np.minimum(misfit, 9 * expected) - expected).mean() - self.excess)
        doubt = 3 * np.sqrt(2 * (expected**2).sum() / 19) / len(values)
        wanted = min(1 + 0.1 * max(self.excess - doubt, 0) / variance.mean(), 2)
        observed = np.isin(range(len(mean)), indices // mean.shape[1])
        most = np.where(observed, np.minimum(ceiling, std**2), ceiling)
        factors = np.minimum(wanted, np.maximum(most / spread, 1))
        for v, past in enumerate(self.shown):
            own = indices // mean.shape[1] == v
            if own.any():
                if not past:
                    seen = ((mean.ravel()[indices[own]] - mean[v].mean()) ** 2).mean()
                    self.unseen[v] = max(mean[v].var() - seen, 0)
                past.append(((values[own] - mean[v].mean()) ** 2).mean() - std**2)
            if past and mean[v].var() + spread[v] > np.mean(past) + self.unseen[v]:
                factors[v] = 1
        return factors

    def factor(self, ensemble, indices, values, std, taper, misfit, variance):
        """`misfit` and `variance` are each observation's, over the squared error."""
        layers, cells = np.divmod(indices, len(taper))
        used, exposure = taper.sum(axis=1), 1 / (1 + np.divide(*ensemble.shape) ** 2)
        telling = taper @ (variance / (1 + variance)) / (used + 0.2)
        floor = 0.42 * exposure * (10 / len(ensemble)) ** 0.5 * telling
        factor = np.exp(self.learnt + floor)
        inflated = variance * factor[cells]
        share, excess = inflated / (1 + inflated), np.minimum(misfit / (1 + inflated), 9) - 1
        step = taper @ (share * excess) / (2 + taper @ share**2)
        step -= 0.25 * self.learnt / (1 + 10 * abs(self.learnt))
        self.learnt = np.clip(self.learnt + 0.05 * step, -floor, np.log(2)) * (used > 0)
        ratio = (taper @ misfit + 0.2) / (factor * (taper @ variance) + used + 0.2)
        likely = (ratio / 1.7) ** (exposure * telling / (telling + 0.05))
        factor = factor * np.maximum(likely, ratio / (1.7 + 6 / np.sqrt(used + 0.2))).clip(1, 3.5)
        factor[used == 0] = 1
        weights, factor = self.shared_out(factor, layers, cells, taper, (taper < 1).any())

        fields = ensemble.reshape(len(ensemble), -1, len(taper))
        mean, spread = fields.mean(axis=0), fields.var(axis=0, ddof=1)
        if self.first is None:
            self.first, self.scale = spread, np.maximum(spread.mean(axis=1), mean.var(axis=1))
        by_model, by_analysis = (
            ((m - self.posterior) ** 2).sum(axis=1) for m in (mean, self.forecast)
        )
        self.share = share = self.amplification(spread.mean(axis=1))
        self.forecast, ceiling, most = mean, self.first.copy(), self.scale.copy()
        for v, past in enumerate(self.means):
            if (share > 0.5 and by_model[v] > by_analysis[v]) or not past:
                past.append(mean[v])
            beyond = std**2 * (misfit[layers == v] - 1).mean() / 2 if (layers == v).any() else 0
            own = np.maximum(ceiling[v], np.var(past, axis=0))
            ceiling[v], most[v] = own.clip(max(own.mean(), beyond)), max(most[v], beyond)
        local = np.minimum(factor, np.maximum(ceiling / spread, 1))
        self.flat = self.calm(mean, most, indices, values, std, misfit, variance) ** weights
        factor = share * local + (1 - share) * np.where(used > 0, self.flat[:, None], 1)
        self.prior = spread * factor
        return factor.ravel()


def joined(ensemble, static, weight):
    """Members with the ensemble's mean, whose covariance is its own plus the weighted static."""
    x, s = ((own - own.mean(axis=0)) / np.sqrt(max(len(own) - 1, 1)) for own in (ensemble, static))
    both = np.vstack([x, np.sqrt(weight) * s])
    return ensemble.mean(axis=0) + both * np.sqrt(len(both) - 1)


def hybrid_mean(ensemble, static, weight, operator, values, std, to_state):
    """The Kalman mean of each point, by the summed covariance and errors over the taper."""
    covariance = weight * np.cov(static.T) + (np.cov(ensemble.T) if len(ensemble) > 1 else 0)
    mean = ensemble.mean(axis=0)
    found, innovation = mean.copy(), values - operator @ mean
    for point, weights in enumerate(to_state):
        h, errors = operator[near := weights > 0], np.diag(std[near] ** 2 / weights[near])
        found[point] += (
            covariance[point]
            @ h.T
            @ np.linalg.solve(h @ covariance @ h.T + errors, innovation[near])
        )
    return found


def influence(observed, std, to_state):
    y = _parts(observed)[1] / std
    sizes = np.array([np.linalg.eigvalsh(y * weights @ y.T).clip(0) for weights in to_state])
    dfs = (sizes / (1 + sizes)).sum(axis=1)
    return dfs, np.sqrt(np.divide(sizes.sum(axis=1), dfs, np.ones_like(dfs), where=dfs > 0)) - 1
