"""Members from smooth random fields."""

import functools
import math
from collections.abc import Iterator, Mapping

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._errors import warn
from ..._formats.comparing import is_close
from ..._geometry import units
from ..grid.sites import Site
from ..layout import option
from ..slab_by_slab import single_sizes
from ..vertical.levels import Vertical, in_halfwidths
from .bounded import shrinking
from .columns import Columns
from .horizontal import Horizontal
from .request import Deviation, Distance, Request
from .single_state import Field, SingleState, errors_about_length
from .white_noise import centred_noise

_OUT_OF_REACH = 10  # deviations


def from_random_fields(state: SingleState, request: Request) -> dict[str, Iterator[Array]]:
    """An iterator over each variable's members. Each member may overwrite the one before."""
    stds = state.for_each("std", request.std)
    lengths = state.for_each("length", request.length)
    verticals = state.for_each("vertical_length", request.vertical_length)
    declared = {own.unit for own in state.spec.variables if units.is_declared(own.unit)}
    if len(declared) > 1 and not isinstance(request.std, Mapping):
        warn(
            f"one std applies to {', '.join(state.names)}, whose units differ; give one for each "
            "variable in std="
        )
    _check_points(state, lengths)
    _check_levels(state, verticals, isinstance(request.vertical_length, Mapping))
    horizontal, columns = functools.cache(Horizontal), functools.cache(_columns)
    found = {}
    for field in state.fields:
        own, name = field.variable, field.variable.name
        vertical = verticals.get(name) if own.levels > 1 else None
        with errors_about_length():
            across = horizontal(own.site, lengths.get(name))
            upright = None if vertical is None else columns(own.vertical, vertical)
        is_white = lengths.get(name) is None and verticals.get(name) is None
        draws = _Draws(field, across, upright, is_white, request)
        found[name] = draws.members(_deviations(field, stds.get(name), state.dataset))
    return found


def _check_points(state: SingleState, lengths: Mapping[str, Distance]) -> None:
    fields = [own.name for own in state.spec.variables if own.site and own.site.count > 1]
    for name in (name for name in fields if name not in lengths):
        raise ValueError(
            f"length has none for {name}; give it a correlation length, or None for no correlation"
        )
    asked = [name for name, own in lengths.items() if own is not None]
    if asked and not set(asked) & set(fields):
        raise ValueError(
            f"length needs several points, and there is one in {', '.join(asked)}; for the levels "
            "of a column, see vertical_length"
        )


def _check_levels(state: SingleState, lengths: Mapping[str, Distance], by_name: bool) -> None:
    asked = [own.variable for own in state.fields if lengths.get(own.variable.name) is not None]
    flat = [own.name for own in asked if not own.vertical]
    if flat and (by_name or len(flat) == len(asked)):
        raise ValueError(
            f"vertical_length needs levels, and there are none in {', '.join(flat)}; see "
            f"{option('level')}"
        )


def _columns(vertical: Vertical, length: float | str) -> Columns:
    return Columns(in_halfwidths(vertical, vertical.values, length))


def _deviations(field: Field, given: "Deviation | None", state: xarray.Dataset) -> Array:
    """The checked standard deviations, in the field's unit and broadcastable to it."""
    own, sizes = field.variable, single_sizes(field.variable)
    if not isinstance(given, xarray.DataArray):
        return np.full([1] * len(sizes), given or 0.0, own.dtype)
    what = f"std of {own.name}"
    given = given.squeeze([d for d, n in given.sizes.items() if n == 1], drop=True)
    if any(sizes.get(str(d)) != n for d, n in given.sizes.items()):
        raise ValueError(f"{what} must broadcast to {sizes}, got {dict(given.sizes)}")
    for d in (d for d in given.dims if d in given.coords and d in state.coords):
        if not is_close(given[d].variable, state[d].variable):
            raise ValueError(f"{what} is on another grid: its {d} differs from the state's")
    factor = units.conversion(given.attrs.get("units"), own.unit, what, own.name)[0]
    values = factor * given.variable.set_dims(list(sizes)).values.astype(own.dtype)
    is_good = np.isfinite(values) & (values >= 0)
    if (is_bad := field.wet & ~is_good).any():
        got = np.broadcast_to(values, is_bad.shape)[is_bad][0]
        raise ValueError(f"{what} must be finite and not negative, except on land; got {got}")
    return np.where(is_good, values, 0)


