"""The ensemble under calibration, in the form in which its prior was given."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.steps.bounds import checked_range
from .._ensemble.rules import OTHERS
from .._grid import axis_of_members
from .parameters import Parameters

_Ends: TypeAlias = Sequence[float | None] | None
Bounds: TypeAlias = "_Ends | Sequence[_Ends] | Array | Mapping[str, _Ends] | Mapping[int, _Ends]"
Logs: TypeAlias = "bool | str | Sequence[str] | ArrayLike"
_COPIED_UP_TO = 2**24  # bytes
_SHOWN = 10  # parameters in the plot


class Shown(NamedTuple):
    """A parameter that is shown in the plot."""

    label: str
    part: Parameters
    at: int


class Ensemble:
    """The parameters of all members. `members` has the prior's numbers of those not failed."""

    suffix = ".npy"  # of a member's file

    def __init__(self, parts: list[Parameters]) -> None:
        self.parts, self.count = parts, len(parts[0].values)
        self.members = np.arange(self.count)
        if not any(part.free.any() for part in parts):
            raise ValueError("prior has no parameter that differs between its members")

    def keep(self, rows: Array) -> None:
        for part in self.parts:
            part.keep(rows)
        self.members = self.members[rows]

    def for_a_function(self) -> object:
        """The ensemble for the user's function: a copy, or a read-only view if it is large."""
        arrays = [part.values.view() for part in self.parts]
        for own in arrays:
            own.flags.writeable = False
        is_small = sum(own.nbytes for own in arrays) <= _COPIED_UP_TO
        return self._of([own.copy() for own in arrays] if is_small else arrays)

    def posterior(self) -> object:
        return self._of([part.values for part in self.parts])

    def shown(self) -> list[Shown]:
        """Choose the parameters to plot: a few of each variable, evenly spaced."""
        parts, found = [part for part in self.parts if part.free.any()][:_SHOWN], list[Shown]()
        for place, part in enumerate(sorted(parts, key=lambda part: part.free.sum())):
            free = np.flatnonzero(part.free)
            count = min(len(free), (_SHOWN - len(found)) // (len(parts) - place))
            chosen = free[((np.arange(count) + 0.5) * len(free) / count).astype(int)]
            found += [Shown(self._label(part, int(at)), part, int(at)) for at in chosen]
        return found

    def write(self, row: int, path: Path) -> None:
        """Write one member's parameters to a file, for an external program."""
        raise NotImplementedError

    def _of(self, arrays: list[Array]) -> object:
        raise NotImplementedError

    def _label(self, part: Parameters, index: int) -> str:
        raise NotImplementedError


def ends_of(given: object) -> tuple[float, float]:
    low, high = checked_range(given)
    return -np.inf if low is None else low, np.inf if high is None else high


def check_the_count(count: int, size: int) -> None:
    if count < 2 or not size:
        raise ValueError(
            f"prior must have at least 2 members and 1 parameter, got {count} members and {size} "
            "parameters"
        )


class OfAnArray(Ensemble):
    def __init__(self, prior: object, member_axis: int | None, bounds: Bounds, log: Logs) -> None:
        if not isinstance(prior, np.ndarray):
            prior = _checks.floats("prior", prior)
        if not prior.ndim:
            raise ValueError(f"prior must have members and parameters, got {prior}")
        self._axis = axis_of_members(prior, member_axis)
        self._prior = given = np.moveaxis(prior, self._axis, 0)
        values = _checks.floats("prior", given)
        check_the_count(len(values), values[:1].size)
        values = (values.copy() if values is given else values).reshape(len(values), -1)
        low, high = _ends_by_index(bounds, given.shape[1:])
        logs = _logs_by_index(log, given.shape[1:])
        super().__init__([Parameters("prior", values, low, high, logs)])

    def _of(self, arrays: list[Array]) -> Array:
        values = arrays[0].reshape(-1, *self._prior.shape[1:])
        if not isinstance(self._prior, np.ma.MaskedArray):
            return values
        mask = np.ma.getmaskarray(self._prior)[self.members]
        return np.ma.MaskedArray(values, mask, fill_value=self._prior.fill_value)

    def posterior(self) -> Array:
        return np.moveaxis(self._of([self.parts[0].values]), 0, self._axis)

    def write(self, row: int, path: Path) -> None:
        values = self.parts[0].values[row]
        with path.open("wb") as stream:
            if path.suffix.lower() in (".txt", ".csv"):
                np.savetxt(stream, values, "%.17g")
            else:
                np.save(stream, values.reshape(self._prior.shape[1:]))

    def _label(self, part: Parameters, index: int) -> str:
        place = np.unravel_index(index, self._prior.shape[1:] or 1)
        return f"parameter {', '.join(map(str, place))}"


def _index(option: str, given: object, size: int) -> int:
    if not str(given).isdecimal() or int(str(given)) >= size:
        raise ValueError(
            f"{option} names {given!r}, but an array's parameters are numbered from 0 to {size - 1}"
        )
    return int(str(given))


def _ends_by_index(bounds: Bounds, shape: tuple[int, ...]) -> Array:
    """The lower and upper bounds: (2,) if all parameters share them, or else (2, size)."""
    size = int(np.prod(shape))
    if isinstance(bounds, Mapping):
        named = {str(key): own for key, own in bounds.items()}
        ends = np.tile(ends_of(named.pop(OTHERS, None)), (size, 1))
        for key, own in named.items():
            ends[_index("bounds", key, size)] = ends_of(own)
        return ends.T
    if not isinstance(bounds, tuple | list | np.ndarray) or not any(
        isinstance(own, tuple | list | np.ndarray) for own in bounds[: 1 + size]
    ):
        return np.array(ends_of(bounds))
    try:
        each = bounds if isinstance(bounds, np.ndarray) else [_pair(own) for own in bounds]
        ends = np.array(each, float)
    except (ValueError, TypeError):
        ends = np.empty(0)
    if ends.shape not in ((size, 2), (*shape, 2)):
        raise ValueError(
            f"bounds must be (lowest, highest), or one such pair for each of {size} parameters; "
            "from arrays of lower and upper bounds, np.column_stack makes the pairs"
        )
    ends = np.where(np.isnan(ends), [-np.inf, np.inf], ends).reshape(size, 2)
    for at in np.flatnonzero(ends[:, 0] >= ends[:, 1])[:1]:
        raise ValueError(f"bounds must have the lowest below the highest, got {ends[at].tolist()}")
    return ends.T


def _pair(given: object) -> object:
    return (None, None) if given is None else given


def _logs_by_index(log: Logs, shape: tuple[int, ...]) -> Array:
    given, found = np.asarray(log), np.zeros(int(np.prod(shape)), bool)
    if given.dtype.kind != "b":
        found[[_index("log", own, len(found)) for own in given.ravel().tolist()]] = True
        return found
    if given.shape not in ((), shape, found.shape):
        raise ValueError(f"log must be one flag, or have the shape {shape}; got {given.shape}")
    return given.ravel()
