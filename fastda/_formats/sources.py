"""A member's file or store, open for reading: as xarray decodes it, and as it is stored."""

import contextlib
import functools
import uuid
from collections.abc import Hashable, Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._system import netcdf_lock
from . import offsets
from .grib import is_grib
from .missing import Attributes, declares_missing
from .offsets import Key as Key
from .offsets import Storage
from .parts import Part, Place, is_a_directory, joined, parts_of, places_in
from .stores import is_zarr, open_lazily, open_netcdf, refusing

_LARGE = 2**14  # values


def _comparable(attributes: Attributes) -> dict[str, object]:
    """Attributes in a form for exact comparison: NaN equals itself, and 1 does not equal 1.0."""
    return {
        name: (own.dtype, own.tobytes()) if isinstance(own, np.ndarray | np.generic) else repr(own)
        for name, own in attributes.items()
    }


def _of_the_file(attributes: Attributes) -> dict[str, object]:
    return _comparable({n: own for n, own in attributes.items() if declares_missing(n)})


class _Reader:
    """Reads one file. Variables with equal `headers` can be compared by their stored values."""

    def __init__(self, path: Path) -> None:
        self._path = path

    @functools.cached_property
    def dataset(self) -> xarray.Dataset:
        return open_lazily(self._path)

    @property
    def headers(self) -> Mapping[Hashable, object]:
        return {}

    @property
    def attributes(self) -> Attributes:
        return self.dataset.attrs

    @property
    def attribute_names(self) -> set[str] | None:
        """The global attributes' names, if those and the `headers` describe the whole file."""
        return None

    def stored(self, name: Hashable, key: Key) -> Array:
        """The undecoded values of a variable that is among the `headers`."""
        raise NotImplementedError

    def storage(self, name: Hashable) -> tuple[Path, Storage] | None:
        """A variable's file and byte offsets, if it can be read without a library."""
        return None

    def close(self) -> None:
        if "dataset" in vars(self):
            self.dataset.close()


class _Netcdf(_Reader):
    """xarray's store owns the handle, and reopens the file if its cache has closed it."""

    def __init__(self, path: Path, group: str | None = None) -> None:
        self._path, self._store, self._group = path, open_netcdf(path, group), group
        self._storage: dict[Hashable, Storage] | None = None

    @functools.cached_property
    def dataset(self) -> xarray.Dataset:
        return open_lazily(self._path, store=self._store)

    @functools.cached_property
    def headers(self) -> Mapping[Hashable, object]:
        with refusing(self._path), netcdf_lock.library:
            file = self._store.ds
            shared = _of_the_file(file.__dict__)
            return {
                name: (own.dimensions, own.shape, own.dtype, _comparable(own.__dict__), shared)
                for name, own in file.variables.items()
            }

    @property
    def attributes(self) -> Attributes:
        with netcdf_lock.library:
            return dict(self._store.ds.__dict__)

    @property
    def attribute_names(self) -> set[str] | None:
        with netcdf_lock.library:
            return None if self._store.ds.groups else set(self._store.ds.ncattrs())

    def storage(self, name: Hashable) -> tuple[Path, Storage] | None:
        if self._storage is None:
            with netcdf_lock.library:
                self._storage = self._of_large_variables()
        return (self._path, self._storage[name]) if name in self._storage else None

    def _of_large_variables(self) -> dict[Hashable, Storage]:
        file, group = self._store.ds, f"{self._group}/".lstrip("/") if self._group else ""
        with netcdf_lock.alone():
            large = {
                group + name: (own.shape, own.dtype)
                for name, own in file.variables.items()
                if own.ndim and own.size >= _LARGE and isinstance(own.datatype, np.dtype)
            }
        found = offsets.in_netcdf(self._path, large) if large else {}
        return {name.removeprefix(group): own for name, own in found.items()}

    def stored(self, name: Hashable, key: Key) -> Array:
        if key and (where := self.storage(name)) and where[1].suits(key):
            path, storage = where
            shape = np.broadcast_to(0, storage.shape)[key].shape
            storage.read(path, key, values := np.empty(shape, storage.dtype.newbyteorder("=")))
            return values
        with netcdf_lock.library:
            own = self._store.ds.variables[name]
            own.set_auto_maskandscale(False)
            own.set_auto_chartostring(False)
            with netcdf_lock.alone():
                if not any(isinstance(one, slice) and (one.step or 1) > 1 for one in key):
                    return np.asarray(own[key or ...])
                # With a step along too few records, netCDF 4.9.2 gives only fill values.
                read, steps = list(key), []
                for axis, (one, along) in enumerate(zip(key, own.get_dims())):
                    if isinstance(one, slice):
                        is_ours = along.isunlimited() and (one.step or 1) > 1
                        read[axis] = slice(one.start, one.stop) if is_ours else one
                        steps.append(slice(None, None, one.step if is_ours else 1))
                return np.asarray(own[tuple(read)])[tuple(steps)]

    def close(self) -> None:
        self._store.close()


class _Zarr(_Reader):
    def __init__(self, path: Path) -> None:
        import zarr

        with refusing(path):
            group = zarr.open_group(str(path), mode="r", **_unconsolidated(zarr.__version__))
            self._path, self._arrays = path, dict(group.arrays())
            self._shared = _of_the_file(dict(group.attrs))

    @functools.cached_property
    def headers(self) -> Mapping[Hashable, object]:
        return {
            name: (
                getattr(getattr(own, "metadata", None), "dimension_names", "of format 2"),
                (own.shape, own.dtype, repr(own.fill_value)),
                (_comparable(dict(own.attrs)), self._shared),
            )
            for name, own in self._arrays.items()
        }

    def stored(self, name: Hashable, key: Key) -> Array:
        return np.asarray(self._arrays[str(name)][key or ...])


