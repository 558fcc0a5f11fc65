"""`Grid`, and the checks that an ensemble of arrays fits it."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import TypeVar, cast

import numpy as np

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from . import _checks

_Item = TypeVar("_Item")
SMALL = 2**13  # values of an ensemble, up to which a copy of it costs nothing
AXES = "z", "y", "x"
MEMBERS_FIRST = "if its members are in columns, transpose it or use member_axis=-1"
MEMBER_NAMES = (
    "member",
    "members",
    "ensemble",
    "ens",
    "realization",
    "realisation",
    "number",
    "mem",
    "member_id",
    "ensemble_member",
)


@dataclass(frozen=True, init=False)
class Grid:
    """A regular grid of one to three axes, with Euclidean distances in grid points.

    Parameters
    ----------
    points : int or sequence of int
        The number of points along each axis.
    periodic : bool or sequence of bool, default True
        Whether the axes wrap around, for all or each.
    variables : int, default 1
        The variables at each point, which are localized together. With several, an ensemble is
        ``(members, variables, *points)``.

    Examples
    --------
    >>> fastda.Grid((32, 64), periodic=(False, True), variables=2).shape
    (2, 32, 64)
    """

    points: tuple[int, ...]
    _: KW_ONLY
    periodic: tuple[bool, ...]
    variables: int

    def __init__(
        self,
        points: int | Sequence[int],
        *,
        periodic: bool | Sequence[bool] = True,
        variables: int = 1,
    ) -> None:
        lengths = tuple(_checks.integer("points", n, 1) for n in _each(points, 1))
        if not 1 <= len(lengths) <= 3:
            raise ValueError(f"points must have one to three axes, got {points}")
        wraps = tuple(_checks.flag("periodic", wrap) for wrap in _each(periodic, len(lengths)))
        if len(wraps) != len(lengths):
            raise ValueError(f"periodic must be one flag or {len(lengths)}, got {periodic}")
        variables = _checks.integer("variables", variables, 1)
        _checks.settle(self, points=lengths, periodic=wraps, variables=variables)

    @functools.cached_property
    def shape(self) -> tuple[int, ...]:
        """The shape of one state."""
        return self.points if self.variables == 1 else (self.variables, *self.points)

    @functools.cached_property
    def size(self) -> int:
        """The number of values in one state."""
        return math.prod(self.shape)


def _each(value: _Item | Sequence[_Item], count: int) -> Sequence[_Item]:
    return cast(Sequence[_Item], value if np.ndim(cast(Array, value)) else [value] * count)


@functools.lru_cache(maxsize=64)
def ring(size: int) -> Grid:
    return Grid(size)


def checked_grid(grid: object) -> Grid:
    if not isinstance(grid, Grid):
        raise TypeError(f"grid must be a fastda.Grid, got {grid!r}")
    return grid


def member_axis(value: object) -> int:
    """The axis of the members: found by its name in a DataArray, and otherwise 0."""
    if type(value) is np.ndarray:
        return 0
    dimensions = getattr(value, "dims", ())
    named = [i for i, name in enumerate(dimensions) if str(name).lower() in MEMBER_NAMES]
    if len(named) > 1:
        raise ValueError(
            f"only one of the dimensions {dimensions} can count the members; rename the other"
        )
    return named[0] if named else 0


def axis_of_members(value: object, given: object) -> int:
    """The axis of the members: the one `given`, checked, or else that of `member_axis`."""
    if given is None:
        return member_axis(value)
    count = np.ndim(cast(Array, value))
    if (axis := _checks.integer("member_axis", given, -count)) >= count:
        raise ValueError(f"member_axis must be one of the ensemble's {count} axes, got {axis}")
    if (named := member_axis(value)) not in (0, axis % count):
        raise ValueError(f"member_axis is {axis}, but the members' dimension is axis {named}")
    return axis % count


def members_first(value: _Item) -> _Item | Array:
    return np.moveaxis(np.asarray(value), axis, 0) if (axis := member_axis(value)) else value


def with_members_first(
    function: Callable[..., Array],
    ensemble: object,
    axis: int,
    out: Array | None,
    **options: object,
) -> Array:
    """Call a function from ensemble to ensemble, and put the members back where they were."""
    if out is not None:
        options["out"] = _moved(out, axis, 0) if isinstance(out, np.ndarray) else out
    result = function(_moved(np.asanyarray(ensemble), axis, 0), **options)
    return _moved(result, 0, axis) if out is None else out


def _moved(array: Array, source: int, target: int) -> Array:
    """`np.moveaxis` takes a fifth of the time of a small analysis."""
    return (
        array.T if array.ndim == 2 and source + target == 1 else np.moveaxis(array, source, target)
    )


def _is_large_and_in_columns(value: object) -> bool:
    if type(value) is not np.ndarray or value.flags.c_contiguous or value.size <= SMALL:
        return False
    is_float = value.dtype is _checks.FLOAT64 or value.dtype is _checks.FLOAT32
    return is_float and _moved(value, 0, value.ndim - 1).flags.carray


def _only_finite(name: str, members: Array, variables: int) -> bool:
    return all_finite(members)


def checked_ensemble(
    value: object,
    grid: Grid | None,
    fewest: int = 2,
    screen: Callable[[str, Array, int], bool] = _only_finite,
    in_columns: bool = False,
) -> tuple[Array, Grid]:
    """A finite ensemble in the shape it came in, and its grid: a ring if none is given.

    `screen` says whether the flat members are finite, and may warn of them. With `in_columns`, a
    large ensemble whose members are side by side in memory stays so.
    """
    if in_columns and _is_large_and_in_columns(value):
        ensemble = cast(Array, value)
    else:
        ensemble = _checks.floats("ensemble", members_first(value))
    if grid is None:
        if ensemble.ndim != 2 or ensemble.shape[1] == 0:
            raise ValueError(
                f"ensemble must have shape (members, size), got {ensemble.shape}; "
                "for a state of several axes, give a grid"
            )
        grid = ring(ensemble.shape[1])
    elif ensemble.shape[1:] not in (checked_grid(grid).shape, (grid.size,)):
        wanted = ", ".join(map(str, grid.shape))
        hint = f"; {MEMBERS_FIRST}" * (ensemble.shape[:-1] in (grid.shape, (grid.size,)))
        raise ValueError(
            f"ensemble must have shape (members, {wanted}), got {ensemble.shape}{hint}"
        )
    if len(ensemble) < fewest:
        raise ValueError(f"ensemble must have at least {fewest} members, got {len(ensemble)}")
    if not screen("ensemble", flat(ensemble), grid.variables):
        if np.ma.is_masked(value):
            raise ValueError(
                "the ensemble has masked values, which only analyze takes as land; for a run, give "
                "a Dataset with NaN there"
            )
        _checks.finite_members("ensemble", np.ascontiguousarray(ensemble))
    return ensemble, grid


def checked_static(static: object, grid: Grid) -> Array:
    """Flat members on the grid."""
    members = _checks.floats("static", members_first(static))
    if members.shape[1:] not in (grid.shape, (grid.size,)) or len(members) < 2:
        wanted = ", ".join(map(str, grid.shape))
        raise ValueError(
            f"static must have shape (members, {wanted}) with at least 2 members, got "
            f"{members.shape}"
        )
    if not all_finite(flat(members)):
        _checks.finite_members("static", members)
    return flat(members)


def with_static(
    value: object,
    grid: Grid | None,
    static: object,
    screen: Callable[[str, Array, int], bool],
    in_columns: bool = False,
) -> tuple[Array, Grid, Array | None]:
    """As `checked_ensemble`, and the static members if any. With those, one state will do."""
    if static is None:
        return *checked_ensemble(value, grid, 2, screen, in_columns), None
    given = _checks.floats("ensemble", members_first(value))
    is_alone = given.ndim == 1 or (grid is not None and given.shape == checked_grid(grid).shape)
    ensemble, grid = checked_ensemble(given[None] if is_alone else given, grid, 1, screen)
    return ensemble, grid, checked_static(static, grid)


def flat(ensemble: Array) -> Array:
    return ensemble if ensemble.ndim == 2 else ensemble.reshape(len(ensemble), -1)
