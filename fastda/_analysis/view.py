"""An ensemble in observation space: a `Sight` on its own, and a `View` of a workspace."""

import copy
import functools
import math
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from fastda_kernels import innovations as kernels
from fastda_kernels.ensemble import split
from fastda_kernels.jit import Array
from fastda_kernels.taper import local_sums

from .._errors import analysis_blew_up
from .._geometry import placement
from .._geometry.localization import Localizer, Neighbours, Places
from .._geometry.mesh import Geometry, Sites
from .._geometry.network import Network, checked_predictions
from .._grid import Grid, ring
from .._system import buffers
from .._system.threads import ranged
from .config import FilterConfig
from .workspace import Workspace

if TYPE_CHECKING:
    from scipy.sparse import csr_array


_IN_CACHE = 2**15  # values


class Sight:
    """An observed ensemble and its innovations.

    `seen` is the array that `fastda_kernels.innovations` describes. Its column j belongs to the
    user's observation ``order[j]``. With no grid, the network must be `Sites`.

    With static members, `static_seen` is their Y, and the forecast's variance has theirs in it.
    """

    # Given the values, returns a root of the observed static covariance, in the user's order.
    observe_static: Callable[[Array], Array] | None = None
    static_seen: Array | None = None
    _read: Callable[[float, Array, Array], int]

    def __init__(
        self,
        members: int,
        grid: Geometry | None,
        network: Network,
        config: FilterConfig,
        order: Array | None = None,
    ) -> None:
        self.members, self.network, self.count = members, network, network.layout[0]
        self._grid, width = grid, buffers.padded(self.count)
        self.indices = placement.flat_indices(network, grid) if isinstance(grid, Grid) else None
        self.order = np.minimum(np.arange(width), self.count - 1) if order is None else order
        self.seen = buffers.aligned(members + kernels.EXTRA_ROWS, width)
        self.limit, self._k_factor = config.outlier_threshold or math.inf, config.k_factor
        self.used = self.wild = 0  # `wild` counts the suspected gross errors among those used
        self._whitener: tuple[Array, Array] | None = None

    def row(self, name: int) -> Array:
        return self.seen[self.members + name]

    def take(self, observed: Iterable[Array], values: Array, inflation: float) -> int:
        """Fill `seen` from each member's values, and return the number of observations to use."""
        given, width = self.seen[: self.members], self.seen.shape[1]
        for row, own in zip(given, observed, strict=True):
            row[: self.count] = own
        split(0, buffers.tiles(width), self.seen, width, inflation, given)
        self._read_from(self.seen, np.arange(width))
        return self._fill(values)

    def pick(self, source: Array, indices: Array | None, values: Array, inflation: float) -> int:
        """As `take`, from these `indices` of flat members, or all. `source` may be in F order."""
        seen, width, in_columns = self.seen, self.seen.shape[1], not source.flags.c_contiguous
        picked = self.order[: self.count] if indices is None else indices
        given = seen, source.T if in_columns else source, in_columns, picked
        tiles, step = buffers.tiles(width), buffers.tiles(_IN_CACHE // self.members)

        def read(limit: float, std: Array, values: Array) -> int:
            found, rest = 0, (seen, self._in_place, self.count, limit, std, values)
            for first in range(0, tiles, step):
                own = first, min(first + step, tiles)
                kernels.pick(*own, *given)
                split(*own, seen, width, inflation, seen[: self.members])
                found += kernels.observe(*own, seen, *rest)
            return found

        self._read = read
        try:
            return self._fill(values)
        finally:
            del self._read  # it holds the user's array

    @functools.cached_property
    def _in_place(self) -> Array:
        return np.array([np.arange(self.seen.shape[1]), self.order])

    def _read_from(self, rows: Array, columns: Array) -> None:
        self._read = ranged(
            kernels.observe,
            buffers.tiles(self.count),
            self.members * self.count,
            self.seen,
            rows,
            np.array([columns, self.order]),
            self.count,
        )

    def _fill(self, values: Array) -> int:
        if self._k_factor or self.observe_static:
            return self._fill_and_weigh(values)
        self.wild, self.used = divmod(
            self._read(self.limit, self.network.std, values), kernels.EACH_GROSS
        )
        return self.used

    def _fill_and_weigh(self, values: Array) -> int:
        self._read(math.inf, self.network.std, values)
        misfit, variance, used, rejected, precision = self.seen[self.members + 1 : -1]
        if self.observe_static:
            self.static_seen = self.observe_static(values).take(self.order, axis=1)
            self.static_seen *= precision
            variance += np.einsum("kj,kj->j", self.static_seen, self.static_seen)
        rejected[:] = misfit > self.limit**2 * (variance + 1)
        used -= rejected
        self._surprise = np.sqrt(used * misfit / (variance + 1))
        self.used, self.wild = int(used.sum()), int((self._surprise > kernels.GROSS).sum())
        factor = used
        if self._k_factor:
            # Sakov and Sandery's variance, in a form that does not cancel.
            more = 2 * variance + 1 + variance * misfit / self._k_factor**2
            factor = used * np.sqrt((np.sqrt(variance**2 + more) + variance) / more)
        if self._k_factor or rejected.any():
            self.seen[: self.members + 1] *= factor
            misfit *= factor**2
            variance *= factor**2
            precision *= factor
            if self.static_seen is not None:
                self.static_seen *= factor
        return self.used

    @property
    def surprise(self) -> Array:
        """Each innovation over its expected size, with the error that the user gave it."""
        if self._k_factor:
            return self._surprise
        return np.sqrt(self.row(kernels.MISFIT) / (1 + self.row(kernels.VARIANCE)))

    def static_variance(self) -> Array:
        """The static members' variance at each observation, in the user's order and units."""
        assert self.static_seen is not None
        precision = np.where(self.row(kernels.USED), self.row(kernels.PRECISION), 1)
        return (np.square(self.static_seen).sum(axis=0) / precision**2)[self.sequence]

    def with_members(self, members: int) -> Self:
        """A sight of the same observations for another ensemble size, with an empty `seen`."""
        other = copy.copy(self)
        other.members = members
        other.seen = buffers.aligned(members + kernels.EXTRA_ROWS, self.seen.shape[1])
        return other

    @functools.cached_property
    def sequence(self) -> Array:
        """The columns of `seen` in the order that the user gave the observations."""
        sequence = np.empty(self.count, np.int64)
        sequence[self.order[: self.count]] = np.arange(self.count)
        return sequence

    @functools.cached_property
    def variables(self) -> Array | None:
        """The variable that each column observes; None for observations by an operator."""
        if self.indices is not None and self._grid:
            return self.indices[self.order] // math.prod(self._grid.points)
        if self.network.variable is not None:
            return self.network.variable[self.order]
        return None if self.network.layout[1] else np.zeros_like(self.order)

    def bands(self, of_values: Array) -> Array:
        """Each column's band, from those of the state's values; empty if it has no variable."""
        if self.variables is None:
            return self.order[:0]
        if isinstance(self.network, Sites):
            return of_values.take(self.network.nearest[self.order]).astype(np.int64)
        return self.variables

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
        members = self.members
        whitened = self.seen[: members + 1, used] @ self._whitener[1]
        self.seen[: members + 1, used] = whitened
        self.row(kernels.MISFIT)[used] = whitened[members] ** 2
        self.row(kernels.VARIANCE)[used] = (whitened[:members] ** 2).sum(axis=0)


class View(Sight):
    """An ensemble in a workspace, seen through one network, whatever its values and errors."""

    neighbours: Neighbours | None
    touched: Array | None = None  # the points changed, if an update goes beyond the taper
    solved: "View | None" = None  # with static members: the joined ensemble's view

    def __init__(
        self, work: Workspace, network: Network, localizer: Localizer | None, config: FilterConfig
    ) -> None:
        self.work, self.neighbours = work, None
        if localizer:
            self.neighbours = Neighbours(localizer, Places.of(network, work.grid))
        order = self.neighbours.order if self.neighbours else None
        super().__init__(work.members, work.grid, network, config, order)
        self.direct = self.indices is not None and network.window is None
        if self.direct and self.indices is not None:
            self.columns = work.columns(self.indices[self.order])
            self._read_from(work.rows, self.columns)
        else:
            self.predicted = Workspace(work.members, ring(self.count))
            self._read_from(self.predicted.rows, self.order)
        self._interpolation: csr_array | None = None
        if self.indices is None and not network.layout[1] and isinstance(work.grid, Grid):
            self._interpolation = placement.interpolation(network, work.grid)
        self._compressed: tuple[Any, ...] = (None,)

    def observe(self, values: Array, inflated: float = 1.0) -> int:
        """Fill `seen` from the workspace, and return the number of observations to use.

        `inflated` is the factor that the perturbations have had since the forecast.
        """
        if not self.direct:
            self._predict(values, inflated)
            if self.network.window:
                self._move_in_time(self.network.window.offsets, inflated)
        return self._fill(values)

    def observe_inflated(self, values: Array) -> int:
        """Observe again after adaptive inflation. A window's offsets get their local factor."""
        if not self.network.window:
            return self.observe(values)
        before = self._at_the_end
        self._predict(values, 1.0)
        after = np.square(self.predicted.perturbations[:, 0]).sum(axis=0)
        factors = np.divide(after, before, np.ones_like(after), where=before > 0)
        self._move_in_time(self.network.window.offsets, np.sqrt(factors))
        return self._fill(values)

    def _move_in_time(self, offsets: Array, inflated: Array | float) -> None:
        perturbations, centre = self.predicted.perturbations[:, 0], offsets.mean(axis=0)
        self._at_the_end: Array = np.square(perturbations).sum(axis=0)
        perturbations += (offsets - centre) * inflated
        self.predicted.mean += centre

    def alongside(self, work: Workspace) -> "View":
        """A view for updating other layers at the same points. The caller fills its `seen`."""
        other = self.with_members(work.members)
        other.work, other.direct = work, False
        return other

    def _predict(self, values: Array, inflated: float) -> None:
        work, network = self.work, self.network
        operator = network.operator if self._interpolation is None else self._interpolation
        if network.observed is not None:
            given = checked_predictions("observed", network.observed, work.members, values)
            self.predicted.split(inflated, given)
        elif self.indices is not None:
            self.predicted.fields[:-1, 0] = work.rows[:-1].take(work.columns(self.indices), axis=1)
        elif callable(operator):
            members = (work.perturbations + work.mean).reshape(-1, *work.grid.shape)
            if not np.isfinite(members).all():
                raise analysis_blew_up()
            self.predicted.split(1.0, placement.call_operator(operator, members, values))
        else:
            matrix, _, columns = self._matrix(operator)
            self.predicted.fields[:-1, 0] = (matrix @ work.rows[:-1, columns].T).T

    def _matrix(self, operator: "Array | csr_array") -> "tuple[Array | csr_array, Array, Array]":
        """The compressed operator, and the columns it reads in a flat state and in the rows."""
        if self._compressed[0] is not operator:
            matrix, read = placement.compressed(operator, self.work.grid.size)
            self._compressed = operator, matrix, read, self.work.columns(read)
        return self._compressed[1:]

    def read(self, members: Array, values: Array) -> Array:
        """Apply the observation operator to flat members, with no round-off from a workspace."""
        network = self.network
        if self._interpolation is None or network.window:
            return placement.predict(network, self.work.grid, members, values)
        matrix, read, _ = self._matrix(self._interpolation)
        return (matrix @ members[:, read].T).T

    def observe_as(self, predicted: Array, values: Array) -> int:
        """As `observe`, given what the workspace's members predict."""
        if not self.direct:
            self.predicted.split(1.0, np.ascontiguousarray(predicted))
        return self._fill(values)

    @functools.cached_property
    def _reached_by_all(self) -> Array | None:
        return self.neighbours.reached(self.row(kernels.USED)) if self.neighbours else None

    def reached(self) -> Array | None:
        """As `Neighbours.reached`, for the observations in use."""
        if self.touched is not None:
            return self.touched
        if self.used == self.count or self.neighbours is None:
            return self._reached_by_all
        return self.neighbours.reached(self.row(kernels.USED))

    def bind_sums(self, values: Array, sums: Array) -> Callable[[], object]:
        """A call that sums each row of per-observation values around each point, with the taper."""
        if self.neighbours is None:
            return lambda: np.copyto(sums, values.sum(axis=1, keepdims=True))
        taper = self.neighbours.of_points
        cost = len(taper.sources) * len(values)
        return ranged(local_sums, len(taper.spans), cost, *taper.arrays, values, sums)
