"""What `analyze` accepts, and what it refuses."""

import numpy as np
import pytest

import fastda
from fastda import Observations
from helpers import FILTERS, close, problem, same

each_filter = pytest.mark.parametrize("kind", FILTERS)
OPTIONS = {"halfwidth": 4, "inflation": 1.1, "smoothing": 0.3}


@each_filter
def test_any_kind_of_array(rng, kind):
    ensemble, observations = problem(rng)
    ensemble = np.round(4 * ensemble)
    method, original = kind(**OPTIONS), ensemble.copy()
    frozen = ensemble.copy()
    frozen.flags.writeable = False
    wanted = method.analyze(ensemble, observations, seed=0)
    same(ensemble, original)
    strided, swapped = np.repeat(ensemble, 2, axis=1)[:, ::2], ensemble.astype(">f8")
    for form in (
        ensemble.tolist(),
        ensemble.astype(int),
        ensemble.T.copy().T,
        strided,
        frozen,
        swapped,
    ):
        same(method.analyze(form, observations, seed=0), wanted)
    single = method.analyze(ensemble.astype(np.float32), observations, seed=0)
    same(single, wanted.astype(np.float32))
    assert method.analyze(ensemble, observations, seed=0, out=ensemble) is ensemble
    same(ensemble, wanted)


@pytest.mark.parametrize("kind", FILTERS[:3])
def test_missing_values_are_skipped_one_by_one(rng, kind):
    ensemble, full = problem(rng)
    gone, method = np.arange(len(full)) % 3 == 0, kind(**OPTIONS)
    kept = Observations(full.values[~gone], indices=full.indices[~gone], std=0.5)
    for values in (np.where(gone, np.nan, full.values), np.ma.array(full.values, mask=gone)):
        holed = Observations(values, indices=full.indices, std=np.where(gone, np.nan, 0.5))
        close(method.analyze(ensemble, holed), method.analyze(ensemble, kept))


@each_filter
@pytest.mark.parametrize("values", [[], [np.nan, np.nan]])
def test_no_observations_leave_the_forecast(rng, kind, values):
    ensemble, _ = problem(rng)
    nothing = Observations(values, indices=range(len(values)), std=1)
    same(kind(**OPTIONS, rotate=True).analyze(ensemble, nothing), ensemble)


@each_filter
@pytest.mark.parametrize("halfwidth", [None, 4])
def test_identical_members_come_back_unchanged(rng, kind, halfwidth):
    ensemble, observations = problem(rng)
    ensemble[:] = ensemble[0]
    method = kind(**OPTIONS | {"halfwidth": halfwidth}, relaxation=0.5, rotate=True)
    same(method.analyze(ensemble, observations), ensemble)


@each_filter
def test_a_filter_can_be_reused_on_other_networks_and_errors(rng, kind):
    ensemble, first = problem(rng)
    method = kind(**OPTIONS)
    others = [
        Observations(first.values, indices=first.indices, std=2),
        Observations(first.values, indices=first.indices[::-1], std=2),
        Observations([]),
        Observations(first.values, positions=first.indices + 0.5, std=1),
    ]
    for observations in (first, *others, first):
        fresh = kind(**OPTIONS).analyze(ensemble, observations, seed=0)
        same(method.analyze(ensemble, observations, seed=0), fresh)


@each_filter
def test_observations_do_not_follow_later_changes_to_their_arrays(rng, kind):
    ensemble, indices = problem(rng)[0], np.array([3, 5])
    observations = Observations([1, 2], indices=indices, std=1)
    before = kind(**OPTIONS).analyze(ensemble, observations, seed=0)
    indices[:] = observations.indices[:] = 10**9
    same(kind(**OPTIONS).analyze(ensemble, observations, seed=0), before)


@each_filter
@pytest.mark.parametrize("halfwidth", [None, 4])
def test_overflow_is_an_error_and_spoils_nothing_later(rng, kind, halfwidth):
    ensemble, observations = problem(rng)
    method = kind(halfwidth=halfwidth)
    before = method.analyze(ensemble, observations, seed=0)
    with pytest.raises(fastda.DivergenceError), np.errstate(all="ignore"):
        method.analyze(1e200 * ensemble, observations)
    same(method.analyze(ensemble, observations, seed=0), before)


