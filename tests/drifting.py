"""A small ocean whose fields drift eastwards, with a nature run and stations to match."""

import numpy as np
import pandas
import xarray

import fastda

LAT, LON, DEPTH = np.arange(-20.0, 21, 10), np.arange(0.0, 360, 30), np.array([5.0, 50, 200])


def members(count=8, seed=0):
    rng = np.random.default_rng(seed)
    waves = np.array([f(k * np.radians(LON)) for k in (1, 2) for f in (np.sin, np.cos)])
    temp = 10 + rng.standard_normal((count, 3, 1, 4)) @ waves * np.ones((5, 1))
    temp += 0.1 * rng.standard_normal(temp.shape)
    data = {
        "temp": (("member", "depth", "lat", "lon"), temp, {"units": "degC"}),
        "ssh": (("member", "lat", "lon"), 0.1 * temp[:, 0], {"units": "m"}),
    }
    depth = "depth", DEPTH, {"units": "m", "positive": "down"}
    return xarray.Dataset(data, {"depth": depth, "lat": LAT, "lon": LON})


def model(dataset, steps):
    for _ in range(steps):
        dataset = 0.5 * (dataset + dataset.roll(lon=1))
    return dataset


def stirred(dataset, steps, rng):
    moved = model(dataset, steps)
    return moved.assign(temp=moved.temp + 0.05 * rng.standard_normal(moved.temp.shape))


def table(steps=(1, 2, 3, 4), stations=12, seed=0):
    """Each station has a row of ssh and two of temp at each of the steps."""
    rng, truth = np.random.default_rng(seed), members(1, seed + 100).squeeze("member")
    places = {"lat": rng.uniform(-20, 20, stations), "lon": rng.uniform(0, 330, stations)}
    each = pandas.DataFrame({"id": [f"s{n}" for n in range(stations)], **places})
    each["platform"] = np.where(np.arange(stations) % 3, "float", "buoy")
    kinds = {
        "variable": ["temp", "temp", "ssh"],
        "depth": [5, 100, np.nan],
        "std": [0.2, 0.2, 0.02],
    }
    rows = each.merge(pandas.DataFrame(kinds), "cross")
    rows = pandas.concat([rows.assign(step=step) for step in steps], ignore_index=True)
    return fastda.observe([model(truth, step) for step in steps], rows, seed=seed)


def seen(dataset, rows):
    """(members, rows), by xarray's interpolation."""
    each = []
    for row in rows.itertuples():
        own = dataset[row.variable]
        at = {d: getattr(row, d) for d in own.dims if d != "member"}
        for name, place in at.items():
            axis = own[name].values
            weights = [np.interp(place, axis, unit) for unit in np.eye(len(axis))]
            own = own.dot(xarray.DataArray(weights, dims=name))
        each.append(own.values)
    return np.transpose(each)


def scores(predicted, values):
    errors, gaps = predicted.mean(axis=0) - values, abs(predicted - predicted[:, None])
    crps = abs(predicted - values).mean(axis=0) - gaps.mean(axis=(0, 1)) / 2
    spread = np.sqrt(predicted.var(axis=0, ddof=1).mean())
    return [len(errors), errors.mean(), np.sqrt(np.mean(errors**2)), spread, crps.mean()]


FIGURES = ["count", "bias", "rmse", "spread", "crps"]
