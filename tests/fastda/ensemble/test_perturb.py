"""A first ensemble from one state."""

import json
import tracemalloc

import netCDF4
import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._ensemble.perturbing import nodes, snapshots, writing
from fastda._ensemble.perturbing.white_noise import centred_noise
from fastda._geometry.interpolation import on_sphere
from helpers import close, same

RADIUS = 6371  # km
DEPTH = "depth", [5.0, 30, 80, 150, 300, 900], {"units": "m", "positive": "down"}
FIELDS = {"std": {"temp": 0.5}, "length": "900 km", "vertical_length": "100 m"}


def ocean(rows=10, dtype="f4"):
    lat, lon = np.linspace(-40, 40, rows), np.linspace(0, 80, 2 * rows)
    temp = (10 + np.random.default_rng(0).random((6, rows, 2 * rows))).astype(dtype)
    temp[:, :2, :3] = temp[-1, :4] = np.nan
    deep, flat = ("depth", "lat", "lon"), ("lat", "lon")
    data = {"temp": (deep, temp, {"units": "degC"}), "salt": (deep, temp + 25)}
    return xarray.Dataset(
        data | {"ssh": (flat, temp[0] - 10)}, {"lat": lat, "lon": lon, "depth": DEPTH}
    )


def stacked(paths, name, **options):
    return np.stack([xarray.load_dataset(path, **options)[name].values for path in paths])


def length_of(one, other, distance):
    """That of the Gaussian with the correlation of these perturbations."""
    correlation = (one * other).mean() / np.sqrt((one**2).mean() * (other**2).mean())
    return distance / np.sqrt(-2 * np.log(correlation))


def assert_statistics(members, lat, lon, centre, length):
    """Near a latitude: of all pairs that are about a length apart, eastward and northward."""
    band = np.flatnonzero(abs(lat - centre) < length / 111)
    band = np.random.default_rng(0).permutation(band)[:700]
    places, members = RADIUS * on_sphere(lat[band], lon[band]), members[:, band]
    assert members.std(axis=0, ddof=1).mean() == pytest.approx(0.5, rel=0.05)
    distances = np.linalg.norm(places[:, None] - places, axis=2)
    is_zonal = 111 * abs(lat[band, None] - lat[band]) < 0.7 * distances
    for way in (is_zonal, ~is_zonal):
        a, b = np.nonzero(way & (abs(distances / length - 1) < 0.3))
        found = length_of(members[:, a], members[:, b], np.sqrt(np.mean(distances[a, b] ** 2)))
        assert found == pytest.approx(length, rel=0.1)


@pytest.mark.parametrize("length", [300, 1500])
@pytest.mark.parametrize("kind", ["grid", "curvilinear", "mesh"])
def test_the_deviation_and_the_length_at_the_equator_and_at_70_degrees(kind, length, rng):
    lat, lon = np.arange(-20, 90.1, 2), np.arange(0, 360, 2.0)
    if kind == "grid":
        state = xarray.DataArray(np.zeros((56, 180)), {"lat": lat, "lon": lon})
    elif kind == "curvilinear":
        lat, lon = np.meshgrid(lat, lon, indexing="ij")
        coordinates = {"lat": (("j", "i"), lat), "lon": (("j", "i"), lon + lat / 3)}
        state = xarray.DataArray(np.zeros(lat.shape), coordinates, ("j", "i"))
    else:
        lat, lon = np.degrees(np.arcsin(rng.uniform(-0.3, 1, 9000))), rng.uniform(-180, 180, 9000)
        coordinates = {"lat": ("node", lat), "lon": ("node", lon)}
        state = xarray.DataArray(np.zeros(9000), coordinates, "node")
    ensemble = fastda.perturb(state, 200, 0.5, f"{length} km")
    close(ensemble.mean("member"), state)
    lat, lon = (own.values.ravel() for own in xarray.broadcast(state, state.lat, state.lon)[1:])
    for centre in (0, 70):
        assert_statistics(ensemble.values.reshape(200, -1), lat, lon, centre, length)
    if kind != "mesh":
        assert np.ptp(ensemble.values[:, -1], axis=1).max() < 1e-4  # the pole is one point


