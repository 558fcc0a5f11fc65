"""A stored run as one lazy xarray Dataset."""

import warnings
from typing import Any

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from fastda_kernels.jit import Array

from .._grid import Grid
from . import labels, segments
from .describe import rebuild
from .directory import Directory, Segment
from .segments import RANKS
from .settings import Settings


class _Joined(BackendArray):
    """One variable across segments. It opens those that an index touches, and keeps none open."""

    def __init__(self, variable: segments.Variable, parts: list[Segment], rows: list[int]) -> None:
        self._name, self._parts = variable.name, parts
        self._starts = np.cumsum([0, *rows])
        self.shape = (int(self._starts[-1]), *variable.shape)
        self.dtype = np.dtype(variable.dtype)

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        wanted = range(self.shape[0])[key[0]]
        rows = np.array([wanted]) if isinstance(wanted, int) else np.array(wanted, int)
        step = 1 if isinstance(wanted, int) else wanted.step
        within = np.broadcast_to(0, self.shape[1:])[key[1:]].shape
        values = np.empty((len(rows), *within), self.dtype)
        edges = np.searchsorted(rows, self._starts)
        for part, start, begin, end in zip(self._parts, self._starts, edges, edges[1:]):
            if begin < end:
                local = slice(rows[begin] - start, rows[end - 1] - start + 1, step)
                values[begin:end] = segments.read(part.path, self._name, (local, *key[1:]))
        return values[0] if isinstance(wanted, int) else values


class _Named(BackendArray):
    """One of a Dataset's variables, picked from the flat states."""

    def __init__(self, joined: _Joined, index: Array) -> None:
        self._joined, self._index = joined, index
        self.shape, self.dtype = (*joined.shape[:-1], *index.shape), joined.dtype

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[Any, ...]) -> Array:
        leading = len(self._joined.shape) - 1
        flat = self._joined._read((*key[:leading], slice(None)))
        return labels.picked(flat, self._index[key[leading:]])


def _lazy(
    dimensions: tuple[Any, ...], values: BackendArray, attributes: dict[Any, Any]
) -> xarray.Variable:
    indexed: Any = indexing.LazilyIndexedArray(values)
    return xarray.Variable(
        dimensions, indexing.MemoryCachedArray(indexing.CopyOnWriteArray(indexed)), attributes
    )


def open_directory(directory: Directory) -> xarray.Dataset:
    manifest, parts = directory.read_manifest(), directory.segments()
    settings = Settings(**manifest["settings"])
    for before, part in zip([0, *(part.last for part in parts)], parts):
        if part.first != before + 1:
            message = (
                f"{directory.path} lacks the segments of cycles {before + 1} to {part.first - 1}"
            )
            warnings.warn(message, RuntimeWarning, stacklevel=3)
    cycles = {
        "cycle": [np.arange(part.first, part.last + 1) for part in parts],
        "saved_cycle": [settings.saved_cycles(part.first, part.last) for part in parts],
    }
    data: dict[str, Any] = {}
    named = manifest["grid"]["type"] == labels.TYPE
    fields, grid = {}, Grid(manifest["grid"]["size"]) if named else rebuild(manifest["grid"])
    for variable in segments.variables(settings, grid):
        joined = _Joined(variable, parts, [len(rows) for rows in cycles[variable.dimensions[0]]])
        if named and variable.shape:
            fields[variable.source] = joined
        else:
            data[variable.name] = _lazy(variable.dimensions, joined, {"long_name": variable.title})
    if settings.scores and parts:
        ranks = segments.read(parts[-1].path, RANKS.name)
        data[RANKS.name] = xarray.Variable(RANKS.dimensions, ranks, {"long_name": RANKS.title})
    coordinates = {name: np.concatenate([np.empty(0, int), *rows]) for name, rows in cycles.items()}
    run = xarray.Dataset(data, coordinates, segments.attributes(manifest)).set_coords("time")
    return _with_named_fields(run, directory, manifest["grid"]["member"], fields) if named else run


def _with_named_fields(
    run: xarray.Dataset, directory: Directory, member: str, fields: dict[str, _Joined]
) -> xarray.Dataset:
    first, indices, _ = labels.read(directory)
    with first:
        data = {
            name if source == "ensemble" else f"{name}_{source}": _lazy(
                labels.dimensions(first, name, member, source == "ensemble"),
                _Named(joined, index),
                first[name].attrs,
            )
            for source, joined in fields.items()
            for name, index in indices.items()
        }
        coordinates = {
            name: own.load()
            for name, own in labels.coordinates(first, member, "ensemble" in fields).items()
        }
    own = xarray.Dataset(data, coordinates)
    taken = {*run.variables, *run.sizes} - {"saved_cycle"}
    own = own.rename({name: f"model_{name}" for name in taken & {*own.variables, *own.sizes}})
    return run.assign_coords(own.coords).assign(own.data_vars.variables)
