"""The names, attributes and coordinates of a run on a Dataset, as its first members had them.

The manifest's `grid` then has these keys:

    type       "Dataset"
    layout     the `Layout`
    member     the name of the member dimension
    in_files   whether the members stay in their files
    adapter    whether resuming needs the user's adapter again
    observed   whether resuming needs the user's observation operator again
    most_axes  3 if `z` may be an axis of a plain grid; otherwise `z` is a level
    array      only if the ensemble was a DataArray: its name

The directory `labels/` has these files:

    first.nc      the coordinates and attributes, with the first member's values
    grid.nc       the layout's grid, if that was a Dataset
    places.npz    the same container as a checkpoint, with `names`, the state's variables; `orders`,
                  the dimensions of each variable that had members; `kept`, the members that were
                  not dropped; and in `first` and `grid`, the exact attributes and encodings of the
                  variables in those two files
    feedback.npz  only for a run that began in format version 2: the `figures` and `status` of the
                  observations up to the `cycle` at which it was converted
"""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.layout import Layout
from ..._formats import npz
from ..._formats.npz import Stored
from ..._system import atomic
from .describe import rebuild
from .directory import Directory

if TYPE_CHECKING:
    import xarray

TYPE = "Dataset"


@dataclass
class Labels:
    """`first` has the coordinates, and the first member's values. `names` are the state's.

    `orders` are the dimensions of the variables that had members, and `kept` the members that take
    part. A run that began in format 2 has `indices`: where each value is in its flat states.
    """

    first: "xarray.Dataset"
    member: str
    names: list[str]
    orders: dict[str, list[str]]
    kept: list[int]
    indices: dict[str, Array] = field(default_factory=dict)

    @classmethod
    def of(
        cls, dataset: "xarray.Dataset", member: str, names: list[str], kept: Sequence[int]
    ) -> "Labels":
        each = {str(n): own for n, own in dataset.data_vars.variables.items() if member in own.dims}
        first = dataset.assign({name: own.isel({member: kept[0]}) for name, own in each.items()})
        first = first.isel({member: list(kept)}, missing_dims="ignore")
        orders = {name: list(map(str, own.dims)) for name, own in each.items()}
        return cls(first, member, list(names), orders, list(map(int, kept)))

    def write(self, directory: Directory, grid: object) -> None:
        """Write `labels/`, with the layout's `grid` if that is a Dataset."""
        import xarray

        from ..._formats import exact_dataset

        directory.places.parent.mkdir(exist_ok=True)
        own: Stored = {"names": self.names, "orders": self.orders, "kept": self.kept}
        for key, dataset, path in (
            ("first", self.first, directory.first_dataset),
            ("grid", grid, directory.grid_dataset),
        ):
            if isinstance(dataset, xarray.Dataset):
                with atomic.staging(path) as staged:
                    own[key] = exact_dataset.write(dataset, staged)
        npz.write(directory.places, own)

    @classmethod
    def read(cls, directory: Directory, member: str) -> "Labels":
        """Read `labels/`. The caller must close `first`, which is lazy."""
        places, first = npz.read(directory.places), read_first(directory)
        if "orders" in places:
            return cls(first, member, places["names"], places["orders"], places["kept"])
        labels = cls.of(first, member, places["names"], range(first.sizes[member]))
        labels.first.set_close(first.close)
        labels.indices = {n: np.asarray(places[f"index.{i}"]) for i, n in enumerate(labels.names)}
        return labels

    def coordinates(self, with_members: bool) -> "dict[Hashable, xarray.Variable]":
        each = self.first.coords.variables.items()
        return {name: own for name, own in each if with_members or self.member not in own.dims}

    def as_first(
        self, dataset: "xarray.Dataset", spare: "Mapping[str, xarray.Variable]"
    ) -> "xarray.Dataset":
        """Give members read from separate files their original dimension and coordinates."""
        dataset = dataset.assign({name: own for name, own in spare.items() if name in self.orders})
        if self.member != "member":
            dataset = dataset.drop_vars(self.member, errors="ignore").rename(member=self.member)
        each = self.first.coords.variables.items()
        return dataset.assign_coords(
            {n: own.compute() for n, own in each if self.member in own.dims}
        )

    def in_the_first_order(self, dataset: "xarray.Dataset") -> "xarray.Dataset":
        for name, order in self.orders.items():
            own = dataset.variables.get(name)
            if own is not None and {*own.dims, self.member} == set(order):
                dataset[name] = own.set_dims({d: dataset.sizes[d] for d in order}).copy()
        return dataset


def read_first(directory: Directory) -> "xarray.Dataset":
    from ..._formats import exact_dataset

    try:
        return exact_dataset.read(directory.first_dataset, npz.read(directory.places).get("first"))
    except OSError as error:
        raise ValueError(f"{directory.first_dataset} cannot be read ({error})") from None


def read_layout(directory: Directory, manifest: Stored) -> Layout:
    """With its grid, if that was given as a Dataset."""
    from ..._formats import exact_dataset

    layout = rebuild(manifest["grid"]["layout"])
    if (described := npz.read(directory.places).get("grid")) is None:
        return layout
    with exact_dataset.read(directory.grid_dataset, described) as grid:
        return dataclasses.replace(layout, grid=grid.load())


def picked(flat: Array, index: Array) -> Array:
    """A variable's values from flat states along the last axis, with NaN where it has none."""
    return np.where(index >= 0, flat[..., index], np.nan).astype(flat.dtype)
