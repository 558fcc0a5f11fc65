"""The public way from one state to a first ensemble."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.steps.bounds import checked_bounds, checked_range
from .._checks import PathLike, Paths
from .._docstrings import FILES, shares
from .._ensemble.layout import Layout, checked_layout
from .._ensemble.perturbing.request import Distance, Distances, Request
from .._filters.base import GivenBounds
from .._filters.reach import checked_distance
from .._formats.adapters import Adapter, checked_adapter
from .._geometry.distances import count_of_levels
from .._grid import Grid

if TYPE_CHECKING:
    import xarray

_Labelled: TypeAlias = "xarray.Dataset | xarray.DataArray"


@shares(FILES)
def perturb(
    state: "_Labelled | ArrayLike | PathLike",
    members: int = 20,
    std: "ArrayLike | Mapping[str, ArrayLike] | None" = None,
    length: Distances = None,
    vertical_length: Distances = None,
    seed: int | np.random.Generator | None = 0,
    *,
    bounds: GivenBounds | None = None,
    snapshots: "_Labelled | Sequence[_Labelled] | ArrayLike | Paths | None" = None,
    scale: float | None = None,
    layout: Layout | None = None,
    adapter: Adapter | None = None,
    grid: Grid | None = None,
    layered: bool = False,
    out: PathLike | None = None,
    overwrite: bool = False,
    progress: bool = False,
) -> "_Labelled | Array | list[Path]":
    """Make a first ensemble whose mean is the state, from random fields or from snapshots.

    Parameters
    ----------
    state : Dataset, DataArray, array_like or path
        One model state, such as a restart file.
    members : int, default 20
        The ensemble size.
    std : float, array_like or dict, optional
        The standard deviation, in the state's unit. A dict chooses the variables, and may hold a
        DataArray that broadcasts, such as a profile.
    length : float, str or dict, optional
        The L of the horizontal correlation exp(-r²/2L²), in grid points or such as ``"300 km"``. By
        default points are uncorrelated.
    vertical_length : float, str or dict, optional
        The same between levels: ``"100 m"``, ``"3 levels"``, or a number in the logarithm of
        pressure. With only `length`, all levels get the same field.
    seed : int or Generator, default 0
        The source of random numbers. Each variable has its own stream.
    bounds : pair, sequence of pairs or dict, optional
        As for a filter. The spread shrinks where a member would cross one.
    snapshots : Dataset, array_like or paths, optional
        States of a long run, in place of `std` and the lengths. The members get the covariance of
        their leading EOFs.
    scale : float, optional
        A factor on the snapshots' perturbations. By default it is 1.
    grid : Grid, optional
        The grid of an array. By default all its axes wrap.
    out : path, optional
        A directory for ``member-000.nc`` and so on.
    overwrite : bool, default False
        Replace the members in `out`, and remove those beyond the new count.

    Returns
    -------
    Dataset, DataArray, ndarray or list of Path
        The state with a `member` dimension, or an array with the members first. With `out`, the
        members' paths.

    References
    ----------
    For snapshots: Pham (2001), Monthly Weather Review, 129, 1194-1207.

    Examples
    --------
    >>> ensemble = fastda.perturb(np.full(40, 8.0), members=10, std=0.5, length=3)
    >>> ensemble.shape, np.allclose(ensemble.mean(axis=0), 8)
    ((10, 40), True)
    """
    _check_the_source(std, length, vertical_length, snapshots, scale)
    if _checks.flag("overwrite", overwrite) and out is None:
        raise ValueError("overwrite needs out=, a directory to write to")
    if not isinstance(seed, np.random.Generator | None):
        seed = _checks.integer("seed", seed, 0)
    request = Request(
        members=_checks.integer("members", members, 2),
        std=None,
        length=_by_variable("length", length, checked_distance),
        vertical_length=_by_variable("vertical_length", vertical_length, _checked_vertical),
        bounds={str(name): checked_range(own) for name, own in bounds.items()}
        if isinstance(bounds, Mapping)
        else checked_bounds(bounds),
        scale=1.0 if scale is None else _checks.positive("scale", scale),
        entropy=int(np.random.default_rng(seed).integers(2**63)),
    )
    from .._ensemble.perturbing.first_ensemble import FirstEnsemble

    ensemble = FirstEnsemble(
        state=state,
        std=std,
        snapshots=snapshots,
        request=request,
        layout=checked_layout(layout),
        adapter=checked_adapter(adapter),
        grid=grid,
        layered=_checks.flag("layered", layered),
        progress=_checks.flag("progress", progress),
    )
    return ensemble.in_memory() if out is None else ensemble.in_files(Path(out), overwrite)


def _check_the_source(
    std: object, length: object, vertical_length: object, snapshots: object, scale: object
) -> None:
    if snapshots is not None:
        given = {"std": std, "length": length, "vertical_length": vertical_length}
        for name in (name for name, own in given.items() if own is not None):
            raise ValueError(
                f"{name} cannot go with snapshots=, which have a covariance of their own; "
                "scale= changes its size"
            )
    elif std is None:
        raise ValueError("give std= for random fields, or snapshots= of a long run")
    elif scale is not None:
        raise ValueError("scale needs snapshots=; the size of random fields is std=")


def _by_variable(
    name: str, given: Distances, check: Callable[[str, object], Distance]
) -> Distances:
    if isinstance(given, Mapping):
        return {str(key): None if own is None else check(name, own) for key, own in given.items()}
    return None if given is None else check(name, given)


def _checked_vertical(name: str, given: object) -> Distance:
    return str(given) if count_of_levels(given, name) else checked_distance(name, given)
