"""An ensemble as a file for each member, and the ensemble that the program's files make."""

import zlib
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from fastda_kernels.jit import Array

from ... import _checks
from ..._formats import npy

if TYPE_CHECKING:
    import xarray

    from ..._formats.restart import Form

_One = TypeVar("_One")


class Members(Protocol[_One]):
    count: int
    suffix: str

    def checksum(self) -> int: ...

    def write(self, k: int, path: Path) -> None: ...

    def read(self, k: int, path: Path) -> _One:
        """Or a ValueError, which says what is wrong with the file."""

    def joined(self, each: Sequence[_One | None]) -> object:
        """With the others' mean for a member that is None."""


def _checksum(arrays: Iterable[Array]) -> int:
    found = 0
    for own in arrays:
        found = zlib.crc32(np.ascontiguousarray(own).data, found)
    return found


def _with_means(each: Sequence[Array | None]) -> Array:
    there = [own for own in each if own is not None]
    if len(there) < len(each):  # around the first, so that what all have alike keeps its bits
        mean = there[0] + np.mean([own - there[0] for own in there], axis=0)
    return np.stack([mean if own is None else own for own in each])


class Arrays:
    suffix = ".npy"

    def __init__(self, ensemble: Array) -> None:
        self._ensemble, self.count = ensemble, len(ensemble)

    def checksum(self) -> int:
        return _checksum([self._ensemble])

    def write(self, k: int, path: Path) -> None:
        with path.open("wb") as stream:
            np.save(stream, self._ensemble[k])

    def read(self, k: int, path: Path) -> Array:
        values, shape = npy.read_npy(path), self._ensemble.shape[1:]
        if values.shape != shape:
            raise ValueError(f"{path.name} has shape {values.shape}, and not {shape}")
        return _checks.finite(path.name, values)

    def joined(self, each: Sequence[Array | None]) -> Array:
        return _with_means(each)


class Datasets:
    """`state` names the variables that each file must have, with all their values."""

    suffix = ".nc"

    def __init__(
        self,
        ensemble: "xarray.Dataset",
        member: str,
        state: Collection[str],
        form: "Form",
        may_dry: bool,
    ) -> None:
        if form.groups:
            raise ValueError(
                f"the ensemble's files have groups, {', '.join(form.groups)}, which a run cannot "
                "hand to a program; cycle it with single analyses, whose copies keep them"
            )
        self._ensemble, self._member, self._state = ensemble, member, state
        self._form, self._may_dry = form, may_dry
        self.count = ensemble.sizes.get(member, 1)

    def _one(self, k: int) -> "xarray.Dataset":
        return self._ensemble.isel({self._member: k}, drop=True, missing_dims="ignore")

    def checksum(self) -> int:
        return _checksum(self._ensemble[name].values for name in self._state)

    def write(self, k: int, path: Path) -> None:
        self._form.write(self._one(k), path)

    def read(self, k: int, path: Path) -> "xarray.Dataset":
        from ..._formats import restart
        from ..._formats.comparing import is_close

        old = self._one(k)
        new = restart.read(path, old, self._state)
        for name in old.indexes.keys() & new.indexes.keys():
            one, other = old.variables[name], new.variables[name]
            if 1 < one.size == other.size and not is_close(one, other):
                raise ValueError(
                    f"{path.name} is on another grid: its {name} differs from the input's"
                )
        for name in self._state:
            before, after = old.variables[name], new.variables.get(name)
            if after is not None and after.sizes != before.sizes:  # a record of one time, say
                after = after.squeeze(
                    [d for d in after.dims if d not in before.dims and after.sizes[d] == 1]
                )
            if after is None or after.sizes != before.sizes:
                got = "none" if after is None else dict(after.sizes)
                raise ValueError(
                    f"{path.name} must have {name} with sizes {dict(before.sizes)}, and has {got}"
                )
            values = after.transpose(*before.dims).values
            if not np.isfinite(values).all():
                values = self._checked(f"{name} of {path.name}", values, before, old)
            new[name] = before.copy(deep=False, data=values)
        return new

    def _checked(
        self, name: str, values: Array, before: "xarray.Variable", old: "xarray.Dataset"
    ) -> Array:
        """With land as it was given."""
        from ..._formats.missing import Missing

        given = Missing.declared(before.attrs, before.encoding, old.attrs).blanked(before.values)
        was_there = np.isfinite(given)
        lost = was_there & ~np.isfinite(values)
        dried = self._may_dry and not np.isinf(values).any() and np.isfinite(values).any()
        if lost.any() and not dried:
            raise ValueError(
                f"{name} has {np.count_nonzero(lost)} values that are missing or not finite, and "
                "were not before" + " (see may_dry)" * (not self._may_dry)
            )
        return np.where(was_there | np.isfinite(values), values, before.values)

    def joined(self, each: Sequence["xarray.Dataset | None"]) -> "xarray.Dataset":
        """What the members have alike gets no dimension for them, unless it had one."""
        import xarray

        old, member = self._ensemble, self._member
        there = [own for own in each if own is not None]
        new = {}
        for name, first in there[0].variables.items():
            if not all(
                name in own.variables and own.variables[name].sizes == first.sizes for own in there
            ):
                continue
            had_members = name in old.variables and member in old[name].dims
            if not had_members and all(first.equals(own.variables[name]) for own in there[1:]):
                new[name] = first
                continue
            arrays = [
                None if own is None else own.variables[name].transpose(*first.dims).values
                for own in each
            ]
            if name not in self._state:
                arrays = [first.values if own is None else own for own in arrays]
            new[name] = xarray.Variable(
                (member, *first.dims), _with_means(arrays), first.attrs, first.encoding
            )
        coordinates = {name: new.pop(name) for name in list(new) if name in there[0].coords}
        # What the state's own dimensions count is the ensemble's to say, but for a single time.
        kept = {
            n
            for n in old.indexes
            if old.sizes[n] > 1 and coordinates.get(n, old[n]).size == old[n].size
        }
        coordinates = {name: own for name, own in coordinates.items() if name not in kept}
        replaced = old.drop_vars([name for name in (*new, *coordinates) if name in old.variables])
        return replaced.assign_coords(coordinates).assign(new).assign_attrs(there[0].attrs)
