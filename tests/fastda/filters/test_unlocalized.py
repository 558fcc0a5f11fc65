"""An analysis with no localization, in either order of the axes and with no copy of the state."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse

import fastda
from helpers import close, same

KINDS = fastda.ETKF, fastda.EAKF, fastda.EnKF


def in_numpy(kind, ensemble, seen, values, std, inflation=1, rtpp=0):
    count = len(ensemble)
    mean, prior = ensemble.mean(0), (ensemble - ensemble.mean(0)) * inflation**0.5
    y, d = (seen - seen.mean(0)) * inflation**0.5 / std, (values - seen.mean(0)) / std
    precision = np.eye(count) + y @ y.T / (count - 1)
    gain = y.T @ np.linalg.solve(precision, prior) / (count - 1)
    if kind is fastda.ETKF:
        squares, axes = np.linalg.eigh(precision)
        posterior = axes / np.sqrt(squares) @ axes.T @ prior
    elif kind is fastda.EnKF:
        noise = np.random.default_rng(5).standard_normal(y.shape)
        posterior = prior + (noise - noise.mean(0) - y) @ gain
    else:
        both = np.hstack([y, prior])
        for j in range(len(d)):
            variance = 1 + both[:, j].var(ddof=1)
            both -= np.outer(
                both[:, j], both[:, j] @ both / (count - 1) / (variance + variance**0.5)
            )
        posterior = both[:, len(d) :]
    return mean + d @ gain + (1 - rtpp) * posterior + rtpp * prior


@pytest.mark.parametrize(
    "shape",
    [(2, 4099, 1), (3, 3001, 5), (21, 1003, 3), (33, 401, 14), (9, 937, 300), (111, 97, 53)],
)
@pytest.mark.parametrize(("inflation", "rtpp"), [(1, 0), (1.3, 0.4)])
@pytest.mark.parametrize("kind", KINDS)
def test_each_order_and_precision_is_the_textbook_filter(kind, inflation, rtpp, shape, rng):
    members, size, count = shape
    ensemble = rng.normal(280, 1, (members, size)).astype(np.float32).astype(float)
    ensemble[:, -1] = 3.25
    indices, values = rng.integers(size - 1, size=count), rng.normal(280, 1, count)
    std = rng.uniform(0.3, 2, count)
    wanted = in_numpy(kind, ensemble, ensemble[:, indices], values, std, inflation, rtpp)
    method = kind(inflation=inflation, perturbation_relaxation=rtpp)
    given = fastda.Observations(values, indices=indices, std=std)
    for dtype, tolerance in (np.float64, 1e-9), (np.float32, 4e-5):
        rows = method.analyze(ensemble.astype(dtype), given, seed=5)
        columns = method.analyze(ensemble.T.astype(dtype, "C"), given, seed=5, member_axis=-1)
        assert (rows.dtype, columns.dtype, columns.flags.c_contiguous) == (dtype, dtype, True)
        assert np.abs(rows - wanted).max() < tolerance
        same(columns.T, rows)
        assert (rows[:, -1] == 3.25).all()


@pytest.mark.parametrize("how", ["observed", "dense", "sparse", "function", "positions"])
def test_any_operator_with_missing_and_correlated_values(how, rng):
    ensemble, values = rng.standard_normal((15, 700)), np.array([1, np.nan, 0.5, -1])
    indices, covariance = [3, 50, 400, 699], 0.3 * np.eye(4) + 0.1
    matrix = np.eye(700)[indices]

    def spoiling(members):
        seen, members[...] = members[:, indices], 0
        return seen

    said = {
        "observed": {"observed": ensemble[:, indices]},
        "dense": {"operator": matrix},
        "sparse": {"operator": scipy.sparse.csr_array(matrix)},
        "function": {"operator": spoiling},
        "positions": {"positions": indices},
    }[how]
    method, reports = fastda.ETKF(bounds=(-2, None), k_factor=2), ({}, {})
    given = fastda.Observations(values, covariance=covariance, **said)
    found = method.analyze(ensemble.T.copy(), given, member_axis=1, report=reports[0]).T
    few = [*indices, *range(100, 120)]  # so small a state goes through a workspace
    given = fastda.Observations(values, covariance=covariance, indices=range(4))
    close(found[:, few], method.analyze(ensemble[:, few], given, report=reports[1]), 1e-12)
    for name in "used", "missing", "innovation_ratio":
        assert reports[0][name] == pytest.approx(reports[1][name])
    assert reports[0]["clipped"] == (found == -2).sum() > 0


@pytest.mark.parametrize("axis", [0, -1])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_state_is_not_copied(axis, dtype, rng):
    ensemble = np.moveaxis(rng.standard_normal((20, 100_000)), 0, axis).astype(dtype, "C")
    given = fastda.Observations(np.ones(30), indices=range(30), std=1), {"member_axis": axis}
    wanted = fastda.EnKF().analyze(ensemble, given[0], seed=0, **given[1])
    tracemalloc.start()
    fastda.EnKF().analyze(ensemble, given[0], seed=0, out=ensemble, **given[1])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.1 * ensemble.nbytes
    same(ensemble, wanted)


@pytest.mark.parametrize(
    "method", [fastda.LETKF(halfwidth=3), fastda.ETKF(relaxation=0.5, control=True), fastda.EAKF()]
)
def test_members_in_columns_on_a_grid(method, rng):
    grid = fastda.Grid((23, 19), variables=3)
    ensemble = rng.standard_normal((9, *grid.shape))
    given = fastda.Observations([1, 2], indices=[3, 900], std=0.5)
    wanted, columns = (
        method.analyze(ensemble, given, grid=grid),
        np.moveaxis(ensemble, 0, -1).copy(),
    )
    same(np.moveaxis(method.analyze(columns, given, grid=grid, member_axis=3), -1, 0), wanted)
    method.analyze(columns, given, grid=grid, member_axis=3, out=columns)
    same(np.moveaxis(columns, -1, 0), wanted)


@pytest.mark.parametrize("row", [0, 777, 1002])
def test_members_in_columns_are_screened(row, rng):
    ensemble, given = rng.standard_normal((1003, 11)), fastda.Observations(1, indices=5, std=1)
    ensemble[row, 7] = 1e20
    with pytest.warns(fastda.SuspectInputWarning, match="member 7"):
        fastda.ETKF().analyze(ensemble, given, member_axis=-1)
    ensemble[row, 7] = np.nan
    with pytest.raises(ValueError, match=r"finite.*member 7"):
        fastda.ETKF().analyze(ensemble, given, member_axis=-1)


@pytest.mark.filterwarnings("ignore::fastda.SuspectInputWarning")
def test_an_overflow_in_place_leaves_the_forecast(rng):
    ensemble = rng.standard_normal((10, 2000)).astype(np.float32)
    ensemble[:, -1] = ensemble[:, 0] * 1e37
    kept = ensemble.copy()
    with pytest.raises(fastda.DivergenceError):
        fastda.ETKF().analyze(ensemble, fastda.Observations(1e3, indices=0, std=1), out=ensemble)
    same(ensemble, kept)


def test_a_large_layered_array_keeps_its_adaptive_inflation(rng):
    grid, learnt = fastda.Grid((256, 256), variables=4), {}
    ensemble = rng.standard_normal((8, *grid.shape), np.float32)
    method = fastda.LETKF(halfwidth=2, inflation=fastda.AdaptiveInflation())
    method.analyze(ensemble, fastda.Observations(3, indices=0, std=1), grid=grid, learnt=learnt)
    assert learnt
