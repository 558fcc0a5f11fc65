"""A model's own files as one Dataset, which reads them only as far as it is asked to."""

import os
import re
import uuid
from collections.abc import Hashable, Sequence
from pathlib import Path
from typing import TypeAlias

import numpy as np
import xarray
from xarray.backends import BackendArray
from xarray.core import indexing

from fastda_kernels.jit import Array

from .._errors import warn
from .._geometry import units
from .._grid import MEMBER_NAMES
from .._time import moments
from . import npy
from .comparing import differ
from .grib import is_grib
from .missing import EVERYTHING, Missing
from .netcdf import SUFFIXES, is_netcdf
from .stores import Source, chunk_lengths, is_zarr

_Key: TypeAlias = tuple[int | slice, ...]


class _Files(BackendArray):
    """A floating variable of one file; or of several, along a first axis."""

    def __init__(
        self, sources: list[Source], name: Hashable, first: xarray.Variable, codes: Sequence[float]
    ) -> None:
        self._codes = tuple(codes)
        self._sources, self._name, self._dimensions = sources, name, first.dims
        self.shape = (len(sources), *first.shape) if len(sources) > 1 else first.shape
        self.dtype = np.result_type(*(own.dataset[name].dtype for own in sources)).newbyteorder("=")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Array:
        support = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, support, self._read)

    def _read(self, key: _Key) -> Array:
        if len(self._sources) == 1:
            return self._one(self._sources[0], key)
        if not isinstance(key[0], slice):
            return self._one(self._sources[key[0]], key[1:])
        values = np.empty(np.broadcast_to(0, self.shape)[key].shape, self.dtype)
        for place, source in enumerate(self._sources[key[0]]):
            values[place] = self._one(source, key[1:])
        return values

    def _one(self, source: Source, key: _Key) -> Array:
        part = source.read(self._name, dict(zip(self._dimensions, key)))
        values = np.asarray(part.transpose(*self._dimensions, missing_dims="ignore"), self.dtype)
        own = Missing.declared(part.attrs, part.encoding, source.dataset.attrs)
        # The valid range is the state's business, unless each member's file has its own.
        valid = own.valid if len(self._sources) > 1 else EVERYTHING
        return own._replace(codes=own.codes + self._codes, valid=valid).blanked(values)


