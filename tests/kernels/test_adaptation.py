"""The kernels of adaptive inflation and of the automatic radius, against their rules in NumPy."""

import numpy as np
import pytest

import fastda
import reference
from fastda._analysis.adaptation.radius import Radius
from fastda._analysis.config import FilterConfig
from fastda._analysis.context import Context
from fastda._analysis.view import View
from fastda._analysis.workspace import Workspace
from fastda._geometry.localization import Localizer
from fastda_kernels import constraint, inflation
from helpers import close, random_ensemble

GRIDS = [
    fastda.Grid(13),
    fastda.Grid((5, 7), periodic=(False, True), variables=2),
    fastda.Grid((3, 1, 6), variables=3),
]


def observed(rng, grid, ensemble, halfwidth):
    """Observations, their taper at the points, and their squared innovations and variances."""
    indices, points = rng.integers(grid.size, size=9), reference.grid_points(grid.points)
    seen = ensemble[:, indices] / 0.5
    misfit = 3 * rng.standard_normal(9)
    taper = reference.taper(
        points, points[indices % len(points)], halfwidth, grid.points, grid.periodic
    )
    observations = fastda.Observations(0.5 * (seen.mean(axis=0) + misfit), indices=indices, std=0.5)
    return observations, taper, misfit**2, seen.var(axis=0, ddof=1)


@pytest.mark.parametrize("growth", [0.9, 1.02, 1.5])
@pytest.mark.parametrize("halfwidth", [None, 1.2])
@pytest.mark.parametrize("grid", GRIDS)
def test_adaptive_inflation(rng, grid, halfwidth, growth):
    method, memory = fastda.LETKF(halfwidth=halfwidth, inflation=fastda.AdaptiveInflation()), {}
    rules = reference.AdaptiveInflation(grid.variables, grid.size // grid.variables)
    posterior, flat = random_ensemble(rng, 7, grid.size) / 3, []
    for _ in range(12):
        ensemble = np.roll(reference.inflate(posterior, growth), 1, axis=1)
        observations, taper, misfit, variance = observed(rng, grid, ensemble, halfwidth)
        factor = rules.factor(
            ensemble, observations.indices, observations.values, 0.5, taper, misfit, variance
        )
        wanted = fastda.LETKF(halfwidth=halfwidth).analyze(
            reference.inflate(ensemble, factor), observations, grid=grid
        )
        posterior = method.analyze(ensemble, observations, grid=grid, memory=memory)
        close(posterior, wanted)
        rules.note(posterior)  # or the two would part, since the rules amplify round-off
        flat.append(rules.flat.max())
        memory = {name: array.tolist() for name, array in memory.items()}  # as from a JSON file
    assert growth == 1.02 or (rules.share == 1) == (growth > 1)
    assert growth > 1 or max(flat) > 1


@pytest.mark.parametrize("grid", GRIDS)
def test_the_radius(rng, grid):
    ensemble = random_ensemble(rng, 7, grid.size).cumsum(axis=1)
    work = Workspace(7, grid)
    context = Context()
    work.split(1.0, ensemble)
    radius = Radius(FilterConfig(own_halfwidth=True), work, context, grid.size)
    radius.horizontal.learn(9)
    context.memory["halfwidths"] = np.array([widest := 40.0, 1])
    x = (ensemble - ensemble.mean(axis=0)).reshape(7, grid.variables, *grid.points).swapaxes(0, 1)
    axes = [1 + axis for axis, length in enumerate(grid.points) if length > 1]
    ratios = [(np.diff(v, axis=axis) ** 2).mean() / (2 * (v**2).mean()) for v in x for axis in axes]
    close(context.memory["roughness"], [1, np.mean(ratios)])

    observations, taper, misfit, variance = observed(rng, grid, ensemble, 1.2)
    view = View(work, observations._network, Localizer(grid, 1.2), FilterConfig())
    view.observe(observations._values)
    view.row(1)[:] *= 100
    ratio = (100 * taper @ misfit + 0.2) / (taper @ (variance + 1) + 0.2)
    trouble = 0.1 * np.log(np.maximum(ratio / 1.5, 1))
    wanted = np.maximum(widest / (1 + 5.5 * trouble), radius.horizontal.narrowest)
    radius.bind(view)
    close(radius.bind_narrowing(view)()[: len(taper)], wanted)
    close(context.memory["trouble"], trouble)
    assert trouble.max() > 0


def test_the_guard_alone(rng):
    misfit, variance, used = rng.gamma(1, [[30], [2], [5]], (3, 13))
    shares, factor = used * rng.random(13), np.empty(13)
    inflation.guard(13, 0.8, np.array([misfit, variance, used, shares]), 1.1, factor)
    ratio, telling = (misfit + 0.2) / (variance + used + 0.2), shares / (used + 0.2)
    likely = (ratio / 1.1) ** (0.8 * telling / (telling + 0.05))
    close(factor, np.maximum(likely, ratio / (1.1 + 6 / np.sqrt(used + 0.2))).clip(1, 3.5))
    assert len(set(factor)) > 3


def test_passes_are_credited_to_the_variable_that_they_narrow(monkeypatch):
    """The model swaps the two, as a wave does. So the passes narrow the unobserved one."""
    noted, note = [], constraint.note_reduction
    monkeypatch.setattr(constraint, "note_reduction", lambda *own: noted.append(own) or note(*own))
    fastda.assimilate(
        lambda members, steps: members[:, ::-1],
        fastda.IterativeEAKF(),
        np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]]) * 0.75**0.5,
        [fastda.Observations([0.0], indices=[0], std=1)],
        steps=1,
        grid=fastda.Grid(1, variables=2),
    )
    close(10 * noted[0][-1].ravel(), np.log([2 / 1.8, 1.8]))