@pytest.mark.parametrize("length", [1e-5, 0.003, 0.05, 0.2, 0.44, 0.46, 1, 30])
def test_the_correlation_on_the_whole_sphere(length, rng):
    lat = np.concatenate([c + 200 * length * rng.uniform(-1, 1, 150) for c in (-90, 0, 70, 90)])
    lat = np.degrees(np.arcsin(np.sin(np.radians(lat))))
    lon = np.where(abs(lat) > 80, 180, min(200 * length, 180)) * rng.uniform(-1, 1, 600)
    root = nodes.on_the_sphere(lat, lon, length)
    places = on_sphere(lat, lon)
    wanted = np.exp(-0.5 * np.square((places[:, None] - places) / length).sum(axis=2))
    assert abs(root @ root.T - wanted).max() < 0.06
    close((root * root).sum(axis=1), np.ones(600), 1e-5)


@pytest.mark.parametrize("ends", [(90, -90), (-90, 90), (-30, 40)])
def test_the_correlation_on_a_grid_of_latitudes_and_longitudes(ends):
    lat, lon = np.linspace(*ends, 61), np.array([-7.0, -4, -1, 0, 2, 5, 9, 100])
    first, second = nodes.on_a_graticule(lat, lon, 0.05)
    root = (second @ first.toarray().reshape(second.shape[1], -1)).reshape(61 * 8, -1)
    places = on_sphere(lat.repeat(8), np.tile(lon, 61))
    assert abs(root @ root.T - np.exp((places @ places.T - 1) / 0.05**2)).max() < 0.06


@pytest.mark.parametrize("length", [0.05, 0.6, 1.3, 7])
def test_the_correlation_on_a_plane_and_along_an_axis(length, rng):
    y, x = rng.uniform(0, 20, (2, 300))
    root = nodes.on_a_plane(y, x, length)
    wanted = np.exp(-0.5 * (np.hypot(y[:, None] - y, x[:, None] - x) / length) ** 2)
    assert abs(root @ root.T - wanted).max() < 0.04
    x = np.arange(61.0)
    root = nodes.along_an_axis(x, 61, length)
    wanted = np.exp(-0.5 * (((x[:, None] - x + 30) % 61 - 30) / length) ** 2)
    assert abs(root @ root.T - wanted).max() < 0.01
    assert root.shape[1] < 80


def test_each_member_has_the_same_normal_noise(rng):
    noise = np.array([own.copy() for own in centred_noise(rng, 5, 70_001, np.dtype("f8"))])
    close(noise.sum(axis=0), np.zeros(70_001), 1e-12)
    assert abs(np.cov(noise) - (np.eye(5) - 0.2)).max() < 0.02
    assert np.mean(noise**4) / 0.8**2 == pytest.approx(3, abs=0.05)


def test_a_grid_in_kilometres_and_lengths_by_variable():
    y, x = (("y", np.arange(40) * 5.0, {"units": "km"}), ("x", np.arange(50) * 2e3, {"units": "m"}))
    field = ("x", "y"), np.zeros((50, 40))
    state = xarray.Dataset({"a": field, "b": field, "c": field}, {"y": y, "x": x})
    found = fastda.perturb(state, 60, 1, {"a": "10 km", "b": 3, "c": None})
    a, b, c = (own.values for own in found.data_vars.values())
    assert length_of(a[:, 5:], a[:, :-5], 10) == pytest.approx(10, rel=0.1)
    assert length_of(a[..., 2:], a[..., :-2], 10) == pytest.approx(10, rel=0.1)
    assert length_of(b[..., 3:], b[..., :-3], 3) == pytest.approx(3, rel=0.1)
    for one, other in ((c[:, 1:], c[:, :-1]), (a[:, 0], a[:, -1]), (a, b)):
        assert abs((one * other).mean()) < 0.15
    same(fastda.perturb(state, 60, {"b": 1}, 3).b, b)  # whatever else is perturbed


