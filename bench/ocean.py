"""A global ocean as a Dataset, beside a `Grid` with as many observations around each point."""

import functools
import math
import sys

import numpy as np
import pandas
import xarray
from large import peak_memory
from scipy.ndimage import gaussian_filter
from scipy.spatial import KDTree
from tables import table
from timing import process, race

import fastda
from fastda._geometry.interpolation import on_sphere

MEMBERS, LEVELS, KILOMETRES, ERROR = 40, 30, 150, 0.3
HALFWIDTH = f"{KILOMETRES} km"


def smooth(rng, *shape):
    noise = gaussian_filter(rng.standard_normal(shape, np.float32), 2, axes=(-2, -1), mode="wrap")
    return noise / noise.std()


def ocean(rows=180, levels=LEVELS, members=MEMBERS, south=-90):
    """30% land; two fields of that many levels, and one at the surface."""
    rng, step = np.random.default_rng(0), 180 / rows
    lat, lon = np.arange(south + step / 2, 90, step), np.arange(2 * rows) * step
    relief = gaussian_filter(rng.standard_normal((len(lat), len(lon))), rows / 20, mode="wrap")
    land = relief > np.quantile(relief, 0.7)
    profile = np.linspace(1, 0.2, levels, dtype=np.float32)[:, None, None]

    def field(scale):
        values = np.where(land, np.nan, smooth(rng, members, *land.shape))
        return values[:, None] * scale

    deep = "member", "depth", "lat", "lon"
    data = {"temp": (deep, field(profile)), "salt": (deep, field(profile))}
    data["ssh"] = ("member", "lat", "lon"), field(1)[:, 0]
    depth = "depth", np.geomspace(5, 5000, levels), {"units": "m", "positive": "down"}
    return xarray.Dataset(data, {"lat": lat, "lon": lon, "depth": depth})


def stations(dataset, count, seed=1):
    """At sea, and even in area."""
    rng, sea = np.random.default_rng(seed), dataset.ssh[0].notnull().to_series()
    lat, lon = (sea[sea].index.get_level_values(axis).to_numpy() for axis in ("lat", "lon"))
    areas, step = np.cos(np.radians(lat)), 360 / dataset.sizes["lon"]
    cells = rng.choice(len(lat), count, p=areas / areas.sum())
    kinds = rng.choice(["temp", "salt", "ssh"], count)
    return pandas.DataFrame(
        {
            "variable": kinds,
            "lat": (lat[cells] + step * rng.uniform(-0.49, 0.49, count)).clip(lat.min(), 90),
            "lon": lon[cells] + step * rng.uniform(-0.49, 0.49, count),
            "depth": np.where(kinds == "ssh", np.nan, rng.uniform(5, 2000, count)),
            "value": ERROR * rng.standard_normal(count),
            "std": ERROR,
        }
    )


def local_count(dataset, observations):
    """The mean number of observations in reach of a wet point."""
    sea = dataset.ssh[0].notnull().to_series()
    points, places = sea[sea].index.to_frame(), observations
    tree = KDTree(on_sphere(places.lat.to_numpy(), places.lon.to_numpy()))
    wet = on_sphere(points.lat.to_numpy(), points.lon.to_numpy())
    return tree.query_ball_point(wet, 2 * KILOMETRES / 6371, return_length=True).mean()


def wet_values(dataset):
    return sum(int(own[0].count()) for own in dataset.data_vars.values())


def _on_a_grid(kind, dataset, count, local):
    """As many columns as are wet, and as many observations in all and around each."""
    rng, side = np.random.default_rng(2), math.isqrt(int(dataset.ssh[0].count()))
    grid = fastda.Grid((side, side), variables=2 * LEVELS + 1)
    ensemble = smooth(rng, MEMBERS, 1, side, side).repeat(grid.variables, axis=1)
    method = kind(halfwidth=side * math.sqrt(local / (math.pi * count)) / 2)
    observations = fastda.Observations(
        ERROR * rng.standard_normal(count),
        positions=rng.uniform(0, side, (count, 2)),
        variable=rng.integers(grid.variables, size=count),
        std=ERROR,
    )
    return functools.partial(method.analyze, ensemble, observations, grid=grid), grid.size


def global_ocean(folder):
    """A global ocean

    One `analyze` of a Dataset at 1°, 30% land, with two fields of 30 levels and one at the surface;
    K=40, float32, a DataFrame of 100,000 observations, c=150 km. The `Grid` has as many points as
    are wet, and as many observations in reach of each. Memory is the peak of the whole process, the
    forecast and the analysis included, in ensembles of 632 MB.
    """
    dataset, rows = ocean(), []
    observations = stations(dataset, 100_000)
    for kind in (fastda.LETKF, fastda.EAKF):
        plain, size = _on_a_grid(
            kind, dataset, len(observations), local_count(dataset, observations)
        )
        job = functools.partial(kind(halfwidth=HALFWIDTH).analyze, dataset, observations)
        ours, grid = race([job, plain], 0, 3)
        each, memory = ours / wet_values(dataset), float(process(__file__, kind.__name__))
        rows.append([kind.__name__, ours, each * 1e9, each / (grid / size), memory])
    first = table(["", "seconds", "ns a wet value", "over a `Grid`'s", "memory"], rows)
    del dataset, plain, job
    return (
        f"{first}\nThe time for ten times the points (0.63° against 2°) or the observations "
        "(100,000 against 10,000),\nwith 4 levels; and on a cap north of 60°, with a tenth of the "
        f"observations:\n\n{_growth()}"
    )


def _growth():
    rows = []
    for name, south, few in (("globe", -90, 10_000), ("polar cap", 60, 1000)):
        coarse, fine = (ocean(count, 4, south=south) for count in (90, 285))
        cases = [(coarse, few), (fine, few), (coarse, 10 * few)]
        tables = [(dataset, stations(dataset, count)) for dataset, count in cases]
        for kind in (fastda.LETKF, fastda.EAKF):
            analyze = kind(halfwidth=HALFWIDTH).analyze
            base, *larger = race([functools.partial(analyze, *pair) for pair in tables], 0, 3)
            rows.append([name, kind.__name__, *(time / base for time in larger)])
    return table(["", "", "points", "observations"], rows)


if __name__ == "__main__":
    forecast = ocean()
    getattr(fastda, sys.argv[1])(halfwidth=HALFWIDTH).analyze(forecast, stations(forecast, 100_000))
    print(peak_memory() / forecast.nbytes)
