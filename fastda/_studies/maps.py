"""Maps of an analysis of a Dataset."""

import os
import re
from pathlib import Path
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .._files.columns import tells_time
from .._filters.letkf import LETKF
from .._labelled.layout import Layout
from . import canvas


def plot_analysis(
    forecast: Any,
    analysis: Any,
    out: str | os.PathLike[str],
    *,
    feedback: Any = None,
    layout: Layout | None = None,
    level: int = 0,
) -> list[Path]:
    """Draw each field's mean, spread and increment into the folder `out`, and return the files.

    `feedback` is that of the analysis's report. Its observations are drawn as dots: on the mean
    in the colour of their values, and on the increment in that of their innovations. Those that
    were not used are crosses. Of a field with levels, the pictures show the one of index `level`,
    and the observations that are nearest to it.
    """
    from .._files.observations import Reading
    from .._files.stations import read_stations
    from .._labelled.locating import Located
    from .._labelled.state import State

    forecast, analysis = (
        given if hasattr(given, "data_vars") else given.to_dataset(name=given.name or "state")
        for given in (forecast, analysis)
    )
    table = None
    if feedback is not None:
        timeless = [name for name in feedback if tells_time(str(name))]
        table = read_stations(feedback.drop(columns=timeless), forecast, Reading(std=1))[0]
    state = State(forecast, layout or Layout(), LETKF(), table.numbers if table else ())
    located = table and Located(state, table, own_operator=True)
    Path(out).mkdir(parents=True, exist_ok=True)
    files = []
    for field, new in zip(state.fields, state.sources(analysis, "analysis")):
        if not field.site or not 1 <= len(field.site.axes) <= 2:
            continue
        if field.vertical and not -len(field.layers) <= level < len(field.layers):
            raise ValueError(
                f"level must be below {len(field.layers)}, the levels of {field.name}; got {level}"
            )
        layer = level % len(field.layers)
        offsets = field.members[:, None] + field.layers[layer] + field.points
        before, after = (
            np.where(field.wet[layer], values[offsets], np.nan) for values in (field.source, new)
        )
        dots = _dots(located, field, layer) if located else None
        where = (
            f", {field.vertical.name} {np.nanmean(field.vertical.values[layer]):.4g}"
            if field.vertical
            else ""
        )
        figure = _draw(field, before, after, dots)
        figure.suptitle(f"{field.name}{where}".replace("$", r"\$"))
        files.append(canvas.save(figure, Path(out, re.sub(r"[^\w.-]", "_", field.name) + ".png")))
    return files


def _dots(located: Any, field: Any, layer: int) -> dict[str, Array]:
    table = located.table
    own = np.array([kind in (field.name, "observed") for kind in located.kind_names])[located.kinds]
    rows = np.flatnonzero(own & ~np.isnan(table.values))
    heights = (
        located.column(field.vertical.columns, field.vertical.unit, rows)
        if field.vertical
        else None
    )
    if heights is not None:
        rows = rows[
            np.abs(heights[:, None] - np.nanmean(field.vertical.values, axis=1)).argmin(axis=1)
            == layer
        ]
    frame = table.frame.iloc[rows]
    return {
        "positions": located.positions(rows, field.name, field.site),
        "values": table.values[rows],
        "innovations": table.values[rows] - frame["forecast_mean"].to_numpy(float),
        "used": (frame["status"] == "used").to_numpy(),
    }


def _draw(field: Any, before: Array, after: Array, dots: dict[str, Array] | None) -> Any:
    site, mean = field.site, after.mean(axis=0)
    shown = {
        "analysis mean": mean,
        "analysis spread": after.std(axis=0, ddof=1),
        "increment": mean - before.mean(axis=0),
    }
    points = site.points[:, ::-1].copy()
    positions = dots["positions"][:, ::-1].copy() if dots else points[:0]
    if site.spherical:
        from .._labelled.sites import turned

        low, high = np.nanmin(points[:, 0]), np.nanmax(points[:, 0])
        for array in (points, positions) if not site.rectilinear else (positions,):
            array[:, 0] = turned(array[:, 0], (low + high) / 2)
    extent = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    flat = len(site.axes) == 1 or not extent.all()
    figure, panels = canvas.panels(
        3, 1, 9, 2.2 if flat else float(np.clip(8 * extent[1] / extent[0], 1.9, 3.8)), sharex=True
    )
    for axes, (title, values) in zip(panels, shown.items()):
        axes.set_title(title, fontsize="medium")
        marked = (
            {"analysis mean": dots["values"], "increment": dots["innovations"]}.get(title)
            if dots
            else None
        )
        if flat:
            along = int(extent.argmax())
            axes.plot(points[:, along], values, lw=1)
            if dots and marked is not None:
                axes.plot(positions[dots["used"], along], marked[dots["used"]], "k.")
            continue
        largest = np.nanmax(np.abs(values)) or 1
        colours = (
            {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
            if title == "increment"
            else {"cmap": "viridis"}
        )
        if site.rectilinear:
            image = axes.pcolormesh(
                site.axes[1].values, site.axes[0].values, values.reshape(site.shape), **colours
            )
        else:  # a mark for each point has no trouble with seams, folds or holes
            image = axes.scatter(
                *points.T, c=values, s=max(1, 9e4 / len(points)), marker="s", lw=0, **colours
            )
        axes.set(facecolor="0.8", ylabel=site.axes[0].columns[0])
        figure.colorbar(image, ax=axes, label=str(field.unit or "").replace("$", r"\$"), pad=0.01)
        if dots:
            used, size = dots["used"], float(np.clip(6000 / max(len(positions), 1), 1, 22))
            fill = (
                {"c": "k", "s": size / 6}
                if marked is None
                else {"c": marked[used], "cmap": image.cmap, "norm": image.norm, "s": size}
            )
            limits = axes.axis()
            axes.scatter(*positions[used].T, edgecolors="k", lw=0.4, **fill)
            axes.scatter(*positions[~used].T, c="k", marker="x", s=size, lw=0.8)
            axes.axis(limits)
    panels[-1].set_xlabel(site.axes[-1 - (flat and int(extent.argmax()))].columns[0])
    return figure
