"""Figures that touch no window and none of matplotlib's global state."""

import re
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from fastda_kernels.jit import Array

from .._system import atomic

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure
    from matplotlib.image import AxesImage


def panels(
    rows: int, columns: int, width: float, height: float, **shared: Any
) -> "tuple[Figure, Array]":
    """A figure, and its axes as a flat array. The sizes are of one panel, in inches."""
    from matplotlib.figure import Figure

    figure = Figure(figsize=(columns * width, rows * height), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared).ravel()


def as_text(words: object) -> str:
    """Escape a user's text, which matplotlib must not take for mathematics."""
    return str(words).replace("$", r"\$")


def free_name(folder: Path, name: str, taken: list[Path]) -> Path:
    """Return a safe file name for a variable's figure, which is not yet `taken`."""
    stem = re.sub(r"[^\w.-]", "_", name)
    while stem.casefold() in {path.stem.casefold() for path in taken}:
        stem += "_"
    return folder / f"{stem}.png"


def save(figure: "Figure", path: Path) -> Path:
    with atomic.replacing(path) as stream:
        figure.savefig(stream, format=path.suffix[1:] or "png", dpi=100)
    return path


def space_time(
    axes: "Axes", values: Array, times: Array, like: Array, centred: bool = False
) -> "AxesImage":
    """Draw (time, point) values on the colour scale of `like`, and return the image."""
    low, high = np.percentile(like, [0.5, 99.5])
    if centred:
        high = max(-low, high)
        low = -high
    half = (times[-1] - times[0]) / (len(times) - 1) / 2 if len(times) > 1 else 0.5
    extent = -0.5, values.shape[1] - 0.5, times[0] - half, times[-1] + half
    axes.set_xlabel("grid point")
    colours = "RdBu_r" if centred else "viridis"
    return axes.imshow(
        values, colours, aspect="auto", origin="lower", extent=extent, vmin=low, vmax=high
    )
