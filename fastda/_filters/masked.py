"""A masked array as an ensemble: points that are masked in every member are land."""

import copy
import dataclasses

import numpy as np

from fastda_kernels.jit import Array

from .._geometry import placement
from .._grid import Grid, flat
from .._observations import Observations


def without_land(ensemble: Array, static: object) -> tuple[Array, Array, object]:
    """The members with zeros on land, the land mask, and the static members with zeros too."""
    mask = np.ma.getmaskarray(ensemble)
    if (is_uneven := (mask != mask[0]).any(axis=0)).any():
        where = tuple(np.argwhere(is_uneven)[0].tolist())
        raise ValueError(
            f"the ensemble is masked at index {where} in some members and not in others; a point "
            "must be finite in all of them, or masked in all"
        )
    if isinstance(static, np.ma.MaskedArray) and static.shape[1:] == mask.shape[1:]:
        static = np.ma.where(mask[0], static.dtype.type(0), static)
    return np.ma.filled(ensemble, 0), mask[0], static


def off_the_land(given: Observations, land: Array, grid: Grid) -> Observations:
    """Mark observations of land as missing. An operator function gets masked members."""
    own, network = copy.copy(given), given._network
    if callable(network.operator):

        def operator(members: Array) -> object:
            mask = np.broadcast_to(land.reshape(members.shape[1:]), members.shape)
            return network.operator(np.ma.masked_array(members, mask))

        own._network = dataclasses.replace(network, operator=operator)
    elif network.observed is None and len(given._values):
        if network.operator is not None:
            network = dataclasses.replace(network, operator=abs(network.operator))
        reads = placement.read(network, grid, flat(land[None].astype(float)), given._values)
        own._values = np.where(reads[0] > 0, np.nan, given._values)
    return own


def with_land(analysis: Array, ensemble: Array) -> Array:
    """Mask the analysis again, with the background's values under the mask."""
    result = np.ma.masked_array(analysis, np.ma.getmaskarray(ensemble).copy())
    np.copyto(result.data, np.ma.getdata(ensemble), where=result.mask)
    result.fill_value = getattr(ensemble, "fill_value", None)
    return result
