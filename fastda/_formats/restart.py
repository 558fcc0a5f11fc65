"""One member as a file that a model reads, and the file that the model leaves."""

import contextlib
import uuid
import warnings
from collections.abc import Collection, Hashable, Mapping, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._system import netcdf_lock
from .copying import for_netcdf
from .missing import Attributes, Missing
from .netcdf import is_netcdf
from .sources import Source
from .stores import CHECKSUM, refusing

Format: TypeAlias = Literal["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_64BIT", "NETCDF3_CLASSIC"]
STORED_FILL = "stored_fill"  # in the encoding of a variable of several files: that of the first
_KEPT = "coordinates", "grid_mapping", "bounds", "char_dim_name", "_Encoding"
_OF_TIMES = "units", "calendar"
_FILL, _PACKING = "_FillValue", {"scale_factor", "add_offset", "_Unsigned"}


class Form(NamedTuple):
    """What a model may expect of a netCDF file, beyond its contents."""

    format: Format = "NETCDF4"
    unlimited: Sequence[str] = ()
    unused: Sequence[tuple[str, int]] = ()  # dimensions that no variable has
    groups: Sequence[str] = ()

    @classmethod
    def of(cls, dataset: xarray.Dataset, source: Path | None = None) -> "Form":
        """That of the file which it came from, if any."""
        unlimited = tuple(sorted(map(str, dataset.encoding.get("unlimited_dims") or ())))
        path = source or Path(str(dataset.encoding.get("source", "")))
        if not (path.is_file() and is_netcdf(path)):
            return cls(unlimited=unlimited)
        with netcdf_lock.opening(path) as file:
            name = file.data_model.removesuffix("_OFFSET").replace("NETCDF3_64BIT_DATA", "NETCDF4")
            used = {d for own in file.variables.values() for d in own.dimensions}
            unused = [(d, len(own)) for d, own in file.dimensions.items() if d not in used]
            return cls(cast(Format, name), unlimited, unused, list(file.groups))

    def prepared(self, dataset: xarray.Dataset) -> xarray.Dataset:
        """To be written unpacked, and with no fill value that it did not have."""
        new = dataset.copy()
        says_so = any("coordinates" in own.encoding for own in new.variables.values())
        for own in new.variables.values():
            stated, kind = own.encoding, own.dtype.kind
            kept = {k: v for k, v in stated.items() if k in _KEPT + _OF_TIMES * (kind in "MmO")}
            is_packed = stated.keys() & _PACKING
            if kind == "f" and "_FillValue" not in own.attrs:
                fill = stated.get(
                    STORED_FILL, stated.get("_FillValue", stated.get("missing_value"))
                )
                kept["_FillValue"] = None if is_packed or fill is None else np.ravel(fill)[0]
            if kind == "f" and np.dtype(stated.get("dtype", float)).kind in "iu" and not is_packed:
                kept["dtype"] = stated["dtype"]  # whole numbers, which only a fill made floating
            own.attrs = for_netcdf({k: v for k, v in own.attrs.items() if k != CHECKSUM})
            is_silent = says_so and "coordinates" not in own.attrs  # or xarray would name them
            own.encoding = {"coordinates": None} | kept if is_silent else kept
        new.attrs = for_netcdf(new.attrs)
        new.encoding = {"unlimited_dims": {d for d in self.unlimited if d in new.dims}}
        return new

    def write(self, dataset: xarray.Dataset, path: Path) -> None:
        with netcdf_lock.library:
            try:
                self.prepared(dataset).to_netcdf(path, format=self.format, engine="netcdf4")
            except RuntimeError as error:  # how the library reports a full disk
                raise OSError(f"cannot write {path}: {error}") from None
        if lacking := [own for own in self.unused if own[0] not in dataset.dims]:
            with netcdf_lock.opening(path, "r+") as file:
                for name, length in lacking:
                    file.createDimension(name, length)


