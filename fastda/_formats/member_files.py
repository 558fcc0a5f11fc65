"""The members' files as one lazy Dataset."""

import contextlib
import functools
from collections.abc import Callable, Collection, Hashable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray
from xarray.core import indexing

from .._errors import warn
from .._geometry import units
from .._grid import MEMBER_NAMES
from .._system.atomic import scratch_directory
from .._time import counters, moments
from . import adapters, npy
from .adapters import Adapter
from .comparing import differ, differ_as_stored
from .grib import is_grib
from .member_arrays import MemberArray
from .netcdf import is_netcdf
from .parts import Place
from .restart import STORED_FILL, Form
from .sources import Source, places_of
from .stores import chunk_lengths


class Decoding(NamedTuple):
    """How the members' files are read.

    `layered` is whether a .npy file's second axis counts variables, and `codes` mark missing
    values. What an `adapter` reads is kept as netCDF in `scratch`, so that only one member is in
    memory at a time.
    """

    layered: bool = False
    codes: Sequence[float] = ()
    adapter: Adapter | None = None
    scratch: Path | None = None
    places: tuple[Place, ...] | None = None  # if they are known from other members


def _several_members(path: Path) -> ValueError:
    return ValueError(
        f"{path} holds several members; give one such file, or one file for each member"
        + ". GRIB files, such as a control's and the other members', can be joined with cat"
        * is_grib(path)
    )


