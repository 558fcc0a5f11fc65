"""A Dataset's state as a `Mesh`, and its values to flat arrays and back."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray

from fastda_kernels import blocks
from fastda_kernels.jit import Array

from .._analysis.bounds import clip
from .._analysis.streaming import Digest, Part, Strip, stream
from .._errors import members_named
from .._filters.base import Filter
from .coordinates import Coordinates, member_dimension
from .fields import Field, flat_values
from .grouping import Arrangement, Slot
from .layout import Layout, option
from .rules import Rules


class State:
    """`orders` are those of an earlier `Arrangement`, which stored values depend on."""

    def __init__(
        self,
        dataset: xarray.Dataset,
        layout: Layout,
        method: Filter,
        hints: Collection[str],
        orders: Sequence[Array] | None = None,
    ) -> None:
        self.dataset, self.layout = dataset, layout
        self.member = member_dimension(dataset, layout)
        coordinates = Coordinates(dataset, layout, self.member, hints)
        self.fields = [
            Field(dataset[name], self.member, *coordinates.of(name))
            for name in coordinates.state_variables()
        ]
        self.names = [field.name for field in self.fields]
        self.dropped = np.unique(np.concatenate([field.absent for field in self.fields]))
        if len(self.dropped) and not layout.drop_missing_members:
            lacking = next(field for field in self.fields if len(field.absent))
            raise ValueError(
                f"{lacking.name} is missing altogether in {members_named(lacking.absent)}; to go "
                "on "
                f"without, use {option('drop_missing_members')}"
            )
        self.members = np.setdiff1d(np.arange(dataset.sizes[self.member]), self.dropped)
        if len(self.members) < 2:
            raise ValueError(
                f"the ensemble must have at least 2 members along {self.member}, got "
                f"{len(self.members)}"
            )
        for own in self.fields:
            own.keep(self.members)
        self.rules = Rules(method, self.fields)
        self.arrangement = Arrangement(self.fields, self.rules, orders)
        self.mesh = self.arrangement.mesh
        self.method = self.rules.resolved(self.arrangement.unit, self.mesh)
        self.dtype = np.result_type(*(own.source.dtype for own in self.fields))

    def sources(self, dataset: Any = None, name: str = "the Dataset") -> list[Array]:
        """The flat arrays of a Dataset like the first, whatever the order of its dimensions."""
        if dataset is None:
            return [own.source for own in self.fields]
        return [
            flat_values(self._matched(dataset, own.name, own.sizes, name)) for own in self.fields
        ]

    def _matched(
        self, dataset: Any, variable: str, sizes: Mapping[Any, int], name: str
    ) -> xarray.DataArray:
        if isinstance(dataset, xarray.DataArray) and len(self.fields) == 1:
            dataset = dataset.to_dataset(name=variable)
        if not isinstance(dataset, xarray.Dataset):
            raise TypeError(f"{name} must be an xarray Dataset, got {type(dataset).__name__}")
        if variable not in dataset or dict(dataset[variable].sizes) != sizes:
            got = dict(dataset[variable].sizes) if variable in dataset else "none"
            raise ValueError(f"{name} must have {variable} with sizes {sizes}, got {got}")
        own, first = dataset[variable], self.dataset
        for d in sizes:
            if (
                sizes[d] > 1
                and d in own.indexes
                and d in first.indexes
                and not own.indexes[d].equals(first.indexes[d])
            ):
                raise ValueError(f"{name} is on another grid: its {d} differs from the ensemble's")
        return own.transpose(*sizes)

    def streamed(self, digest: Digest | None) -> tuple[list[Array], int]:
        """New arrays like the sources, and the count of clipped values."""
        targets = [own.source.copy() for own in self.fields]

        def strip(slot: Slot) -> Strip:
            return Strip(
                self.fields[slot.label].source, targets[slot.label], *slot.offsets, slot.wet
            )

        if digest:
            parts = [
                Part(own.start, list(map(strip, own.slots))) for own in self.arrangement.groups
            ]
            stream(self.method._recipe(), self.mesh, digest, parts)
        return targets, sum(
            clip(target, *ends, own.state_mask())
            for own, target, ends in zip(self.fields, targets, self.rules.ends)
            if np.isfinite(ends).any()
        )

    def pack(self, sources: list[Array], out: Array | None = None) -> Array:
        """A flat ensemble, with zeros for what stands for nothing."""
        flat = np.zeros((len(self.members), self.mesh.size), self.dtype) if out is None else out
        for slot in self.arrangement.slots:
            blocks.pick(
                flat, slot.column, self.mesh.points[0], sources[slot.label], slot.offsets, slot.wet
            )
        return flat

    def unpack(self, flat: Array) -> list[Array]:
        """Like the sources, with the state's values replaced."""
        targets = [own.source.copy() for own in self.fields]
        for slot in self.arrangement.slots:
            own, target = self.fields[slot.label], targets[slot.label]
            if own.site:
                blocks.place(
                    flat,
                    slot.column,
                    self.mesh.points[0],
                    own.source,
                    slot.offsets,
                    slot.wet,
                    target,
                )
            elif (
                own.wet.all()
            ):  # the copies of a parameter differ only between the passes of a cycle
                copies = flat[:, slot.column : slot.column + slot.wet.size].astype(float)
                target[own.members] = copies[:, 0] + (copies - copies[:, :1]).mean(axis=1)
        return targets

    def labelled(self, targets: list[Array]) -> xarray.Dataset:
        """A Dataset like the first, with these arrays in the place of the state's."""
        result = self.dataset.copy()
        for own, target in zip(self.fields, targets):
            variable = self.dataset[own.name].variable
            values = target.reshape(variable.shape).astype(variable.dtype, copy=False)
            result[own.name] = variable.copy(deep=False, data=values)
        return result

    def indices(self) -> dict[str, Array]:
        """For each variable, without its members: where in a flat state its values are, or -1."""
        found = {}
        for label, own in enumerate(self.fields):
            shape = [size for name, size in own.sizes.items() if name != self.member]
            found[own.name] = np.full(shape, -1)
            found[own.name].reshape(-1)[own.single_offsets()] = self.arrangement.indices(label)
        return found

    def pack_truth(self, truth: Any, indices: dict[str, Array]) -> Array:
        flat = np.zeros(self.mesh.size)
        for label, own in enumerate(self.fields):
            sizes = {name: size for name, size in own.sizes.items() if name != self.member}
            values, places = (
                self._matched(truth, own.name, sizes, "truth").values,
                indices[own.name],
            )
            if own.site:
                flat[places[places >= 0]] = values[places >= 0]
            else:
                flat[self.mesh.labels.ravel() == label] = values
        return flat
