"""What is observed, where, and how well: all of `Observations` but the values."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._grid import members_first


class Stop(NamedTuple):
    """Those `rows` of a window's observations that are made `step` steps into it."""

    step: int
    rows: Array | slice
    network: "Network"


@dataclass(slots=True)
class Window:
    """Observations at their own times. The network that holds them reads the window's end.

    The forecast sets `offsets`: each member's predicted observations at their own times, less those
    at the end. So whatever then changes the members at the end also changes the predicted
    observations.
    """

    stops: list[Stop]
    offsets: Any = None


@dataclass(slots=True)
class Network:
    """The observations without their values. Networks of equal `layout` share their neighbours.

    `layout` starts with the count of observations, and whether they need an operator or are
    precomputed.
    """

    std: Array
    correlation: Array | None
    indices: Array | None
    positions: Array | None
    variable: Array | None
    operator: Any
    observed: Array | None
    layout: tuple[Any, ...]
    window: Window | None = field(default=None, kw_only=True)
    names: Array | None = field(default=None, kw_only=True)  # (2, count): types, stations; or ""

    def __setstate__(self, state: tuple[None, dict[str, object]]) -> None:
        """A released pickle lacks the later fields, and a slot has no default on its class."""
        for name, value in ({"window": None, "names": None} | state[1]).items():
            setattr(self, name, value)

    def over(self, stops: list[Stop], steps: int) -> "Network":
        """Attach a window of `steps` steps, unless all the stops are at its end."""
        if any(stop.step != steps for stop in stops):
            self.window, self.layout = Window(stops), (*self.layout, "window")
        return self


def checked_predictions(name: str, predicted: object, members: int | None, values: Array) -> Array:
    """A checked copy of an observed ensemble, with zeros where the observation is missing."""
    array = _checks.doubles(name, members_first(predicted))
    if array.ndim != 2 or array.shape != (members or len(array), len(values)):
        wanted = f"({members or 'members'}, {len(values)})"
        raise ValueError(f"{name} must have shape {wanted}, got {array.shape}")
    array[:, np.isnan(values)] = 0
    return _checks.finite(name, array)
