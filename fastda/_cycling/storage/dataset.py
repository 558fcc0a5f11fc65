"""A stored run as one lazy xarray Dataset."""

import contextlib
import warnings
from bisect import bisect
from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from fastda_kernels.jit import Array

from ..._formats.npz import Stored
from ..._grid import Grid
from ..._time.dates import Dates
from . import labels, named_fields, segments
from .describe import rebuild
from .directory import Directory, Segment
from .segments import RANKS
from .settings import Settings


class _Piece(NamedTuple):
    part: Segment
    skipped: int
    rows: int


def _pieces(variable: segments.Variable, parts: list[Segment], settings: Settings) -> list[_Piece]:
    """Where to read a variable: each cycle comes from the last segment that has it."""

    def count(first: int, last: int) -> int:
        return len(settings.saved_cycles(first, last)) if variable.shape else last - first + 1

    begins = [settings.smoothed_from(p.first) if variable.is_smoothed else p.first for p in parts]
    pieces = []
    for wanted in parts:
        owners = range(bisect(begins, wanted.first) - 1, bisect(begins, wanted.last))
        edges = [wanted.first, *(begins[owner] for owner in owners[1:]), wanted.last + 1]
        pieces += [
            _Piece(parts[owner], count(begins[owner], first - 1), count(first, end - 1))
            for owner, first, end in zip(owners, edges, edges[1:])
        ]
    return pieces


class _Joined(BackendArray):
    """One variable across segments. It opens those that an index touches, and keeps none open."""

    _skipped: tuple[int, ...] = ()  # for released pickles, which lack it

    def __init__(self, variable: segments.Variable, pieces: list[_Piece]) -> None:
        self._name, self._parts = variable.name, [piece.part for piece in pieces]
        self._starts = np.cumsum([0, *(piece.rows for piece in pieces)])
        self._skipped = tuple(piece.skipped for piece in pieces)
        self.shape = (int(self._starts[-1]), *variable.shape)
        self.dtype = np.dtype(variable.dtype)

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        wanted = range(self.shape[0])[key[0]]
        rows = np.array([wanted]) if isinstance(wanted, int) else np.array(wanted, int)
        step = 1 if isinstance(wanted, int) else wanted.step
        within = np.broadcast_to(0, self.shape[1:])[key[1:]].shape
        values = np.empty((len(rows), *within), self.dtype)
        edges = np.searchsorted(rows, self._starts)
        starts = self._starts[:-1] - np.array(self._skipped or 0, int)
        for part, start, begin, end in zip(self._parts, starts, edges, edges[1:]):
            if begin < end:
                local = slice(rows[begin] - start, rows[end - 1] - start + 1, step)
                values[begin:end] = self._part(part.path, (local, *key[1:]))
        return values[0] if isinstance(wanted, int) else values

    def _part(self, path: Path, key: tuple[int | slice, ...]) -> Array | float:
        return segments.read(path, self._name, key)


class _Field(_Joined):
    """One of a Dataset's variables. Segments of format 2 have it at `index` in flat states."""

    def __init__(
        self, variable: segments.Variable, pieces: list[_Piece], name: str, index: Array | None
    ) -> None:
        super().__init__(variable, pieces)
        self._source, self._variable, self._index = variable.source, name, index

    def _part(self, path: Path, key: tuple[int | slice, ...]) -> Array | float:
        if self._variable in segments.named_in(path, self._source):
            return segments.read(path, f"fields/{self._source}/{self._variable}", key)
        if self._index is None or not segments.has(path, self._name):
            return np.nan  # it was not yet in the state
        leading = len(self.shape) - self._index.ndim
        flat = segments.read(path, self._name, (*key[:leading], slice(None)))
        return labels.picked(flat, self._index[key[leading:]])


class _Named(BackendArray):
    """As `_Field`, in the pickles of runs that earlier releases opened."""

    _joined: _Joined
    _index: Array
    shape: tuple[int, ...]

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: tuple[int | slice, ...]) -> Array:
        leading = len(self._joined.shape) - 1
        flat = self._joined._read((*key[:leading], slice(None)))
        return labels.picked(flat, self._index[key[leading:]])


def _lazy(
    dimensions: tuple[Hashable, ...], values: BackendArray, attributes: Mapping[str, object]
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
    data: Stored = {}
    named = manifest["grid"]["type"] == labels.TYPE
    fields = () if named else segments.fields(settings, rebuild(manifest["grid"]))
    for variable in (*segments.series(settings), *fields):
        joined = _Joined(variable, _pieces(variable, parts, settings))
        data[variable.name] = _lazy(variable.dimensions, joined, {"long_name": variable.title})
    if settings.scores and parts:
        ranks = segments.read(parts[-1].path, RANKS.name)
        data[RANKS.name] = xarray.Variable(RANKS.dimensions, ranks, {"long_name": RANKS.title})
    coordinates = {name: np.concatenate([np.empty(0, int), *rows]) for name, rows in cycles.items()}
    run = xarray.Dataset(data, coordinates, segments.attributes(manifest)).set_coords("time")
    if settings.start_date:
        clock = settings.clock(None)
        dates = Dates(clock.start + run["date"].values, clock.calendar).values()
        saved = dates[np.searchsorted(coordinates["cycle"], coordinates["saved_cycle"])]
        run = run.assign_coords(date=("cycle", dates), saved_date=("saved_cycle", saved))
    if not named:
        return run
    own = labels.Labels.read(directory, manifest["grid"]["member"])
    with own.first:
        return _with_named_fields(run, own, settings, parts)


def _with_named_fields(
    run: xarray.Dataset, known: labels.Labels, settings: Settings, parts: list[Segment]
) -> xarray.Dataset:
    data, first = {}, known.first
    for field in segments.fields(settings, Grid(1)):
        source, pieces = field.source, _pieces(field, parts, settings)
        along = {known.member: settings.members} if source == "ensemble" else {}
        each = {n: {str(d): size for d, size in first[n].sizes.items()} for n in known.names}
        last = next((own.part.path for own in reversed(pieces) if own.rows), None)
        for name, sizes in segments.named_in(last, source).items() if last else ():
            each.setdefault(name, dict(list(sizes.items())[len(along) :]))
        for name, sizes in each.items():
            variable = field._replace(shape=(*along.values(), *sizes.values()))
            data[name if along else f"{name}_{source}"] = _lazy(
                ("saved_cycle", *along, *sizes),
                _Field(variable, pieces, name, known.indices.get(name)),
                named_fields.attributes_of(first, name, source),
            )
    coordinates = {
        n: own.load() for n, own in known.coordinates("ensemble" in settings.save).items()
    }
    own = xarray.Dataset(data, coordinates)
    with contextlib.suppress(ValueError):  # the command keeps times as the numbers of its files
        own = own.assign_coords(
            xarray.decode_cf(own.coords.to_dataset(), mask_and_scale=False).coords
        )
    taken = {*run.variables, *run.sizes} - {"saved_cycle"}
    own = own.rename({name: f"model_{name}" for name in taken & {*own.variables, *own.sizes}})
    return run.assign_coords(own.coords).assign(own.data_vars.variables)