def test_the_levels():
    state = ocean().fillna(0)
    profile = xarray.DataArray(np.linspace(1, 0.1, 6), {"depth": state.depth})

    def perturbations(*lengths):
        return (fastda.perturb(state, 100, {"temp": profile}, *lengths) - state).temp / profile

    found = perturbations("300 km", "100 m").values
    close(found.std(axis=(0, 2, 3)), np.ones(6), 0.04)
    for a, b, distance in ((0, 2, 75), (2, 3, 70), (3, 4, 150)):
        assert length_of(found[:, a], found[:, b], distance) == pytest.approx(100, rel=0.1)
    found = perturbations(None, "2 levels").values
    assert length_of(found[:, 3], found[:, 5], 2) == pytest.approx(2, rel=0.1)
    assert perturbations("300 km").std("depth").max() < 1e-4
    assert perturbations().std("depth").mean() > 0.8
    state = state.assign_coords(depth=("depth", 1000 * 0.7 ** np.arange(6), {"units": "hPa"}))
    profile = 1
    found = perturbations("300 km", 0.4).values
    assert length_of(found[:, 1], found[:, 2], -np.log(0.7)) == pytest.approx(0.4, rel=0.1)


def test_terrain_following_levels_have_the_length_in_each_column():
    terms = {"standard_name": "ocean_sigma_coordinate", "formula_terms": "sigma: s eta: e depth: h"}
    flat, h = ("lat", "lon"), np.geomspace(300, 3000, 80) * np.ones((20, 1))
    state = xarray.Dataset(
        {
            "temp": (("s", *flat), np.zeros((21, 20, 80))),
            "h": (flat, h, {"units": "m"}),
            "e": (flat, 0 * h, {"units": "m"}),
        },
        {"s": ("s", np.linspace(-1, 0, 21), terms), "lat": np.arange(20.0), "lon": np.arange(80.0)},
    )
    found = fastda.perturb(state, 80, {"temp": 1}, "200 km", "150 m").temp.values
    for column, apart in ((0, 10), (40, 3), (79, 1)):
        own, distance = found[..., column], apart * h[0, column] / 20
        assert length_of(own[:, apart:], own[:, :-apart], distance) == pytest.approx(150, rel=0.1)
    assert length_of(found[..., 2:], found[..., :-2], 220) == pytest.approx(200, rel=0.1)


def test_land_and_all_else_stay():
    state = ocean().assign(steps=7, h=(("lat", "lon"), np.ones((10, 20))))
    state["mask_rho"] = state.h.where(state.lon < 70, 0)
    state["salt"] = state.salt.fillna(-999).assign_attrs(missing_data=-999)
    state["ssh"] = state.ssh.fillna(0)
    state = state.assign(
        {name: state[name].expand_dims("time") for name in ("temp", "salt", "ssh")}
    )
    before = state.copy(deep=True)
    found = fastda.perturb(state, 5, 0.5, "900 km", layout=fastda.Layout(land=0))
    assert state.identical(before)
    for name in ("temp", "salt", "ssh"):
        assert (found[name].dtype, found[name].attrs) == (np.float32, state[name].attrs)
        is_wet = (state[name] > 0) & (state.lon < 70)
        same((found[name] != state[name]).all("member") & state[name].notnull(), is_wet)
        xarray.testing.assert_allclose(found[name].mean("member"), state[name])
    assert found[["h", "steps", "mask_rho"]].identical(state[["h", "steps", "mask_rho"]])


def test_one_deviation_for_several_units_is_doubted():
    with pytest.warns(UserWarning, match="temp, salt, ssh, whose units differ"):
        fastda.perturb(ocean(), 2, 1, layout=fastda.Layout(units={"ssh": "m"}))


