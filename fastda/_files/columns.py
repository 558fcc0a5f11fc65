"""The columns of an observation file, whatever its format."""

import re
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

TIMES = ("time", "step", "cycle")
AXES = ("z", "y", "x")
_NAMES = {name: name for name in (*TIMES, *AXES, "index", "variable", "value", "std")} | {
    "position": "x",
    "values": "value",
    "observation": "value",
    "indices": "index",
    "obs_std": "std",
}


class Columns(NamedTuple):
    """Equally long float arrays by name, with NaN for empty cells, and a way to name a row."""

    data: dict[str, Array]
    where: Callable[[int], str]

    def refuse(self, bad: Array, name: str, problem: str) -> None:
        if bad.any():
            row = int(np.argmax(bad))
            value = self.data[name][row]
            shown = "is empty" if np.isnan(value) else f"{value:.10g} {problem}"
            raise ValueError(f"{self.where(row)}: {name} {shown}")


def recognize(heading: str) -> str | None:
    """Our name for a heading, ignoring case, spacing, quotes and a unit in brackets."""
    bare = re.sub(r"[(\[].*[)\]]\s*$", "", heading.strip().strip("#'\"")).strip().lower()
    return _NAMES.get(re.sub(r"[\s-]+", "_", bare))


def locate(headings: Iterable[str], where: str) -> dict[str, int]:
    """The place of each heading that we know. Others are the user's own business."""
    places: dict[str, int] = {}
    for place, heading in enumerate(headings):
        if (name := recognize(heading)) and places.setdefault(name, place) != place:
            raise ValueError(f"{where}: {name} is given twice")
    return places
