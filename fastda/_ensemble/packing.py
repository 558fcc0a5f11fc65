"""Packs a Dataset's state into the flat arrays of a `Mesh`, and unpacks it again."""

import dataclasses
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import xarray

from fastda_kernels import blocks
from fastda_kernels.jit import Array

from .._geometry.mesh import Bands, Mesh
from .arrangement import Arrangement
from .fields import Field, fields_of, flat_values
from .spec import StateSpec
from .variables import with_static
from .vertical import levels


def loaded(spec: StateSpec, in_place: Collection[str] = ()) -> list[Field]:
    arrays = map(spec.values_of, with_static(spec.variables))
    return fields_of(spec.variables, arrays, in_place)


def matched(
    given: object, variable: str, like: xarray.Dataset, member: str, name: str
) -> xarray.Variable:
    """A variable that the user's code returned, checked against `like` and ordered as there."""
    if isinstance(given, xarray.DataArray):
        given = given.to_dataset(name=variable)
    if not isinstance(given, xarray.Dataset):
        raise TypeError(f"{name} must be an xarray Dataset, got {type(given).__name__}")
    sizes, own = dict(like.variables[variable].sizes), given.variables.get(variable)
    if own is not None and sizes.get(member) == 1 and member not in own.dims:
        own = own.set_dims([member, *own.dims])
    if own is None or dict(own.sizes) != sizes:
        got = "none" if own is None else dict(own.sizes)
        raise ValueError(f"{name} must have {variable} with sizes {sizes}, got {got}")
    for d in (d for d in sizes if sizes[d] > 1 and d in given.xindexes and d in like.xindexes):
        theirs, ours = given.get_index(d), like.get_index(d)
        if theirs.equals(ours):
            continue
        if d != member or not theirs.is_unique or set(theirs) != set(ours):
            raise ValueError(f"{name} is on another grid: its {d} differs from the ensemble's")
        own = own.isel({d: theirs.get_indexer(ours)})
    return own.transpose(*sizes)


class State:
    """The whole state in memory. `orders` repeats an earlier `Arrangement`, for stored values."""

    def __init__(
        self,
        spec: StateSpec,
        fields: list[Field] | None = None,
        orders: Sequence[Array] | None = None,
    ) -> None:
        self.spec, self.dataset, self.member = spec, spec.dataset, spec.member
        self.fields = fields or loaded(spec)
        if not fields:
            spec.settle_members([own.extremes for own in self.fields])
        for own in self.fields:
            own.keep(spec.members)
        self.arrangement = Arrangement(self.fields, spec.rules, orders)
        self.mesh = self.arrangement.mesh
        self.dtype = np.result_type(*(own.source.dtype for own in self.fields))
        self.partly_missing = sum(own.partly_missing for own in self.fields)

    def sources(self, dataset: object = None, name: str = "the Dataset") -> list[Array]:
        """The flat array of each field, in the state's own Dataset or in another like it."""
        if dataset is None:
            return [own.source for own in self.fields]
        each = (matched(dataset, own.name, self.dataset, self.member, name) for own in self.fields)
        return list(map(flat_values, each))

    def pack(self, sources: list[Array], out: Array | None = None) -> Array:
        """The flat ensemble, with zeros at dry points and in the padding."""
        flat = (
            np.zeros((len(self.spec.members), self.mesh.size), self.dtype) if out is None else out
        )
        for slot in self.arrangement.slots:
            blocks.pick(
                flat, slot.column, self.mesh.points[0], sources[slot.label], slot.offsets, slot.wet
            )
        return flat

    def pack_blanked(self, dataset: xarray.Dataset, out: Array | None = None) -> Array:
        """`pack` a Dataset, with NaN for each missing value."""
        each = zip(self.fields, self.sources(dataset))
        return self.pack([own.variable.missing.blanked(values) for own, values in each], out)

    def pack_static(self) -> Array | None:
        """The flat ensemble of the static members, if there are any."""
        if not self.spec.static:
            return None
        dtype = np.result_type(*(own.static.source.dtype for own in self.fields if own.static))
        flat = np.zeros((self.spec.static.count, self.mesh.size), dtype)
        for slot in self.arrangement.slots:
            own = self.fields[slot.label].static
            assert own
            blocks.pick(flat, slot.column, self.mesh.points[0], own.source, slot.static, slot.wet)
        return flat

    def unpack(self, flat: Array, sources: list[Array] | None = None) -> list[Array]:
        """Copies of the sources, with the state's values taken from `flat`."""
        sources = sources or self.sources()
        targets = [own.copy() for own in sources]
        for slot in self.arrangement.slots:
            own, target = self.fields[slot.label], targets[slot.label]
            if own.site:
                blocks.place(
                    flat,
                    slot.column,
                    self.mesh.points[0],
                    sources[slot.label],
                    slot.offsets,
                    slot.wet,
                    target,
                )
            elif own.wet.all():
                # The copies of a parameter differ only between the passes of a cycle.
                copies = flat[:, slot.column : slot.column + slot.wet.size].astype(float)
                target[own.members] = copies[:, 0] + (copies - copies[:, :1]).mean(axis=1)
        return targets

    def indices(self) -> dict[str, Array]:
        """For each variable, shaped as one member: its values' indices in the flat state, or -1."""
        found = {}
        for label, own in enumerate(self.fields):
            shape = [size for name, size in own.sizes.items() if name != self.member]
            found[own.name] = np.full(shape, -1)
            found[own.name].reshape(-1)[own.single_offsets()] = self.arrangement.indices(label)
        return found

    def banded(self) -> Mesh:
        """The mesh with `Bands`, one for each level of each variable. Blocks do not need them."""
        of_values, names = np.full(self.mesh.size, -1, np.int32), list[str]()
        for label, own in enumerate(self.fields):
            if own.site is None:
                if own.wet.any():
                    of_values[self.mesh.labels.ravel() == label] = len(names)
                    names.append(own.name)
                continue
            named = levels.named(own.vertical)
            each = self.arrangement.indices(label).reshape(-1, len(named), own.site.count)
            for level, places in zip(named, each.swapaxes(0, 1)):  # of all its times
                if (places >= 0).any():
                    of_values[places[places >= 0]] = len(names)
                    names.append(own.name + level)
        of_values[of_values < 0] = len(names)
        return dataclasses.replace(self.mesh, bands=Bands(of_values, tuple(names), self.mesh.names))

    def as_options(self, chosen: Mapping[str, float]) -> dict[str, float | str]:
        """Convert half-widths from the mesh's unit to the form in which a user gives them."""
        return self.spec.rules.as_options(chosen, self.arrangement.unit)