def test_a_mask_under_an_atmosphere_is_no_land():
    air = ocean()[["ssh"]].fillna(1)
    air["mask"] = (air.ssh * 0 + (air.lon < 40)).astype(int)
    assert fastda.perturb(air, 3, 1).ssh.std("member").all()
    sea = air.assign(ssh=air.ssh * air.mask)
    same(fastda.perturb(sea, 3, 1).ssh.std("member") > 0, sea.mask == 1)


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_bounds_keep_the_mean(dtype):
    state = ocean(dtype=dtype)[["ssh", "salt"]]
    state.ssh[5, :4] = [0, 1, 1e-40, -0.01]
    state.salt.attrs["valid_range"] = [34.9, 99]
    free = fastda.perturb(state.drop_attrs(), 10, 0.1, "900 km")
    with pytest.warns(UserWarning, match="1 values of ssh are outside its bounds"):
        found = fastda.perturb(state, 10, 0.1, "900 km", bounds={"ssh": (0, 1)})
    xarray.testing.assert_allclose(found.mean("member"), state, rtol=1e-6, atol=1e-7)
    assert (found.ssh[:, 5, 3] == state.ssh[5, 3]).all()
    found.ssh[:, 5, 3] = 0
    assert (found.ssh.min(), found.ssh.max()) == (0, 1)
    assert free.salt.min() < 34.9 <= found.salt.min()
    is_inside = ((free.ssh > 1e-3) & (free.ssh < 0.999)).all("member")
    assert 0.2 < is_inside.mean() < 0.8
    same(found.ssh.where(is_inside), free.ssh.where(is_inside))


def test_arrays():
    grid = fastda.Grid((20, 30), periodic=(False, True), variables=2)
    std, bounds = np.array([1, 3])[:, None, None], [(-0.5, None), None]
    found = fastda.perturb(np.zeros(grid.shape, "f4"), 80, std, 3, grid=grid, bounds=bounds)
    assert (found.shape, found.dtype) == ((80, 2, 20, 30), np.float32)
    assert found[:, 0].min() == pytest.approx(-0.5)
    own = found[:, 1]
    assert own.std() == pytest.approx(3, rel=0.1)
    assert length_of(own[..., 1], own[..., -2], 3) == pytest.approx(3, rel=0.15)
    assert abs((own[:, 0] * own[:, -1]).mean()) < 1.5
    flat = fastda.perturb(np.zeros(grid.size, "f4"), 80, {"1": 3}, 3, grid=grid)
    same(flat[:, 600:], own.reshape(80, -1))
    assert not flat[:, :600].any()
    ring = [fastda.perturb([8] * 40, std=1, seed=seed) for seed in (1, 1, 2)]
    same(ring[0], ring[1])
    assert ring[0].shape == (20, 40) and (ring[0] != ring[2]).all()


def test_parameters():
    found = fastda.perturb(ocean().assign(drag=2.0), 400, {"drag": 0.1, "ssh": 1}, "900 km").drag
    assert (found.mean(), found.std()) == (pytest.approx(2), pytest.approx(0.1, rel=0.1))


def history(rng, count=9):
    state = ocean(dtype="f8")[["temp", "ssh"]]
    run = state.expand_dims(time=pandas.date_range("2020", periods=count))
    sizes = np.geomspace(1, 0.1, count)
    for name, unit in (("temp", 1), ("ssh", 1e-3)):
        run[name] = run[name] + unit * (rng.standard_normal(run[name].shape).T * sizes).T
    return state.assign(h=state.ssh), run.assign(h=state.ssh)


def rows(dataset, wet):
    each = (dataset[name].values[:, wet[name].notnull().values] for name in ("temp", "ssh"))
    return [own - own.mean(axis=0) for own in each]


@pytest.mark.parametrize("members", [4, 9, 15])
def test_snapshots_give_the_covariance_of_their_leading_eofs(members, rng, monkeypatch):
    monkeypatch.setattr(snapshots, "SLAB", 4000)
    state, run = history(rng)
    found = fastda.perturb(state, members, snapshots=run.isel(lat=slice(None, None, -1)), scale=0.5)
    xarray.testing.assert_allclose(found.mean("member"), state)
    assert found.h.dims == ("lat", "lon")
    sizes = [own.std() for own in rows(run, state)]
    theirs, ours = (
        np.hstack(list(map(np.divide, rows(own, state), sizes))) for own in (run, found)
    )
    _, values, eofs = np.linalg.svd(theirs, full_matrices=False)
    leading = (values[:, None] * eofs)[: members - 1]
    close(np.cov(ours.T), 0.25 * leading.T @ leading / 8)


