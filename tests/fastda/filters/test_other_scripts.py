"""Arrays as other people's scripts have them, and many small analyses at once."""

import numpy as np
import pytest
import scipy.sparse

import fastda
from helpers import close, python, same

OPTIONS = {"inflation": 1.2, "relaxation": 0.4, "perturbation_relaxation": 0.3, "bounds": (2, None)}
LOCAL = fastda.LETKF(halfwidth=4)


def cells(rng, members, size, count, number=9):
    ensembles = rng.normal(3, 1, (number, members, size))
    observed = np.tanh(ensembles @ rng.standard_normal((size, count)) / 9)
    values = rng.normal(observed[:, 0], 0.1)
    values[rng.random(values.shape) < 0.25] = values[4] = np.nan
    observed[4] = np.nan
    return ensembles, values, observed, rng.uniform(0.01, 0.2, count)


def looped(method, ensembles, values, observed, std, **options):
    each = (fastda.Observations(y, observed=h, std=std) for y, h in zip(values, observed))
    return np.array([method.analyze(x, y, **options) for x, y in zip(ensembles, each)])


@pytest.mark.parametrize("shape", [(2, 1, 1), (21, 7, 3), (5, 3, 16), (33, 10, 2), (9, 2, 17)])
@pytest.mark.parametrize("options", [{}, OPTIONS, {"outlier_threshold": 1}], ids=len)
@pytest.mark.parametrize("kind", [fastda.ETKF, fastda.LETKF, fastda.EAKF, fastda.EnKF])
def test_a_batch_is_a_loop_of_analyses(kind, options, shape, rng):
    method, given = kind(**options), cells(rng, *shape)
    wanted = looped(method, *given, seed=np.random.default_rng(1))
    close(method.analyze_batch(*given, seed=1), wanted, 1e-8)


def test_a_batch_is_the_kalman_filter_of_each_cell(rng):
    ensembles, values = rng.normal(1e3, 1, (4000, 11, 5)), rng.normal(1e3, 1, (4000, 2))
    ensembles[..., 4] = 0.1
    found = fastda.ETKF().analyze_batch(ensembles, values, ensembles[..., :2], 0.5)
    prior, posterior = (own - own.mean(axis=1, keepdims=True) for own in (ensembles, found))
    covariance = prior.swapaxes(1, 2) @ prior / 10
    gain = covariance[..., :2] @ np.linalg.inv(covariance[:, :2, :2] + np.eye(2) / 4)
    innovations = values - ensembles.mean(axis=1)[:, :2]
    close((found - ensembles).mean(axis=1), (gain @ innovations[..., None])[..., 0], 1e-9)
    close(posterior.swapaxes(1, 2) @ posterior / 10, covariance - gain @ covariance[:, :2], 1e-9)
    same(found[..., 4], ensembles[..., 4])


def test_a_batch_keeps_single_precision_and_works_in_place(rng):
    ensembles, *given = cells(rng, 10, 3, 2)
    single = ensembles.astype(np.float32)
    assert fastda.ETKF().analyze_batch(single, *given, out=single) is single
    close(single, looped(fastda.ETKF(), ensembles, *given), 1e-5)
    assert fastda.ETKF().analyze_batch(single[:0], given[0][:0], given[1][:0], 1).shape == (
        0,
        10,
        3,
    )


@pytest.mark.parametrize(
    ("place", "change", "message"),
    [
        (0, lambda own: own[0], "cells, members, size"),
        (0, lambda own: own * np.nan, "ensembles must be finite"),
        (1, lambda own: own[1:], "a row a cell"),
        (1, lambda own: own + np.inf, "values must be finite"),
        (2, lambda own: own[:, 1:], "observed must have shape"),
        (2, lambda own: own * np.nan, "observed must be finite"),
        (3, lambda own: own * 0, "std must be positive"),
        (3, lambda own: np.ones(5), "std must broadcast"),
    ],
)
def test_what_a_batch_refuses(place, change, message, rng):
    given = list(cells(rng, 10, 3, 2))
    given[place] = change(given[place])
    with pytest.raises(ValueError, match=message):
        fastda.ETKF().analyze_batch(*given)


