"""Maps of an analysis of a Dataset."""

import contextlib
import dataclasses
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.config import FilterConfig
from .._analysis.influence import LONG_NAMES
from .._ensemble.layout import Layout, checked_layout
from .._ensemble.vertical.levels import nearest_levels, surface, surface_value
from .._formats.tables.columns import bare
from .._geometry.units import conversion, kind_of, of_a_position
from .._time.dates import one_date
from . import canvas
from .map_figure import coast_of, draw, title_of

if TYPE_CHECKING:
    import pandas
    import xarray

    from .._ensemble.spec import StateSpec
    from .._ensemble.variables import Variable
    from .._obs.operators.locating import Located


class _NotGiven(int):
    """A default that equals 0, as in the released signature, but differs from an explicit 0."""


SURFACE = _NotGiven()


def plot_analysis(
    forecast: "xarray.Dataset | xarray.DataArray",
    analysis: "xarray.Dataset | xarray.DataArray",
    out: str | os.PathLike[str],
    *,
    feedback: "pandas.DataFrame | None" = None,
    influence: "xarray.Dataset | None" = None,
    layout: Layout | None = None,
    level: int | str = SURFACE,
) -> list[Path]:
    """Draw maps of each field's analysis mean, spread and increment.

    Parameters
    ----------
    forecast, analysis : Dataset or DataArray
        The background and the analysis. Of several times, the last is drawn.
    out : path
        A directory for the pictures.
    feedback : DataFrame, optional
        The report's feedback. Used observations are drawn as dots, and the others as crosses.
    influence : Dataset, optional
        The report's influence, which adds two panels.
    layout : Layout, optional
        That of the analysis.
    level : int or str, default 0
        An index, or a level such as ``"500 hPa"``. If it is left out, the surface is drawn.

    Returns
    -------
    list of Path
        The pictures.

    Examples
    --------
    >>> forecast = xarray.Dataset({"h": (("member", "y", "x"), np.arange(36.0).reshape(3, 3, 4))})
    >>> len(fastda.plot_analysis(forecast, forecast + 1, "maps"))
    1
    """
    from .._ensemble import asking
    from .._ensemble.numbered import Numbered
    from .._ensemble.roles import members_in
    from .._ensemble.spec import StateSpec, as_dataset
    from .._obs.operators.locating import Located
    from .._obs.table import table_for
    from .._obs.tables.reading import Reading

    given, layout = [as_dataset(own) for own in (forecast, analysis)], checked_layout(layout)
    if not members_in(given[0], layout):  # a single forecast, of which some variables have changed
        names = [n for n, own in given[0].data_vars.items() if not own.equals(given[1].get(n, own))]
        given = [own.assign(own[names].expand_dims("member").data_vars) for own in given]
        layout = dataclasses.replace(layout, member="member")
    states = [Numbered(own, layout) for own in given]
    (forecast, analysis), layout = (own.dataset for own in states), states[0].layout
    hints = [] if feedback is None else [bare(str(name)) for name in feedback]
    hints += ["length"] * bool({"depth", "height"} & set(hints))
    hints += [kind_of(_spelt(level)[1]) or ""] if isinstance(level, str) else []
    named = feedback.get("variable", ()) if feedback is not None else ()
    asked = asking.wanted(FilterConfig(), map(str, set(named)), hints)
    spec = StateSpec(forecast, layout, FilterConfig(), hints, most_axes=2, wanted=asked)
    if spec.timeline and (time := spec.timeline.dimension):
        forecast, analysis = (own.isel({time: -1}) for own in (forecast, analysis))
        spec = StateSpec(forecast, layout, FilterConfig(), hints, most_axes=2, wanted=asked)
    located = None
    if feedback is not None:
        table = table_for(feedback, forecast, Reading(std=1, timeless=True))
        located = Located(spec, table, own_operator=True)
    Path(out).mkdir(parents=True, exist_ok=True)
    files: list[Path] = []
    for own in spec.variables:
        if not own.site or not 1 <= len(own.site.axes) <= 2:
            continue
        layer = _level_of(own, level)
        before, after = (_layer(dataset, own, layer) for dataset in (forecast, analysis))
        shown = {
            "analysis mean": after[0],
            "analysis spread": after[1],
            "increment": after[0] - before[0],
        }
        if own.sizes[own.member] == 1:
            del shown["analysis spread"]
        for name, title in LONG_NAMES.items() if influence is not None else ():
            assert influence is not None
            values = influence[f"{own.name}_{name}"].values.reshape(-1, own.site.count)
            shown[title] = values[min(layer, len(values) - 1)]
        figure = draw(
            own, shown, _dots(located, own, layer) if located else None, coast_of(spec, own)
        )
        figure.suptitle(canvas.as_text(title_of(own, layer, _date(spec))))
        files.append(canvas.save(figure, canvas.free_name(Path(out), own.name, files)))
    return files


