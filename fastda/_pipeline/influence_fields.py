"""An analysis's influence, from the points of a mesh to fields like the state's."""

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.influence import LONG_NAMES
from .._ensemble.arrangement import Arrangement
from .._ensemble.fields import Field
from .._ensemble.spec import StateSpec
from .._ensemble.variables import Variable


def untouched(field: Field, by_level: bool) -> Array:
    """Zero influence, as (2, levels or 1, points), with NaN for land."""
    levels = field.variable.levels if by_level else 1
    wet = field.wet.reshape(-1, levels, len(field.points)).any(axis=0)
    return np.where([wet, wet], np.float32(0), np.nan)


def of_fields(
    found: Array, arrangement: Arrangement, fields: list[Field], by_level: bool
) -> list[Array]:
    """Each field's influence, from `found`, which is (2, the mesh's points)."""
    each = [untouched(own, by_level) for own in fields]
    for group in arrangement.groups:
        for label in (label for label in group.labels if fields[label].site):
            each[label].reshape(2, -1)[:, group.order] += found[:, group.start :][
                :, : len(group.order)
            ]
    return each


def _dimensions(own: Variable, levels: int) -> list[str]:
    assert own.site
    upright = own.vertical.dimension if own.vertical and levels > 1 else None
    return [*([upright] if upright else []), *own.site.dimensions]


def as_dataset(spec: StateSpec, each: dict[int, Array]) -> xarray.Dataset:
    """One Dataset from the influence of each variable, which `each` has by its label."""
    fields = {}
    for label, both in each.items():
        own = spec.variables[label]
        dimensions = _dimensions(own, both.shape[1])
        assert own.site
        described, places = spec.roles.dataset, {}
        for name in (*(axis.name for axis in own.site.axes), *dimensions):
            if name in described.variables:
                one = described.variables[name]
                places[name] = one.isel({d: 0 for d in one.dims if d not in dimensions}).compute()
        for (name, long_name), values in zip(LONG_NAMES.items(), both):
            fields[f"{own.name}_{name}"] = xarray.DataArray(
                values.reshape([own.sizes[d] for d in dimensions]),
                places,
                dimensions,
                attrs={"long_name": f"{long_name}, at {own.name}", "units": "1"},
            )
    return xarray.Dataset(fields)