class _Draws:
    """Draws one field's members, in arrays of (times, categories, levels, points).

    All times get the same perturbation. So do all categories and levels, unless the noise
    `is_white` or there are `columns` with a vertical correlation.
    """

    def __init__(
        self,
        field: Field,
        horizontal: Horizontal,
        columns: Columns | None,
        is_white: bool,
        request: Request,
    ) -> None:
        self._field, self._horizontal, self._columns = field, horizontal, columns
        self._count, own = request.members, field.variable
        self._generator = functools.partial(request.generator, own.name)
        self._sizes, site = single_sizes(own), own.site or Site([], {}, "")
        self._groups = (
            [d for d in own.upright if d == field.time],
            list(own.categories),
            [own.vertical.dimension] if own.vertical else [],
            list(site.dimensions),
        )
        placed = [d for group in self._groups for d in group]
        order = [*(d for d in self._sizes if d not in placed), *placed]
        self._axes = [list(self._sizes).index(d) for d in order]
        self._shape = [math.prod(self._sizes[d] for d in group) for group in self._groups]
        _, categories, levels, points = self._shape
        levels = levels if columns or is_white else 1
        self._drawn = categories if is_white else 1, levels, points
        self._is_white = is_white

    def _arranged(self, values: Array) -> Array:
        """Reshape to the four axes. One has length 1 if the values lack all its dimensions."""
        lengths = dict(zip(self._sizes, values.shape))
        kept = {d for group in self._groups if any(lengths[d] > 1 for d in group) for d in group}
        values = np.broadcast_to(values, [n if d in kept else 1 for d, n in self._sizes.items()])
        shape = [n if kept & set(group) else 1 for group, n in zip(self._groups, self._shape)]
        return np.ascontiguousarray(values.transpose(self._axes).reshape(shape))

    def _restored(self, values: Array) -> Array:
        shape = [self._field.values.shape[axis] for axis in self._axes]
        return values.reshape(shape).transpose(np.argsort(self._axes))

    def _fields(self) -> Iterator[Array]:
        """A random field of unit variance for each member. Every call yields the same ones."""
        dtype, columns = self._field.variable.dtype, self._columns
        modes = columns.modes if columns else 1
        size = math.prod(self._drawn) if self._is_white else modes * self._horizontal.size
        out = np.empty(self._drawn, dtype)
        for noise in centred_noise(self._generator(), self._count, size, dtype):
            values = noise if self._is_white else self._horizontal.fields(noise.reshape(-1, modes))
            if columns:
                columns.levels(values, out[0])
            yield out if columns else values.reshape(self._drawn)

    def _within_bounds(self, state: Array, std: Array) -> Array:
        (low, high), reach = self._field.ends, _OUT_OF_REACH * std
        if (low, high) == (-math.inf, math.inf):
            return std
        if not (((state - reach < low) | (state + reach > high)) & (std > 0)).any():
            return std
        least, most = np.zeros((2, *self._drawn), state.dtype)
        for own in self._fields():
            np.minimum(least, own, out=least)
            np.maximum(most, own, out=most)
        std = std * shrinking(state, std * least, std * most, (low, high))
        return np.where(std < 1e-30, 0, std)

    def members(self, std: Array) -> Iterator[Array]:
        field = self._field
        state, std = self._arranged(field.values), self._arranged(std)
        if np.isfinite(field.values[~field.wet]).any():  # NaN stays as it is anyway
            std = std * self._arranged(field.wet)
        std, member = self._within_bounds(state, std), np.empty_like(state)
        for own in self._fields():
            is_small = np.broadcast_shapes(own.shape, std.shape) != state.shape
            np.add(np.multiply(own, std, out=None if is_small else member), state, out=member)
            yield self._restored(member)
