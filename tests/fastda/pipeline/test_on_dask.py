"""A Dataset on Dask."""

import dask.array
import numpy as np
import pandas
import pytest
import xarray

import fastda
import oceans
from fastda._analysis.updates import serial
from fastda._geometry.nearby import Nearby
from helpers import close, same

pytestmark = pytest.mark.filterwarnings("ignore:observations not used")
METHOD = fastda.LETKF(halfwidth="2000 km")


def agree(method, dataset, table, chunks, **options):
    reports, chunked = ({}, {}), dataset.chunk(chunks)
    wanted = method.analyze(dataset, table, report=reports[0], **options)
    lazy = method.analyze(chunked, table, report=reports[1], **options)
    assert {n: v.chunks for n, v in lazy.items()} == {n: v.chunks for n, v in chunked.items()}
    xarray.testing.assert_allclose(lazy.compute(), wanted, rtol=0, atol=1e-9)
    for name in ("feedback", "summary"):
        pandas.testing.assert_frame_equal(*(own.pop(name) for own in reports), rtol=0, atol=1e-9)
    variables = (pandas.DataFrame(own.pop("variables")).astype(float) for own in reports)
    pandas.testing.assert_frame_equal(*variables)
    close(*(own.pop("innovation_ratio") for own in reports))
    assert reports[0] == reports[1]
    return reports[0]


@pytest.mark.parametrize(
    "chunks",
    [{"member": 1}, {"lat": 3, "lon": 5, "lon_u": 2}, {"member": 4, "depth": 1, "lat": (1, 6, 1)}],
)
@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF])
@pytest.mark.parametrize(
    "options",
    [
        {"halfwidth": "700 km", "inflation": 1.1, "outlier_threshold": 1.5},
        {
            "halfwidth": "3000 km",
            "vertical_halfwidth": "90 m",
            "relaxation": 0.5,
            "bounds": {"ssh": (9.5, None)},
        },
        {"halfwidth": {"temp": "2000km", "ssh": "4000km", "u": "900km"}, "updates": {"u": "u"}},
    ],
)
def test_lazy_equals_eager(rng, kind, options, chunks):
    dataset = oceans.ocean(rng)
    dataset.temp[3, 0, :2] = np.nan
    report = agree(kind(**options), dataset, oceans.stations(rng, 90), chunks)
    assert report["partly_missing"]
    assert bool(report["clipped"]) == ("bounds" in options)


def test_dropped_members_averages_and_own_operators(rng):
    dataset, table = oceans.ocean(rng), oceans.stations(rng, 200)
    agree(METHOD, dataset, table, {"lon": 4}, observed=10 + rng.standard_normal((9, 200)))
    agree(METHOD, dataset, table[:2], {"lon": 4}, observed=lambda d, t: d.ssh.mean("lon")[:, :2])
    dataset.ssh[2] = np.nan
    with pytest.raises(ValueError, match="ssh is missing altogether in member 2"):
        METHOD.analyze(dataset.chunk(lat=2), table)
    layout = fastda.Layout(drop_missing_members=True, average=True)
    assert agree(METHOD, dataset, table, {"lat": 2}, layout=layout)["dropped_members"] == [2]


def test_a_mesh_and_a_ring(rng):
    lat, lon = oceans.icosahedron(4)
    mesh = xarray.Dataset(
        {"ssh": (("cell", "member"), 10 + rng.standard_normal((len(lat), 7)))},
        {"lat": ("cell", lat), "lon": ("cell", lon)},
    )
    agree(
        fastda.EAKF(halfwidth="1500 km"),
        mesh,
        oceans.stations(rng).assign(variable="ssh"),
        {"cell": 31},
    )
    ring = xarray.Dataset({"a": (("member", "x"), rng.standard_normal((7, 101)))})
    table = pandas.DataFrame({"x": [0.5, 100.5, 99, 50], "value": 1.0, "std": 1})
    agree(fastda.EAKF(halfwidth=3), ring, table, {"x": 10})


