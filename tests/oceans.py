"""Small Datasets with tables to match, and their analysis in plain NumPy."""

import itertools

import numpy as np
import pandas
import xarray

import reference

DEPTHS = np.array([5.0, 30, 100, 400])
NORTH, EAST = {"units": "degrees_north"}, {"units": "degrees_east"}


def ocean(rng, members=9, dtype=float):
    """Uneven, descending latitudes with both poles; land, a sea floor, and a staggered field."""
    lat, lon = np.array([90.0, 70, 45, 25, 10, -20, -50, -90]), np.arange(-180.0, 180, 30)
    levels = rng.choice(5, (8, 12), p=[0.15, 0.05, 0.1, 0.1, 0.6])
    wet = np.arange(4)[:, None, None] < levels

    def field(mask, *shape):
        values = (
            10
            + rng.standard_normal((members, *[1] * len(shape)))
            + rng.standard_normal((members, *shape))
        )
        return np.where(mask, values, np.nan).astype(dtype)

    data = {
        "temp": (("member", "depth", "lat", "lon"), field(wet, 4, 8, 12), {"units": "degC"}),
        "ssh": (("member", "lat", "lon"), field(wet[0], 8, 12)),
        "u": (("member", "depth", "lat", "lon_u"), field(wet, 4, 8, 12)),
        "floor": (("lat", "lon"), levels),
    }
    coordinates = {
        "depth": ("depth", DEPTHS, {"units": "m", "positive": "down"}),
        "lat": ("lat", lat, NORTH),
        "lon": ("lon", lon, EAST),
        "lon_u": ("lon_u", lon + 15, EAST),
    }
    dataset = xarray.Dataset(data, coordinates, {"title": "an ocean"})
    return dataset.assign(u=dataset.u.transpose("lon_u", "member", "lat", "depth"))


def stations(rng, count=60):
    kinds = rng.choice(["temp", "ssh", "u"], count)
    depth = np.where(kinds == "ssh", np.nan, rng.uniform(5, 400, count))
    places = {"lat": rng.uniform(-89, 89, count), "lon": rng.uniform(0, 360, count), "depth": depth}
    return pandas.DataFrame(
        {
            "variable": kinds,
            **places,
            "value": 10 + rng.standard_normal(count),
            "std": rng.uniform(0.3, 1, count),
        }
    )


def flattened(dataset, names=("temp", "ssh", "u")):
    """The wet values as (members, count), and a table of where each is."""
    frames = [dataset[name].to_dataframe("x").x.unstack("member").dropna() for name in names]
    places = [
        f.index.to_frame(index=False).rename(columns={"lon_u": "lon"}).assign(variable=n)
        for f, n in zip(frames, names)
    ]
    return np.hstack([f.to_numpy(float).T for f in frames]), pandas.concat(
        places, ignore_index=True
    )


def interpolation(dataset, places, table):
    """Hat functions, shared among the wet corners; a row of NaN if the nearest is dry."""
    rows = []
    for one in table.itertuples():
        own, weights, peak = places.variable == one.variable, 1, 1
        lon = dataset.lon_u if one.variable == "u" else dataset.lon
        for name, axis in (("lat", dataset.lat), ("lon", lon), ("depth", dataset.depth)):
            if not np.isnan(position := getattr(one, name)):
                axis = np.sort(axis.values)
                hats = [
                    np.interp(position, axis, unit, period=360 if name == "lon" else None)
                    for unit in np.eye(len(axis))
                ]
                weights = weights * places[name].map(dict(zip(axis, hats))).fillna(0)
                peak = peak * max(hats)
        weights = (weights * own).to_numpy()
        rows.append(
            weights / weights.sum() if np.isclose(weights.max(), peak) else weights * np.nan
        )
    return np.array(rows)


def unit_vectors(frame):
    lat, lon = np.radians(frame.lat.to_numpy()), np.radians(frame.lon.to_numpy())
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def taper(targets, table, kilometres, metres=None, updates=None):
    chord = 6371 * np.linalg.norm(unit_vectors(targets)[:, None] - unit_vectors(table), axis=2)
    weights = reference.gaspari_cohn(
        chord,
        table.variable.map(kilometres).to_numpy() if isinstance(kilometres, dict) else kilometres,
    )
    if metres:
        gaps = targets.depth.to_numpy()[:, None] - table.depth.to_numpy()
        weights *= reference.gaspari_cohn(np.nan_to_num(gaps), metres)
    for kind, names in (updates or {}).items():
        weights[np.ix_(~targets.variable.isin(names), table.variable == kind)] = 0
    return weights


def icosahedron(divisions):
    """Latitudes and longitudes of a geodesic mesh."""
    golden = (1 + 5**0.5) / 2
    corners = np.array(
        [np.roll([0, a, b * golden], turn) for a in (1, -1) for b in (1, -1) for turn in range(3)]
    )
    faces = [
        f
        for f in itertools.combinations(corners, 3)
        if all(np.isclose(np.linalg.norm(p - q), 2) for p, q in itertools.combinations(f, 2))
    ]
    shares = [
        (i, j, divisions - i - j) for i in range(divisions + 1) for j in range(divisions + 1 - i)
    ]
    points = (np.array(shares) @ np.array(faces)).reshape(-1, 3)
    points = np.unique(
        (points / np.linalg.norm(points, axis=1, keepdims=True)).round(12) + 0.0, axis=0
    )
    return np.degrees(np.arcsin(points[:, 2])), np.degrees(np.arctan2(points[:, 1], points[:, 0]))


def sloping(levels=None, name="depth", members=8, **stated):
    """A field `f` whose ensemble mean equals its level, or its longitude if it has no levels."""
    axes = {"lat": np.arange(40.0, 45), "lon": np.arange(10.0, 16)}
    mean = axes["lon"] if levels is None else np.array(levels, float)[:, None, None]
    axes = axes if levels is None else {name: (name, np.array(levels, float), stated)} | axes
    shape = np.broadcast_shapes(mean.shape, (5, 6))
    noise = np.random.default_rng(0).standard_normal((members, *shape))
    return xarray.Dataset({"f": (("member", *axes), mean + noise - noise.mean(axis=0))}, axes)


def rows(**columns):
    given = {"lat": 42.0, "lon": 12.0, "value": 1.0, "std": 1e3} | columns
    return pandas.DataFrame(
        dict(zip(given, np.broadcast_arrays(*map(np.atleast_1d, given.values()))))
    )
