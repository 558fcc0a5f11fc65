"""A prior that is a Dataset or a DataArray."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import cast

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .. import _checks
from .._ensemble.categories import is_a_category
from .._ensemble.layout import Layout, option
from .._ensemble.roles import member_dimension
from .._ensemble.rules import OTHERS
from .._formats.missing import valid_range
from .._formats.restart import Form
from .ensembles import Bounds, Ensemble, Logs, check_the_count, ends_of
from .parameters import Parameters

_ENCODED = {"scale_factor", "add_offset", "_FillValue", "missing_value"}


class OfADataset(Ensemble):
    suffix = ".nc"

    def __init__(
        self, prior: xarray.Dataset | xarray.DataArray, layout: Layout, bounds: Bounds, log: Logs
    ) -> None:
        self._array = prior if isinstance(prior, xarray.DataArray) else None
        if isinstance(prior, xarray.DataArray):
            prior = prior.to_dataset(name="parameters" if prior.name is None else prior.name)
        self.dimension = member = member_dimension(prior, layout)
        self._prior, self._form = prior, Form.of(prior)
        ranges = {str(k): v for k, v in bounds.items()} if isinstance(bounds, Mapping) else {}
        usual = ranges.pop(OTHERS, None) if isinstance(bounds, Mapping) else bounds
        if isinstance(usual, tuple | list | np.ndarray) and any(np.ndim(own) for own in usual):
            raise TypeError(
                "bounds of a Dataset must be (lowest, highest), or a dict of such pairs by name"
            )
        is_a_flag = isinstance(log, bool | np.bool_)
        logs = () if is_a_flag else _checks.names(cast(Sequence[str], log))
        self._names = _parameters(prior, member, layout, {"bounds": [*ranges], "log": logs})
        parts = []
        for name, key in self._names.items():
            own = prior.variables[key]
            check_the_count(own.sizes[member], own.size)
            values = np.moveaxis(own.values, own.get_axis_num(member), 0)
            values = np.array(values, own.dtype.newbyteorder("="), order="C")
            low, high = ends_of(ranges.get(name, usual))
            least, most = valid_range(own.attrs, own.encoding)
            ends = np.array(max(low, least)), np.array(min(high, most))
            if ends[0] > ends[1]:
                raise ValueError(f"bounds of {name} lie outside its valid range, {least, most}")
            is_log = np.array(log if is_a_flag else name in logs)
            parts.append(Parameters(name, values.reshape(len(values), -1), *ends, is_log))
        super().__init__(parts)

    def dataset(self, arrays: list[Array], members: Array) -> xarray.Dataset:
        """The prior Dataset for these `members`, with `arrays` as its parameters."""
        keys, new = list(self._names.values()), {}
        for key, values in zip(keys, arrays):
            old = self._prior.variables[key]
            shape = [size for name, size in old.sizes.items() if name != self.dimension]
            data = np.moveaxis(values.reshape(-1, *shape), 0, old.get_axis_num(self.dimension))
            new[key] = xarray.Variable(old.dims, data, dict(old.attrs), dict(old.encoding))
        rest = self._prior.drop_vars(keys)
        if len(members) < self.count:
            rest = rest.isel({self.dimension: members}, missing_dims="ignore")
        found = rest.copy(deep=True).assign(new)
        return found[[*self._prior.variables]]

    def _of(self, arrays: list[Array]) -> xarray.Dataset | xarray.DataArray:
        found = self.dataset(arrays, self.members)
        if self._array is None:
            return found
        return found[next(iter(self._names.values()))].rename(self._array.name)

    def member(self, row: int) -> xarray.Dataset:
        rows = slice(row, row + 1)
        one = self.dataset([part.values[rows] for part in self.parts], self.members[rows])
        return one.isel({self.dimension: 0}).drop_vars(self.dimension, errors="ignore")

    def write(self, row: int, path: Path) -> None:
        self._form.write(self.member(row), path)

    def _label(self, part: Parameters, index: int) -> str:
        own = self._prior.variables[self._names[part.name]]
        sizes = {name: size for name, size in own.sizes.items() if name != self.dimension}
        places = zip(sizes, np.unravel_index(index, list(sizes.values()) or 1))
        where = ", ".join(f"{name}={_coordinate(self._prior, name, at)}" for name, at in places)
        unit = f" ({own.attrs['units']})" if "units" in own.attrs else ""
        return f"{part.name}{unit}{where and ' at '}{where}"


def _coordinate(dataset: xarray.Dataset, dimension: object, index: np.integer) -> str:
    value = dataset[dimension].values[index]
    return f"{value:.4g}" if isinstance(value, np.floating) else str(value)


def _parameters(
    prior: xarray.Dataset, member: str, layout: Layout, named: dict[str, Sequence[str]]
) -> dict[str, object]:
    """The keys of the variables to calibrate, by their names as text."""
    each = prior.data_vars.variables.items()
    along = {str(key): key for key, own in each if member in own.dims and own.dtype.kind == "f"}
    asked = {name for names in named.values() for name in names}
    usual = [n for n in along if n in asked or not is_a_category(n, prior.variables[along[n]])]
    chosen = usual if layout.variables is None else layout.variables
    for what, names in ({option("variables"): chosen} | named).items():
        known = [*along] if names is chosen else chosen
        for name in (name for name in names if name not in known):
            raise ValueError(
                f"{what} names {name!r}, but the floating-point variables along {member} are "
                f"{', '.join(known) or 'none'}"
            )
    if not chosen:
        raise ValueError(f"prior has no floating-point variable along {member} to calibrate")
    for name in (name for name in chosen if _ENCODED & prior[along[name]].attrs.keys()):
        raise ValueError(
            f"{name} is still packed or has unmasked fill values; decode it with xarray.decode_cf"
        )
    return {name: along[name] for name in chosen}
