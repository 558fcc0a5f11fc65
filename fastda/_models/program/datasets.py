"""The `Members` of a Dataset, in netCDF."""

from collections.abc import Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray

from ..._formats.member_files import Decoding
from ..._formats.restart import Form
from ..._system import netcdf_lock
from .checking import Checked, Expected, conformed
from .members import checksum_of, with_means


class Datasets(Checked[xarray.Dataset]):
    def __init__(
        self, ensemble: xarray.Dataset, member: str, expected: Expected, form: Form
    ) -> None:
        super().__init__(ensemble, member, expected, Decoding(places=()), ".nc")
        self._form, each = form, ensemble.variables.items()
        self._own = [str(name) for name, own in each if member in own.dims and name != member]

    def checksum(self) -> int:
        return checksum_of(self._ensemble[name].values for name in self._expected.state)

    def write(self, k: int, path: Path) -> None:
        one = self._ensemble.isel({self._member: k}, missing_dims="ignore")
        self._form.write(one.drop_vars(self._member, errors="ignore"), path)

    def read(self, k: int, path: Path) -> xarray.Dataset:
        """Read a forecast, with its times decoded and its land marked as in the input."""
        old, expected = self._ensemble.variables, self._expected
        with netcdf_lock.library, self._opened(path) as files:
            self._check(k, new := files.dataset.compute(), path.name)
        if timed := [n for n, own in old.items() if own.dtype.kind in "MmO" and n in new.variables]:
            decoded = xarray.decode_cf(new[timed], decode_timedelta=True).variables
            new = new.assign({name: decoded[name] for name in timed})
        if expected.stamps and expected.date:
            new = expected.stamps.at(new, expected.date)
        for name in expected.state:
            before = self._before(k, name)
            values = conformed(new.variables[name], before).values
            land = np.isnan(values) & np.isnan(self._missing(name).blanked(before.values))
            new[name] = before.copy(deep=False, data=np.where(land, before.values, values))
        return new

    def _along(self, name: Hashable, each: list[xarray.Variable | None]) -> xarray.Variable:
        """Stack a variable over the members, unless all agree and it had no member dimension."""
        first, *others = (own for own in each if own is not None)
        if name not in self._own and all(own is first or first.equals(own) for own in others):
            return first
        lost = None if name in self._expected.state else first.values
        arrays = [lost if own is None else own.transpose(*first.dims).values for own in each]
        dimensions = self._member, *first.dims
        return xarray.Variable(dimensions, with_means(arrays), first.attrs, first.encoding)

    def joined(self, each: Sequence[xarray.Dataset | None], folder: Path) -> xarray.Dataset:
        old, there = self._ensemble, [own for own in each if own is not None]
        new = {
            name: self._along(name, [None if v is None else v.variables[name] for v in each])
            for name, first in there[0].variables.items()
            if all(
                name in own.variables and own.variables[name].sizes == first.sizes for own in there
            )
            # The grid's own coordinates stay, in the precision that they had.
            and not (name in old.xindexes and 1 < old[name].size == first.size)
        }
        coordinates = {name: new.pop(name) for name in list(new) if name in there[0].coords}
        replaced = old.drop_vars([name for name in (*new, *coordinates) if name in old.variables])
        return replaced.assign_coords(coordinates).assign(new).assign_attrs(there[0].attrs)