def test_snapshots_in_files(rng, tmp_path, cli):
    state, run = history(rng)
    run.temp[3, 0, 5, 5] = np.nan
    state.expand_dims(time=run.time[:1]).to_netcdf("state.nc")
    for name, times in (("a", slice(0, 7)), ("b", 7), ("c", [8])):
        run.isel(time=times).to_netcdf(f"{name}.nc")
    with pytest.warns(UserWarning, match="1 values of temp are missing in some snapshots"):
        wanted = fastda.perturb(state, 5, snapshots=run, bounds={"temp": (9.9, None)}).temp
        files = {"snapshots": ["a.nc", "b.nc", "c.nc"], "bounds": {"temp": (9.9, None)}}
        paths = fastda.perturb("state.nc", 5, **files, out="out")
    np.testing.assert_allclose(stacked(paths, "temp")[:, 0], wanted)
    found = fastda.perturb(
        "state.nc", 5, snapshots=["b.nc", "c.nc"], layout=fastda.Layout(member="time")
    )
    assert found.ssh.dims == ("member", "time", "lat", "lon") and found.time == run.time[0]
    assert wanted.min() == pytest.approx(9.9) and (wanted[:, 0, 5, 5] == state.temp[0, 5, 5]).all()
    xarray.testing.assert_allclose(wanted.mean("member"), state.temp)
    values = rng.standard_normal((6, 2, 5))
    found = fastda.perturb(values[0], 6, snapshots=values, layered=True)
    close(np.cov(found.reshape(6, -1).T), np.cov(values.reshape(6, -1).T))


def store(state, path, kind):
    if kind == "zarr":
        state.to_zarr(path, zarr_format=2)
    elif kind == "folder":
        path.mkdir()
        (path / "namelist").write_text("dt = 60")
        for name in state:
            state[[name]].to_netcdf(path / f"{name}.nc")
    else:
        packed = {
            "dtype": "i2",
            "scale_factor": 1e-3,
            "add_offset": 43.5 - 0.77,
            "_FillValue": -32768,
        }
        encoding = {"packed": packed, "zlib": {"zlib": True}}.get(kind, {"_FillValue": 1e20})
        form = "NETCDF3_64BIT" if kind == "classic" else "NETCDF4"
        state = state.expand_dims("ens") if kind == "one member" else state
        state.to_netcdf(path, format=form, encoding={"temp": encoding})


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        *(("plain", "state.nc"), ("classic", "restart.0001"), ("zlib", "wrfout_d01")),
        *(("packed", "s.nc4"), ("one member", "s.nc"), ("zarr", "s.zarr"), ("folder", "state")),
    ],
)
def test_files_have_the_members_of_memory(kind, name, tmp_path):
    state, path = ocean(40), tmp_path / name
    store(state, path, kind)
    paths = fastda.perturb(path, 3, **FIELDS, out=tmp_path / "out")
    assert paths == sorted((tmp_path / "out").iterdir())
    assert [own.name for own in paths] == [f"member-00{k}{path.suffix}" for k in range(3)]
    wanted = fastda.perturb(path, 3, **FIELDS)
    if kind == "folder":
        assert (paths[2] / "namelist").read_text() == "dt = 60"
        paths, path = [own / "temp.nc" for own in paths], path / "temp.nc"
    options = {"engine": "zarr" if kind == "zarr" else "netcdf4"}
    found = stacked(paths, "temp", **options).squeeze()
    if kind == "packed":  # whose lowest value is 9.963
        np.testing.assert_allclose(found, wanted.temp, atol=6e-4)
        np.testing.assert_allclose(found.mean(axis=0), state.temp, atol=1.1e-3)
    else:
        same(found, wanted.temp)
        same(found, fastda.perturb(state, 3, **FIELDS).temp)
    old, new = (xarray.load_dataset(p, decode_cf=False, **options) for p in (path, paths[1]))
    assert new.drop_vars("temp").identical(old.drop_vars("temp"))
    same(*(own.temp.values[..., 0, 0] for own in (old, new)))  # land