def _spelt(level: str) -> tuple[float, str]:
    if not (found := re.fullmatch(r"\s*([-+]?\d*\.?\d+)\s*(.*)", level)):
        raise ValueError(f"level must be an index, or such as '500 hPa'; got {level!r}")
    return float(found[1]), found[2]


def _level_of(own: "Variable", level: int | str) -> int:
    if own.vertical is None or level is SURFACE:
        return surface(own.vertical)
    if isinstance(level, str):
        value, unit = _spelt(level)
        value *= of_a_position(unit, own.vertical.unit, "level", own.vertical.name)
        if own.vertical.under_water:  # a depth, whichever way the coordinate counts
            value = abs(value) * (1 if own.vertical.kind == "depth" else -1)
        return int(nearest_levels(own.vertical, np.array([value]))[0])
    if not -own.levels <= level < own.levels:
        raise ValueError(f"level must be below {own.levels}, the levels of {own.name}; got {level}")
    return level % own.levels


def _date(spec: "StateSpec") -> object:
    date = spec.timeline.date if spec.timeline and spec.timeline.calendar else None
    return date and one_date(round(date.seconds[0]), date.calendar)


def _layer(dataset: "xarray.Dataset", own: "Variable", layer: int) -> tuple[Array, Array]:
    """The mean and the spread at each point, reading one member at a time."""
    if own.name not in dataset or dict(dataset[own.name].sizes) != own.sizes:
        raise ValueError(f"the analysis must have {own.name} with sizes {own.sizes}")
    assert own.site
    index = dict.fromkeys(own.categories, 0) | (
        {own.vertical.dimension: layer} if own.vertical else {}
    )
    array = dataset[own.name].variable.isel(index)
    mean, squares, count = np.zeros(own.site.count), np.zeros(own.site.count), 0
    for k in range(own.sizes[own.member]):
        member = array.isel({own.member: k}).compute().transpose(..., *own.site.dimensions)
        if not np.isnan(values := own.missing.blanked(member.values.ravel())).all():
            count, gap = count + 1, values - mean
            mean += gap / count
            squares += gap * (values - mean)
    land = (not count) | ((mean == own.land) & (squares == 0))
    land = land if own.mask is None else land | ~own.mask[min(layer, len(own.mask) - 1)]
    return np.where(land, np.nan, mean), np.where(
        land, np.nan, np.sqrt(squares / max(count - 1, 1))
    )


def _dots(located: "Located", field: "Variable", layer: int) -> dict[str, Array]:
    assert field.site
    from .._ensemble.rules import by_number

    table = located.table
    kinds = [by_number(kind, located.spec.names) for kind in located.kind_names]
    alike = [
        kind.casefold() == field.name.casefold() and kind not in located.spec.names
        for kind in kinds
    ]
    own = (np.isin(kinds, [field.name, "observed"]) | alike)[located.kinds]
    rows = np.flatnonzero(own & ~np.isnan(table.values))
    if field.vertical and (levels := located.row_levels.along(field.vertical)):
        heights = np.nan_to_num(levels.values[rows], nan=surface_value(field.vertical))
        rows = rows[nearest_levels(field.vertical, heights) == layer]
    frame, values = table.frame.iloc[rows], table.values[rows]
    innovations = values - frame["forecast_mean"].to_numpy(float)
    for unit in set(declared := table.units["value"][rows]):  # the feedback is in the table's
        with contextlib.suppress(ValueError):  # with an operator of the user's own
            factor, offset = conversion(unit, field.unit, "value", field.name)
            values = np.where(declared == unit, values * factor + offset, values)
            innovations = np.where(declared == unit, innovations * factor, innovations)
    return {
        "positions": located.positions(rows, field.name, field.site),
        "values": values,
        "innovations": innovations,
        "used": (frame["status"] == "used").to_numpy(),
    }
