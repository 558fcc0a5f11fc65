"""The `Members` of a Dataset, in netCDF."""

import threading
from collections.abc import Collection, Hashable, Sequence
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._formats import restart
from ..._formats.comparing import is_close
from ..._formats.missing import Missing
from ..._formats.restart import Contents, Form
from .members import checksum_of, with_means


class Datasets:
    """`state` names the variables that each file must have, with all their values."""

    suffix = ".nc"

    def __init__(
        self,
        ensemble: xarray.Dataset,
        member: str,
        state: Collection[str],
        form: Form,
        may_dry: bool,
    ) -> None:
        if form.groups:
            raise ValueError(
                f"the ensemble's files have groups, {', '.join(form.groups)}, which a run cannot "
                "hand to a program; cycle it with single analyses, whose copies keep them"
            )
        self._ensemble, self._member, self._state = ensemble, member, state
        self._form, self._may_dry, self.count = form, may_dry, ensemble.sizes.get(member, 1)
        each = ensemble.variables.items()
        self._own = [str(name) for name, own in each if member in own.dims and name != member]
        self._reader, self._writing = restart.Reader(ensemble, state), threading.Lock()
        self._alike: restart.Alike | None = None

    def _of(self, k: int, name: Hashable) -> xarray.Variable:
        return self._ensemble.variables[name].isel({self._member: k}, missing_dims="ignore")

    def checksum(self) -> int:
        return checksum_of(self._ensemble[name].values for name in self._state)

    def write(self, k: int, path: Path) -> None:
        with self._writing:
            if self._alike:
                return self._alike.write(path, {n: self._of(k, n).values for n in self._own})
            one = self._ensemble.isel({self._member: k}, missing_dims="ignore")
            self._form.write(one.drop_vars(self._member, errors="ignore"), path)
            if all(one[name].dtype.kind in "fiu" for name in self._own):
                alike = restart.Alike(path, self._own)
                self._alike = alike if alike.stores_as(one.variables) else None

    def read(self, k: int, path: Path) -> Contents:
        found = self._reader.read(path)
        new = found.variables.copy()
        for name in self._ensemble.xindexes.keys() & new.keys():
            one = self._ensemble.variables[name]
            if (
                1 < one.size == new[name].size
                and one.dims == new[name].dims
                and not is_close(one, new[name])
            ):
                raise ValueError(
                    f"{path.name} is on another grid: its {name} differs from the input's"
                )
        for name in self._state:
            before, after = self._of(k, name), new.get(name)
            if after is not None and after.sizes != before.sizes:  # a record of one time, say
                after = after.squeeze(
                    [d for d, n in after.sizes.items() if d not in before.dims and n == 1]
                )
            if after is None or after.sizes != before.sizes:
                got = "none" if after is None else dict(after.sizes)
                raise ValueError(
                    f"{path.name} must have {name} with sizes {dict(before.sizes)}, and has {got}"
                )
            values = self._checked(
                f"{name} of {path.name}", after.transpose(*before.dims).values, before
            )
            new[name] = before.copy(deep=False, data=values)
        return found._replace(variables=new)

    def _checked(self, name: str, values: Array, before: xarray.Variable) -> Array:
        """With land as it was given."""
        there = np.isfinite(values)
        if there.all() or np.array_equal(there, np.isfinite(before.values)):
            return values
        missing = Missing.declared(before.attrs, before.encoding, self._ensemble.attrs)
        was_there = np.isfinite(missing.blanked(before.values))
        lost = np.count_nonzero(was_there & ~there)
        if lost and not (self._may_dry and there.any() and not np.isinf(values).any()):
            raise ValueError(
                f"{name} has {lost} values that are missing or not finite, and were not before"
                + " (see may_dry)" * (not self._may_dry)
            )
        return np.where(was_there | there, values, before.values)

    def _along(self, name: Hashable, each: list[xarray.Variable | None]) -> xarray.Variable:
        """What the members have alike gets no dimension for them, unless it had one."""
        first, *others = (own for own in each if own is not None)
        if name not in self._own and all(own is first or first.equals(own) for own in others):
            return first
        lost = None if name in self._state else first.values
        arrays = [lost if own is None else own.transpose(*first.dims).values for own in each]
        dimensions = self._member, *first.dims
        return xarray.Variable(dimensions, with_means(arrays), first.attrs, first.encoding)

    def joined(self, each: Sequence[Contents | None]) -> xarray.Dataset:
        old, there = self._ensemble, [own for own in each if own]
        new = {
            name: self._along(name, [own.variables[name] if own else None for own in each])
            for name, first in there[0].variables.items()
            if all(
                name in own.variables and own.variables[name].sizes == first.sizes for own in there
            )
            # The grid's own coordinates stay, in the precision that they had.
            and not (name in old.xindexes and 1 < old[name].size == first.size)
        }
        coordinates = {name: new.pop(name) for name in list(new) if name in there[0].coordinates}
        replaced = old.drop_vars([name for name in (*new, *coordinates) if name in old.variables])
        return replaced.assign_coords(coordinates).assign(new).assign_attrs(there[0].attributes)