class AsJson(fastda.Adapter):
    def read(self, path):
        state = ocean()
        return state.assign(temp=state.temp.copy(data=json.loads(path.read_text())["temp"]))

    def write(self, dataset, path):
        path.write_text(
            json.dumps(json.loads(path.read_text()) | {"temp": dataset.temp.values.tolist()})
        )


def test_through_an_adapter_and_into_an_analysis(tmp_path):
    state, path = ocean(), tmp_path / "state.json"
    path.write_text(json.dumps({"temp": state.temp.values.tolist(), "step": 4}))
    paths = fastda.perturb(path, 6, **FIELDS, adapter=AsJson(), out=tmp_path / "out")
    found = [json.loads(own.read_text()) for own in paths]
    same([own["temp"] for own in found], fastda.perturb(path, 6, **FIELDS, adapter=AsJson).temp)
    assert found[5]["step"] == 4
    row = {"variable": "temp", "lat": 0, "lon": 40, "depth": 30, "value": 11, "std": 0.1}
    given = fastda.LETKF(halfwidth="900 km"), paths, pandas.DataFrame([row]), tmp_path / "new"
    [row] = fastda.analyze_files(*given, adapter=AsJson())["feedback"].itertuples()
    assert abs(row.analysis_mean - 11) < 0.3 * abs(row.forecast_mean - 11)


def test_what_has_no_file_to_copy(tmp_path):
    paths = fastda.perturb(ocean(), 3, **FIELDS, out=tmp_path / "nc")
    same(stacked(paths, "temp"), fastda.perturb(ocean(), 3, **FIELDS).temp)
    np.save(tmp_path / "s.npy", np.ones((2, 9), "f4"))
    paths = fastda.perturb(tmp_path / "s.npy", 3, 1, 2, layered=True, out=tmp_path / "npy")
    wanted = fastda.perturb(np.ones((2, 9), "f4"), 3, 1, 2, grid=fastda.Grid(9, variables=2))
    same(list(map(np.load, paths)), wanted)


def test_one_member_is_in_memory_at_a_time(tmp_path):
    ocean(60).to_netcdf(tmp_path / "s.nc")
    peaks = []
    for count in (2, 3, 30):
        tracemalloc.start()
        fastda.perturb(tmp_path / "s.nc", count, **FIELDS, out=tmp_path / str(count))
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 5 * ocean(60).temp.nbytes


def test_earlier_members_are_replaced_all_together(tmp_path, monkeypatch):
    out, state = tmp_path / "out", tmp_path / "s.nc"
    ocean().to_netcdf(state)
    paths = fastda.perturb(state, 4, **FIELDS, out=out)
    (out / "member-003.log").touch()
    before = {path: path.read_bytes() for path in out.iterdir()}
    with pytest.raises(ValueError, match=r"member-000\.nc exists; pass overwrite=True"):
        fastda.perturb(state, 2, **FIELDS, out=out)
    with pytest.raises(ValueError, match="would replace the input"):
        fastda.perturb(paths[3], 2, **FIELDS, out=out, overwrite=True)
    write = writing.Copies.write_at_once

    def failing(self, new):
        if self.paths[0].stem.endswith("1"):
            raise OSError(28, "No space left on device")
        return write(self, new)

    with monkeypatch.context() as patch, pytest.raises(OSError, match="No space left"):
        patch.setattr(writing.Copies, "write_at_once", failing)
        fastda.perturb(state, 2, **FIELDS, out=out, overwrite=True)
    assert {path: path.read_bytes() for path in out.iterdir()} == before
    fastda.perturb(state, 2, **FIELDS, out=out, overwrite=True)
    assert sorted(out.iterdir()) == [*paths[:2], out / "member-003.log"]
    same(stacked(paths[:2], "temp"), fastda.perturb(state, 2, **FIELDS).temp)


