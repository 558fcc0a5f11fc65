"""Python, lazy Python, the command and the command in blocks give one analysis, or one error."""

import dataclasses
import warnings

import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._cli.main import main
from fastda._cli.wording import with_flags
from fastda._ensemble.stores import partition
from helpers import close, seeds

NEVER_WRITTEN = 9.969209968386869e36


def points(rng):
    """The dimensions, the coordinates, a half-width, and the table's columns with their ranges."""
    rows, columns = rng.integers(4, 8), rng.integers(6, 11)
    y, x = np.arange(rows, dtype=float), np.arange(columns, dtype=float)
    km, plain = {"units": "km"}, {"y": (0, rows - 1), "x": (-0.4, columns - 0.4)}
    lat, lon = np.linspace(60, -30, rows), x * rng.choice([360 / columns, 9])
    globe, sizes = {"lat": (-35, 60), "lon": (0, lon[-1] + 5)}, {"y": rows, "x": columns}
    uneven = x + 0.3 * rng.random(columns)
    curved = {"lat": (("y", "x"), lat[:, None] + 0.5 * x), "lon": (("y", "x"), 9 * x + y[:, None])}
    kinds = [
        ({"x": columns}, {}, 2, {"x": plain["x"]}),
        (sizes, {}, 1.5, plain),
        (sizes, {"x": uneven}, 2, plain),
        (sizes, {"y": ("y", y, km), "x": ("x", x, km)}, rng.choice([2, "2km"]), plain),
        ({"lat": rows, "lon": columns}, {"lat": lat, "lon": lon}, "3000km", globe),
        (sizes, curved, "2500km", {"lat": (-25, 55), "lon": (8, 40)}),
    ]
    return kinds[rng.integers(len(kinds))]


def problem(rng):
    sizes, coordinates, halfwidth, ranges = points(rng)
    options, deep = {"halfwidth": halfwidth if "km" in str(halfwidth) else float(halfwidth)}, {}
    if (levels := rng.choice(["", "depth", "z"])) == "z" and coordinates:
        levels = "depth"
    if levels:
        deep, ranges = {str(levels): 3}, ranges | {str(levels): (0, 2)}
    if levels == "depth":
        coordinates = coordinates | {"depth": ("depth", [0.2, 1, 2], {"units": "m"})}
        options |= {"vertical_halfwidth": "1m"} if rng.random() < 0.5 else {}
    shapes = {"a": deep | sizes, "b": sizes if levels == "depth" else deep | sizes}
    land, fields, encoding = rng.random(tuple(sizes.values())) < rng.choice([0, 0.15]), {}, {}
    for name in list(shapes)[: rng.integers(1, 3)]:
        values = 10 + rng.standard_normal((6, *shapes[name].values()))
        values += rng.standard_normal((6, *[1] * len(shapes[name])))
        fill, stated, encoding[name] = [
            (np.nan, {}, {"_FillValue": -999.0}),
            (NEVER_WRITTEN, {}, {"_FillValue": None}),
            (-1e9, {"valid_min": 0.0}, {}),
            (-77.0, {"FillValue": "-77"}, {}),
        ][rng.integers(4)]
        values[..., land] = fill
        values.flat[: rng.integers(2)] = fill  # in one member alone
        field = xarray.Variable(("member", *shapes[name]), values, stated | {"units": "K"})
        fields[name] = field.transpose(*rng.permutation(field.dims))
    table = pandas.DataFrame({name: rng.uniform(*ends, 25) for name, ends in ranges.items()})
    table = table.assign(
        variable=rng.choice(list(fields), 25), value=rng.normal(10, 1.5, 25), std=0.5
    )
    for name, value in {"inflation": 1.1, "relaxation": 0.5, "outlier_threshold": 2.0}.items():
        options |= {name: value} if rng.random() < 0.4 else {}
    options |= {"bounds": (9, 12)} if rng.random() < 0.3 else {}
    layout = {"average": True} if rng.random() < 0.25 else {}
    layout |= {"bounded": ["x"]} if "x" in ranges and rng.random() < 0.25 else {}
    return xarray.Dataset(fields, coordinates), encoding, table, options, layout


def spoil(rng, dataset, table):
    return [
        (dataset, table.assign(variable="c")),
        (dataset, table.rename(columns={"value": "value (m/s)"})),
        (dataset, table.drop(columns=table.columns[0])),
        (dataset.assign(a=dataset.a.where(dataset.member != 2)), table),
    ][rng.integers(4)]


def as_flags(options):
    for name, value in options.items():
        yield f"--{name.replace('_', '-')}"
        if value is not True:
            yield {"bounds": "9:12", "bounded": "x"}.get(name, str(value))


