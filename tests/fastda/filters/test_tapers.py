"""The user's own taper, and a half-width for each point."""

import pickle

import numpy as np
import pandas
import pytest
import xarray

import fastda
from helpers import FILTERS, close, problem, same


def gaussian(r):
    return np.exp(-r * r / 2)


def gaspari_cohn(r):
    return fastda.gaspari_cohn(r, 1)


def local_transforms(ensemble, given, weights):
    """The LETKF, with (observations, size) weights."""
    seen, count, result = given.observe(ensemble), len(ensemble), ensemble.copy()
    y, d = (seen - seen.mean(0)) / given.std, (given.values - seen.mean(0)) / given.std
    for point, weight in enumerate(weights.T):
        squares, axes = np.linalg.eigh((count - 1) * np.eye(count) + y * weight @ y.T)
        own = ensemble[:, point] - ensemble[:, point].mean()
        result[:, point] += axes * np.sqrt((count - 1) / squares) @ axes.T @ own - own
        result[:, point] += own @ (axes / squares @ axes.T @ (y * weight) @ d)
    return result


def in_turn(ensemble, given, weights):
    result = ensemble.copy()
    for index, value, std, weight in zip(given.indices, given.values, given.std, weights):
        y = result[:, index] - result[:, index].mean()
        share = y.var(ddof=1) / (y.var(ddof=1) + std**2)
        change = share * (value - result[:, index].mean()) + (np.sqrt(1 - share) - 1) * y
        result += np.outer(change, weight * (y @ result) / (y @ y))
    return result


@pytest.mark.parametrize("taper", [None, gaussian, lambda r: r <= 1, lambda r: 1 / (1 + r)])
@pytest.mark.parametrize("by_point", [False, True])
@pytest.mark.parametrize(
    ("kind", "plain"), [(fastda.LETKF, local_transforms), (fastda.EAKF, in_turn)]
)
def test_each_point_has_its_own_weights(kind, plain, by_point, taper, rng):
    grid = fastda.Grid((9, 13), periodic=(False, True))
    ensemble, given = problem(rng, 7, grid.size, 5)
    halfwidth = rng.integers(1, 4, grid.points) if by_point else 2
    weights = (taper or gaspari_cohn)(given.distances(grid=grid) / np.ravel(halfwidth))
    found = kind(halfwidth=halfwidth, taper=taper).analyze(ensemble, given, grid=grid)
    close(found, plain(ensemble, given, weights), 1e-8)


def test_a_joint_solution_weighs_a_pair_by_both_halfwidths(rng):
    (ensemble, given), widths = problem(rng), np.linspace(2, 4, 37)
    squared = (widths[given.indices, None] ** 2 + widths**2) / 2
    weights = gaussian(given.distances(grid=fastda.Grid(37)) / np.sqrt(squared))
    weights *= np.sqrt(np.outer(widths[given.indices], widths) / squared)
    covariance = np.cov(ensemble.T)[given.indices] * weights
    system = covariance[:, given.indices] + given.covariance
    increment = np.linalg.solve(system, given.values - ensemble.mean(0)[given.indices]) @ covariance
    for kind in fastda.ETKF, fastda.EnKF:
        found = kind(halfwidth=widths, taper=gaussian).analyze(ensemble, given)
        close((found - ensemble).mean(0), increment, 1e-7)


@pytest.mark.parametrize("kind", [*FILTERS, fastda.RankHistogramFilter, fastda.IterativeEAKF])
def test_the_usual_taper_and_equal_halfwidths_change_nothing(kind):
    def run(**options):
        model = fastda.Lorenz96(24)
        return fastda.twin_experiment(model, kind(**options), members=10, cycles=3, seed=1).ensemble

    close(run(halfwidth=np.full(24, 3), taper=gaspari_cohn), run(halfwidth=3), 1e-7)
    if kind in (fastda.LETKF, fastda.IterativeEAKF):
        close(run(halfwidth="auto", taper=gaspari_cohn), run(halfwidth="auto"), 1e-7)
    assert np.abs(run(halfwidth=3, taper=gaussian) - run(halfwidth=3)).max() > 1e-3


def test_what_no_observation_reaches_keeps_its_bits(rng):
    ensemble, widths = rng.standard_normal((8, 40)), np.where(np.arange(40) < 20, 1, 30)
    found = fastda.LETKF(halfwidth=widths).analyze(
        ensemble, fastda.Observations(1, indices=25, std=1)
    )
    same(found[:, :20], ensemble[:, :20])
    assert (found[:, 20:] != ensemble[:, 20:]).all()


