"""Observations of one time, checked as far as they can be without a grid."""

import copy
import datetime
import sys
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from . import _checks
from ._geometry import joining, placement
from ._geometry.mesh import Geometry
from ._geometry.network import Network, checked_predictions
from ._grid import Grid, checked_ensemble, checked_grid, flat
from ._time.clock import checked_time
from ._time.dates import Date, DateLike
from ._time.durations import Duration

if TYPE_CHECKING:
    from scipy.sparse import csr_array


class Observations:
    """The observations of one time, for an ensemble that is an array.

    Give the observation operator as `indices`, `positions`, `operator` or `observed`. With none of
    them, every value of the state is observed.

    Parameters
    ----------
    values : array_like
        The M observed values, flat or in a column. NaN and masked ones are skipped.
    indices : array_like of int, optional
        M indices into the flat state, or M rows of indices into ``grid.shape``. They may repeat.
    positions : array_like, optional
        M positions in grid points, with a column for each axis. Alone, they interpolate linearly.
        `operator` and `observed` need them for localization.
    variable : int or array_like, optional
        With `positions` alone, the observed variable of a grid that has several.
    operator : matrix or callable, optional
        A dense or sparse (M, size) matrix H, or a function from an ensemble to (members, M) values.
    observed : array_like, optional
        The (members, M) values that the background predicts, for a single analysis.
    std : float or array_like, optional
        The errors' standard deviation, in the values' unit, for all or each.
    covariance : float or array_like, optional
        Or their covariance R: one variance, M variances, or a matrix. Correlations cost O(M³) a
        cycle.
    steps : int, optional
        In a run, the model steps since the cycle before.
    time : float, duration or date, optional
        Or the model time, the duration since the start, or the date.
    obs_type, station : str or sequence, optional
        Their type and station, for all or each.

    Examples
    --------
    >>> between = fastda.Observations([1.0], positions=[0.5], std=0.1)
    >>> between.observe([[0, 2, 4], [1, 3, 5]]).ravel()
    array([1., 2.])
    """

    __slots__ = ("_network", "_steps", "_time", "_values")
    _shown: Array | slice = slice(None)

    def __init__(
        self,
        values: ArrayLike,
        *,
        indices: ArrayLike | None = None,
        positions: ArrayLike | None = None,
        variable: ArrayLike | None = None,
        operator: "ArrayLike | csr_array | Callable[[Array], ArrayLike] | None" = None,
        observed: ArrayLike | None = None,
        std: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
        steps: int | None = None,
        time: float | Duration | DateLike | None = None,
        obs_type: ArrayLike | None = None,
        station: ArrayLike | None = None,
    ) -> None:
        self._values = _values(values)
        count = len(self._values)
        if steps is not None and time is not None:
            raise ValueError("give either steps or time, and not both")
        self._steps = None if steps is None else _checks.integer("steps", steps, 0)
        self._time = None if time is None else checked_time(time)
        if (indices is not None) + (operator is not None) + (observed is not None) > 1:
            raise ValueError("give only one of indices, operator and observed")
        if indices is not None and positions is not None:
            raise ValueError("give either indices or positions: indices say where they are")
        indirect = operator is not None or observed is not None
        if variable is not None and (positions is None or indirect):
            raise ValueError("variable goes with positions alone")

        picks = places = layers = None
        if indices is not None:
            picks = _one_each("indices", _checks.whole_numbers("indices", indices), count)
            if count and picks.min() < 0:
                raise ValueError(f"indices must not be negative, got {picks.min()}")
        if positions is not None:
            places = _one_each("positions", _checks.doubles("positions", positions), count)
            _checks.finite("positions", places)
        if variable is not None:
            layers = _repeated("variable", _checks.whole_numbers("variable", variable), count)
        layout = [None if array is None else array.tobytes() for array in (picks, places, layers)]
        self._network = Network(
            *_errors(std, covariance, self._values),
            picks,
            places,
            layers,
            None if operator is None else _operator(operator, count),
            None
            if observed is None
            else checked_predictions("observed", observed, None, self._values),
            (count, indirect, *layout),
        )
        if obs_type is not None or station is not None:
            named = {"obs_type": obs_type, "station": station}.items()
            each = (
                _repeated(n, np.asarray("" if own is None else own, str), count) for n, own in named
            )
            self._network.names = np.array([own.tolist() for own in each], object)

    @property
    def values(self) -> Array:
        """The values, with NaN for the missing ones."""
        return self._values[self._shown].copy()

    @property
    def std(self) -> Array:
        """The standard deviation of each value's error."""
        return self._network.std[self._shown].copy()

    @property
    def covariance(self) -> Array:
        """The M × M covariance of the errors, however they were given."""
        std, correlation = self.std, self._network.correlation
        if correlation is None:
            return np.diag(std**2)
        return correlation[self._shown][:, self._shown] * np.outer(std, std)

    @property
    def indices(self) -> Array | None:
        """The indices as they were given, or None."""
        indices = self._network.indices
        return None if indices is None else indices[self._shown].copy()

    @property
    def positions(self) -> Array | None:
        """The positions as they were given, or None."""
        positions = self._network.positions
        return None if positions is None else positions[self._shown].copy()

    @property
    def grid(self) -> Grid | None:
        """The grid of the run that handed these to a function; otherwise None."""
        return None

    @property
    def steps(self) -> int | None:
        """The model steps since the cycle before, or None."""
        return self._steps

    @property
    def time(self) -> float | datetime.timedelta | Date | None:
        """The time as it was given, or in a run the model time of the analysis."""
        return self._time

    def observe(self, ensemble: ArrayLike, *, grid: Grid | None = None) -> Array:
        """Apply the observation operator.

        Parameters
        ----------
        ensemble : array_like
            The members, along the first axis.
        grid : Grid, optional
            By default it is the run's, or else a periodic ring.

        Returns
        -------
        ndarray
            The (members, M) predicted values.
        """
        members, grid = checked_ensemble(ensemble, self.grid if grid is None else grid, fewest=1)
        if not len(self._values):
            return np.empty((len(members), 0))
        return placement.predict(self._network, grid, flat(members), self._values)[:, self._shown]

    def distances(self, to: str = "state", *, grid: Grid | None = None) -> Array:
        """Measure the distances for localization.

        Parameters
        ----------
        to : {"state", "observations"}, default "state"
            What to measure to.
        grid : Grid, optional
            It is needed outside a run.

        Returns
        -------
        ndarray
            The (M, size) or (M, M) distances, in grid points.
        """
        _checks.one_of("to", to, ("state", "observations"))
        grid = checked_grid(self.grid if grid is None else grid)
        own = np.empty((0, len(grid.points)))
        if len(self._values):
            own = placement.positions_of(self._network, grid)[self._shown]
        others = placement.points_of(np.arange(grid.size), grid) if to == "state" else own
        return placement.distances(own, others, grid)

    def __len__(self) -> int:
        return len(self._values[self._shown])

    def __repr__(self) -> str:
        return f"<Observations: {len(self)} values, {np.isnan(self.values).sum()} missing>"


