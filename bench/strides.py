"""What a stride costs in accuracy, on a real field."""

import warnings

import numpy as np
import xarray
from tables import table

import fastda

_STEP = 92.7  # km between longitudes
_CASES = [(9, 200), (9, 1500), (15, 200), (15, 1500)]  # half-widths in those steps, and rows


def _error(months, month, count, **options):
    truth, forecast = months.surface_temperature[month], months.drop_isel(time=month)
    rows = truth.to_series().dropna().sample(count, random_state=month).rename("value")
    noise = np.random.default_rng(month).normal(0, 0.2, count)
    rows, layout = (rows + noise).reset_index().assign(std=0.2), fastda.Layout(member="time")
    with warnings.catch_warnings(action="ignore"):
        analysis = fastda.LETKF(**options).analyze(forecast, rows, layout=layout)
    return float(((analysis.surface_temperature.mean("time") - truth) ** 2).mean() ** 0.5)


def strides(folder):
    """What a stride costs

    The error against the truth, over that of the exact LETKF, on the README's sea surface
    temperatures. Each cell is the worst of six months as the truth. Columns are the stride as a
    share of the half-width.
    """
    import iris_sample_data

    months, rows = xarray.load_dataset(f"{iris_sample_data.path}/ostia_monthly.nc"), []
    shares = {"a third": 1 / 3, "two thirds": 2 / 3, "all of it": 1}
    for steps, count in _CASES:
        halfwidth = f"{steps * _STEP:.0f} km"
        exact, *strided = np.array(
            [
                [_error(months, m, count, halfwidth=halfwidth, stride=n) for m in range(3, 54, 9)]
                for n in (1, *(round(steps * share) for share in shares.values()))
            ]
        )
        rows.append([halfwidth, count, *(f"{(own / exact).max():.3f}" for own in strided)])
    return table(["half-width", "observations", *shares], rows)