class Alike:
    """Writes files like one that is there, but for some variables. xarray takes thrice as long."""

    def __init__(self, path: Path, changing: Collection[str]) -> None:
        with netcdf_lock.opening(path) as file:
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            self._format, self._attributes = file.data_model, file.__dict__
            each = file.dimensions.items()
            self._sizes = {name: None if own.isunlimited() else own.size for name, own in each}
            self._variables = {
                name: (
                    own.dtype,
                    own.dimensions,
                    own.__dict__,
                    None if name in changing else own[...],
                )
                for name, own in file.variables.items()
            }

    def stores_as(self, variables: Mapping[Hashable, xarray.Variable]) -> bool:
        """Whether the file has the changing ones in their own types."""
        each = self._variables.items()
        return all(own[0] == variables[name].dtype for name, own in each if own[3] is None)

    def write(self, path: Path, changed: Mapping[str, Array]) -> None:
        import netCDF4

        with netcdf_lock.using(), netCDF4.Dataset(path, "w", format=self._format) as file:
            file.set_fill_off()
            file.setncatts(self._attributes)
            for name, size in self._sizes.items():
                file.createDimension(name, size)
            for name, (dtype, dimensions, stated, _) in self._variables.items():
                made = file.createVariable(name, dtype, dimensions, fill_value=stated.get(_FILL))
                made.setncatts({key: own for key, own in stated.items() if key != _FILL})
            file.set_auto_maskandscale(False)
            file.set_auto_chartostring(False)
            for name, (_, _, stated, same) in self._variables.items():
                values, fill = np.asarray(changed.get(name, same)), stated.get(_FILL, np.nan)
                if name in changed and not np.isnan(fill):
                    values = np.where(np.isnan(values), fill, values)
                whole = tuple(map(slice, values.shape))
                file[name][whole or ...] = values


class Contents(NamedTuple):
    variables: dict[Hashable, xarray.Variable]
    coordinates: Collection[Hashable]
    attributes: Attributes


class Reader:
    """Of whole files, with NaN for what the `state` lacks, and times decoded as in `like`.

    Decoding metadata takes long, so a file that has the first's is only read as it is stored.
    """

    def __init__(self, like: xarray.Dataset, state: Collection[str]) -> None:
        self._timed = [name for name, own in like.variables.items() if own.dtype.kind in "MmO"]
        self._state, self._stored = state, dict[Hashable, Array]()
        self._first: tuple[Mapping[Hashable, object], Contents] | None = None

    def read(self, path: Path) -> Contents:
        with (
            netcdf_lock.library,
            contextlib.closing(Source(path, uuid.uuid4().hex, False)) as source,
        ):
            found = self._like_the_first(source) or self._decoded(source)
        for own in (found.variables[name] for name in self._state if name in found.variables):
            if own.dtype.kind == "f":
                missing = Missing.declared(own.attrs, own.encoding, found.attributes)
                own.values = missing._replace(codes=missing.codes + missing.fills).blanked(
                    own.values
                )
        return found

    def _decoded(self, source: Source) -> Contents:
        with warnings.catch_warnings(action="ignore"), refusing(source.path):
            new = source.dataset.compute()
            if timed := [name for name in self._timed if name in new.variables]:
                decoded = xarray.decode_cf(new[timed], decode_timedelta=True).variables
                new = new.assign({name: decoded[name] for name in timed})
        found = Contents(dict(new.variables), set(new.coords), new.attrs)
        if self._first is None:
            self._first = source.headers, found
            others = (
                name for name in new.variables if not self._is_plain(name, new.variables[name])
            )
            self._stored = {name: source.stored(name, ()) for name in others}
        return found

    def _is_plain(self, name: Hashable, own: xarray.Variable) -> bool:
        as_stored = own.dtype.kind == "f" and own.encoding.get("dtype") == own.dtype
        return name in self._state and as_stored and not own.encoding.keys() & _PACKING

    def _like_the_first(self, source: Source) -> Contents | None:
        if self._first is None or source.headers != self._first[0]:
            return None
        for name, first in self._stored.items():
            if first.dtype == object or source.stored(name, ()).tobytes() != first.tobytes():
                return None
        found = self._first[1]
        plain = found.variables.keys() - self._stored.keys()
        new = {n: found.variables[n].copy(deep=False, data=source.stored(n, ())) for n in plain}
        return found._replace(variables=found.variables | new)
