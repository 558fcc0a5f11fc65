"""Members from the snapshots of a long run, by second-order exact sampling (Pham, 2001).

K members have exactly the covariance of the snapshots' leading K - 1 EOFs. One pass over slabs of
the snapshots finds the EOFs, and a second combines the snapshots into the members.

For the EOFs, each variable is divided by its own standard deviation. N snapshots span at most N - 1
directions, however many members there are. The variables in which they differ are perturbed, unless
the layout lists others. A seasonal cycle is not removed. Members for files wait in a scratch
directory, so they need their disk space twice while they are made.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._errors import warn
from ..._formats.comparing import differ
from ..._formats.missing import Missing
from ..._formats.offsets import Storage
from ..._formats.slabs import SLAB, merged, slices
from ..._system.log import log
from ..layout import Layout, option
from ..roles import members_in
from ..slab_by_slab import single_sizes
from ..static import lined_up
from .bounded import shrinking
from .request import Request
from .single_state import Field, SingleState

Slab = tuple[slice, ...]


class _Series:
    """One Dataset's snapshots: along a `dimension`, or a single one."""

    def __init__(self, label: str, given: xarray.Dataset, state: xarray.Dataset, layout: Layout):
        self.label, self.dataset = label, given
        found = members_in(given, layout)
        if not found:
            shared = [own for name, own in given.data_vars.items() if name in state.data_vars]
            each = dict.fromkeys(str(d) for own in shared for d in own.dims if given.sizes[d] > 1)
            found = [d for d in each if state.sizes.get(d, 1) == 1]
        if len(found) > 1:
            raise ValueError(
                f"say which of the dimensions {', '.join(found)} counts the snapshots, with "
                f"{option('member')}"
            )
        self.dimension = found[0] if found else None
        self.count = given.sizes[found[0]] if found else 1

    def each(self, name: Hashable) -> Iterator[xarray.Variable]:
        own = self.dataset.variables[name]
        if self.dimension not in own.dims:
            return iter([own.squeeze()])
        return (own.isel({self.dimension: k}).squeeze() for k in range(self.count))


class Snapshots:
    """`given` maps the label that messages use to each Dataset of snapshots."""

    def __init__(
        self, given: Mapping[str, xarray.Dataset], state: xarray.Dataset, layout: Layout
    ) -> None:
        self._series = [_Series(label, own, state, layout) for label, own in given.items()]
        self.count, self._state, self._layout = sum(s.count for s in self._series), state, layout
        if self.count < 2:
            raise ValueError(
                "snapshots must be at least 2: one in each file, or along a dimension that the "
                "state lacks or has with length one. Their sizes are "
                f"{dict(self._series[0].dataset.sizes)}, and the state's are {dict(state.sizes)}"
            )

    def varying(self) -> list[str]:
        """The state's floating variables in which the snapshots differ."""

        def varies(name: Hashable) -> bool:
            each = (one for s in self._series if name in s.dataset for one in s.each(name))
            first = next(each, None)
            return first is not None and any(
                own.sizes != first.sizes or differ(first, own) for own in each
            )

        floats = [name for name, own in self._state.data_vars.items() if own.dtype.kind == "f"]
        if not (names := list(map(str, filter(varies, floats)))):
            raise ValueError(
                "the snapshots differ in none of the state's floating variables, which are "
                f"{', '.join(map(str, floats))}"
            )
        return names

    def _of(self, field: Field, state: SingleState) -> "_Anomalies":
        own, arrays = field.variable, []
        for series in self._series:
            dataset, along = series.dataset, series.dimension
            if own.name not in dataset:
                dataset = state.in_parts(dataset)
            if own.name not in dataset or (
                series.count > 1 and along not in dataset[own.name].dims
            ):
                raise ValueError(
                    f"{series.label} lacks snapshots of {own.name}; add them, or leave it out with "
                    f"{option('variables')}"
                )
            given = dataset[own.name], along, own, state.spec.dataset[own.name], self._layout
            array = lined_up(*given, (series.label, "the state"))
            missing = Missing.declared(array.attrs, array.encoding, dataset.attrs)
            arrays.append((array.variable, along, missing))
        return _Anomalies(field, arrays, self.count)

    def members(
        self, state: SingleState, request: Request, scratch: Path | None
    ) -> dict[str, Iterator[Array]]:
        """An iterator over each variable's members, which are held in `scratch` or in memory."""
        each = [self._of(field, state) for field in state.fields]
        products = sum(own.products(request.members) for own in each)
        weights = request.scale * _weights(np.asarray(products), request)
        return {
            own.field.variable.name: own.members(weights, scratch and scratch / f"members-{n}")
            for n, own in enumerate(each)
        }


