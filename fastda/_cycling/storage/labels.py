"""The names and coordinates of a stored run on a Dataset, whose segments hold flat states."""

import dataclasses
from collections.abc import Hashable, Sequence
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

TYPE, _GRID = "Dataset", "grid.nc"


def write(
    directory: Directory,
    first: "xarray.Dataset",
    indices: dict[str, Array],
    orders: Sequence[Array],
    grid: "xarray.Dataset | None" = None,
) -> None:
    directory.places.parent.mkdir(exist_ok=True)
    from ..._formats import exact_dataset

    with atomic.staging(directory.first_dataset) as staged:
        described = exact_dataset.write(first, staged)
    arrays: Stored = {}
    if grid is not None:
        with atomic.staging(directory.first_dataset.with_name(_GRID)) as staged:
            arrays["grid"] = exact_dataset.write(grid, staged)
    arrays |= {f"index.{i}": index for i, index in enumerate(indices.values())}
    arrays |= {f"order.{i}": order for i, order in enumerate(orders)}
    npz.write(
        directory.places,
        arrays | {"names": list(indices), "groups": len(orders), "first": described},
    )


def read(directory: Directory) -> tuple["xarray.Dataset", dict[str, Array], list[Array]]:
    """What `write` was given. The Dataset is lazy, and holds its file open."""
    from ..._formats import exact_dataset

    places = npz.read(directory.places)
    indices = {name: np.asarray(places[f"index.{i}"]) for i, name in enumerate(places["names"])}
    try:
        first = exact_dataset.read(directory.first_dataset, places.get("first"))
    except OSError as error:
        raise ValueError(f"{directory.first_dataset} cannot be read ({error})") from None
    return first, indices, [places[f"order.{i}"] for i in range(places["groups"])]


def read_layout(directory: Directory, manifest: Stored) -> Layout:
    """With its grid, if that was given as a Dataset."""
    from ..._formats import exact_dataset

    layout = rebuild(manifest["grid"]["layout"])
    if (described := npz.read(directory.places).get("grid")) is None:
        return layout
    with exact_dataset.read(directory.first_dataset.with_name(_GRID), described) as grid:
        return dataclasses.replace(layout, grid=grid.load())


def picked(flat: Array, index: Array) -> Array:
    """A variable's values from flat states along the last axis, with NaN where it has none."""
    return np.where(index >= 0, flat[..., index], np.nan).astype(flat.dtype)


def dimensions(
    first: "xarray.Dataset", name: str, member: str, with_members: bool
) -> tuple[Hashable, ...]:
    own = [dimension for dimension in first[name].dims if dimension != member]
    return ("saved_cycle", member, *own) if with_members else ("saved_cycle", *own)


def coordinates(
    first: "xarray.Dataset", member: str, with_members: bool
) -> "dict[Hashable, xarray.Variable]":
    return {
        name: own.variable
        for name, own in first.coords.items()
        if with_members or member not in own.dims
    }


def unpacked(
    flat: Array, first: "xarray.Dataset", member: str, indices: dict[str, Array]
) -> "xarray.Dataset":
    """From (cycles, size), or (cycles, members, size)."""
    import xarray

    data = {
        name: (
            dimensions(first, name, member, flat.ndim == 3),
            picked(flat, index),
            first[name].attrs,
        )
        for name, index in indices.items()
    }
    return xarray.Dataset(data, coordinates(first, member, flat.ndim == 3))
