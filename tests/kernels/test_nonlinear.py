"""The kernels for nonlinear forecasts, against their rules in NumPy."""

import numpy as np
import pytest

import fastda
import reference
from fastda._analysis.config import FilterConfig
from fastda._analysis.context import Context
from fastda._analysis.iterative.nonlinearity import Nonlinearity
from fastda._analysis.view import View
from fastda._analysis.workspace import Workspace
from fastda._geometry.localization import Localizer
from fastda_kernels import nonlinear
from fastda_kernels.innovations import PRECISION, VARIANCE
from helpers import close, random_ensemble

GRIDS = [fastda.Grid(13), fastda.Grid((5, 7), periodic=(False, True), variables=2)]


def seeing(rng, grid, members, count, halfwidth=None):
    """A view with one value missing, and its Y, innovations and indices without that one."""
    ensemble, indices = (
        random_ensemble(rng, members, grid.size),
        rng.integers(grid.size, size=count),
    )
    values = np.append(np.nan, 3 * rng.standard_normal(count - 1))
    observations = fastda.Observations(values, indices=indices, std=0.3)
    work = Workspace(members, grid)
    work.split(1.0, ensemble)
    view = View(
        work, observations._network, halfwidth and Localizer(grid, halfwidth), FilterConfig()
    )
    view.observe(observations._values)
    seen = ensemble[:, indices[1:]] / 0.3
    mean = seen.mean(axis=0)
    return view, (seen - mean) / np.sqrt(members - 1), values[1:] / 0.3 - mean, indices[1:]


@pytest.mark.parametrize("count", [2, 9, 37])
def test_the_unexplained_share(rng, count):
    view, y, _, _ = seeing(rng, GRIDS[1], 7, count)
    now, first = (y**2).sum(axis=0), view.row(VARIANCE) * rng.uniform(0.5, 3, view.seen.shape[1])
    left = first[view.sequence[1:]] / (1 + 0.2 * first[view.sequence[1:]])
    wanted = np.mean(np.maximum(now - left - 1, 0) / (1 + now))
    close(nonlinear.unexplained(view.seen, first, 0.2), wanted)
    assert wanted > 0 == nonlinear.unexplained(view.seen, view.row(VARIANCE).copy(), 0.0)


@pytest.mark.parametrize("count", [2, 9, 37])
def test_softening_is_a_larger_error(rng, count):
    view, y, innovations, _ = seeing(rng, GRIDS[1], 7, count)
    nonlinear.soften(view.seen, 0.03)
    larger, seen = np.sqrt(1 + 0.03 * innovations**2), view.seen[:, view.sequence]
    close(seen[:8, 1:], np.vstack([y, innovations]) / larger)
    close(seen[7 + PRECISION, 1:], 1 / (0.3 * larger))
    assert not seen[:8, 0].any()


@pytest.mark.parametrize("members", [2, 7])
@pytest.mark.parametrize("halfwidth", [None, 1.2])
@pytest.mark.parametrize("grid", GRIDS)
def test_drawing_in(rng, grid, halfwidth, members):
    view, y, _, indices = seeing(rng, grid, members, 4, halfwidth)
    work, points = view.work, reference.grid_points(grid.points)
    before, after = np.empty((2, members, grid.size))
    work.merge(before)
    rules = Nonlinearity(work, Context(memory={"nonlinearity": np.ones(2)}))
    rules.note_members(view)
    rules.draw_in(work.rows[None], 0.5)
    work.merge(after)

    places = points[indices % len(points)]
    own = y**2 @ reference.taper(points, places, halfwidth, grid.points, grid.periodic).T
    usual = own.mean(axis=0)
    factor = 1 + 0.1 * (usual - own) / (usual + own + 0.2 / (members - 1))
    moved = (before - before.mean(axis=0)) * np.tile(factor, grid.variables)
    close(after, before.mean(axis=0) + moved - moved.mean(axis=0))
