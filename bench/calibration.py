"""`calibrate` on an aquifer, beside iterative_ensemble_smoother if that is installed."""

import importlib.util
import sys
import time
import warnings

import numpy as np
import xarray
from large import peak_memory
from scipy.linalg import solveh_banded
from tables import table
from timing import process

import fastda

_HAVE_PEER = importlib.util.find_spec("iterative_ensemble_smoother") is not None
# The side of the grid, the members, the wells along a side, the correlation length, the error.
_CASES = (64, 100, 8, 5, 0.02), (40, 60, 7, 4, 0.03), (36, 120, 6, 3, 0.05), (48, 40, 6, 6, 0.02)
_SEEDS, _PUMPS, _ITERATIONS = (101, 102, 103), 6, 4


class Aquifer:
    """Steady flow on a square whose edge has head zero, with each pump running alone in turn."""

    def __init__(self, side, wells, rng):
        along = np.arange(1, wells + 1) * side // (wells + 1)
        self.side, self.wells = side, np.add.outer(side * along, along).ravel()
        self.sources = np.zeros((side**2, _PUMPS))
        self.sources[rng.permutation(self.wells)[:_PUMPS], np.arange(_PUMPS)] = 1
        self.seconds = 0.0

    def fields(self, count, length, rng):
        """Of log conductivity: white noise smoothed by a Gaussian, with variance 1."""
        response = np.exp(-2 * (np.pi * length * np.fft.fftfreq(self.side)) ** 2)
        response = np.outer(response, response) / np.mean(response**2)
        white = rng.standard_normal((count, self.side, self.side))
        return np.fft.ifft2(response * np.fft.fft2(white)).real.reshape(count, -1)

    def _drawdowns(self, field):
        root = np.pad(np.exp(field.reshape(self.side, -1) / 2), 1, "edge")
        down, across = root[1:, 1:-1] * root[:-1, 1:-1], root[1:-1, 1:] * root[1:-1, :-1]
        bands = np.zeros((self.side + 1, self.side, self.side))
        bands[0] = down[1:] + down[:-1] + across[:, 1:] + across[:, :-1]
        bands[1, :, :-1], bands[-1, :-1] = -across[:, 1:-1], -down[1:-1]
        return solveh_banded(bands.reshape(len(bands), -1), self.sources, lower=True)[self.wells]

    def __call__(self, ensemble):
        started = time.process_time()
        found = np.log([self._drawdowns(field).ravel() for field in ensemble])
        self.seconds += time.process_time() - started
        return found


def _ours(model, prior, values, std):
    return fastda.calibrate(model, prior, values, std, _ITERATIONS).ensemble


def _theirs(name, **options):
    def method(model, prior, values, std):
        import iterative_ensemble_smoother

        variances, state = np.full_like(values, std**2), np.array(prior.T)
        own = getattr(iterative_ensemble_smoother, name)(variances, values, _ITERATIONS, seed=1)
        for _ in range(_ITERATIONS):
            own.prepare_assimilation(Y=model(state.T).T)
            state = own.assimilate_batch(X=state, **options)
        return state.T

    return method


def _scores(method, side, members, wells, length, std, seed):
    """The error of the mean, the spread, and the CPU time outside the model."""
    rng = np.random.default_rng(seed)
    model = Aquifer(side, wells, rng)
    truth, prior = model.fields(1, length, rng), model.fields(members, length, rng)
    values = rng.normal(model(truth)[0], std)
    started = time.process_time() - model.seconds
    found = method(model, prior, values, std)
    seconds = time.process_time() - model.seconds - started
    error = np.mean((found.mean(axis=0) - truth) ** 2) ** 0.5
    return error, found.var(axis=0, ddof=1).mean() ** 0.5, seconds


def calibration(folder):
    """Calibration

    `calibrate` finds an aquifer's log conductivity, of variance 1, from six pumping tests. These
    are means over three truths. The baselines are iterative_ensemble_smoother's plain and adaptive
    ES-MDA. All use their defaults, and times exclude the model.
    """
    peers = [_theirs("ESMDA"), _theirs("AdaptiveESMDA", n_jobs=1)] * _HAVE_PEER
    rows = []
    for case in _CASES:
        (error, spread, seconds), *others = (
            np.mean([_scores(method, *case, seed) for seed in _SEEDS], axis=0)
            for method in (_ours, *peers)
        )
        side, members, wells, _, _ = case
        rows.append([f"{side}², {members}, {_PUMPS * wells**2}", error, spread / error, seconds])
        if others:
            plain, adaptive = others
            rows[-1] += [error / plain[0], error / adaptive[0], seconds / adaptive[2]]
            rows[-1].append(plain[1] / plain[0])
    header = ["N, K, M", "error", "spread / error", "seconds"]
    more = ["error / plain's", "error / adaptive's", "time / adaptive's", "plain's spread / error"]
    return table(header + more * _HAVE_PEER, rows)


def _large(form, dtype):
    """In a process of its own."""
    before, rng = peak_memory(), np.random.default_rng(0)
    prior = rng.standard_normal((100, 10**6), dtype)
    given, options = np.exp(prior, out=prior), {}
    if form == "Dataset":
        given = xarray.Dataset({"k": (("member", "cell"), prior)})
        options = {"log": True, "bounds": (1e-3, 1e3)}

    def model(ensemble):
        found = np.log(np.abs(np.asarray(ensemble.k if options else ensemble)[:, ::5000]))
        found[: bool(options)] = np.nan
        return found

    warnings.simplefilter("ignore")
    started = time.process_time()
    fastda.calibrate(model, given, np.zeros(200), 0.5, 1, **options)
    print((peak_memory() - before) / prior.nbytes, time.process_time() - started)


def a_million_parameters(folder):
    """A million parameters

    One iteration of `calibrate` with 100 members and 200 values. The peak memory includes the
    caller's prior. The Dataset has bounds and logarithms, and loses a member in each run.
    """
    cases = ("array", "float64"), ("Dataset", "float32")
    rows = [[*case, *map(float, process(__file__, *case).split())] for case in cases]
    return table(["prior", "precision", "peak / ensemble", "seconds"], rows)


if __name__ == "__main__":
    from timing import one_thread

    with one_thread():
        _large(*sys.argv[1:])