def _weights(products: Array, request: Request) -> Array:
    """The (members, snapshots) weights that combine the anomalies into perturbations."""
    variances, modes = np.linalg.eigh(products)
    if variances[-1] <= 0:
        raise ValueError(
            "the snapshots are identical at every point where they and the state all have "
            "values, so they give no spread"
        )
    rank = min(request.members - 1, int((variances > 1e-12 * variances[-1]).sum()))
    share = variances[-rank:].sum() / variances.sum()
    log.info("%d EOFs hold %.0f%% of the snapshots' variance", rank, 100 * share)
    modes = modes[:, -rank:]
    modes = modes * np.sign(modes[abs(modes).argmax(axis=0), range(rank)])  # LAPACK's are arbitrary
    normal = request.generator("").standard_normal((request.members, rank))
    frame, triangle = np.linalg.qr(normal - normal.mean(axis=0))
    size = math.sqrt((request.members - 1) / (len(products) - 1))
    return size * frame * np.sign(triangle.diagonal()) @ modes.T


class _Anomalies:
    """One variable's snapshots less their mean, with 0 wherever any snapshot lacks a value."""

    def __init__(
        self,
        field: Field,
        arrays: Sequence[tuple[xarray.Variable, str | None, Missing]],
        count: int,
    ) -> None:
        self.field, self._arrays, self._count = field, arrays, count

    def _slabs(self, members: int) -> list[Slab]:
        shape = self.field.values.shape
        return slices(merged(shape, [1] * len(shape), max(SLAB // max(self._count, members), 1)))

    def _read(self, slab: Slab) -> tuple[Array, int]:
        """A slab's (snapshots, values) anomalies, and the count of wet values that some lack."""
        sizes, wet = single_sizes(self.field.variable), self.field.wet[slab].ravel()
        values, first = np.empty((self._count, len(wet))), 0
        for array, along, missing in self._arrays:
            index = {d: part for d, part in zip(sizes, slab) if d in array.dims and d != along}
            own = array.isel(index).compute().transpose(..., *index)
            rows = missing.blanked(own.values).reshape(-1, len(wet))
            values[first : (first := first + len(rows))] = rows
        with np.errstate(invalid="ignore"):
            values -= values[0].copy()  # so that a constant leaves no round-off
            mean = values.mean(axis=0)
            values -= mean
        is_known = np.isfinite(mean)
        np.copyto(values, 0, where=~(wet & is_known))
        return values, int(np.count_nonzero(wet & ~is_known))

    def products(self, members: int) -> Array:
        """The inner products of all pairs of snapshots, divided by the variable's mean variance."""
        total, lacking = np.zeros((self._count, self._count)), 0
        for values, count in map(self._read, self._slabs(members)):
            total, lacking = total + values @ values.T, lacking + count
        if lacking:
            warn(
                f"{lacking} values of {self.field.variable.name} are missing in some snapshots; "
                "they stay as they are in all members"
            )
        return total * np.count_nonzero(self.field.wet) / (np.trace(total) or 1)

    def members(self, weights: Array, file: Path | None) -> Iterator[Array]:
        state, ends = self.field.values, self.field.ends
        shape, whole = (len(weights), *state.shape), (slice(None),) * state.ndim
        storage = Storage.in_one_piece(shape, state.dtype, 0)
        held = np.empty(shape[bool(file) :], state.dtype)
        if file:
            file.touch()
        for slab in self._slabs(len(weights)):
            own = np.asarray(state[slab])
            members = (weights @ self._read(slab)[0]).astype(own.dtype).reshape(-1, *own.shape)
            if ends != (-math.inf, math.inf):
                members *= shrinking(own, members.min(axis=0), members.max(axis=0), ends)
            members += own
            if file:
                storage.write(file, (slice(None), *slab), members)
            else:
                held[:, *slab] = members

        def member(k: int) -> Array:
            if file:
                storage.read(file, (k, *whole), held)
            return held if file else held[k, ...]

        return map(member, range(len(weights)))