class _HandedOver(Observations):
    """Observations for the user's filter, which know the grid and hide the missing values.

    Our own filters still see the whole network, and so give the bits that they give in a run.
    """

    __slots__ = ("_grid", "_shown")
    _grid: Grid

    @property
    def grid(self) -> Grid:
        return self._grid


def handed_over(
    network: Network, values: Array, grid: Geometry, time: float | None
) -> Observations:
    made = _HandedOver.__new__(_HandedOver)
    made._network, made._values, made._steps, made._time = network, values, None, time
    made._grid, made._shown = cast(Grid, grid), np.flatnonzero(~np.isnan(values))
    return made


def only(given: Observations, kept: Array, grid: Grid) -> Observations:
    """The `kept` observations alone."""
    if kept.all() or not kept.any():
        return given if kept.all() else Observations([])
    own = copy.copy(given)
    own._network, own._values = joining.subset((given._network, given._values), kept, grid)
    return own


def checked_observations(value: object, name: str = "observations") -> Observations:
    if not isinstance(value, Observations):
        raise TypeError(f"{name} must be fastda.Observations, got {type(value).__name__}")
    return value


def _values(values: ArrayLike) -> Array:
    array = _checks.doubles("values", values)
    if array.ndim > 1 and array.shape[1:] != (1,):
        raise ValueError(f"values must be one-dimensional or a column, got shape {array.shape}")
    if np.count_nonzero(np.isinf(array)):
        place = np.flatnonzero(np.isinf(array))[0]
        raise ValueError(f"values must be finite, or NaN if missing; value {place} is infinite")
    return array.reshape(-1)