@pytest.mark.parametrize("options", [{}, {"vertical_halfwidth": "90 m", "updates": {"u": "u"}}])
def test_the_sweep_in_batches_equals_the_whole(rng, monkeypatch, options):
    method = fastda.EAKF(halfwidth="2000 km", **options)
    given = (oceans.ocean(rng), oceans.stations(rng, 150))
    whole = method.analyze(*given)
    monkeypatch.setattr(serial, "_SMALLEST_BATCH", 13)
    xarray.testing.assert_allclose(method.analyze(*given), whole, rtol=0, atol=1e-10)


@pytest.mark.parametrize("seed", range(20))
def test_which_observations_reach_a_block(seed):
    rng = np.random.default_rng(seed)
    periods, flat = np.where(rng.random(3) < 0.4, 30.0, np.inf), rng.random(3) < 0.8
    positions, points = rng.uniform(10, 30, (200, 3)) * flat, rng.uniform(0, 30, (9, 3)) * flat
    reach, gaps = rng.choice([1, 4, 11, 50]), np.abs(positions[:, None] - points)
    near = np.linalg.norm(np.minimum(gaps, periods - gaps), axis=2).min(axis=1) < reach
    found = Nearby(positions, periods, reach).of(points)
    same(found[near[found]], np.flatnonzero(near))
    assert reach > 1 or flat.sum() < 2 or len(found) < 100


def test_only_the_first_pass_runs_at_once_and_the_graph_is_linear(rng):
    sizes, reads = [], []

    def counted(block):
        reads.append(block.size)
        return block

    for size in (100, 1000):
        reads.clear()
        values = dask.array.from_array(rng.standard_normal((5, size)), (1, 10))
        field = xarray.DataArray(
            values.map_blocks(counted, meta=values._meta), dims=("member", "x")
        )
        table = pandas.DataFrame({"x": np.arange(0, size, 3), "value": 0.0, "std": 1})
        lazy = fastda.LETKF(halfwidth=2).analyze(field, table)
        assert sum(reads) == field.size
        sizes.append(len(lazy.data.dask))
        lazy[:, :10].compute()
        assert sum(reads) == field.size + 50
    assert sizes[1] <= 10 * sizes[0]


def test_large_chunks_are_cut_and_workers_change_no_bit(rng, tmp_path):
    dataset, table = oceans.ocean(rng, 6, np.float32), oceans.stations(rng)
    for k in range(6):
        dataset.isel(member=[k]).drop_vars("floor").to_netcdf(tmp_path / f"m{k}.nc")
    opened = xarray.open_mfdataset(
        sorted(tmp_path.glob("m*.nc")), combine="nested", concat_dim="member"
    )
    with opened, dask.config.set({"array.chunk-size": "1kB"}):
        lazy = METHOD.analyze(opened, table)
        one, four = (lazy.compute(scheduler="threads", num_workers=n) for n in (1, 4))
        lazy.to_netcdf(tmp_path / "a.nc")
        lazy.to_zarr(tmp_path / "a.zarr", consolidated=False)
    xarray.testing.assert_identical(one, four)
    xarray.testing.assert_allclose(one, METHOD.analyze(dataset.drop_vars("floor"), table))
    xarray.testing.assert_equal(xarray.load_dataset(tmp_path / "a.nc"), one)
    xarray.testing.assert_equal(
        xarray.open_zarr(tmp_path / "a.zarr", consolidated=False).compute(), one
    )


@pytest.mark.parametrize(
    ("method", "message"),
    [
        (fastda.ETKF(halfwidth="9 km"), "ETKF"),
        (fastda.LETKF(), "no halfwidth"),
        (fastda.EAKF(halfwidth="9 km", rotate=True), "rotate"),
        (METHOD, "the global parameter gain .*"),
    ],
)
def test_what_needs_the_whole_state_says_so(rng, method, message):
    dataset = oceans.ocean(rng).assign(gain=("member", rng.random(9))).chunk()
    with pytest.raises(ValueError, match=f"{message} needs the whole state"):
        method.analyze(dataset, oceans.stations(rng), memory={})
