"""One analysis against the dense equations."""

import numpy as np
import pytest
import scipy.sparse

import fastda
import reference
from helpers import FILTERS, close, random_ensemble

SQUARE_ROOT = FILTERS[:3]


def expected(kind, ensemble, observed, values, std, to_state, among):
    if kind is fastda.ETKF:
        return reference.etkf(ensemble, observed, values, np.diag(std**2), to_state, among)
    if kind is fastda.LETKF:
        return reference.letkf(ensemble, observed, values, std, to_state)
    return reference.eakf(ensemble, observed, values, std, to_state, among)


def on_a_ring(kind, ensemble, indices, values, std, halfwidth):
    size = ensemble.shape[1]
    to_state = reference.taper(np.arange(size), indices, halfwidth, size)
    return expected(kind, ensemble, ensemble[:, indices], values, std, to_state, to_state[indices])


@pytest.mark.parametrize("kind", SQUARE_ROOT)
@pytest.mark.parametrize("halfwidth", [None, 0.3, 1, 2.5, 7, 15, 500])
@pytest.mark.parametrize(
    ("size", "members", "count"),
    [(1, 2, 1), (5, 2, 5), (9, 14, 1), (40, 7, 13), (41, 50, 41), (128, 20, 128), (17, 170, 30)],
)
def test_on_a_ring(rng, kind, halfwidth, size, members, count):
    ensemble = random_ensemble(rng, members, size)
    indices = rng.integers(size, size=count)  # unsorted, uneven and repeated
    std = rng.uniform(0.3, 2, count)
    values = ensemble[0, indices] + rng.standard_normal(count)
    method = kind(halfwidth=halfwidth, inflation=1.15, smoothing=0.3)
    posterior = method.analyze(ensemble, fastda.Observations(values, indices=indices, std=std))
    prior = reference.inflate(reference.smooth(ensemble, 0.3), 1.15)
    close(posterior, on_a_ring(kind, prior, indices, values, std, halfwidth))


@pytest.mark.parametrize("kind", SQUARE_ROOT)
@pytest.mark.parametrize("error", [1e3, 1e-1, 3e-2, 1e-2, 1e-3, 1e-4])
@pytest.mark.parametrize(("members", "halfwidth"), [(5, 4), (20, 7), (40, 2)])
def test_precise_observations(rng, kind, error, members, halfwidth):
    ensemble, indices = random_ensemble(rng, members, 61), np.arange(61)
    values, std = ensemble.mean(axis=0) + rng.standard_normal(61), np.full(61, error)
    posterior = kind(halfwidth=halfwidth).analyze(ensemble, fastda.Observations(values, std=error))
    close(posterior, on_a_ring(kind, ensemble, indices, values, std, halfwidth), 1e-8)


def test_a_taper_that_is_not_positive_definite(rng):
    ensemble = rng.standard_normal((3, 1)) + 0.01 * rng.standard_normal((3, 24))
    indices, values, std = np.arange(24), rng.standard_normal(24), np.full(24, 0.05)
    system = reference.taper(indices, indices, 11, 24) * np.cov(ensemble.T) + np.diag(std**2)
    assert np.linalg.eigvalsh(system)[0] < 0
    posterior = fastda.ETKF(halfwidth=11).analyze(ensemble, fastda.Observations(values, std=std))
    close(posterior, on_a_ring(fastda.ETKF, ensemble, indices, values, std, 11))


@pytest.mark.parametrize("kind", SQUARE_ROOT)
@pytest.mark.parametrize(
    "form", ["indices", "positions", "dense", "sparse", "function", "observed"]
)
@pytest.mark.parametrize(
    "grid",
    [
        fastda.Grid(19, periodic=False),
        fastda.Grid(3, variables=3),
        fastda.Grid((7, 10), periodic=(False, True), variables=2),
        fastda.Grid((4, 5, 3), periodic=(True, False, True)),
    ],
)
def test_any_observations_on_any_grid(rng, kind, form, grid):
    count, ensemble = 21, random_ensemble(rng, 9, *grid.shape)
    flat, points = ensemble.reshape(9, -1), reference.grid_points(grid.points)
    everywhere = np.tile(points, (grid.variables, 1))
    positions = rng.random((count, len(grid.points))) * (np.add(grid.points, grid.periodic) - 1)
    variable, matrix = rng.integers(grid.variables, size=count), rng.random((count, grid.size)) / 9
    if form == "indices":
        indices = rng.integers(grid.size, size=count)
        positions, observe = everywhere[indices], lambda states: states[:, indices]
        how = {"indices": np.transpose(np.unravel_index(indices, grid.shape))}
    elif form == "positions":
        gap = abs(positions[:, None] - everywhere)
        gap = np.where(grid.periodic, np.minimum(gap, grid.points - gap), gap)
        own = variable[:, None] == np.arange(grid.size) // len(points)
        matrix = np.maximum(1 - gap, 0).prod(axis=-1) * own
        observe, how = lambda states: states @ matrix.T, {"variable": variable}
    elif form == "function":
        observe = lambda states: np.tanh(states.reshape(9, -1) @ matrix.T / 9)  # noqa: E731
        how = {"operator": observe}
    else:
        observe = lambda states: states @ matrix.T  # noqa: E731
        forms = {
            "dense": matrix,
            "sparse": scipy.sparse.coo_array(matrix),
            "observed": observe(flat),
        }
        how = {"observed" if form == "observed" else "operator": forms[form]}
    if form != "indices":
        how["positions"] = positions
    values, std = observe(flat)[0] + rng.standard_normal(count), rng.uniform(0.5, 1, count)
    observations = fastda.Observations(values, std=std, **how)
    posterior = kind(halfwidth=2.2, inflation=1.2).analyze(ensemble, observations, grid=grid)
    prior = reference.inflate(flat, 1.2)
    tapers = [
        reference.taper(a, positions, 2.2, grid.points, grid.periodic)
        for a in (everywhere, positions)
    ]
    assert posterior.shape == ensemble.shape
    close(posterior.reshape(9, -1), expected(kind, prior, observe(prior), values, std, *tapers))


