"""A figure with maps of one level of a field."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.influence import LONG_NAMES
from .._ensemble.vertical.levels import named
from .._geometry import trees
from .._geometry.interpolation import on_sphere
from . import canvas

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._ensemble.spec import StateSpec
    from .._ensemble.variables import Variable

_DIFFERENCES = "increment", "error"


def title_of(field: "Variable", layer: int, date: object) -> str:
    parts = [
        field.name + named(field.vertical)[layer],
        *(f"first {name}" for name in field.categories),
    ]
    return ", ".join([*parts, *[str(date)] * bool(date)])


def coast_of(spec: "StateSpec", field: "Variable") -> Array | None:
    """Whether each point is over land, if the Dataset says what is beneath its atmosphere."""
    assert field.site
    for name, own in spec.dataset.variables.items():
        said = f"{name} {own.attrs.get('standard_name')}".lower()
        if re.search(r"land_?(mask|frac)|\blsm\b|land_(binary|area)", said):
            own = own.isel({d: 0 for d in own.dims if d not in field.site.dimensions})
            if set(own.dims) == set(field.site.dimensions):
                values = own.transpose(*field.site.dimensions).values.ravel()
                return values > np.nanmax(values) / 2
    return None


def _colours(title: str, values: Array) -> dict[str, object]:
    """Choose a colour map and its limits, which ignore the extreme 1% at each end."""
    known = values[np.isfinite(values)]
    if title in _DIFFERENCES:
        sizes = abs(known[known != 0])
        largest = np.percentile(sizes, 99, method="lower") if len(sizes) else 1
        return {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest}
    low, high = np.percentile(known, [1, 99], method="nearest") if len(known) else (0, 0)
    return {"cmap": "viridis"} | ({"vmin": low, "vmax": high} if low < high else {})


def _raster(points: Array, spherical: bool) -> tuple[list[Array], Array]:
    """Return an image's axes, and each pixel's nearest grid point, or -1 if none is near.

    Unlike a mesh plot, this copes with seams, folds and holes in the grid.
    """

    def embedded(own: Array) -> Array:
        return on_sphere(own[:, 1], own[:, 0]) if spherical else own

    known = np.flatnonzero(np.isfinite(points).all(axis=1))
    axes = [np.linspace(own.min(), own.max(), n) for own, n in zip(points[known].T, (760, 380))]
    tree = trees.tree(embedded(points[known]))
    gaps, nearest = tree.query(embedded(np.reshape(np.meshgrid(*axes), (2, -1)).T))
    shown, pixels = np.unique(nearest, return_inverse=True)
    spacing = tree.query(tree.data[shown], [min(7, len(known))])[0][pixels, 0]
    return axes, np.where(gaps <= spacing, known[nearest], -1).reshape(len(axes[1]), -1)


def draw(
    field: "Variable", shown: Mapping[str, Array], dots: dict[str, Array] | None, land: Array | None
) -> "Figure":
    """A panel for each of `shown`. With no `land`, the coast is where the first has no values."""
    site = field.site
    assert site
    land = np.isnan(next(iter(shown.values()))) if land is None else land
    points = site.points[:, ::-1].copy()
    positions = dots["positions"][:, ::-1].copy() if dots else points[:0]
    if site.spherical:
        from .._ensemble.grid.sites import turned

        low, high = np.nanmin(points[:, 0]), np.nanmax(points[:, 0])
        for array in (points, positions) if not site.rectilinear else (positions,):
            array[:, 0] = turned(array[:, 0], (low + high) / 2)
    extent = np.nanmax(points, axis=0) - np.nanmin(points, axis=0)
    flat = len(site.axes) == 1 or not extent.all()
    figure, panels = canvas.panels(
        len(shown),
        1,
        9,
        2.2 if flat else float(np.clip(8 * extent[1] / extent[0], 1.9, 3.8)),
        sharex=True,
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
        if pixels:
            place, picture, coast = (
                pixels[0],
                *(np.append(own, np.nan)[pixels[1]] for own in (values, land)),
            )
        else:
            y, x = (axis.values for axis in site.axes)
            order = np.argsort(x)
            place, picture, coast = (
                [x[order], y],
                *(own.reshape(site.shape)[:, order] for own in (values, land)),
            )
        image = axes.pcolormesh(*place, picture, **_colours(title, values))
        if 0 < land.mean() < 1 and min(coast.shape) > 1:
            axes.contour(*place, coast.astype(float), [0.5], colors="0.15", linewidths=0.6)
        axes.set(facecolor="0.8", ylabel=canvas.as_text(site.axes[0].columns[0]))
        unit = "" if title in LONG_NAMES.values() else field.unit or ""
        figure.colorbar(image, ax=axes, label=canvas.as_text(unit), pad=0.01, extend="both")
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
