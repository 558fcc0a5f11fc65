import warnings

import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
import reference
from fastda._ensemble.stores import partition
from helpers import close, problem, random_ensemble, same

pytestmark = pytest.mark.filterwarnings("ignore:stride=. is coarse")


def hats(length, stride, wraps):
    """(points, points): the share that each has of each node."""
    nodes = np.unique([*range(0, length, stride), *[length - 1] * (not wraps)])
    period = {"period": length} if wraps else {}
    shares = np.zeros((length, length))
    for node in nodes:
        shares[:, node] = np.interp(np.arange(length), nodes, nodes == node, **period)
    return shares


def by_interpolated_weights(ensemble, observed, values, std, taper, shares):
    members, mean = len(ensemble), ensemble.mean(axis=0)
    y = (observed - observed.mean(axis=0)) / std / np.sqrt(members - 1)
    d, weights = (values - observed.mean(axis=0)) / std, []
    for own in taper:
        eigenvalues, axes = np.linalg.eigh(np.eye(members) + (y * own) @ y.T)
        shift = (axes / eigenvalues) @ axes.T @ (y * own) @ d / np.sqrt(members - 1)
        weights.append((axes / np.sqrt(eigenvalues)) @ axes.T + shift)
    blended = np.einsum("pn,nkj->pkj", shares, weights)
    return mean + np.einsum("pkj,jvp->kvp", blended, ensemble - mean)


@pytest.mark.parametrize("form", ["whole", "streamed", "dataset"])
@pytest.mark.parametrize(
    ("points", "wraps", "stride", "members"),
    [((37,), (True,), 3, 7), ((13, 17), (False, True), 3, 10), ((9, 8), (True, False), 2, 5)],
)
def test_it_interpolates_the_weights(rng, monkeypatch, form, points, wraps, stride, members):
    monkeypatch.setattr(
        fastda._filters.arrays, "_STREAMED_VALUES", 0 if form == "streamed" else 1e9
    )
    monkeypatch.setattr(fastda._analysis.strides, "_SMALLEST_PATCH", 24)
    size, places = np.prod(points), reference.grid_points(points)
    ensemble, seen = random_ensemble(rng, members, 5, size), rng.choice(size, 9, replace=False)
    values, shares = rng.standard_normal(9), np.ones((1, 1))
    for length, closes in zip(points, wraps):
        shares = np.kron(shares, hats(length, stride, closes))
    taper = reference.taper(places, places[seen], 2.4, points, wraps)
    expected = by_interpolated_weights(ensemble, ensemble[:, 0, seen], values, 0.5, taper, shares)
    method, given = fastda.LETKF(halfwidth=2.4, stride=stride), ensemble.reshape(-1, 5, *points)
    if form == "dataset":
        axes = "yx"[-len(points) :]
        dataset = xarray.Dataset({f"v{n}": (("member", *axes), given[:, n]) for n in range(5)})
        table = pandas.DataFrame({"variable": "v0", "index": seen, "value": values, "std": 0.5})
        layout = fastda.Layout(bounded=[axis for axis, closes in zip(axes, wraps) if not closes])
        found = method.analyze(dataset, table, layout=layout).to_array().values.swapaxes(0, 1)
    else:
        grid = fastda.Grid(points, periodic=wraps, variables=5)
        found = method.analyze(given, fastda.Observations(values, indices=seen, std=0.5), grid=grid)
    close(found.reshape(expected.shape), expected)
    untouched = shares @ taper.sum(axis=1) == 0
    same(found.reshape(expected.shape)[..., untouched], ensemble[..., untouched])


@pytest.mark.parametrize("vertical", [None, "150 m", "3000 m"])
def test_coasts_blocks_and_runs_agree(rng, cli, monkeypatch, vertical):
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 2000)
    dataset, table = oceans.ocean(rng), oceans.stations(rng)
    method = fastda.LETKF(halfwidth="4000 km", vertical_halfwidth=vertical, stride=2)
    expected = method.analyze(dataset, table, report={})
    exact = fastda.LETKF(halfwidth="4000 km", vertical_halfwidth=vertical)
    gap = abs(expected.temp - exact.analyze(dataset, table, report={}).temp).mean()
    assert 0 < gap < 0.5 * abs(expected.temp - dataset.temp).mean()
    same(expected.temp.isnull(), dataset.temp.isnull())
    dataset.to_netcdf("e.nc")
    table.to_csv("o.csv", index=False)
    flags = "--halfwidth 4000km --stride 2"
    flags += f" --vertical-halfwidth {vertical.replace(' ', '')}" if vertical else ""
    cli(f"assimilate --ensemble e.nc --observations o.csv --analysis a.nc --memory 1GB {flags}")
    with warnings.catch_warnings(action="ignore"):
        run = fastda.assimilate(lambda state, steps: state, method, dataset, [table], steps=1)
    for found in (xarray.load_dataset("a.nc"), run.ensemble):
        xarray.testing.assert_allclose(found, expected, atol=1e-9)


