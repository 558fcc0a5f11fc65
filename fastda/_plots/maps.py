"""Maps of an analysis of a Dataset."""

import contextlib
import os
import re
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.scheme import Scheme
from .._formats.tables.columns import bare
from .._geometry.interpolation import on_sphere
from .._geometry.units import conversion
from .._states.layout import Layout, checked_layout
from .._states.levels import nearest_levels
from . import canvas

if TYPE_CHECKING:
    import pandas
    import xarray
    from matplotlib.figure import Figure

    from .._placing.locating import Located
    from .._states.variables import Variable


def plot_analysis(
    forecast: "xarray.Dataset | xarray.DataArray",
    analysis: "xarray.Dataset | xarray.DataArray",
    out: str | os.PathLike[str],
    *,
    feedback: "pandas.DataFrame | None" = None,
    layout: Layout | None = None,
    level: int = 0,
) -> list[Path]:
    """Draw each field's mean, spread and increment into the folder `out`, and return the files.

    `feedback` is that of the analysis's report. Its observations are drawn as dots: on the mean
    in the colour of their values, and on the increment in that of their innovations. Those that
    were not used are crosses. Of a field with levels, the pictures show the one of index `level`,
    and the observations that are nearest to it. Of several times they show the last.
    """
    from .._placing.locating import Located
    from .._states import asking
    from .._states.numbered import Numbered
    from .._states.outline import Outline, as_dataset
    from .._tables.reading import Reading
    from .._tables.table import read_table

    states = [Numbered(as_dataset(own), checked_layout(layout)) for own in (forecast, analysis)]
    (forecast, analysis), layout = (own.dataset for own in states), states[0].layout
    hints = [] if feedback is None else [bare(str(name)) for name in feedback]
    named = feedback.get("variable", ()) if feedback is not None else ()
    asked = asking.wanted(Scheme(), map(str, set(named)), hints)
    outline = Outline(forecast, layout, Scheme(), hints, most_axes=2, wanted=asked)
    if outline.timeline and (time := outline.timeline.dimension):
        forecast, analysis = (own.isel({time: -1}) for own in (forecast, analysis))
        outline = Outline(forecast, layout, Scheme(), hints, most_axes=2, wanted=asked)
    located = None
    if feedback is not None:
        table = read_table(feedback, forecast, Reading(std=1, timeless=True))
        located = Located(outline, table, own_operator=True)
    Path(out).mkdir(parents=True, exist_ok=True)
    files: list[Path] = []
    for own in outline.variables:
        if not own.site or not 1 <= len(own.site.axes) <= 2:
            continue
        if own.vertical and not -own.levels <= level < own.levels:
            raise ValueError(
                f"level must be below {own.levels}, the levels of {own.name}; got {level}"
            )
        layer, title = level % own.levels, own.name
        if own.vertical:
            title += f", {own.vertical.name} {np.nanmean(own.vertical.values[layer]):.4g}"
        before, after = (_layer(dataset, own, layer) for dataset in (forecast, analysis))
        figure = _draw(own, before, after, _dots(located, own, layer) if located else None)
        figure.suptitle(canvas.as_text(title))
        stem = re.sub(r"[^\w.-]", "_", own.name)
        while stem.casefold() in {path.stem.casefold() for path in files}:
            stem += "_"
        files.append(canvas.save(figure, Path(out, f"{stem}.png")))
    return files


def _layer(dataset: "xarray.Dataset", own: "Variable", layer: int) -> tuple[Array, Array]:
    """The mean and the spread at each point, reading one member at a time."""
    if own.name not in dataset or dict(dataset[own.name].sizes) != own.sizes:
        raise ValueError(f"the analysis must have {own.name} with sizes {own.sizes}")
    assert own.site
    array = dataset[own.name].variable.isel({own.vertical.dimension: layer} if own.vertical else {})
    mean, squares, count = np.zeros(own.site.count), np.zeros(own.site.count), 0
    for k in range(own.sizes[own.member]):
        member = array.isel({own.member: k}).compute().transpose(..., *own.site.dimensions)
        if not np.isnan(values := own.missing.blanked(member.values.ravel())).all():
            count, gap = count + 1, values - mean
            mean += gap / count
            squares += gap * (values - mean)
    return mean if count else mean * np.nan, np.sqrt(squares / max(count - 1, 1))


def _raster(points: Array, spherical: bool) -> tuple[list[Array], Array]:
    """The axes of a picture, and each pixel's nearest point, or -1 far from any.

    That has no trouble with seams, folds or holes.
    """
    from scipy.spatial import KDTree

    def embedded(own: Array) -> Array:
        return on_sphere(own[:, 1], own[:, 0]) if spherical else own

    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    axes = [np.linspace(own.min(), own.max(), n) for own, n in zip(points[known].T, (760, 380))]
    tree = KDTree(embedded(points[known]))
    gaps, nearest = tree.query(embedded(np.reshape(np.meshgrid(*axes), (2, -1)).T))
    shown, pixels = np.unique(nearest, return_inverse=True)
    spacing = tree.query(tree.data[shown], [min(7, len(known))])[0][pixels, 0]
    return axes, np.where(gaps <= spacing, known[nearest], -1).reshape(len(axes[1]), -1)


def _dots(located: "Located", field: "Variable", layer: int) -> dict[str, Array]:
    assert field.site
    from .._states.rules import by_number

    table = located.table
    kinds = [by_number(kind, located.outline.names) for kind in located.kind_names]
    alike = [
        kind.casefold() == field.name.casefold() and kind not in located.outline.names
        for kind in kinds
    ]
    own = (np.isin(kinds, [field.name, "observed"]) | alike)[located.kinds]
    rows = np.flatnonzero(own & ~np.isnan(table.values))
    if field.vertical and (heights := located.heights(field.vertical)) is not None:
        rows = rows[nearest_levels(field.vertical, heights[rows]) == layer]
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


def _draw(
    field: "Variable",
    before: tuple[Array, Array],
    after: tuple[Array, Array],
    dots: dict[str, Array] | None,
) -> "Figure":
    site, mean = field.site, after[0]
    assert site
    shown = {"analysis mean": mean, "analysis spread": after[1], "increment": mean - before[0]}
    points = site.points[:, ::-1].copy()
    positions = dots["positions"][:, ::-1].copy() if dots else points[:0]
    if site.spherical:
        from .._states.sites import turned

        low, high = np.nanmin(points[:, 0]), np.nanmax(points[:, 0])
        for array in (points, positions) if not site.rectilinear else (positions,):
            array[:, 0] = turned(array[:, 0], (low + high) / 2)
    extent = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    flat = len(site.axes) == 1 or not extent.all()
    figure, panels = canvas.panels(
        3, 1, 9, 2.2 if flat else float(np.clip(8 * extent[1] / extent[0], 1.9, 3.8)), sharex=True
    )
    pixels = None if flat or site.rectilinear else _raster(points, site.spherical)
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
        if pixels:
            image = axes.pcolormesh(*pixels[0], np.append(values, np.nan)[pixels[1]], **colours)
        else:
            y, x = (axis.values for axis in site.axes)
            order = np.argsort(x)
            image = axes.pcolormesh(x[order], y, values.reshape(site.shape)[:, order], **colours)
        axes.set(facecolor="0.8", ylabel=canvas.as_text(site.axes[0].columns[0]))
        figure.colorbar(image, ax=axes, label=canvas.as_text(field.unit or ""), pad=0.01)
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
    panels[-1].set_xlabel(
        canvas.as_text(site.axes[-1 - (flat and int(extent.argmax()))].columns[0])
    )
    return figure