@pytest.mark.parametrize("axis", [-1, 1, 0])
def test_the_members_may_be_along_any_axis(axis, rng):
    grid, (members, static) = fastda.Grid((6, 7)), rng.standard_normal((2, 9, 6, 7))
    given = fastda.Observations([1, 2], indices=[3, 30], std=0.5)
    wanted = np.moveaxis(LOCAL.analyze(members, given, grid=grid, static=static), 0, axis)
    members, static = (np.moveaxis(own, 0, axis).copy() for own in (members, static))
    LOCAL.analyze(members, given, grid=grid, static=static, member_axis=axis, out=members)
    same(members, wanted)
    with pytest.raises(ValueError, match="one of the ensemble's 3 axes"):
        LOCAL.analyze(members, given, grid=grid, member_axis=3)


@pytest.mark.parametrize("how", [{}, {"indices": range(10, 20)}, {"operator": np.eye(20)[:10]}])
def test_an_ensemble_in_columns_is_refused_with_a_hint(how, rng):
    with pytest.raises(ValueError, match="member_axis=-1"):
        fastda.ETKF().analyze(rng.random((20, 6)), fastda.Observations(np.ones(10), std=1, **how))


@pytest.mark.parametrize("variances", [0.25, [0.25, 4, 1]])
def test_values_in_a_column_and_variances_for_a_covariance(variances):
    given = fastda.Observations([[1], [2], [3]], covariance=variances)
    same(given.values, [1.0, 2, 3])
    same(given.covariance, np.eye(3) * variances)


@pytest.mark.parametrize(
    "how",
    [
        {"indices": [2, 6, 20]},
        {"positions": [2, 4.5, 20]},
        {"operator": scipy.sparse.csr_array(np.eye(30)[[2, 5, 20]] - np.eye(30)[[1, 6, 0]])},
    ],
    ids=lambda how: next(iter(how)),
)
def test_land_stays_masked_and_values_that_read_it_are_missing(how, rng):
    how = how | ({"positions": [2, 5, 20]} if "operator" in how else {})
    plain, land, report = rng.standard_normal((12, 30)), np.isin(np.arange(30), [5, 6]), {}
    members = np.ma.masked_equal(np.where(land, -999, plain), -999)
    found = LOCAL.analyze(members, fastda.Observations([1, 2, 3], std=1, **how), report=report)
    wanted = LOCAL.analyze(plain, fastda.Observations([1, np.nan, 3], std=1, **how))
    same(found.mask, members.mask)
    close(found.filled(), np.where(land, -999, wanted), 1e-12)
    assert (report["used"], report["missing"]) == (2, 1)
    in_columns = LOCAL.analyze(
        members.T, fastda.Observations([1, 2, 3], std=1, **how), member_axis=1
    )
    same(in_columns.T.filled(), found.filled())


def test_what_is_refused_of_a_mask(rng):
    members = np.ma.masked_array(rng.random((5, 8)), np.tile(np.arange(8) == 3, (5, 1)))
    with pytest.raises(ValueError, match="operator's result must be finite"):
        fastda.ETKF().analyze(members, fastda.Observations(1, operator=lambda e: e[:, [3]], std=1))
    with pytest.raises(ValueError, match="masked values"):
        fastda.assimilate(fastda.Lorenz96(8), LOCAL, members, [None], steps=1)
    members[0, 1] = np.ma.masked
    with pytest.raises(ValueError, match="in some members and not in others"):
        LOCAL.analyze(members, fastda.Observations(np.ones(8), std=1))


def test_the_callers_error_state_and_random_state_are_left_alone():
    code = """
import numpy as np, fastda
np.seterr(all="raise")
np.random.seed(0)
for kind in fastda.LETKF, fastda.ETKF, fastda.EAKF, fastda.EnKF:
    fastda.twin_experiment(fastda.Lorenz96(40), kind(halfwidth=4), members=20, cycles=3)
print(*{*np.geterr().values()}, np.random.random() == np.random.RandomState(0).random())
"""
    assert python("-c", code).stdout.split() == ["raise", "True"]
