"""The rank histogram filter in plain NumPy and SciPy, with Bayes' rule by brute quadrature."""

import numpy as np
from scipy.special import ndtr, ndtri


def quantiles(x, low, high):
    less, equal = (x[:, None] > x).sum(axis=1), (x[:, None] == x).sum(axis=1)
    places = np.select(
        [x == low, x == high], [equal / 2, len(x) + 1 - equal / 2], less + (equal + 1) / 2
    )
    return places / (len(x) + 1)


def values_at(z, x, low, high):
    """The prior's quantile function, of probits."""
    count, deviation, ordered = len(x), x.std(ddof=1), np.sort(x)
    edge = ndtri(1 / (count + 1))

    def beyond(z, room):
        cut = ndtr(edge - room / deviation)
        return deviation * (edge - ndtri(cut + ndtr(z) * (1 - cut * (count + 1))))

    with np.errstate(all="ignore"):
        tails = (
            ordered[0] - beyond(z, ordered[0] - low),
            ordered[-1] + beyond(-z, high - ordered[-1]),
        )
    between = np.interp((count + 1) * ndtr(z), np.arange(1, count + 1), ordered)
    return np.select([z < edge, z > -edge], tails, between).clip(low, high)


def posterior_probits(x, value, std, low, high):
    z = np.linspace(-12, 12, 60_001)
    at = values_at(z, x, low, high)
    inside = ndtr((high - at) / std) - ndtr((low - at) / std)
    logs = -(z**2 + ((at - value) / std) ** 2) / 2
    density = np.exp(logs - logs.max()) / inside
    return np.interp(quantiles(x, low, high), (density.cumsum() - density / 2) / density.sum(), z)


def analyze(ensemble, ends, indices, values, std, taper, inflation=1.0):
    """Of direct observations. `ends` is (size, 2), and `taper` (size, count)."""

    def probits(members, ends):
        return ndtri([quantiles(x, *own) for x, own in zip(members.T, ends)]).T

    def back(z):
        return np.transpose([values_at(own, x, *e) for own, x, e in zip(z.T, ensemble.T, ends)])

    z = probits(ensemble, ends)
    z = z.mean(axis=0) + np.sqrt(inflation) * (z - z.mean(axis=0))
    observed = (back(z) if inflation != 1 else ensemble)[:, indices]
    seen = probits(observed, ends[indices])
    for j, index in enumerate(indices):
        x = values_at(seen[:, j], observed[:, j], *ends[index])
        before = ndtri(quantiles(x, *ends[index]))
        change = posterior_probits(x, values[j], std, *ends[index]) - before
        centred = before - before.mean()
        for own, weights in ((z, taper[:, j]), (seen, taper[indices, j])):
            own += np.outer(change, weights * (centred @ own) / (centred @ centred))
    return back(z)
