"""Many values at a point, many or precise observations, and many members: every path is exact."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import fastda
import reference
from fastda._analysis.updates import ladders, serial
from fastda._geometry import taper_pieces
from fastda._system import buffers, threads
from helpers import close, random_ensemble, same


def workload(rng, members, values, count, error, points=(7, 9), halfwidth=1.6):
    """The arguments of `analyze`, and those of a reference."""
    grid = fastda.Grid(points, periodic=(False, True), variables=values)
    fields = gaussian_filter(rng.standard_normal((members + 1, values, *points)), 1, axes=(2, 3))
    truth, *flat = fields.reshape(members + 1, -1) / fields.std()
    flat, indices = np.array(flat), rng.integers(grid.size, size=count)
    std = error * rng.uniform(0.5, 2, count)
    measured = truth[indices] + std * rng.standard_normal(count)
    places = np.tile(reference.grid_points(points), (values, 1))
    taper = reference.taper(places, places[indices], halfwidth, points, grid.periodic)
    observations = fastda.Observations(measured, indices=indices, std=std)
    return (
        (flat, observations, grid),
        (flat, flat[:, indices], measured, std, taper),
        taper[indices],
    )


@pytest.fixture
def dirty_scratch(monkeypatch):
    """Whatever is asked for without zeros comes full of NaN."""
    aligned = buffers.aligned

    def dirty(*shape, zeroed=True, **options):
        array = aligned(*shape, **options)
        array[...] = 0 if zeroed else np.nan
        return array

    monkeypatch.setattr(buffers, "aligned", dirty)


def analysis(method, ensemble, observations, grid):
    return method.analyze(ensemble, observations, grid=grid, seed=0)


@pytest.mark.parametrize("error", [3, 0.3, 0.01, 1e-4, 1e-6])
@pytest.mark.parametrize(
    ("members", "values", "count"),
    [(2, 1, 30), (3, 9, 4), (7, 30, 400), (12, 5, 20), (13, 14, 60), (41, 2, 25), (40, 1, 130)],
)
def test_the_letkf(rng, members, values, count, error, dirty_scratch):
    given, plain, _ = workload(rng, members, values, count, error)
    close(analysis(fastda.LETKF(halfwidth=1.6), *given), reference.letkf(*plain), 1e-8)


@pytest.mark.parametrize("error", [1e-8, 1e-12, 1e-30])
@pytest.mark.parametrize("members", [5, 30])
def test_nearly_perfect_observations_are_met(rng, members, error):
    """Of a state that the members span, so that they do not conflict."""
    ensemble = random_ensemble(rng, members, 23)
    truth = rng.dirichlet(np.ones(members)) @ ensemble
    posterior = fastda.LETKF(halfwidth=3).analyze(ensemble, fastda.Observations(truth, std=error))
    close(posterior, np.tile(truth, (members, 1)), max(10 * error, 1e-8))


@pytest.mark.parametrize("in_cache", [0, 1 << 30])
@pytest.mark.parametrize("halfwidth", [1.6, None])
@pytest.mark.parametrize(
    ("members", "values", "count"),
    [(2, 1, 30), (3, 9, 4), (7, 30, 150), (12, 6, 20), (13, 3, 5), (41, 2, 25)],
)
def test_the_eakf(rng, monkeypatch, members, values, count, halfwidth, in_cache):
    monkeypatch.setattr(serial, "_IN_CACHE", in_cache)
    given, plain, among = workload(rng, members, values, count, 0.05, halfwidth=halfwidth)
    method = fastda.EAKF(halfwidth=halfwidth, outlier_threshold=1e9 + in_cache)  # its own binding
    close(analysis(method, *given), reference.eakf(*plain, among))


@pytest.mark.parametrize("members", [5, 24])
def test_the_iterative_filter_is_the_same_by_tiles(monkeypatch, members):
    def run():
        options = {"members": members, "obs_every": 3, "cycles": 6, "model_noise": 0.01}
        return fastda.twin_experiment(fastda.Lorenz96(61), fastda.IterativeEAKF(), **options)

    in_cache = run().ensemble
    monkeypatch.setattr(serial, "_IN_CACHE", 0)
    monkeypatch.setattr(serial.SerialUpdate, "_streams", lambda update: False)
    close(run().ensemble, in_cache)


@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF])
@pytest.mark.parametrize("error", [0.3, 1e-5])
@pytest.mark.slow
def test_threads_and_pieces_change_no_bit(rng, monkeypatch, kind, error):
    monkeypatch.setattr(threads, "available_cpus", lambda: 3)
    given = workload(rng, 9, 11, 300, error, points=(25, 31))[0]
    fastda.set_threads(1)
    wanted = analysis(kind(halfwidth=1.6), *given)
    monkeypatch.setattr(taper_pieces, "_ENTRIES", 50)
    monkeypatch.setattr(taper_pieces, "_ALWAYS_KEPT", 0)
    for count in (2, 3, 3):
        fastda.set_threads(count)
        same(analysis(kind(halfwidth=1.6, outlier_threshold=1e9), *given), wanted)


@pytest.mark.parametrize("error", [1, 0.01, 1e-5])
@pytest.mark.parametrize(
    ("members", "count"), [(49, 30), (101, 20), (101, 300), (300, 40), (260, 310)]
)
def test_the_etkf_with_many_members(rng, members, count, error):
    ensemble, std = random_ensemble(rng, members, 313), np.full(count, error)
    values = ensemble[0, :count] + std * rng.standard_normal(count)
    posterior = fastda.ETKF().analyze(
        ensemble, fastda.Observations(values, indices=range(count), std=std)
    )
    close(posterior, wanted(ensemble, values, std), 1e-8)


def wanted(ensemble, values, std):
    """The transform from a decomposition of Y, which stays exact for precise observations."""
    mean = ensemble.mean(axis=0)
    x, scale = ensemble - mean, np.sqrt(len(ensemble) - 1)
    left, sizes, right = np.linalg.svd(x[:, : len(std)] / std / scale, full_matrices=False)
    shift = left @ (right @ ((values - mean[: len(std)]) / std) * sizes / (1 + sizes**2)) / scale
    return mean + shift @ x + x + left * (1 / np.hypot(1, sizes) - 1) @ (left.T @ x)


@pytest.mark.parametrize(("members", "size"), [(65, 3), (70, 35), (65, 41), (67, 130)])
def test_rotations_of_many_members_keep_the_moments_and_favour_no_direction(rng, members, size):
    ensemble, method = random_ensemble(rng, members, size), fastda.EAKF(rotate=True)
    ensemble[:, 1] = ensemble[:, 0]  # of less than full rank
    useless = fastda.Observations([0], indices=[0], std=1e12)
    draws = np.array([method.analyze(ensemble, useless, seed=rng) for _ in range(400)])
    close(draws[0].mean(axis=0), ensemble.mean(axis=0))
    close(np.cov(draws[0].T), np.cov(ensemble.T))
    standard = (draws - ensemble.mean(axis=0)) / ensemble.std(axis=0)
    close(standard.mean(axis=0), 0, 0.25)
    close(standard.var(axis=0), 1, 0.4)


def test_the_poles_give_the_root_on_every_rung():
    for reach, count, poles in zip(*ladders.rational()[:2], ladders.rational()[2][0]):
        s = np.geomspace(1, 1 + reach, 500)[:, None] - 1
        close(
            (poles[1:count, 1] / (s + poles[1:count, 0])).sum(axis=1) * np.sqrt(1 + s[:, 0]),
            1,
            1.2e-11,
        )
