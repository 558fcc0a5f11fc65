"""A variable of the state, without its values."""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.steps.bounds import Range, representable
from .._formats.missing import Attributes, Missing, packable_range
from .._geometry import units
from .._geometry.nodes import Nodes
from .grid.sites import Site
from .vertical.levels import Vertical

if TYPE_CHECKING:
    import xarray


class Variable:
    """A state variable. Its *layers* are its levels in each category at each of its times.

    `upright` are the dimensions of the layers, and `shared` are the Dataset's attributes.
    """

    def __init__(
        self,
        array: "xarray.DataArray",
        member: str,
        time: str | None,
        site: Site | None,
        vertical: Vertical | None,
        shared: Attributes,
        categories: tuple[str, ...] = (),
    ) -> None:
        self.name, self.member, self.site, self.vertical = str(array.name), member, site, vertical
        self.sizes = {str(name): size for name, size in array.sizes.items()}
        self.unit = array.attrs.get("units")
        self.standard_name, self.long_name, scale = (
            str(array.attrs.get(key, "")).strip()
            for key in ("standard_name", "long_name", "units_metadata")
        )
        self.long_name = self.long_name or str(array.attrs.get("description", ""))  # as WRF has it
        self.is_a_difference = units.is_a_difference(units.stated(array.attrs))
        self.is_on_scale = "on_scale" in scale
        self.only_level: Vertical | None = None
        self.dtype = np.dtype("f4" if array.dtype.itemsize == 4 else "f8")
        self.upright = [
            d
            for d in (time, *categories, vertical.dimension if vertical else None)
            if d and d in self.sizes
        ]
        self.categories = categories
        self.mask: Array | None = None  # where it is not land: (layers or 1, points)
        self.nodes: Nodes | None = None  # with a stride
        self.static: Variable | None = None  # the same of the static members
        self.has_control = False  # as its first member
        self.land: float | None = None
        self.times = self.sizes.get(str(time), 1)
        self.levels = len(vertical.values) if vertical else 1
        self.missing = Missing.declared(array.attrs, array.encoding, shared)
        self._packable = packable_range(array.encoding)

    @property
    def layers(self) -> int:
        return math.prod(self.sizes[d] for d in self.upright)

    def ends(self, bounds: Range | None) -> tuple[float, float]:
        """The range allowed by the bounds, the valid range and the packing together."""
        low, high = bounds or (None, None)
        given = -np.inf if low is None else low, np.inf if high is None else high
        lows, highs = zip(self.missing.valid, self._packable, given)
        if max(lows) > min(highs):
            raise ValueError(f"the bounds of {self.name}, {bounds}, lie outside its valid range")
        low, high = map(float, representable(self.dtype, max(lows), min(highs)))
        return low, high

    def part(self, site: Site, points: Array) -> "Variable":
        """The variable restricted to these points, which make up `site`."""
        part = copy.copy(self)
        part.site, part.sizes = site, self.sizes | dict(zip(site.dimensions, site.shape))
        part.mask = None if self.mask is None else self.mask[:, points]
        part.nodes = self.nodes and self.nodes.of(points)
        part.static = self.static and self.static.part(site, points)
        if self.vertical:
            values = self.vertical.values
            values = values[:, points] if values.shape[1] > 1 else values
            part.vertical = dataclasses.replace(
                self.vertical, values=values, own=None, surface=None
            )
        return part


def with_static(variables: Sequence[Variable]) -> list[Variable]:
    """The variables, followed by their static counterparts: all that an analysis reads."""
    return [*variables, *(own.static for own in variables if own.static)]
