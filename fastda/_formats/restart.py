"""One member as a file that a model reads, and the file that the model leaves."""

import contextlib
import warnings
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Literal, NamedTuple, TypeAlias, cast

import numpy as np
import xarray

from .._system import netcdf_lock
from .copying import for_netcdf
from .missing import Missing
from .netcdf import is_netcdf
from .stores import CHECKSUM, open_lazily

Format: TypeAlias = Literal["NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_64BIT", "NETCDF3_CLASSIC"]
STORED_FILL = "stored_fill"  # in the encoding of a variable of several files: that of the first
_KEPT = "coordinates", "grid_mapping", "bounds", "char_dim_name", "_Encoding"
_OF_TIMES = "units", "calendar"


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
            is_packed = stated.keys() & {"scale_factor", "add_offset", "_Unsigned"}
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


def read(path: Path, like: xarray.Dataset, state: Collection[str]) -> xarray.Dataset:
    """All of it, with NaN for what the `state` lacks. Times are decoded as in `like`."""
    with netcdf_lock.library, warnings.catch_warnings(action="ignore"):
        with contextlib.closing(open_lazily(path)) as file:
            try:
                new = file.load()
            except (OSError, RuntimeError) as error:
                raise ValueError(f"{path} cannot be read: {error}") from None
        timed = [
            n for n, own in like.variables.items() if n in new.variables and own.dtype.kind in "MmO"
        ]
        if timed:
            decoded = xarray.decode_cf(new[timed], decode_timedelta=True).variables
            new = new.assign({name: decoded[name] for name in timed})
    for own in (new.variables[name] for name in state if name in new):
        if own.dtype.kind == "f":
            own.values = Missing.declared(own.attrs, own.encoding, new.attrs).blanked(own.values)
    return new
