"""The options that all filters share, and the single analysis."""

import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.analysis import Analysis
from .._analysis.context import Context, Memory
from .._analysis.recipe import Recipe
from .._analysis.report import Report, counts, spreads, summary
from .._analysis.scheme import Scheme
from .._analysis.steps.bounds import Bounds, Range, checked_bounds, checked_range, clip_each, limits
from .._analysis.suspects import screened
from .._analysis.tile_by_tile import Part, Strip, can_stream, digest, stream
from .._analysis.tiles import TileUpdate
from .._analysis.view import Sight, View
from .._geometry import placement
from .._geometry.distances import is_auto
from .._geometry.mesh import Geometry
from .._geometry.network import Network
from .._grid import Grid, checked_ensemble, flat, member_axis, with_members_first
from .._observations import Observations, checked_observations
from .._smoothing import SpectrumSmoothing
from .._states.layout import Layout, checked_layout
from .._system import cache
from .inflation import AdaptiveInflation
from .reach import by_name, checked_distance, checked_vertical

if TYPE_CHECKING:
    import xarray

    from .._placing.observing import Observed
    from .._tables.sources import Sources

_Ends: TypeAlias = Sequence[float | None]
GivenBounds: TypeAlias = _Ends | Sequence[_Ends | None] | Mapping[str, _Ends | None]
# An option that the first release lacked. Unless it is set, stored runs and journals leave it out.
LATER = {"later": True}
# From these on, a single analysis is faster a block at a time, though it then searches every time.
_STREAMED_LAYERS, _STREAMED_VALUES = 4, 2**21


