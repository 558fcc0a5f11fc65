"""Writes a member as a restart file for a model, and completes the file that the model returns."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Literal, NamedTuple, TypeAlias, cast

import numpy as np
import xarray

from .._system import netcdf_lock
from .copying import copy, for_netcdf
from .missing import without_ranges
from .netcdf import copy_group, is_laid_out_otherwise, is_netcdf, lacking_attributes
from .parts import is_a_directory
from .stores import CHECKSUM

if TYPE_CHECKING:
    import netCDF4
    from xarray.backends.api import T_NetcdfTypes as NetcdfFormats

Format: TypeAlias = Literal[
    "NETCDF4", "NETCDF4_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA", "NETCDF3_CLASSIC"
]
STORED_FILL = "stored_fill"  # in the encoding of a variable of several files: that of the first
_KEPT = "coordinates", "grid_mapping", "bounds", "char_dim_name", "_Encoding"
_OF_TIMES = "units", "calendar"
_PACKING = {"scale_factor", "add_offset", "_Unsigned"}


class Form(NamedTuple):
    """What a model may expect of a netCDF file, beyond its contents."""

    format: Format = "NETCDF4"
    unlimited: Sequence[str] = ()
    unused: Sequence[tuple[str, int]] = ()  # dimensions that no variable has

    @classmethod
    def of(cls, dataset: xarray.Dataset, source: Path | None = None) -> "Form":
        """The form of `source`, or of the file that the Dataset came from, if any."""
        unlimited = tuple(sorted(map(str, dataset.encoding.get("unlimited_dims") or ())))
        path = source or Path(str(dataset.encoding.get("source", "")))
        if not (path.is_file() and is_netcdf(path)):
            return cls(unlimited=unlimited)
        with netcdf_lock.opening(path) as file:
            name = file.data_model.removesuffix("_OFFSET")
            used = {d for own in file.variables.values() for d in own.dimensions}
            unused = [(d, len(own)) for d, own in file.dimensions.items() if d not in used]
            return cls(cast(Format, name), unlimited, unused)

    def prepared(self, dataset: xarray.Dataset) -> xarray.Dataset:
        """A copy whose encoding writes it unpacked, and adds no fill value that it did not have."""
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
            attrs = without_ranges(own.attrs) if is_packed else own.attrs
            own.attrs = for_netcdf({k: v for k, v in attrs.items() if k != CHECKSUM})
            is_silent = says_so and "coordinates" not in own.attrs  # or xarray would name them
            own.encoding = {"coordinates": None} | kept if is_silent else kept
        new.attrs = for_netcdf(new.attrs)
        new.encoding = {"unlimited_dims": {d for d in self.unlimited if d in new.dims}}
        return new

    @property
    def for_xarray(self) -> "NetcdfFormats":
        """The format for `to_netcdf`, which accepts CDF-5 although its annotations omit it."""
        return cast("NetcdfFormats", self.format)

    def write(self, dataset: xarray.Dataset, path: Path) -> None:
        with netcdf_lock.library:
            try:
                self.prepared(dataset).to_netcdf(path, format=self.for_xarray, engine="netcdf4")
            except RuntimeError as error:  # how the library reports a full disk
                raise OSError(f"cannot write {path}: {error}") from None
        if lacking := [own for own in self.unused if own[0] not in dataset.dims]:
            with netcdf_lock.opening(path, "r+") as file:
                for name, length in lacking:
                    file.createDimension(name, length)


def split(source: Path, member: tuple[str, int], path: Path) -> None:
    """Extract one member from a netCDF file of all, with the file's groups and attributes."""
    import netCDF4

    with (
        netcdf_lock.opening(source) as old,
        netCDF4.Dataset(path, "w", format=old.data_model) as new,
    ):
        copy_group(old, new, member)


def complete(path: Path, given: Path) -> None:
    """Add to a model's output whatever it lacks of its input `given`, and lay it out alike.

    Many models write only what they have changed, but read the rest again at the next restart.
    """
    import netCDF4

    if is_a_directory(given):
        for own in (own.relative_to(given) for own in given.rglob("*") if own.is_file()):
            if not (path / own).exists():
                copy(given / own, path / own)
            elif is_netcdf(given / own):
                complete(path / own, given / own)
        return
    rebuilt = path.with_name(f".{path.name}.rebuilt")
    with netcdf_lock.opening(given) as old, netCDF4.Dataset(path) as new:
        if not _lacks(new, old):
            return
        with netCDF4.Dataset(rebuilt, "w", format=old.data_model) as both:
            copy_group(new, both, like=old)
            copy_group(old, both)
    rebuilt.replace(path)


def _lacks(new: "netCDF4.Dataset", old: "netCDF4.Dataset") -> bool:
    each = ((own, new.variables.get(name)) for name, own in old.variables.items())
    return (
        not set(old.ncattrs()) <= set(new.ncattrs())
        or any(
            b is None or lacking_attributes(a, b) or is_laid_out_otherwise(a, b) for a, b in each
        )
        or any(n not in new.groups or _lacks(new.groups[n], own) for n, own in old.groups.items())
    )