def _one_each(name: str, array: Array, count: int) -> Array:
    array = array.reshape(1) if array.ndim == 0 else array
    if array.ndim > 2 or len(array) != count:
        raise ValueError(
            f"{name} must have one entry for each of {count} values, got {array.shape}"
        )
    return array


def _repeated(name: str, array: Array, count: int) -> Array:
    if array.ndim == 0:
        return array.repeat(count)
    if array.shape not in ((count,), (count, 1)):
        raise ValueError(f"{name} must be one number or {count}, got shape {array.shape}")
    return array.reshape(count)


def _errors(
    std: ArrayLike | None, covariance: ArrayLike | None, values: Array
) -> tuple[Array, Array | None]:
    """Standard deviations, and a correlation matrix unless the errors are independent."""
    count = len(values)
    if std is None and covariance is None and count == 0:
        return np.empty(0), None
    if (std is None) == (covariance is None):
        raise ValueError("give the errors as either std or covariance, and not both")
    if isinstance(std, float | int):
        return np.full(count, _checks.positive("std", std)), None
    if covariance is None:
        errors = _repeated("std", _checks.doubles("std", std), count)
        bad = ~((errors > 0) & (errors < np.inf)) & ~(np.isnan(errors) & np.isnan(values))
        if bad.any():
            raise ValueError(f"std must be positive and finite, got {errors[bad][0]}")
        return errors, None
    matrix = _checks.finite("covariance", _checks.doubles("covariance", _dense(covariance)))
    if matrix.shape not in ((), (count,), (count, count)):
        raise ValueError(
            f"covariance must have shape {(count, count)}, or be one variance or {count}; got "
            f"{matrix.shape}"
        )
    variances = matrix.diagonal() if matrix.ndim == 2 else np.broadcast_to(matrix, count)
    if (variances <= 0).any():
        raise ValueError(f"covariance must have a positive diagonal, got {variances.min()}")
    errors = np.sqrt(variances)
    if matrix.ndim < 2 or np.count_nonzero(matrix) == count:
        return errors, None
    correlation = matrix / np.outer(errors, errors)
    if np.abs(correlation - correlation.T).max() > 1e-6:
        raise ValueError("covariance must be symmetric")
    try:
        np.linalg.cholesky(correlation)
    except np.linalg.LinAlgError:
        raise ValueError("covariance must be positive definite") from None
    return errors, (correlation + correlation.T) / 2


def _is_sparse(matrix: object) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(matrix)


def _dense(matrix: Any) -> Any:
    return matrix.toarray() if _is_sparse(matrix) else matrix


def _operator(operator: Any, count: int) -> Any:
    if callable(operator):
        return operator
    if _is_sparse(operator):
        matrix = operator.tocsr(copy=True)
        matrix.data = _checks.finite("operator", _checks.doubles("operator", matrix.data))
    else:
        matrix = _checks.finite("operator", _checks.doubles("operator", operator))
    if matrix.ndim != 2 or matrix.shape[0] != count:
        raise ValueError(f"operator must have a row for each of {count} values, got {matrix.shape}")
    return matrix