@dataclass(frozen=True, kw_only=True)
class Filter:
    """The options of every filter. With none given, all are off.

    They act in this order: smoothing, inflation, additive inflation, the rejection of outliers,
    the update, relaxation, rotation, bounds.

    Parameters
    ----------
    halfwidth
        Gaspari-Cohn's c in grid points: an observation has no effect from 2c on. For a Dataset it
        may be a length, ``"500 km"``, or map each kind of observation to its own. With ``"auto"``
        the LETKF, the EAKF and the iterative filter choose it as the run goes.
    vertical_halfwidth
        For a Dataset with levels: a length; for pressure a number, in its natural logarithm; a
        count, as in ``"3 levels"``; or ``"auto"``.
    updates
        For a Dataset: maps kinds of observation to the only variables that they may update.
    inflation
        A factor on the prior variance, or an `AdaptiveInflation`.
    smoothing
        The sigma of spectrum smoothing, or a `SpectrumSmoothing`.
    additive_inflation
        The variance of independent noise added to the prior perturbations.
    relaxation
        From 0 to 1: how far the posterior spread is moved back to the prior's at each variable
        (Whitaker and Hamill, 2012).
    rotate
        Whether to mix the members by a random rotation that keeps mean and covariance.
    outlier_threshold
        Reject an observation whose innovation is over this many times its expected size.
    bounds
        ``(lowest, highest)``, with None for an open end; or one such for each variable, by name
        for a Dataset, where ``"*"`` stands for the others. The posterior is clipped to them.
    """

    halfwidth: float | str | Mapping[str, float | str] | None = None
    inflation: float | AdaptiveInflation = 1.0
    smoothing: float | SpectrumSmoothing | None = None
    additive_inflation: float = 0.0
    relaxation: float = 0.0
    rotate: bool = False
    outlier_threshold: float | None = None
    bounds: GivenBounds | None = field(default=None, metadata=LATER)
    vertical_halfwidth: float | str | None = field(default=None, metadata=LATER)
    updates: Mapping[str, str | Sequence[str]] | None = field(default=None, metadata=LATER)

    _is_local, _solves_jointly, _is_serial = True, False, False
    _vertical_follows = False  # whether an automatic halfwidth implies a vertical one
    _tiles: ClassVar[type[TileUpdate] | None] = None  # if it can go a block at a time

    def __post_init__(self) -> None:
        self._check_halfwidth()
        self._check_names()
        if self.inflation is None:
            _checks.settle(self, inflation=1.0)
        elif not isinstance(self.inflation, AdaptiveInflation):
            _checks.settle(self, inflation=_checks.positive("inflation", self.inflation))
        if not isinstance(self.smoothing, SpectrumSmoothing | None):
            _checks.settle(
                self, smoothing=_checks.non_negative("smoothing", self.smoothing) or None
            )
        if (limit := self.outlier_threshold) is not None:
            _checks.settle(self, outlier_threshold=_checks.positive("outlier_threshold", limit))
        _checks.settle(
            self,
            additive_inflation=_checks.non_negative("additive_inflation", self.additive_inflation),
            relaxation=_checks.non_negative("relaxation", self.relaxation),
            rotate=_checks.flag("rotate", self.rotate),
        )
        if self.relaxation > 1:
            raise ValueError(f"relaxation must be between 0 and 1, got {self.relaxation}")

    def _check_halfwidth(self) -> None:
        distance = functools.partial(checked_distance, "halfwidth")
        if isinstance(self.halfwidth, Mapping):
            _checks.settle(self, halfwidth=by_name("halfwidth", self.halfwidth, distance))
        elif self.halfwidth is not None and not is_auto(self.halfwidth):
            _checks.settle(self, halfwidth=distance(self.halfwidth))

    def _check_names(self) -> None:
        if (vertical := self.vertical_halfwidth) is not None:
            _checks.settle(self, vertical_halfwidth=checked_vertical(vertical))
        if self._solves_jointly and self._sets_its_radius:
            raise ValueError(
                f"{type(self).__name__} cannot choose its own half-widths; give them, or use "
                "LETKF, EAKF or IterativeEAKF"
            )
        if self.updates is not None:
            if not isinstance(self.updates, Mapping):
                raise TypeError(
                    f"updates must map kinds of observation to variables, got {self.updates!r}"
                )
            _checks.settle(self, updates=by_name("updates", self.updates, _checks.names))
        _checks.settle(
            self,
            bounds=by_name("bounds", self.bounds, checked_range)
            if isinstance(self.bounds, Mapping)
            else checked_bounds(self.bounds),
        )

    @property
    def _sets_its_radius(self) -> bool:
        return is_auto(self.halfwidth) or is_auto(self.vertical_halfwidth)

    def _refuse_labels(self) -> None:
        for name in ("halfwidth", "vertical_halfwidth", "updates", "bounds"):
            value = getattr(self, name)
            plain = isinstance(value, float | tuple) and name != "vertical_halfwidth"
            if not (plain or value is None or value == "auto"):
                raise ValueError(
                    f"{name}={value!r} needs an xarray Dataset and a table of observations: an "
                    "array has no units, levels or names"
                )

    def _recipe(self) -> Recipe:
        self._refuse_labels()
        return dataclasses.replace(self._scheme().recipe, bounds=cast(Bounds | None, self.bounds))

    def _scheme(self) -> Scheme:
        inflation, smoothing = self.inflation, self.smoothing
        if not isinstance(smoothing, SpectrumSmoothing | None):
            smoothing = SpectrumSmoothing(smoothing)
        recipe = Recipe(
            halfwidth=self.halfwidth if isinstance(self.halfwidth, float) else None,
            own_halfwidth=is_auto(self.halfwidth),
            own_vertical=is_auto(self.vertical_halfwidth),
            inflation=1.0 if isinstance(inflation, AdaptiveInflation) else inflation,
            adaptation=inflation if isinstance(inflation, AdaptiveInflation) else None,
            smoothing=smoothing,
            additive_inflation=self.additive_inflation,
            relaxation=self.relaxation,
            rotate=self.rotate,
            outlier_threshold=self.outlier_threshold,
            serial=self._is_serial,
            local=self._is_local,
        )
        return Scheme(
            name=type(self).__name__,
            recipe=recipe,
            halfwidth=self.halfwidth,
            vertical_halfwidth=self.vertical_halfwidth,
            updates=self.updates,
            bounds=cast(Bounds | Mapping[str, Range] | None, self.bounds),
            solves_jointly=self._solves_jointly,
            vertical_follows=self._vertical_follows,
            bind=self._bind,
            tiles=self._tiles,
        )

    def _analysis(
        self, members: int, grid: Geometry, dtype: np.dtype[np.floating], context: Context
    ) -> Analysis:
        return Analysis(self._recipe(), self._bind, members, grid, dtype, context)

    def _bind(self, view: View, context: Context) -> Callable[[], object]:
        """The call that turns the prior in the view's workspace into the posterior."""
        raise NotImplementedError

    @overload
    def analyze(
        self,
        ensemble: "xarray.Dataset",
        observations: "Sources",
        *,
        seed: int | np.random.Generator | None = None,
        memory: Memory | None = None,
        report: Report | None = None,
        layout: Layout | None = None,
        observed: "Observed | None" = None,
    ) -> "xarray.Dataset": ...

    @overload
    def analyze(
        self,
        ensemble: "xarray.DataArray",
        observations: "Sources",
        *,
        seed: int | np.random.Generator | None = None,
        memory: Memory | None = None,
        report: Report | None = None,
        layout: Layout | None = None,
        observed: "Observed | None" = None,
    ) -> "xarray.DataArray": ...

    @overload
    def analyze(
        self,
        ensemble: ArrayLike,
        observations: Observations,
        *,
        grid: Grid | None = None,
        seed: int | np.random.Generator | None = None,
        memory: Memory | None = None,
        out: Array | None = None,
        report: Report | None = None,
    ) -> Array: ...

    def analyze(
        self,
        ensemble: Any,
        observations: Any,
        *,
        grid: Grid | None = None,
        seed: int | np.random.Generator | None = None,
        memory: Memory | None = None,
        out: Array | None = None,
        report: Report | None = None,
        layout: Layout | None = None,
        observed: "Observed | None" = None,
    ) -> "Array | xarray.Dataset | xarray.DataArray":
        """Assimilate the observations of one time, and return the posterior ensemble.

        With no usable observation, the result equals the forecast.

        Parameters
        ----------
        ensemble
            The forecast: ``(members, size)``, or ``(members, *grid.shape)``; or an xarray Dataset,
            and then the result is one like it, and lazy if that is on Dask.
        observations
            `Observations`; for a Dataset, a table: a pandas DataFrame, or the paths of files.
        grid
            By default a ring; or the run's, for the observations that a run hands to a function.
        seed
            For the options that draw random numbers; fresh entropy by default. In a loop, pass
            one ``np.random.Generator`` to every call.
        memory
            For `AdaptiveInflation` and ``"auto"``: a dict, empty at first, to pass to every call.
        out
            Where to put the result. It may be `ensemble` itself.
        report
            A dict, which gets the counts `used`, `rejected`, `missing` and `clipped`, the
            `innovation_ratio`, the verdict `diverged`, and such figures for each of `variables`.
            For a Dataset also the `feedback`, a table with a row for each observation. And the
            `halfwidth` and `vertical_halfwidth`, if the filter chose them.
        layout
            For a Dataset: a `Layout`, to name what it does not say itself.
        observed
            For a Dataset, in place of interpolation: the (members, rows) values that the members
            predict, or a function ``(dataset, table)`` that gives them.
        """
        if type(ensemble) is not np.ndarray and is_labelled(ensemble, observations):
            if grid is not None or out is not None:
                raise ValueError(
                    "grid and out are for arrays; a Dataset has coordinates, and may have a layout"
                )
            from .._blocks import single  # xarray is loaded by now

            problem = ensemble, observations, checked_layout(layout), observed
            context = Context(seed, self._checked(memory))
            posterior, figures = single.analyze(
                self._scheme(), *problem, context, report is not None
            )
            if report is not None:
                report.update(figures)
            return posterior
        if layout is not None or observed is not None:
            raise ValueError("layout and observed are for a Dataset; see Observations for an array")
        if axis := member_axis(ensemble):
            return with_members_first(
                self.analyze,
                ensemble,
                axis,
                out,
                observations=observations,
                grid=grid,
                seed=seed,
                memory=memory,
                report=report,
            )
        checked_observations(observations)
        forecast, grid = checked_ensemble(
            ensemble, observations.grid if grid is None else grid, screen=screened
        )
        result = _checks.destination(out, forecast)
        self._checked(memory)
        before = None if report is None else spreads(forecast, grid.variables)  # `out` may be it
        view: Sight | None
        chosen: dict[str, float] = {}
        given = flat(forecast), flat(result), observations._network, observations._values
        if (
            grid.variables >= _STREAMED_LAYERS
            and forecast.size >= _STREAMED_VALUES
            and given[2].layout[0]
            and self._streams(callable(given[2].operator))
        ):
            view, clipped = self._stream(grid, *given)
        else:
            key = self, len(forecast), grid, forecast.dtype
            analysis = cache.take(key) or self._analysis(
                len(forecast), grid, forecast.dtype, Context()
            )
            analysis.context.reset(seed, memory)
            analysis.clipped, analysis.watchful = 0, True
            analysis.run(*given)
            view, clipped, chosen = analysis.view, analysis.clipped, analysis.chosen_halfwidths
            cache.keep(key, analysis, 6 * analysis.work.rows.nbytes)
        if report is not None and before is not None:
            after = spreads(result, grid.variables)
            report.update(summary(counts(view, grid.variables), before, after, clipped) | chosen)
        return _checks.deliver(result, out)

    def _checked(self, memory: Memory | None) -> Memory | None:
        if memory is None and isinstance(self.inflation, AdaptiveInflation):
            raise ValueError(
                "adaptive inflation learns from cycle to cycle: pass memory={} and keep that dict"
            )
        if memory is None and self._sets_its_radius:
            raise ValueError(
                "an automatic half-width learns from cycle to cycle: pass memory={} and keep "
                "that dict"
            )
        return memory

    def _streams(self, by_a_function: bool) -> bool:
        """An operator function would have to see the whole inflated ensemble."""
        linear = not by_a_function or self.inflation == 1
        fixed = linear and not self._sets_its_radius
        return bool(type(self)._tiles and fixed and can_stream(self._recipe()))

    def _stream(
        self, grid: Grid, forecast: Array, out: Array, network: Network, values: Array
    ) -> tuple[Sight, int]:
        recipe = self._recipe()
        ends = limits(recipe.bounds or (None, None), grid.variables)
        points = grid.size // grid.variables
        offsets = (
            grid.size * np.arange(len(forecast)),
            points * np.arange(grid.variables),
            np.arange(points),
        )
        strip = Strip(
            forecast.ravel(), out.ravel(), *offsets, np.broadcast_to(True, (grid.variables, points))
        )
        observed = placement.predict(network, grid, forecast, values)
        sight = Sight(len(forecast), grid, network, self.outlier_threshold)
        assert self._tiles
        if digested := digest(recipe, self._tiles, grid, sight, observed, values):
            stream(recipe, grid, digested, [Part(0, [strip])])
        else:
            out[...] = forecast
        return sight, clip_each(out, grid, ends)


def is_labelled(ensemble: object, observations: object) -> bool:
    """A DataArray with `Observations` is just an array."""
    xarray = sys.modules.get("xarray")
    if xarray is None or isinstance(ensemble, xarray.Dataset):
        return xarray is not None
    table = isinstance(observations, str | os.PathLike) or hasattr(observations, "columns")
    return isinstance(ensemble, xarray.DataArray) and table
