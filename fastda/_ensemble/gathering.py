"""Reads a variable's columns at chosen points, one member at a time, from any storage."""

import itertools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._formats.copies import Changes
from .grid.sites import Site

POINT = "point of a site"  # the dimension of what is gathered


@dataclass
class Members:
    """The members `which` of `dataset`, with `changes` applied.

    Variables that the Dataset lacks, such as a grid file's, are taken from `described`.
    """

    dataset: xarray.Dataset
    described: xarray.Dataset
    member: str
    which: Array
    changes: Mapping[str, Changes] = field(default_factory=dict)

    def at(self, name: str, site: Site, points: Array | None) -> Iterator[xarray.Variable]:
        """Each member's values of a variable at these points; or at all, if `points` is None."""
        own = (self.dataset if name in self.dataset.variables else self.described).variables[name]
        places = np.unravel_index(
            np.arange(site.count) if points is None else points, site.shape or 1
        )
        index = {
            d: xarray.Variable(POINT, at) for d, at in zip(site.dimensions, places) if d in own.dims
        }
        if own.chunks is not None and points is not None:  # or Dask recomputes for each member
            own, index = own.isel(index).compute(), {}
        if self.member not in own.dims:
            yield from itertools.repeat(own.compute().isel(index), len(self.which))
            return
        for k in self.which.tolist():
            one = own.isel({self.member: slice(k, k + 1)}).compute()
            if name in self.changes:
                one = self.changes[name]({self.member: slice(k, k + 1)}).fillna(one)
            yield one.isel({self.member: 0}).isel(index)


def _mean(members: Iterator[xarray.Variable]) -> xarray.Variable:
    """The mean. A value that all members share, such as a missing-value code, stays exact."""
    first = next(members).astype(float)
    gaps = [own - first for own in members]
    return first + sum(gaps) / (1 + len(gaps))


class AroundTheMean(Members):
    """The perturbations of the members `own`, recentred on the mean of the members `centre`."""

    def __init__(self, own: Members, centre: Members) -> None:
        super().__init__(own.dataset, own.described, own.member, own.which)
        self._centre = centre

    def at(self, name: str, site: Site, points: Array | None) -> Iterator[xarray.Variable]:
        centre = _mean(self._centre.at(name, site, points))
        if name not in self.dataset:
            return itertools.repeat(centre, len(self.which))
        own = list(super().at(name, site, points))
        mean = _mean(iter(own))
        return (centre + (one - mean) for one in own)
