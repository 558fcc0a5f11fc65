"""The members of a variable in a slab, and their mean and variance, wherever they are held."""

from collections.abc import Iterator

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._formats.slabs import Index
from .variables import Variable


def members_in_a_slab(own: Variable, dataset: xarray.Dataset, index: Index) -> Iterator[Array]:
    """Yield each member's slab in the variable's own dimension order, with NaN for missing."""
    values = dataset.variables[own.name]
    values = values.isel(index) if index else values
    if values._in_memory or values.chunks:
        yield from own.missing.blanked(
            np.moveaxis(values.values, values.get_axis_num(own.member), 0)
        )
        return
    for k in range(values.sizes[own.member]):  # a file at a time
        yield own.missing.blanked(values.isel({own.member: k}).values)


def moments(own: Variable, dataset: xarray.Dataset, index: Index) -> tuple[Array, Array]:
    """The ensemble mean and variance, without a control; NaN on land or if a member lacks it."""
    members = members_in_a_slab(own, dataset, index)
    control = next(members) if own.has_control and dataset.sizes[own.member] > 1 else 0
    first, count = np.asarray(next(members)), 1
    sums, squares = np.zeros((2, *first.shape))[:, ...] if first.ndim else np.zeros((2, 1))
    with np.errstate(all="ignore"):
        for count, member in enumerate(members, 2):  # noqa: B007
            gap = np.subtract(member, first, dtype=float)
            sums += gap
            gap *= gap
            squares += gap
        mean = (first + sums / count + 0 * control).reshape(first.shape)
        variance = ((squares - sums**2 / count) / max(count - 1, 1)).clip(0).reshape(first.shape)
    dry = ~np.isfinite(mean)
    if own.land is not None and own.site:
        dry |= (first == first.dtype.type(own.land)) & (variance == 0)
    if own.mask is not None and own.site:
        dry |= ~single_mask(own).isel(index).values
    return np.where(dry, np.nan, mean), np.where(dry, np.nan, variance)


def single_mask(own: Variable) -> xarray.Variable:
    """The variable's mask, true at sea, broadcast to the sizes of one member."""
    assert own.mask is not None and own.site
    along = [*(own.upright if len(own.mask) > 1 else ()), *own.site.dimensions]
    wet = xarray.Variable(along, own.mask.reshape([own.sizes[d] for d in along]))
    return wet.set_dims(single_sizes(own))


def single_sizes(own: Variable) -> dict[str, int]:
    """The sizes of one member of the variable."""
    return {name: size for name, size in own.sizes.items() if name != own.member}
