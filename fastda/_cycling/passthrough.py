"""What a model function returns: the state is checked, and other variables are kept as given."""

from collections.abc import Collection

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._ensemble.packing import matched
from .._ensemble.spec import StateSpec
from .._ensemble.variables import Variable


def merged(
    base: xarray.Dataset,
    returned: object,
    state: Collection[str],
    member: str,
    fixed: Collection[str],
) -> xarray.Dataset:
    """The model's input, `base`, updated with what it `returned`.

    The `fixed` variables are left alone, since the run's clock sets them.
    """
    new: dict[object, xarray.Variable] = {}
    for name in state:
        old, own = base.variables[name], matched(returned, name, base, member, "the model's result")
        with np.errstate(over="ignore"):  # a copy, since the model may keep its array
            new[name] = old.copy(deep=False, data=own.data.astype(old.dtype, order="C"))
    if not isinstance(returned, xarray.Dataset):
        return base.assign(new)
    for key, own in returned.variables.items():
        if key not in (*state, *fixed) and (key not in returned.xindexes or own.size == 1):
            new[key], before = own.copy(), base.variables.get(key)
            if before is not None:  # arithmetic drops these
                new[key].attrs = own.attrs or before.attrs
                new[key].encoding = own.encoding or before.encoding
    coordinates = {key: new.pop(key) for key in list(new) if key in returned.coords}
    result = (base.assign_coords(coordinates) if coordinates else base).assign(new)
    result.attrs = base.attrs | returned.attrs  # a restart file may keep its step there
    return result


def losses(spec: StateSpec, before: xarray.Dataset, after: xarray.Dataset) -> tuple[Array, int]:
    """Which members have blown up; and how many values have fallen dry in some member.

    A member has blown up if it has an infinite value, or has lost half of a level.
    """
    failed, dried = np.zeros(len(spec.members), bool), 0
    for own in spec.variables:
        new, old = (_by_level(dataset, own) for dataset in (after, before))
        if np.isfinite(new.min()) and np.isfinite(new.max()):
            continue
        had = np.isfinite(old)
        if (lost := had & ~np.isfinite(new)).any():
            halves = 2 * lost.sum(axis=2) >= np.maximum(had.sum(axis=2), 1)
            failed |= np.asarray(halves.any(axis=1) | (had & np.isinf(new)).any(axis=(1, 2)))
            dried += int(lost.any(axis=0).sum())
    return failed, dried


def _by_level(dataset: xarray.Dataset, own: Variable) -> Array:
    """(members, levels, the rest), on Dask if it is there."""
    leading = own.member, *([own.vertical.dimension] if own.vertical else [])
    values = dataset.variables[own.name].transpose(*leading, ..., missing_dims="ignore").data
    return values.reshape(len(values), own.levels, -1)