@pytest.mark.parametrize(
    ("ensemble", "message"),
    [
        (np.ones(5), r"shape \(members, size\), got \(5,\)"),
        (np.ones((3, 5, 2)), "give a grid"),
        (np.ones((1, 5)), "at least 2 members, got 1"),
        ([[1, 2], [3, np.inf]], r"finite, got inf at index \(1, 1\)"),
        (np.ma.masked_equal([[1, 2], [3, 4]], 3), "finite"),
        ([[1, 2], [3]], "rectangular"),
        (np.ones((3, 5), complex), "real numbers"),
    ],
)
def test_bad_ensembles(ensemble, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fastda.ETKF().analyze(ensemble, Observations([1], indices=[0], std=1))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"indices": [0, 6]}, "below the size, 6; got 6"),
        ({"indices": [0, -1]}, "not be negative"),
        ({"indices": [0, 1.5]}, "whole numbers, got 1.5"),
        ({"indices": [0, np.nan]}, "whole numbers"),
        ({"indices": [True, False]}, "flatnonzero"),
        ({"indices": [0]}, "one entry for each of 2"),
        ({"indices": [[0, 1], [0, 1]]}, "a column for each"),
        ({}, "cover all 6 variables"),
        ({"indices": [0, 1], "std": 0}, "std must be positive"),
        ({"indices": [0, 1], "std": [1, -1]}, "std must be positive"),
        ({"indices": [0, 1], "std": [1, np.nan]}, "std must be positive"),
        ({"indices": [0, 1], "std": [1, 1, 1]}, "one number or 2"),
        ({"indices": [0, 1], "std": None}, "either std or covariance"),
        ({"indices": [0, 1], "std": None, "covariance": [[1, 2], [2, 1]]}, "positive definite"),
        ({"indices": [0, 1], "std": None, "covariance": [[1, 0.5], [0, 1]]}, "symmetric"),
        ({"indices": [0, 1], "values": [1, np.inf]}, "value 1 is infinite"),
        ({"positions": [0, 5.5]}, "between 0 and 5 on bounded axis"),
        ({"positions": [0, np.nan]}, "positions must be finite"),
        ({"positions": [0, 1], "variable": 1}, "variable must be between 0 and 0"),
        ({"operator": np.ones((2, 6))}, "localization needs to know where"),
        ({"operator": np.ones((2, 5)), "positions": [0, 1]}, "a column for each of 6"),
        ({"operator": lambda e: e, "positions": [0, 1]}, r"result must have shape \(3, 2\)"),
        ({"operator": lambda e: np.nan * e[:, :2], "positions": [0, 1]}, "result must be finite"),
        ({"observed": np.ones((3, 2)), "positions": [0, 1]}, "cannot follow smoothing"),
    ],
)
def test_bad_observations(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        observations = Observations(**{"values": [1, 2], "std": 1} | options)
        grid = fastda.Grid(6, periodic=False)
        fastda.LETKF(**OPTIONS).analyze(np.eye(3, 6), observations, grid=grid)


@pytest.mark.parametrize(
    "options",
    [
        {"halfwidth": 0},
        {"halfwidth": -1},
        {"halfwidth": np.nan},
        {"halfwidth": "automatic"},
        {"inflation": 0},
        {"smoothing": -0.1},
        {"additive_inflation": -1},
        {"relaxation": 1.5},
        {"rotate": "yes"},
        {"outlier_threshold": 0},
    ],
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        fastda.EAKF(**options)


def test_a_posterior_too_large_for_float32_is_an_error():
    ensemble = np.float32([[1, 1e38], [2, -1e38]])
    observations = Observations([50], indices=[0], std=1)
    with pytest.raises(fastda.DivergenceError):
        fastda.ETKF().analyze(ensemble, observations)