class ModelFiles:
    """One file with all the members, or one for each. `member` is their dimension, if known.

    `layered` is whether a .npy file's second axis counts variables, and `codes` are missing.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        member: str | None,
        layered: bool = False,
        codes: Sequence[float] = (),
    ) -> None:
        self.paths, self.member, self._codes = list(paths), member, codes
        self._sources: list[Source] = []
        # What is the same in all the files, along the members, in case that is asked for.
        self.spare: dict[str, xarray.Variable] = {}
        self.is_array = (
            len(paths) == 1
            and not paths[0].is_dir()
            and not (is_netcdf(paths[0]) or is_grib(paths[0]))
        )
        if self.is_array:
            self.dataset = npy.as_dataset(paths[0], layered, codes)
            return
        if layered:
            raise ValueError(f"--layered is for a .npy file, and {paths[0]} is none")
        self._sources = [Source(path.absolute(), uuid.uuid4().hex, is_zarr(path)) for path in paths]
        try:
            self._opened = [source.dataset for source in self._sources]
            self.dataset = self._stacked() if len(paths) > 1 else self._single()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for source in self._sources:
            source.close()

    def _lazily(self, name: Hashable, first: xarray.Variable) -> indexing.LazilyIndexedArray:
        return indexing.LazilyIndexedArray(_Files(self._sources, name, first, self._codes))

    def _single(self) -> xarray.Dataset:
        dataset = self._opened[0].copy()
        for name, own in self._opened[0].data_vars.items():
            if own.dtype.kind == "f":
                lazy = self._lazily(name, own.variable)
                dataset[name] = xarray.Variable(own.dims, lazy, own.attrs, own.encoding)
        return dataset

    def _stacked(self) -> xarray.Dataset:
        """What is the same in all the files, such as a mask, is no part of the state."""
        first = self._opened[0]
        own = [str(d) for d in first.sizes if d == self.member or str(d).lower() in MEMBER_NAMES]
        if any(first.sizes[d] > 1 for d in own):
            raise ValueError(
                f"{self.paths[0]} holds several members; give one such file, or one file for "
                "each member"
            )
        by_time, self.member = self.member, "member"
        first, *others = (
            one.squeeze([d for d in own if one.sizes.get(d) == 1], drop=True).drop_vars(
                "member", errors="ignore"
            )
            for one in self._opened
        )
        joined, varying = first.copy(), dict[str, xarray.Variable]()
        bounds = {own.attrs.get("bounds") for own in first.variables.values()}
        for path, other in zip(self.paths[1:], others):
            if more := sorted(map(str, other.variables.keys() - first.variables.keys())):
                warn(f"{', '.join(more)} of {path} passes through, since {self.paths[0]} lacks it")
        agreed = True
        for name, variable in first.variables.items():
            each = [
                variable,
                *(self._like(name, first, *pair) for pair in zip(others, self.paths[1:])),
            ]
            if moments.is_a_stamp(name, variable):
                if agreed and moments.tells_time(name, variable) and not _names(by_time, first):
                    agreed = moments.check_agreement(name, each, list(map(str, self.paths)))
                continue
            if name in first.coords and variable.size > 1:
                for path, theirs in zip(self.paths[1:], each[1:]):
                    if differ(variable, theirs):
                        raise self._on_another_grid(name, path)
            elif name in first.data_vars and variable.dtype.kind == "f":
                along = _along_members(self._lazily(name, variable), variable)
                varies = name not in bounds and any(differ(variable, other) for other in each[1:])
                (varying if varies else self.spare)[str(name)] = along
        if not varying and not self.spare:
            raise ValueError(f"{self.paths[0]} has no floating variable")
        return joined.assign(varying)

    def _on_another_grid(self, name: Hashable, path: Path) -> ValueError:
        return ValueError(
            f"the members are on different grids: {name} in {path} differs from that in "
            f"{self.paths[0]}; regrid them to one"
        )

    def _like(
        self, name: Hashable, first: xarray.Dataset, other: xarray.Dataset, path: Path
    ) -> xarray.Variable:
        """Another member's variable, which must have the sizes and the unit of the first's."""
        own = other.variables.get(name)
        if own is None or own.sizes != first.variables[name].sizes:
            raise self._on_another_grid(name, path)
        given, wanted = (one.attrs.get("units") for one in (own, first.variables[name]))
        if given != wanted and not moments.is_a_stamp(name, own):
            what = f"{name} of {path}", f"that of {self.paths[0]}"
            if units.conversion(given, wanted, *what) != (1, 0):
                raise ValueError(f"{what[0]} is in {given}, but {what[1]} in {wanted}; convert it")
        return own

    def targets(self, out: Path) -> list[Path]:
        """A file or a store; or a directory in which they get their own names."""
        suffix, single = out.suffix.lower(), len(self.paths) == 1
        if single and (suffix == ".zarr" or (suffix and not out.is_dir())):
            if suffix not in (*SUFFIXES, ".npy", *[".zarr"] * (not self.is_array)):
                kinds = ".nc or .npy" if self.is_array else ".nc, .zarr or .npy"
                raise ValueError(f"--analysis must end in {kinds}, or be a directory; got {out}")
            if out.is_file() and not is_grib(
                out
            ):  # it may be the input, which is replaced last of all
                return [out]
            found = [out]
        elif out.is_file() or is_zarr(out) or suffix in (*SUFFIXES, ".npy", ".zarr"):
            raise ValueError(f"--analysis must be a directory for the members' files, got {out}")
        elif len({path.name for path in self.paths}) == len(self.paths):
            found = [out / path.name for path in self.paths]
        else:  # a folder for each member
            whole = [Path(os.path.abspath(path)) for path in self.paths]  # with no ".."
            whole = whole if len(set(whole)) == len(whole) else [p.resolve() for p in self.paths]
            top = os.path.commonpath([path.parent for path in whole])
            found = [out / path.relative_to(top) for path in whole]
        if found != [out] and is_grib(self.paths[0]):
            found = [
                path.with_name(re.sub(r"\.gri?b\d?$", "", path.name) + ".nc") for path in found
            ]
        for target in map(Path.resolve, found):
            for path in map(Path.resolve, self.paths):
                if target.is_relative_to(path) or path.is_relative_to(target):
                    raise ValueError(
                        f"--analysis would replace the input {path}; choose another place"
                    )
            if target.is_dir() and not is_zarr(target):
                raise ValueError(f"--analysis would replace the directory {target}")
        return found


def _names(member: str | None, dataset: xarray.Dataset) -> bool:
    """Whether the user has said that the members are told apart by their times."""
    return member is not None and (
        moments.has_a_usual_name(member)
        or (member in dataset.variables and moments.tells_time(member, dataset.variables[member]))
    )


def _along_members(lazy: indexing.LazilyIndexedArray, first: xarray.Variable) -> xarray.Variable:
    """Each file may be packed in its own way, which is kept to when it is written."""
    stored = np.dtype(first.encoding.get("dtype", float))
    is_packed = stored.kind != "f" or first.encoding.keys() & {"scale_factor", "add_offset"}
    attrs = {
        name: value
        for name, value in first.attrs.items()
        if not name.startswith("valid_") or not is_packed
    }
    kept = {k: v for k, v in first.encoding.items() if k == "coordinates"}
    kept["preferred_chunks"] = chunk_lengths(first)
    return xarray.Variable(("member", *first.dims), lazy, attrs, kept)