@pytest.mark.parametrize("seed", seeds(30, quick=6))
def test_python_dask_and_the_command_agree(seed, cli, capsys, monkeypatch):
    monkeypatch.setattr(partition, "_SMALLEST_BLOCK", 600)
    rng, spoilt = np.random.default_rng(seed), seed % 5 == 4
    dataset, encoding, table, options, layout = problem(rng)
    if spoilt:
        dataset, table = spoil(rng, dataset, table)
    dataset.to_netcdf("e.nc", encoding=encoding)
    table.to_csv("o.csv", index=False)
    kind = [fastda.LETKF, fastda.EAKF][rng.integers(2)]

    def in_python(forecast):
        try:
            with warnings.catch_warnings(action="ignore"):
                return (
                    kind(**options).analyze(forecast, table, layout=fastda.Layout(**layout)).load()
                )
        except ValueError as error:
            return str(error)

    def by_command(more):
        line = f"assimilate --ensemble e.nc --observations o.csv --analysis a.nc --overwrite {more}"
        flags = as_flags({"method": kind.__name__} | options | layout)
        if main([*line.split(), *flags]):
            return capsys.readouterr().err.partition("error: ")[2].strip()
        return xarray.load_dataset("a.nc")

    forecast = xarray.load_dataset("e.nc")
    first, *others = (
        in_python(forecast),
        in_python(forecast.chunk({d: 3 for d in forecast.sizes if d != "member"})),
        *map(by_command, ["", "--feedback f.csv", "--memory 1GB"]),
    )
    assert isinstance(first, str) == spoilt, first
    for number, other in enumerate(others):
        if spoilt:
            assert other == (with_flags(first, ["rename", "units"]) if number else first)
        else:
            xarray.testing.assert_allclose(other, first, rtol=0, atol=1e-9)
    if not spoilt:
        wet = abs(forecast.a - 10) < 10
        assert 0.1 < abs(first.a - forecast.a).max() < 10
        xarray.testing.assert_equal(first.a.where(~wet), forecast.a.where(~wet))


@pytest.mark.parametrize("kind", [fastda.LETKF, fastda.EAKF, fastda.ETKF])
@pytest.mark.parametrize("shape", [(9,), (4, 7), (3, 1, 5), (4, 3, 5)])
def test_a_plain_file_is_a_grid(cli, rng, kind, shape):
    grid = fastda.Grid(shape, periodic=[*[True] * (len(shape) - 1), False], variables=2)
    forecast, axes = rng.standard_normal((6, *grid.shape)), list("zyx"[-len(shape) :])
    positions = rng.uniform(0, np.subtract(shape, 1), (9, len(shape)))
    table = pandas.DataFrame(positions, columns=axes).assign(
        variable=np.arange(9) % 2, value=0.7, std=0.5
    )
    observations = fastda.Observations(
        table.value, positions=positions, variable=table.variable, std=0.5
    )
    method, layout = kind(halfwidth=1.5), fastda.Layout(bounded="x")
    wanted = method.analyze(forecast, observations, grid=grid)
    np.save("e.npy", forecast)
    fastda.analyze_files(method, "e.npy", table, "a.npy", layout=layout, layered=True)
    close(np.load("a.npy"), wanted)
    if 1 not in shape:
        dataset = xarray.Dataset({"state": (("member", "variable", *axes), forecast)})
        close(method.analyze(dataset, table, layout=layout).state, wanted)
        dataset.transpose(*axes[::-1], ...).to_netcdf("e.nc")
        for target, memory in (("a.nc", None), ("b.nc", "1GB"), ("c.npy", "1GB")):
            fastda.analyze_files(method, "e.nc", table, target, layout=layout, memory=memory)
        for name in "ab":
            close(xarray.load_dataset(f"{name}.nc").state.transpose(*dataset.state.dims), wanted)
        close(np.load("c.npy"), wanted)


@pytest.mark.parametrize(
    ("unit", "layout", "wraps"),
    [
        ("", {}, True),
        ("km", {}, False),
        ("", {"bounded": "x"}, False),
        ("km", {"bounded": ()}, True),
        ("km", {"periodic": "x"}, True),
    ],
)
def test_what_wraps(rng, unit, layout, wraps):
    x = "x", np.arange(12.0), {"units": unit}
    forecast = xarray.Dataset({"h": (("member", "x"), rng.standard_normal((6, 12)))}, {"x": x})
    table = pandas.DataFrame({"x": [0], "value": 2, "std": 0.3})
    analysis = fastda.LETKF(halfwidth=2).analyze(forecast, table, layout=fastda.Layout(**layout))
    assert (analysis.h != forecast.h)[:, -1].all() == wraps


def test_z_is_a_level_if_anything_says_so(rng):
    forecast = xarray.Dataset({"h": (("member", "z", "x"), rng.standard_normal((6, 9, 8)))})
    table, method = (
        pandas.DataFrame({"z": [0], "x": 0, "value": 2, "std": 0.3}),
        fastda.LETKF(halfwidth=1),
    )

    def reaches_the_middle(dataset, method=method, **layout):
        analysis = method.analyze(dataset, table, layout=fastda.Layout(**layout))
        return bool((analysis.h != dataset.h)[:, 4, 0].all())

    in_metres = forecast.assign_coords(z=("z", np.arange(9.0), {"units": "m"}))
    assert not reaches_the_middle(forecast)
    assert not reaches_the_middle(in_metres, dimensions=["z", "x"])
    assert reaches_the_middle(in_metres)
    assert reaches_the_middle(forecast, level="z")
    assert reaches_the_middle(forecast, dataclasses.replace(method, vertical_halfwidth=5))