@pytest.mark.parametrize("whole", [False, True])
def test_levels_are_solved_a_third_of_a_halfwidth_apart(rng, whole):
    """Each column is a node, and the nodes are at 0, 30, 55, 80 and 300 m."""
    depth, nodes = np.array([0, 10, 30, 50, 55, 80, 300.0]), [0, 2, 4, 5, 6]
    ensemble, seen = random_ensemble(rng, 6, 1, len(depth) * 2), np.array([0, 3, 4, 9, 10])
    coordinates = {"depth": ("depth", depth, {"units": "m", "positive": "down"}), "x": [0, 1.0]}
    given = xarray.DataArray(ensemble.reshape(6, -1, 2), coordinates, ("member", "depth", "x"))
    places, values = np.array([depth.repeat(2), [0, 1] * 7]), rng.standard_normal(5)
    table = pandas.DataFrame({"depth": places[0, seen], "x": places[1, seen], "value": values})
    across = np.abs(places[:, :, None] - places[:, None, seen])
    taper = fastda.gaspari_cohn(across[0], 100) * fastda.gaspari_cohn(across[1], 9)
    shares = np.zeros((7, 7))
    for node in nodes:
        shares[:, node] = np.interp(depth, depth[nodes], np.equal(nodes, node))
    observed, shares = ensemble[:, 0, seen], np.kron(shares, np.eye(2))
    expected = by_interpolated_weights(ensemble, observed, values, 0.5, taper, shares)
    method = fastda.LETKF(halfwidth=9, vertical_halfwidth="100 m", stride=2, rotate=whole)
    found = method.analyze(given, table.assign(std=0.5), layout=fastda.Layout(bounded=["x"]))
    found, expected = found.values.reshape(6, -1), expected[:, 0]
    close(found.mean(axis=0), expected.mean(axis=0))
    close(np.cov(found.T), np.cov(expected.T))


def test_a_mesh_is_solved_at_some_of_its_points(rng):
    places = rng.uniform(0, 1000, (2, 3000))
    waves = np.sin(rng.normal(0, 1 / 150, (60, 2)) @ places + rng.uniform(0, 7, (60, 1)))
    truth, *members = rng.standard_normal((21, 60)) @ waves / 5
    coordinates = {name: ("node", own, {"units": "km"}) for name, own in zip("yx", places)}
    dataset = xarray.Dataset({"f": (("member", "node"), members)}, coordinates)
    table = pandas.DataFrame({"y": places[0], "x": places[1], "value": truth, "std": 0.3})[:200]
    exact, strided = (
        fastda.LETKF(halfwidth="200 km", stride=stride).analyze(dataset, table).f.mean("member")
        for stride in (None, 3)
    )
    assert 1 / 12 < np.isclose(exact, strided, 0, 1e-7).mean() < 1 / 4
    assert (strided - truth).std() < 1.03 * (exact - truth).std()


@pytest.mark.parametrize("options", [{}, {"halfwidth": 3, "stride": 0}])
def test_what_it_cannot_do(options):
    with pytest.raises(ValueError, match="stride"):
        fastda.LETKF(**{"stride": 2} | options)


def test_with_an_automatic_halfwidth(rng):
    given = problem(rng, 10, 60)[:2]
    found = fastda.LETKF(halfwidth="auto", stride=2).analyze(*given, learnt=(learnt := {}))
    close(found, fastda.LETKF(halfwidth=learnt["halfwidths"][0], stride=2).analyze(*given))


def test_it_is_the_letkfs_alone(cli):
    assert "--stride is for --method letkf" in cli("run --method eakf --stride 2", 2)


@pytest.mark.parametrize("labelled", [False, True])
def test_a_coarse_one_warns(rng, labelled):
    given = random_ensemble(rng, 5, 60), fastda.Observations([1.0], indices=[3], std=1)
    if labelled:
        table = pandas.DataFrame({"x": [3], "value": 1.0, "std": 1})
        given = xarray.DataArray(given[0], dims=("member", "x")), table
    with pytest.warns(UserWarning, match="stride=4 is coarse"):
        fastda.LETKF(halfwidth=6, stride=4).analyze(*given)
    with warnings.catch_warnings(action="error"):
        fastda.LETKF(halfwidth=6, stride=2).analyze(*given)