@pytest.fixture
def basin(rng):
    x, y = (
        ("x", 10.0 * np.arange(17), {"units": "km"}),
        ("y", 10.0 * np.arange(12), {"units": "km"}),
    )
    state = xarray.Dataset(
        {"h": (("member", "y", "x"), rng.standard_normal((8, 12, 17)))}, {"x": x, "y": y}
    )
    widths = xarray.DataArray(
        rng.uniform(8, 25, (12, 17)), {"y": y, "x": x}, ("y", "x"), attrs={"units": "km"}
    )
    indices = rng.choice(12 * 17, 15, replace=False)
    table = pandas.DataFrame({"y": indices // 17 * 10.0, "x": indices % 17 * 10.0, "std": 0.5})
    table["value"] = rng.standard_normal(15)
    return state, widths, table, fastda.Observations(table.value, indices=indices, std=0.5)


@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF, fastda.ETKF])
def test_a_dataset_whole_and_in_blocks_is_the_array(kind, basin):
    state, widths, table, given = basin
    grid = fastda.Grid((12, 17), periodic=False)
    wanted = kind(halfwidth=widths.values / 10, taper=gaussian).analyze(
        state.h.values, given, grid=grid
    )
    method = kind(halfwidth=widths.T.isel(y=slice(None, None, -1)), taper=gaussian)
    close(method.analyze(state, table).h, wanted, 1e-7)
    close(kind(halfwidth=widths.values / 10, taper=gaussian).analyze(state, table).h, wanted, 1e-7)
    if kind is not fastda.ETKF:
        close(method.analyze(state.chunk(y=3), table).h, wanted, 1e-7)


def test_blocks_do_not_change_the_adaptive_inflation_or_a_stride(basin):
    state, widths, table, _ = basin
    options = {"taper": gaussian, "inflation": fastda.AdaptiveInflation(), "stride": 2}
    method = fastda.LETKF(halfwidth=(widths + 60).assign_attrs(units="km"), **options)
    whole, blocks = (method.analyze(own, table, learnt={}).h for own in (state, state.chunk(y=4)))
    close(blocks, whole)


def test_from_the_command_line(cli, basin, tmp_path):
    state, widths, table, _ = basin
    state.to_netcdf("state.nc")
    widths.rename("radius").to_netcdf("widths.nc")
    table.to_csv("obs.csv", index=False)
    (tmp_path / "own_taper.py").write_text("def cone(r):\n    return (1 - r / 3).clip(0)\n")
    given = "--halfwidth widths.nc:radius --taper own_taper.py:cone --analysis new.nc --json"
    cli(f"assimilate --ensemble state.nc --observations obs.csv {given}")
    method = fastda.LETKF(halfwidth=widths, taper=lambda r: (1 - r / 3).clip(0))
    close(xarray.load_dataset("new.nc").h, method.analyze(state, table).h)
    np.save("ring.npy", np.linspace(2, 5, 128))
    given = "run --method letkf --halfwidth ring.npy --taper own_taper.py:cone --seed 1 --json"
    cli(f"{given} --cycles 2 --out run")
    assert cli("resume run --cycles 4 --json")["rmse"] == cli(f"{given} --cycles 4")["rmse"]


def test_a_run_is_stored_and_resumed(tmp_path):
    model, method = fastda.Lorenz96(24), fastda.LETKF(halfwidth=np.linspace(2, 5, 24))
    assert pickle.loads(pickle.dumps(method)) == method != fastda.LETKF(halfwidth=np.ones(24))
    fastda.twin_experiment(model, method, cycles=2, seed=1, out=tmp_path / "a")
    wanted = fastda.twin_experiment(model, method, cycles=4, seed=1).ensemble
    same(fastda.resume(tmp_path / "a", cycles=4).ensemble, wanted)
    method = fastda.LETKF(halfwidth=3, taper=lambda r: r < 2)
    fastda.twin_experiment(model, method, cycles=2, out=tmp_path / "b")
    with pytest.raises(ValueError, match="with the taper"):
        fastda.resume(tmp_path / "b", cycles=4)
    with pytest.raises(ValueError, match="the run's keywords"):
        fastda.resume(
            tmp_path / "b", cycles=4, method=fastda.LETKF(halfwidth=3, taper=lambda r: r < 1)
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"halfwidth": [1, 0]}, "positive"),
        ({"halfwidth": [np.nan]}, "at least one point"),
        ({"halfwidth": np.ones(36)}, "one for each point"),
        ({"halfwidth": xarray.DataArray(np.ones(37), attrs={"units": "K"})}, "must be a length"),
        ({"halfwidth": xarray.DataArray(np.ones(37), attrs={"units": "km"})}, "needs an xarray"),
        ({"taper": gaussian}, "needs a halfwidth"),
        ({"halfwidth": 2, "taper": lambda r: 1 - r}, "from 0 to 1"),
        ({"halfwidth": 2, "taper": lambda r: 1.0}, "one weight for each"),
        ({"halfwidth": 2, "taper": lambda r: 0 * r}, "0 at every distance"),
        ({"halfwidth": 2, "taper": lambda r: max(1 - r, 0)}, "must take an array"),
    ],
)
def test_what_is_refused(options, message, rng):
    with pytest.raises(ValueError, match=message):
        fastda.LETKF(**options).analyze(*problem(rng))


def test_halfwidths_on_other_points_are_refused(basin):
    state, widths, table, _ = basin
    for other, message in (
        (widths[1:], "each horizontal point"),
        (widths.assign_coords(x=widths.x + 5), "coordinate x"),
    ):
        with pytest.raises(ValueError, match=message):
            fastda.LETKF(halfwidth=other).analyze(state, table)
