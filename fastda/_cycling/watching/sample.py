"""A sample of a state's columns that does not depend on its blocks, for judging its health."""

import math

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._ensemble.slab_by_slab import members_in_a_slab, moments, single_sizes
from ..._ensemble.spec import StateSpec
from ..._ensemble.variables import Variable
from ..._ensemble.vertical.levels import named
from ..._formats.slabs import Index
from ..._geometry.mesh import Bands
from ..._obs.operators.locating import Located

_VALUES, _STRIPS = 2**17, 4  # of each variable


class Sample:
    """A flat sample of the values: all of a small state or if `whole`, else a few strips."""

    def __init__(self, spec: StateSpec, whole: bool) -> None:
        self.names, self._strips = spec.names, list[tuple[int, Index]]()
        bands, variables, names, self._first_band = [], [], list[str](), list[int]()
        for label, own in enumerate(spec.variables):
            sizes, level = single_sizes(own), xarray.Variable((), 0)
            if own.vertical and own.vertical.dimension in sizes:
                level = xarray.Variable(own.vertical.dimension, np.arange(own.levels))
            for index in [Index()] if whole else _strips(own):
                self._strips.append((label, index))
                bands.append(len(names) + level.set_dims(sizes).isel(index).values.ravel())
                variables.append(np.full(len(bands[-1]), label))
            self._first_band.append(len(names))
            names += [own.name + level for level in named(own.vertical)]
        self.bands = Bands(np.concatenate(bands), tuple(names), tuple(spec.names))
        self.variables = np.concatenate(variables)

    def moments(self, spec: StateSpec) -> tuple[Array, Array]:
        each = (moments(spec.variables[n], spec.dataset, index) for n, index in self._strips)
        mean, variance = (np.concatenate(own, axis=None) for own in zip(*each))
        return mean, variance

    def members(self, spec: StateSpec, dataset: xarray.Dataset) -> Array:
        each = (members_in_a_slab(spec.variables[n], dataset, index) for n, index in self._strips)
        return np.hstack([[np.ravel(one) for one in own] for own in each])

    def bands_of(self, located: Located, rows: Array) -> Array:
        """The band of the state value that is nearest to each observation."""
        found = np.zeros(len(rows), np.int64)
        for label, own in enumerate(located.spec.variables):
            if own.site and (ours := located.labels[rows] == label).any():
                level = located.nearest[rows[ours]] // own.site.count % own.levels
                found[ours] = self._first_band[label] + level
        return found


def _strips(own: Variable) -> list[Index]:
    size = math.prod(single_sizes(own).values())
    if size <= _VALUES or not own.site or not own.site.dimensions:
        return [{}]
    along = own.site.dimensions[0]
    length = own.sizes[along]
    width = max(_VALUES * length // (size * _STRIPS), 1)
    starts = np.unique((length - width) * (2 * np.arange(_STRIPS) + 1) // (2 * _STRIPS)).tolist()
    return [{along: slice(start, start + width)} for start in starts]