def test_the_command(cli):
    ocean().to_netcdf("s.nc")
    line = "perturb --state s.nc --members 3 --std temp=0.5,ssh=0.4 --length 900km --out m --seed 4"
    paths = cli(f"{line} --vertical-length temp=100m --bounds ssh=0: --json")["paths"]
    options = {"vertical_length": {"temp": "100 m"}, "bounds": {"ssh": (0, None)}, "seed": 4}
    wanted = fastda.perturb(ocean(), 3, {"temp": 0.5, "ssh": 0.4}, "900 km", **options)
    for name in ("temp", "ssh"):
        same(stacked(paths, name), wanted[name])
    assert "pass --overwrite" in cli(line, 2)
    assert "--vertical-length needs levels" in cli(
        f"{line} --vertical-length ssh=9m --overwrite", 2
    )
    assert "--std is given twice for ssh" in cli(f"{line} --std ssh=1", 2)
    line = f"perturb --state s.nc --snapshots {' '.join(paths)} --scale 2 --members 3 --out n"
    assert cli(line) == "3 members: n/member-000.nc to n/member-002.nc\n"
    with netCDF4.Dataset("n/member-001.nc") as file:
        assert file["temp"].units == "degC"
    spread = stacked([f"n/member-00{k}.nc" for k in range(3)], "ssh").std(axis=0)
    np.testing.assert_allclose(spread, 2 * wanted.ssh.std("member"), atol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"std": None}, "give std="),
        ({"members": 1}, "members must be at least 2"),
        ({"std": -1}, "std must not be negative"),
        ({"std": {"Temp": 1}}, "did you mean 'temp'"),
        ({"std": [1, 2]}, "std must be a number or a DataArray"),
        ({"std": xarray.DataArray(np.ones(6), dims="depth")}, "std of ssh must broadcast"),
        ({"std": xarray.DataArray(np.ones(10), {"lat": np.arange(10)})}, "on another grid"),
        ({"std": {"ssh": ocean().ssh.shift(lat=1)}}, "std of ssh must be finite"),
        ({"std": {"ssh": 1}, "length": {"temp": 3}}, "length names 'temp'"),
        ({"std": {"ssh": 1}, "layout": fastda.Layout(variables="temp")}, "leaves out"),
        ({"length": {"temp": 3}}, "length has none for salt"),
        ({"state": ocean().isel(lat=5, lon=5), "length": "3 km"}, "length needs several points"),
        ({"state": np.ones((3, 3, 3)), "vertical_length": 1}, "vertical_length is for a Dataset"),
        ({"state": __file__}, "is not netCDF, Zarr, GRIB or .npy; see adapter="),
        ({"length": "3 kg"}, "length must be a number, or a length"),
        ({"vertical_length": 2}, "vertical_length 2 counts levels, but those of depth are uneven"),
        ({"vertical_length": "0 levels"}, "vertical_length must be positive"),
        ({"bounds": {"tmp": (0, 1)}}, "bounds names 'tmp'"),
        ({"scale": 2}, "scale needs snapshots"),
        ({"snapshots": ocean()}, "std cannot go with snapshots"),
        ({"std": None, "snapshots": ocean()}, "snapshots must be at least 2"),
        ({"std": None, "snapshots": [ocean(), ocean()]}, "differ in none"),
        ({"std": None, "snapshots": [ocean(), ocean(5)]}, r"snapshots\[1\] must have temp with"),
        ({"overwrite": True}, "overwrite needs out"),
        ({"adapter": AsJson()}, "adapter is for files"),
        ({"grid": fastda.Grid(3)}, "grid is for an array"),
        ({"state": ocean().expand_dims(member=2)}, "has 2 members"),
        ({"state": ocean() * np.nan}, "temp has no value to perturb"),
        ({"state": np.ones(5), "length": "3 km"}, "length '3 km' is a length, but the coord"),
    ],
)
def test_what_is_refused(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        fastda.perturb(**{"state": ocean(), "std": 1} | options)