def _unconsolidated(version: str) -> dict[str, bool]:
    """Zarr's options for ignoring consolidated metadata, which may be out of date."""
    return {} if version.startswith("2.") else {"use_consolidated": False}


def reader_of(path: Path, part: Part) -> _Reader:
    if is_zarr(path):
        return _Zarr(path / (part.group or ""))
    path /= part.file
    return _Reader(path) if is_grib(path) else _Netcdf(path, part.group)


class _InParts(_Reader):
    def __init__(self, path: Path, places: tuple[Place, ...]) -> None:
        self._places, self._readers = places, dict[Part, _Reader]()
        self._by_name: dict[Hashable, Place] = {own.name: own for own in reversed(places)}
        for part in dict.fromkeys(own.part for own in places):
            if not (path / part.file).exists():
                self.close()
                raise ValueError(f"{path} lacks {part.file}, which the first member has")
            self._readers[part] = reader_of(path, part)

    @functools.cached_property
    def dataset(self) -> xarray.Dataset:
        return joined({part: own.dataset for part, own in self._readers.items()}, self._places)

    @functools.cached_property
    def headers(self) -> Mapping[Hashable, object]:
        each = ((n, self._readers[own.part].headers, own) for n, own in self._by_name.items())
        return {n: known[own.stored_name] for n, known, own in each if own.stored_name in known}

    def stored(self, name: Hashable, key: Key) -> Array:
        own = self._by_name[name]
        return self._readers[own.part].stored(own.stored_name, key)

    def storage(self, name: Hashable) -> tuple[Path, Storage] | None:
        own = self._by_name[name]
        return self._readers[own.part].storage(own.stored_name)

    def close(self) -> None:
        for own in self._readers.values():
            own.close()


def places_of(path: Path, with_groups: bool) -> tuple[Place, ...]:
    """Where each variable of a member is stored; empty for a member of one part."""
    parts = list(parts_of(path, with_groups))
    if len(parts) == 1 and not is_a_directory(path):
        return ()
    with netcdf_lock.library, contextlib.ExitStack() as stack:
        each = (stack.enter_context(contextlib.closing(reader_of(path, part))) for part in parts)
        return places_in({part: own.dataset for part, own in zip(parts, each)})


_open: dict["Source", _Reader] = {}


class Source(NamedTuple):
    """An input that each process opens once, when it first reads it.

    xarray's own handles close when they are collected, on any thread and without the lock.
    """

    path: Path
    command: str  # since a cluster outlives the command, and the file may then change
    is_zarr: bool
    places: tuple[Place, ...] = ()

    def __hash__(self) -> int:
        return hash(self.command)

    @classmethod
    def of(cls, path: Path, places: tuple[Place, ...] = ()) -> "Source":
        return cls(path.absolute(), uuid.uuid4().hex, is_zarr(path), places)

    @property
    def _reader(self) -> _Reader:
        if known := _open.get(self):
            return known
        with netcdf_lock.library:
            if self not in _open:
                _open[self] = (
                    _InParts(self.path, self.places)
                    if self.places
                    else reader_of(self.path, Part("", None))
                )
            return _open[self]

    @property
    def dataset(self) -> xarray.Dataset:
        with netcdf_lock.library:
            return self._reader.dataset

    @property
    def headers(self) -> Mapping[Hashable, object]:
        return self._reader.headers

    @property
    def attributes(self) -> Attributes:
        with netcdf_lock.library:
            return self._reader.attributes

    def small(self, name: Hashable) -> Array:
        """A whole small variable, read without decoding the file's metadata if possible."""
        return self.stored(name, ()) if name in self.headers else self.read(name, {}).values

    def surely_has_all_of(self, other: "Source") -> bool:
        """Whether the headers prove that this has the other's variables, layout and attributes."""
        ours, theirs = self._reader.attribute_names, other._reader.attribute_names
        is_known = ours is not None and theirs is not None and ours >= theirs
        return is_known and self.headers == other.headers

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, RuntimeError) as error:
            raise ValueError(f"{self.path} cannot be read: {error}") from None

    def stored(self, name: Hashable, key: Key) -> Array:
        with self._reading():
            return self._reader.stored(name, key)

    def storage(self, name: Hashable) -> tuple[Path, Storage] | None:
        with self._reading():
            return self._reader.storage(name)

    def fill(self, out: Array, name: Hashable, key: Key) -> None:
        """Read `stored` values into the C-ordered `out`, with no intermediate copy if possible."""
        with self._reading():
            if (where := self._reader.storage(name)) and where[1].suits(key):
                where[1].read(where[0], key, out)
            else:
                out[...] = self._reader.stored(name, key)

    def read(self, name: Hashable, index: dict[Hashable, int | slice]) -> xarray.Variable:
        """Read decoded values. A dimension that the index lacks must have length one."""
        own = self.dataset.variables[name]
        with self._reading(), contextlib.nullcontext() if self.is_zarr else netcdf_lock.library:
            return own.isel(dict.fromkeys(own.dims, 0) | index).load()

    def close(self) -> None:
        with netcdf_lock.library:
            if self in _open:
                _open.pop(self).close()


def close_sources() -> None:
    """Close all sources, so that a cluster's workers do not keep the user's files open."""
    for source in list(_open):
        source.close()
