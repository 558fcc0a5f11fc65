"""A small OSSE with levels: weakly coupled rings of Lorenz-96, and a constant field."""

import numpy as np
import pandas
import xarray

import fastda

_RING, POINTS = fastda.Lorenz96(48, dt=0.05), 48
DEPTHS = [10.0, 50.0, 120.0, 300.0]


def model(dataset, steps):
    """`still` never changes, and has nothing to do with the flow."""
    flow = dataset.flow.values
    for _ in range(steps):
        flow = _RING.advance(flow.reshape(-1, POINTS), 1).reshape(flow.shape)
        flow[:, 1:] += 0.02 * (flow[:, :-1] - flow[:, 1:])
    return dataset.assign(flow=dataset.flow.copy(data=flow))


def twin(seed, cycles, members=16, observed=DEPTHS, spacing=50.0, level=("depth", "m")):
    """The first members, from climatology; the tables; and the truths."""
    rng, (name, unit) = np.random.default_rng(seed), level
    states = xarray.Dataset(
        {
            "flow": (("member", name, "x"), rng.normal(8, 1, (members + 1, len(DEPTHS), POINTS))),
            "still": (("member", "x"), rng.standard_normal((members + 1, POINTS))),
        },
        {
            name: (name, DEPTHS, {"units": unit}),
            "x": ("x", spacing * np.arange(POINTS), {"units": "km"}),
        },
    )
    states = model(states, 100)
    truth, first, truths, tables = (
        states.isel(member=[0]),
        states.isel(member=slice(1, None)),
        [],
        [],
    )
    rows = truth.flow.isel(member=0).sel({name: observed}).to_dataframe().reset_index()
    rows = rows[[name, "x"]].assign(variable="flow", std=0.5)
    for _ in range(cycles):
        truths.append((truth := model(truth, 1)).isel(member=0))
        true = truths[-1].flow.values[np.isin(DEPTHS, observed)].ravel()
        tables.append(pandas.DataFrame(rows).assign(value=rng.normal(true, 0.5)))
    return first, tables, truths


def run(method, first, tables, model=model, **options):
    layout = fastda.Layout(periodic="x")
    return fastda.assimilate(model, method, first, tables, steps=1, layout=layout, **options)


def error(result, truths):
    return float(((result.ensemble.flow.mean("member") - truths[-1].flow) ** 2).mean() ** 0.5)
