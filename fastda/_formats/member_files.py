"""A model's own files as one Dataset, which reads them only as far as it is asked to."""

import functools
import os
import re
import uuid
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray
from xarray.core import indexing

from .._errors import warn
from .._geometry import units
from .._grid import MEMBER_NAMES
from .._time import moments
from . import npy
from .comparing import differ, differ_as_stored
from .grib import is_grib
from .member_arrays import MemberArray
from .netcdf import SUFFIXES, is_netcdf
from .restart import STORED_FILL
from .sources import Source
from .stores import chunk_lengths, is_zarr


class ModelFiles:
    """One file with all the members, or one for each. `member` is their dimension, if known.

    `layered` is whether a .npy file's second axis counts variables, and `codes` are missing.
    `counts_members` says whether a Dataset has a dimension for them; a file with none is one.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        member: str | None,
        layered: bool = False,
        codes: Sequence[float] = (),
        counts_members: Callable[[xarray.Dataset], object] = lambda dataset: True,
    ) -> None:
        self.paths, self.member, self._codes = list(paths), member, codes
        self._sources: list[Source] = []
        # What is the same in all the files, along the members, in case that is asked for.
        self.spare: dict[str, xarray.Variable] = {}
        self.arrays: dict[Hashable, MemberArray] = {}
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
            self._first = self._sources[0].dataset
            self._is_stacked = len(paths) > 1 or not counts_members(self._first)
            self.dataset = self._stacked() if self._is_stacked else self._single()
            self.dataset.encoding["source"] = str(paths[0].absolute())
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        for source in self._sources:
            source.close()

    def _lazily(self, name: Hashable, first: xarray.Variable) -> indexing.LazilyIndexedArray:
        self.arrays[name] = MemberArray(self._sources, name, first, self._codes, self._is_stacked)
        return indexing.LazilyIndexedArray(self.arrays[name])

    def _single(self) -> xarray.Dataset:
        dataset = self._first.copy()
        for name, own in self._first.data_vars.items():
            if own.dtype.kind == "f":
                lazy = self._lazily(name, own.variable)
                dataset[name] = xarray.Variable(own.dims, lazy, own.attrs, own.encoding)
        return dataset

    def _stacked(self) -> xarray.Dataset:
        """What is the same in all the files, such as a mask, is no part of the state."""
        first, headers = self._first, self._sources[0].headers
        own = [str(d) for d in first.sizes if d == self.member or str(d).lower() in MEMBER_NAMES]
        if any(first.sizes[d] > 1 for d in own):
            raise ValueError(
                f"{self.paths[0]} holds several members; give one such file, or one file for "
                "each member"
            )
        by_time, self.member = self.member, "member"

        @functools.cache
        def decoded(source: Source) -> xarray.Dataset:
            single = [d for d in own if source.dataset.sizes.get(d) == 1]
            return source.dataset.squeeze(single, drop=True).drop_vars("member", errors="ignore")

        first, others = decoded(self._sources[0]), list(zip(self._sources, self.paths))[1:]
        varying = dict[str, xarray.Variable]()
        bounds = {own.attrs.get("bounds") for own in first.variables.values()}
        for source, path in others:
            if headers and source.headers.keys() == headers.keys():
                continue
            if more := sorted(map(str, decoded(source).variables.keys() - first.variables.keys())):
                warn(f"{', '.join(more)} of {path} passes through, since {self.paths[0]} lacks it")
        agreed = True
        for name, variable in first.variables.items():
            # Decoding a file's metadata takes long. Where they are the first's, its bytes tell.
            unlike = {
                source: self._like(name, first, decoded(source), path)
                for source, path in others
                if name not in headers or source.headers.get(name) != headers[name]
            }
            unequal = self._unequal(name, variable, unlike)
            if moments.is_a_stamp(name, variable):
                told = agreed and moments.tells_time(name, variable) and not _names(by_time, first)
                if told and (unlike or next(unequal, None)):
                    each = [decoded(source).variables[name] for source in self._sources]
                    agreed = moments.check_agreement(name, each, list(map(str, self.paths)))
            elif name in first.coords and variable.size > 1:
                for source, path in unequal:
                    if differ(variable, decoded(source).variables[name]):
                        raise self._on_another_grid(name, path)
            elif name in first.data_vars and variable.dtype.kind == "f":
                along = _along_members(self._lazily(name, variable), variable)
                varies = name not in bounds and next(unequal, None)
                (varying if varies else self.spare)[str(name)] = along
        if not varying and not self.spare:
            raise ValueError(f"{self.paths[0]} has no floating variable")
        return first.assign(varying)

    def others_that_differ(self) -> dict[str, xarray.Variable]:
        """Along the members: their own counters, seeds and the like, which no analysis changes."""
        found, first = {}, self._first
        for name, own in first.data_vars.variables.items() if len(self.paths) > 1 else ():
            if (
                own.dtype.kind in "iub"
                and name in self.dataset
                and not moments.is_a_stamp(name, own)
            ):
                each = [source.dataset.variables[name].compute() for source in self._sources]
                if any(differ(each[0], other) for other in each[1:]):
                    each = [
                        one.squeeze(set(one.dims) - set(self.dataset[name].dims)) for one in each
                    ]
                    found[str(name)] = xarray.Variable.concat(each, "member")
        return found

    def _unequal(
        self, name: Hashable, first: xarray.Variable, unlike: Mapping[Source, xarray.Variable]
    ) -> Iterator[tuple[Source, Path]]:
        """The files in which a variable is not the first's, as far as they are asked for."""
        differs = differ_as_stored(self._sources[0], name)
        for source, path in zip(self._sources[1:], self.paths[1:]):
            if differ(first, unlike[source]) if source in unlike else differs(source):
                yield source, path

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
        inputs = [path.resolve() for path in self.paths]
        itself = {path: path for path in inputs}
        within = {folder: path for path in inputs for folder in path.parents}
        for target in map(Path.resolve, found):
            hits = within.get(target), *map(itself.get, (target, *target.parents))
            for path in filter(None, hits):
                raise ValueError(f"--analysis would replace the input {path}; choose another place")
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
    stated = (first.encoding.get(name) for name in ("_FillValue", "missing_value"))
    if (
        not is_packed
        and (fill := next((own for own in stated if own is not None), None)) is not None
    ):
        kept[STORED_FILL] = fill
    kept["preferred_chunks"] = chunk_lengths(first)
    return xarray.Variable(("member", *first.dims), lazy, attrs, kept)