def correlated(count):
    gap = abs(np.arange(count)[:, None] - np.arange(count))
    std = np.linspace(0.5, 1.5, count)
    return 0.6**gap * np.outer(std, std)


@pytest.mark.parametrize("kind", FILTERS)
@pytest.mark.parametrize("members", [4, 30, 200])
@pytest.mark.parametrize("errors", [np.diag(np.linspace(0.2, 1, 9)), correlated(9)])
def test_without_localization_it_is_the_kalman_update(rng, kind, members, errors):
    ensemble, indices = random_ensemble(rng, members, 15), rng.integers(15, size=9)
    values = np.where(np.arange(9) % 4 == 1, np.nan, rng.standard_normal(9))
    observations = fastda.Observations(values, indices=indices, covariance=errors)
    posterior, kept = kind().analyze(ensemble, observations, seed=1), ~np.isnan(values)
    known = np.eye(15)[indices[kept]], values[kept], errors[np.ix_(kept, kept)]
    mean, covariance = reference.kalman(ensemble.mean(axis=0), np.cov(ensemble.T), *known)
    close(posterior.mean(axis=0), mean)
    if kind is not fastda.EnKF:
        close(np.cov(posterior.T), covariance)


@pytest.mark.parametrize("kind", SQUARE_ROOT)
def test_localized_with_correlated_errors(rng, kind):
    ensemble, indices = random_ensemble(rng, 8, 33), rng.permutation(33)[:12]
    values, errors = rng.standard_normal(12), correlated(12)
    observations = fastda.Observations(values, indices=indices, covariance=errors)
    posterior = kind(halfwidth=3).analyze(ensemble, observations)
    taper, observed = reference.taper(np.arange(33), indices, 3, 33), ensemble[:, indices]
    if kind is fastda.ETKF:
        close(posterior, reference.etkf(ensemble, observed, values, errors, taper, taper[indices]))
        return
    std = np.sqrt(errors.diagonal())
    variances, axes = np.linalg.eigh(errors / np.outer(std, std))
    whiten = axes / np.sqrt(variances) @ axes.T / std[:, None]
    whitened = observed @ whiten, values @ whiten, np.ones(12)
    close(posterior, expected(kind, ensemble, *whitened, taper, taper[indices]))


@pytest.mark.parametrize("halfwidth", [None, 3, 40])
def test_the_enkf_moves_each_member_by_the_gain(rng, halfwidth):
    ensemble, indices = random_ensemble(rng, 11, 29), rng.integers(29, size=13)
    values, std = rng.standard_normal(13), rng.uniform(0.5, 1, 13)
    observations = fastda.Observations(values, indices=indices, std=std)
    posterior = fastda.EnKF(halfwidth=halfwidth).analyze(ensemble, observations, seed=5)
    noise = np.random.default_rng(5).standard_normal((11, 13))
    perturbed = values + (noise - noise.mean(axis=0)) * std
    taper, observed = reference.taper(np.arange(29), indices, halfwidth, 29), ensemble[:, indices]
    gain = reference.gain(ensemble, observed, np.diag(std**2), taper, taper[indices])
    close(posterior, ensemble + (perturbed - observed) @ gain.T)


@pytest.mark.parametrize("error", [1, 1e-3])
def test_a_line_long_enough_to_be_solved_in_pieces(rng, error):
    """A ring that repeats itself must give the repeated analysis of one period."""
    ensemble, values = random_ensemble(rng, 12, 93), rng.standard_normal(93)
    short = on_a_ring(fastda.ETKF, ensemble, np.arange(93), values, np.full(93, error), 3)
    observations = fastda.Observations(np.tile(values, 150), std=error)
    long = fastda.ETKF(halfwidth=3).analyze(np.tile(ensemble, 150), observations)
    close(long.mean(axis=0), np.tile(short.mean(axis=0), 150))