class ModelFiles:
    """One file with all the members, or one for each. `member` is their dimension, if known.

    `counts_members` tells whether a Dataset has a member dimension; a file without one is a single
    member. Groups are only copied, unless the root has no state or lacks a `wanted` variable.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        member: str | None,
        decoding: Decoding,
        counts_members: Callable[[xarray.Dataset], object] = lambda dataset: True,
        wanted: Collection[str] = (),
        may_be_array: bool = True,
    ) -> None:
        self.paths, self.member, self.decoding = list(paths), member, decoding
        self.sources: list[Source] = []
        # Variables identical in all the files, with a member dimension, in case they are named.
        self.spare: dict[str, xarray.Variable] = {}
        self.arrays: dict[Hashable, MemberArray] = {}
        self._stack, self.is_stacked = contextlib.ExitStack(), False
        alone = may_be_array and len(paths) == 1 and not (decoding.adapter or paths[0].is_dir())
        self.is_array = alone and not (is_netcdf(paths[0]) or is_grib(paths[0]))
        if self.is_array:
            self.dataset = npy.as_dataset(paths[0], decoding.layered, decoding.codes)
            return
        if decoding.layered:
            raise ValueError(f"layered is for a .npy file, and {paths[0]} is not one; leave it out")
        try:
            readable = self._through_the_adapter(decoding.adapter) if decoding.adapter else paths
            known = decoding.places
            given = readable, member, counts_members
            self._open(*given, places_of(readable[0], False) if known is None else known)
            each = self.dataset.data_vars.values()
            varies = any(own.dtype.kind == "f" and own.ndim > 1 for own in each) and (
                not self.is_stacked or len(paths) == 1 or "member" in self.dataset.sizes
            )
            lacks = not varies or set(wanted) - set(self.dataset.variables)
            if lacks and known is None:
                self._open(*given, places_of(readable[0], True))
            if self.is_stacked and not self.arrays:
                raise ValueError(f"{self.paths[0]} has no floating variable")
        except BaseException:
            self.close()
            raise

    def _through_the_adapter(self, adapter: Adapter) -> list[Path]:
        folder = self._stack.enter_context(scratch_directory(self.decoding.scratch))
        copies = [folder / f"{k}.nc" for k in range(len(self.paths))]
        for path, copy in zip(self.paths, copies):
            Form().write(adapters.read(adapter, path), copy)
        return copies

    def _open(
        self,
        paths: Sequence[Path],
        member: str | None,
        counts_members: Callable[[xarray.Dataset], object],
        places: tuple[Place, ...],
    ) -> None:
        if self.sources and places == self.sources[0].places:
            return
        self.sources = [Source.of(path, places) for path in paths]
        for source in self.sources:
            self._stack.callback(source.close)
        self.member, self.spare, self.arrays = member, {}, {}
        self._first = self.sources[0].dataset
        self.is_stacked = len(paths) > 1 or not counts_members(self._first)
        self.dataset = self._stacked() if self.is_stacked else self._single()
        self.dataset.encoding["source"] = str(paths[0].absolute())

    def close(self) -> None:
        self._stack.close()

    def _lazily(self, name: Hashable, first: xarray.Variable) -> indexing.LazilyIndexedArray:
        given = self.sources, name, first, self.decoding.codes, self.is_stacked
        self.arrays[name] = MemberArray(*given)
        return indexing.LazilyIndexedArray(self.arrays[name])

    def _single(self) -> xarray.Dataset:
        dataset = self._first.copy()
        for name, own in self._first.data_vars.items():
            if own.dtype.kind == "f":
                lazy = self._lazily(name, own.variable)
                dataset[name] = xarray.Variable(own.dims, lazy, own.attrs, own.encoding)
        return dataset

    def _stacked(self) -> xarray.Dataset:
        """Stack the files' variables that differ. Identical ones, such as masks, stay single."""
        first, headers = self._first, self.sources[0].headers
        own = [str(d) for d in first.sizes if d == self.member or str(d).lower() in MEMBER_NAMES]
        if any(first.sizes[d] > 1 for d in own):
            raise _several_members(self.paths[0])
        by_time, self.member = self.member, "member"

        @functools.cache
        def decoded(source: Source) -> xarray.Dataset:
            if any(source.dataset.sizes.get(name, 1) > 1 for name in MEMBER_NAMES):
                raise _several_members(self.paths[self.sources.index(source)])
            single = [d for d in own if source.dataset.sizes.get(d) == 1]
            return source.dataset.squeeze(single, drop=True).drop_vars("member", errors="ignore")

        first, others = decoded(self.sources[0]), list(zip(self.sources, self.paths))[1:]
        varying = dict[str, xarray.Variable]()
        bounds = {own.attrs.get("bounds") for own in first.variables.values()}
        for source, path in others:
            if headers and source.headers.keys() == headers.keys():
                continue
            if more := sorted(map(str, decoded(source).variables.keys() - first.variables.keys())):
                told = (
                    f"{', '.join(more)} of {path} is copied unchanged and not analysed, since "
                    f"{self.paths[0]} lacks it"
                )
                warn(told, about=f"{more} pass through")
        agreed = not moments.names_the_members(by_time, first)
        counted = [n for n, own in first.variables.items() if counters.is_a_counter(n, own)]
        for name, variable in first.variables.items():
            # Decoding metadata is slow, so compare raw values where the header equals the first's.
            unlike = {
                source: self._like(name, first, decoded(source), path)
                for source, path in others
                if name not in headers or source.headers.get(name) != headers[name]
            }
            unequal = self._unequal(name, variable, unlike)
            if moments.is_a_stamp(name, variable):
                tells = agreed and moments.tells_time(name, variable)
                if tells and (unlike or next(unequal, None)):
                    each = [decoded(source).variables[name] for source in self.sources]
                    agreed = moments.check_agreement(name, each, list(map(str, self.paths)))
            elif name in first.coords and variable.size > 1:
                for source, path in unequal:
                    if differ(variable, decoded(source).variables[name]):
                        raise self._on_another_grid(name, path)
            elif name in first.data_vars and variable.dtype.kind == "f":
                along = _along_members(self._lazily(name, variable), variable)
                varies = name not in (*bounds, *counted) and next(unequal, None)
                (varying if varies else self.spare)[str(name)] = along
        if agreed:
            self._check_counters(first, counted)
        return first.assign(varying)

    def _check_counters(self, first: xarray.Dataset, names: list[Hashable]) -> None:
        """Check that the members agree on date and step counters, in variables and attributes."""
        each = (own for name, own in first.variables.items() if moments.tells_time(name, own))
        is_dated = any(moments.holds_dates(own) or moments.is_text(own) for own in each)
        stated = (
            [source.attributes for source in self.sources] if counters.among(first.attrs) else []
        )
        for name in (*names, *counters.among(first.attrs)):
            if not counters.must_agree(name, is_dated):
                continue
            values = (
                [source.small(name) for source in self.sources]
                if name in names
                else [own.get(str(name), "not given") for own in stated]
            )
            each_one = [xarray.Variable("each", np.ravel(own)) for own in values]  # type: ignore[call-overload]
            who, remedy = list(map(str, self.paths)), "say so with Layout(member='time')"
            if not moments.check_agreement(name, each_one, who, remedy):
                return

    def others_that_differ(self) -> dict[str, xarray.Variable]:
        """Each member's integers and counters, such as seeds, where they differ among files."""
        found = {}
        for name, own in self._first.data_vars.variables.items() if len(self.paths) > 1 else ():
            if (
                (own.dtype.kind in "iub" or counters.is_a_counter(name, own))
                and name in self.dataset
                and not moments.is_a_stamp(name, own)
            ):
                each = [source.dataset.variables[name].compute() for source in self.sources]
                if any(differ(each[0], other) for other in each[1:]):
                    each = [
                        one.squeeze(set(one.dims) - set(self.dataset[name].dims)) for one in each
                    ]
                    found[str(name)] = xarray.Variable.concat(each, "member")
        return found

    def _unequal(
        self, name: Hashable, first: xarray.Variable, unlike: Mapping[Source, xarray.Variable]
    ) -> Iterator[tuple[Source, Path]]:
        """Lazily yield the files in which a variable differs from the first file's."""
        differs = differ_as_stored(self.sources[0], name)
        for source, path in zip(self.sources[1:], self.paths[1:]):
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


def _along_members(lazy: indexing.LazilyIndexedArray, first: xarray.Variable) -> xarray.Variable:
    """The stacked variable, without the first file's packing: each file keeps its own."""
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
