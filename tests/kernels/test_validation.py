"""The leave-one-out score of the half-width, against finite differences in NumPy."""

import numpy as np
import pytest

import fastda
import reference
from fastda._analysis.adaptation.validation import Validation
from fastda._analysis.config import FilterConfig
from fastda._analysis.view import View
from fastda._analysis.workspace import Workspace
from fastda._geometry.localization import Taper
from fastda_kernels.simd import LANES
from helpers import close, random_ensemble


def predictions(y, innovations, taper, serial):
    """Each observation's residual and its variance, given the others. `y` is (members, count)."""
    found = []
    for own, weights in enumerate(taper * (1 - np.eye(len(taper)))):
        weights = weights / (1 + serial * (y**2).sum(axis=0) * (1 - weights))
        gains = np.linalg.solve(np.eye(len(y)) + y * weights @ y.T, y[:, own])
        found.append(
            [innovations[own] - gains @ y @ (weights * innovations), 1 + gains @ y[:, own]]
        )
    return np.transpose(found)


@pytest.mark.parametrize("serial", [False, True])
@pytest.mark.parametrize(("members", "count"), [(2, 3), (7, 13), (17, 30)])
@pytest.mark.parametrize("grid", [fastda.Grid(13), fastda.Grid((5, 7), periodic=(False, True))])
def test_the_score_and_the_information(rng, grid, members, count, serial):
    ensemble, indices = (
        random_ensemble(rng, members, grid.size),
        rng.integers(grid.size, size=count),
    )
    values = np.append(np.nan, rng.normal(ensemble.mean(axis=0)[indices[1:]], 2))
    observations = fastda.Observations(values, indices=indices, std=0.7)
    work = Workspace(members, grid)
    work.split(1.0, ensemble)
    view = View(work, observations._network, None, FilterConfig())
    view.observe(observations._values)

    seen, places = ensemble[:, indices[1:]] / 0.7, reference.grid_points(grid.points)[indices[1:]]
    y, innovations = (seen - seen.mean(0)) / (members - 1) ** 0.5, values[1:] / 0.7 - seen.mean(0)
    below, (residual, variance), above = (
        predictions(
            y, innovations, reference.taper(places, places, c, grid.points, grid.periodic), serial
        )
        for c in 2.3 * np.exp([-1e-5, 0, 1e-5])
    )
    scale = np.minimum(variance**-0.5, 3 / abs(residual))
    shift, widening = (above - below) / 2e-5 * [-scale, 1 / variance]
    residual *= scale
    doubt = max((residual**2).mean(), 1)
    wanted = (
        (residual * shift + (residual**2 - 1) * widening / 2).sum() / doubt,
        (shift**2 + widening**2 / 2).sum() / doubt,
        widening.sum() / 2 * (1 - 1 / doubt),
    )
    close(Validation(view, grid, serial)((2.3, 1.0), count, 0), wanted, 1e-6)


def test_a_narrowed_product_of_tapers_drops_what_is_negligible(rng):
    distances, factors = rng.uniform(0, [[[5]], [[1]]], (2, 9, LANES))
    spans, halfwidths = np.array([[0, 4, 0], [4, 9, 4]]), rng.uniform(1, 3, (2, LANES))
    taper = Taper(spans, np.arange(9), np.empty((9, LANES)), 5, 9, distances, factors)
    taper.narrow(halfwidths.ravel())
    wanted = factors * fastda.gaspari_cohn(distances / halfwidths.repeat([4, 5], axis=0), 1)
    close(taper.weights, wanted * (wanted >= 0.01))
    assert ((wanted > 0) & (wanted < 0.01)).any()
