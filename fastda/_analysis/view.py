"""An ensemble seen through one observing network."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fastda_kernels import innovations as kernels
from fastda_kernels.jit import Array
from fastda_kernels.taper import local_sums

from .._errors import analysis_blew_up
from .._geometry import placement
from .._geometry.localization import Localizer, Neighbours
from .._geometry.network import Network, checked_predictions
from .._grid import ring
from .._system import buffers
from .._system.threads import ranged
from .workspace import Workspace


class View:
    """Everything that depends on where the observations are, and not on their values or errors.

    `seen` is the array that `fastda_kernels.innovations` describes. Its column j belongs to the
    user's observation ``order[j]``.
    """

    def __init__(
        self, work: Workspace, network: Network, localizer: Localizer | None, limit: float | None
    ) -> None:
        self.work, self.network = work, network
        self.count, indirect = network.layout[:2]
        grid, width = work.grid, buffers.padded(self.count)
        indices = placement.flat_indices(network, grid)
        self.neighbours: Neighbours | None = None
        if localizer is None:
            self.order = np.minimum(np.arange(width), self.count - 1)
        else:
            if indices is None:
                positions = placement.coordinates(network, grid)
            else:
                points = indices if grid.variables == 1 else indices % work.points
                positions = localizer.points.take(points, axis=1)
            self.neighbours = Neighbours(localizer, positions)
            self.order = self.neighbours.order

        self.seen = buffers.aligned(work.members + kernels.EXTRA_ROWS, width)
        self.direct = indices is not None
        self._interpolation = None
        if indices is None:
            self._predicted = Workspace(work.members, ring(self.count))
            rows, self.columns = self._predicted.rows, self.order
            if not indirect:
                self._interpolation = placement.interpolation(network, grid)
        else:
            rows, self.columns = work.rows, work.columns(indices[self.order])
        self._read = ranged(
            kernels.observe,
            buffers.tiles(self.count),
            work.members * self.count,
            self.seen,
            rows,
            np.array([self.columns, self.order]),
            self.count,
        )
        self.limit = limit or math.inf
        self.used = self.wild = 0
        self._whitener: tuple[Array, Array] | None = None

    def row(self, name: int) -> Array:
        return self.seen[self.work.members + name]

    def observe(self, values: Array, inflated: float = 1.0) -> int:
        """Fill `seen` from the workspace, and return the number of observations to use.

        `inflated` is the factor that the perturbations have had since the forecast.
        """
        if not self.direct:
            self._predict(values, inflated)
        self.wild, self.used = divmod(
            self._read(self.limit, self.network.std, values), kernels.EACH_WILD
        )
        return self.used

    def _predict(self, values: Array, inflated: float) -> None:
        work, network = self.work, self.network
        operator = network.operator if self._interpolation is None else self._interpolation
        if network.observed is not None:
            given = checked_predictions("observed", network.observed, work.members, values)
            self._predicted.split(inflated, given)
        elif callable(operator):
            members = work.perturbations + work.mean
            if not np.isfinite(members).all():
                raise analysis_blew_up()
            self._predicted.split(1.0, placement.predict(network, work.grid, members, values))
        else:
            fields = work.fields[:-1].reshape(work.members + 1, -1)
            self._predicted.fields[:-1, 0] = (
                placement.checked_matrix(operator, work.grid) @ fields.T
            ).T

    @functools.cached_property
    def sequence(self) -> Array:
        """The columns of `seen` in the order that the user gave the observations."""
        sequence = np.empty(self.count, np.int64)
        sequence[self.order[: self.count]] = np.arange(self.count)
        return sequence

    @functools.cached_property
    def variables(self) -> Array | None:
        """Which variable each column is a value of; None for an operator's."""
        if self.direct:
            return self.columns // self.work.width
        if self._interpolation is None:
            return None
        given = self.network.variable
        return np.zeros_like(self.order) if given is None else given[self.order]

    @functools.cached_property
    def _reached_by_all(self) -> Array | None:
        return self.neighbours.reached(self.row(kernels.USED)) if self.neighbours else None

    def reached(self) -> Array | None:
        """As `Neighbours.reached`, for the observations in use."""
        if self.used == self.count or self.neighbours is None:
            return self._reached_by_all
        return self.neighbours.reached(self.row(kernels.USED))

    def bind_sums(self, values: Array, sums: Array) -> Callable[[], Any]:
        """A call that sums each row of per-observation values around each point, with the taper."""
        if self.neighbours is None:
            return lambda: np.copyto(sums, values.sum(axis=1, keepdims=True))
        taper = self.neighbours.of_points
        cost = len(taper.sources) * len(values)
        return ranged(local_sums, len(taper.spans), cost, *taper.arrays, values, sums)

    def correlation(self) -> tuple[Array, Array]:
        """The columns in use, and the correlation of their errors."""
        assert self.network.correlation is not None
        used = np.flatnonzero(self.row(kernels.USED))
        return used, self.network.correlation[np.ix_(self.order[used], self.order[used])]

    def decorrelate(self) -> None:
        """Turn correlated observations into independent ones.

        The symmetric root does so with the least mixing, which keeps each near its position.
        """
        if self.network.correlation is None:
            return
        used, correlation = self.correlation()
        if self._whitener is None or not np.array_equal(self._whitener[0], correlation):
            variances, axes = np.linalg.eigh(correlation)
            if variances[0] <= 0:
                raise ValueError("covariance must be positive definite, but is nearly singular")
            self._whitener = correlation, (axes / np.sqrt(variances)) @ axes.T
        members = self.work.members
        whitened = self.seen[: members + 1, used] @ self._whitener[1]
        self.seen[: members + 1, used] = whitened
        self.row(kernels.MISFIT)[used] = whitened[members] ** 2
        self.row(kernels.VARIANCE)[used] = (whitened[:members] ** 2).sum(axis=0)
