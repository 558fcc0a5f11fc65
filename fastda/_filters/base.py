"""The options that all filters share, and the single analysis."""

import dataclasses
import functools
import os
import sys
from collections.abc import Callable, Mapping, MutableMapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, ClassVar, TypeAlias, cast, overload

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.analysis import Analysis
from .._analysis.config import FilterConfig
from .._analysis.context import Context, Memory
from .._analysis.control import ControlledAnalysis
from .._analysis.report import Report
from .._analysis.steps.bounds import Bounds, Range, checked_bounds, checked_range
from .._analysis.suspects import screened
from .._analysis.tiles import TileUpdate
from .._analysis.view import View
from .._docstrings import FILTER, shares
from .._ensemble.layout import Layout, checked_layout, only_withhold
from .._geometry.distances import is_auto
from .._geometry.mesh import Geometry
from .._geometry.tapering import OwnTaper, PointHalfwidths
from .._grid import Grid, axis_of_members, with_members_first, with_static
from .._observations import Observations, checked_observations
from .._smoothing import SpectrumSmoothing
from . import arrays, batches, masked, withholding
from .inflation import AdaptiveInflation
from .reach import by_name, checked_distance, checked_vertical

if TYPE_CHECKING:
    import xarray

    from .._obs.operators.observing import Observed
    from .._obs.tables.sources import Sources

_Ends: TypeAlias = Sequence[float | None]
GivenHalfwidth: TypeAlias = float | str | Mapping[str, float | str] | ArrayLike
GivenBounds: TypeAlias = _Ends | Sequence[_Ends | None] | Mapping[str, _Ends | None]
# An option that the first release lacked. Unless it is set, stored runs and journals leave it out.
LATER = {"later": True}


@shares(FILTER)
@dataclass(frozen=True, kw_only=True)
class Filter:
    """The options that all filters share."""

    halfwidth: GivenHalfwidth | None = None
    inflation: float | AdaptiveInflation = 1.0
    smoothing: float | SpectrumSmoothing | None = None
    additive_inflation: float = 0.0
    relaxation: float = 0.0
    rotate: bool = False
    outlier_threshold: float | None = None
    bounds: GivenBounds | None = field(default=None, metadata=LATER)
    vertical_halfwidth: float | str | None = field(default=None, metadata=LATER)
    updates: Mapping[str, str | Sequence[str]] | None = field(default=None, metadata=LATER)
    perturbation_relaxation: float | None = field(default=None, metadata=LATER)
    k_factor: float | None = field(default=None, metadata=LATER)
    control: bool | None = field(default=None, metadata=LATER)
    recenter: bool | None = field(default=None, metadata=LATER)
    obs_errors: str | None = field(default=None, metadata=LATER)
    obs_bias: str | None = field(default=None, metadata=LATER)
    trusted: str | Sequence[str] | None = field(default=None, metadata=LATER)
    buddy_check: bool | None = field(default=None, metadata=LATER)
    taper: Callable[[Array], ArrayLike] | None = field(default=None, metadata=LATER)

    _is_local, _solves_jointly, _is_serial = True, False, False
    _transforms_locally = _iterates = False
    _copies = 1
    _weights: ClassVar[Callable[..., object] | None] = None  # finds its unlocalized weights
    _kind_of_update: ClassVar[int | None] = None  # its code in `fastda_kernels.few`
    _vertical_follows = False  # whether an automatic halfwidth implies a vertical one
    _tiles: ClassVar[type[TileUpdate] | None] = None  # its update of one block, if it has one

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
        optional = {"outlier_threshold": _checks.positive, "k_factor": _checks.positive}
        optional |= {"perturbation_relaxation": _checks.non_negative}
        for name, check in (
            optional | dict.fromkeys(("control", "recenter", "buddy_check"), _checks.flag)
        ).items():
            if (given := getattr(self, name)) is not None:
                _checks.settle(self, **{name: check(name, given) or None})
        _checks.settle(
            self,
            additive_inflation=_checks.non_negative("additive_inflation", self.additive_inflation),
            relaxation=_checks.non_negative("relaxation", self.relaxation),
            rotate=_checks.flag("rotate", self.rotate),
        )
        for name in ("relaxation", "perturbation_relaxation"):
            if (getattr(self, name) or 0) > 1:
                raise ValueError(f"{name} must be between 0 and 1, got {getattr(self, name)}")
        for name in ("obs_errors", "obs_bias"):
            if (given := getattr(self, name)) is not None:
                _checks.one_of(name, given, ["auto"])
        if self.trusted is not None:
            _checks.settle(self, trusted=_checks.names(self.trusted) or None)
        if self.trusted and not self.obs_bias:
            raise ValueError(
                'trusted needs obs_bias="auto": it names the unbiased observation types'
            )
        if self.recenter and not self.control:
            raise ValueError("recenter needs control, the forecast to centre the members on")

    def _refuse(self, *names: str) -> None:
        """Raise if one of these options, which this filter does not support, is set."""
        for name in (name for name in names if getattr(self, name)):
            raise ValueError(f"{type(self).__name__} takes no {name}; the LETKF and the EAKF do")

    def _check_halfwidth(self) -> None:
        distance = functools.partial(checked_distance, "halfwidth")
        if isinstance(self.halfwidth, Mapping):
            _checks.settle(self, halfwidth=by_name("halfwidth", self.halfwidth, distance))
        elif np.ndim(cast(Array, self.halfwidth)):
            _checks.settle(self, halfwidth=PointHalfwidths.of(self.halfwidth))
        elif self.halfwidth is not None and not is_auto(self.halfwidth):
            _checks.settle(self, halfwidth=distance(self.halfwidth))
        if self.taper is not None:
            _checks.settle(self, taper=OwnTaper(self.taper))
        if self.taper and self.halfwidth is None:
            raise ValueError("taper needs a halfwidth, the unit of the distances that it gets")

    def _check_names(self) -> None:
        if (vertical := self.vertical_halfwidth) is not None:
            _checks.settle(self, vertical_halfwidth=checked_vertical(vertical))
        if self._solves_jointly and self._has_automatic_radius:
            raise ValueError(
                f"{type(self).__name__} cannot choose its own half-widths; give them, or use "
                "LETKF, EAKF or IterativeEAKF"
            )
        if self.updates is not None:
            if not isinstance(self.updates, Mapping):
                raise TypeError(
                    f"updates must map observed variables to state variables, got {self.updates!r}"
                )
            _checks.settle(self, updates=by_name("updates", self.updates, _checks.names))
        _checks.settle(
            self,
            bounds=by_name("bounds", self.bounds, checked_range)
            if isinstance(self.bounds, Mapping)
            else checked_bounds(self.bounds),
        )

    @property
    def _has_automatic_radius(self) -> bool:
        return is_auto(self.halfwidth) or is_auto(self.vertical_halfwidth)

    def _refuse_labels(self) -> None:
        for name in ("halfwidth", "vertical_halfwidth", "updates", "bounds"):
            value = getattr(self, name)
            plain = isinstance(value, float | tuple) and name != "vertical_halfwidth"
            plain |= isinstance(value, PointHalfwidths) and not value.unit
            if not (plain or value is None or value == "auto"):
                raise ValueError(
                    f"{name}={value!r} needs an xarray Dataset and a table of observations: an "
                    "array has no units, levels or names"
                )

    def _for_arrays(self) -> FilterConfig:
        self._refuse_labels()
        return dataclasses.replace(self._config(), bounds=cast(Bounds | None, self.bounds))

    def _config(self) -> FilterConfig:
        """Each option is copied to the config's field of its name, except those converted here."""
        inflation, smoothing = self.inflation, self.smoothing
        if not isinstance(smoothing, SpectrumSmoothing | None):
            smoothing = SpectrumSmoothing(smoothing)
        given = cast(float | str | Mapping[str, float | str] | PointHalfwidths, self.halfwidth)
        widest = given.widest if isinstance(given, PointHalfwidths) else given
        names = vars(self).keys() & FilterConfig.__dataclass_fields__
        return dataclasses.replace(
            FilterConfig(**{n: own for n in names if (own := getattr(self, n)) is not None}),
            name=type(self).__name__,
            given_halfwidth=given,
            given_bounds=cast(Bounds | Mapping[str, Range] | None, self.bounds),
            halfwidth=widest if isinstance(widest, float) else None,
            bounds=None,
            own_halfwidth=is_auto(self.halfwidth),
            own_vertical=is_auto(self.vertical_halfwidth),
            inflation=1.0 if isinstance(inflation, AdaptiveInflation) else inflation,
            adaptation=inflation if isinstance(inflation, AdaptiveInflation) else None,
            smoothing=smoothing,
            serial=self._is_serial,
            local=self._is_local,
            solves_jointly=self._solves_jointly,
            vertical_follows=self._vertical_follows,
            transforms_locally=self._transforms_locally,
            iterates=self._iterates,
            copies=self._copies,
            build=self._built,
            tiles=self._tiles,
            weights=self._weights,
        )

    def _analysis(
        self, members: int, grid: Geometry, dtype: np.dtype[np.floating], context: Context
    ) -> Analysis:
        return self._built(self._for_arrays(), members, grid, dtype, context)

    def _built(
        self,
        config: FilterConfig,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> Analysis:
        kind = ControlledAnalysis if config.control else Analysis
        return kind(config, self._bind, members, grid, dtype, context)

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
        learnt: Memory | None = None,
        memory: Memory | None = None,
        report: Report | None = None,
        layout: Layout | None = None,
        observed: "Observed | None" = None,
        static: "xarray.Dataset | None" = None,
        influence: bool = False,
    ) -> "xarray.Dataset": ...

    @overload
    def analyze(
        self,
        ensemble: "xarray.DataArray",
        observations: "Sources",
        *,
        seed: int | np.random.Generator | None = None,
        learnt: Memory | None = None,
        memory: Memory | None = None,
        report: Report | None = None,
        layout: Layout | None = None,
        observed: "Observed | None" = None,
        static: "xarray.DataArray | None" = None,
        influence: bool = False,
    ) -> "xarray.DataArray": ...

    @overload
    def analyze(
        self,
        ensemble: ArrayLike,
        observations: Observations,
        *,
        grid: Grid | None = None,
        seed: int | np.random.Generator | None = None,
        learnt: Memory | None = None,
        memory: Memory | None = None,
        out: Array | None = None,
        report: Report | None = None,
        layout: Layout | None = None,
        static: ArrayLike | None = None,
        influence: bool = False,
        member_axis: int | None = None,
    ) -> Array: ...

    def analyze(
        self,
        ensemble: Any,
        observations: Any,
        *,
        grid: Grid | None = None,
        seed: int | np.random.Generator | None = None,
        learnt: Memory | None = None,
        memory: Memory | None = None,
        out: Array | None = None,
        report: Report | None = None,
        layout: Layout | None = None,
        observed: "Observed | None" = None,
        static: Any = None,
        influence: bool = False,
        member_axis: int | None = None,
    ) -> "Array | xarray.Dataset | xarray.DataArray":
        """Assimilate the observations of one time, and return the analysis ensemble.

        Parameters
        ----------
        ensemble : array_like, Dataset or DataArray
            The background. An array is ``(members, size)`` or ``(members, *grid.shape)``. Masked
            points stay masked, and their observations are skipped.
        observations : Observations, DataFrame or paths
            `Observations` for an array, and a table for a Dataset.
        grid : Grid, optional
            The grid of an array. By default it is a periodic ring.
        member_axis : int, optional
            The axis of an array that counts the members, such as -1 for columns. By default it is
            0. Observation operators always get the members first.
        seed : int or Generator, optional
            The source of random numbers, by default fresh entropy. In a loop, pass one generator to
            every call.
        learnt, memory : dict, optional
            Carries adaptive inflation and all ``"auto"`` estimates between calls. Pass the same
            dict, empty at first. `memory` is its older name.
        out : ndarray, optional
            Where to put the result. It may be `ensemble` itself.
        report : dict, optional
            Receives the diagnostics in docs/diagnostics.md.
        layout : Layout, optional
            Says what a Dataset does not, or which observations to withhold.
        observed : array_like or callable, optional
            Your own observation operator for a Dataset: a function ``(dataset, table)`` that
            returns the (members, rows) predicted values, or those values.
        static : array_like or Dataset, optional
            Static members for a hybrid LETKF or EnOI.
        influence : bool, default False
            Add the LETKF's degrees of freedom for signal and spread reduction factor to the report.

        Returns
        -------
        ndarray, Dataset or DataArray
            The analysis, in the background's form and precision. It is lazy if the background is on
            Dask.

        Examples
        --------
        >>> background, report = np.array([[1.0], [2.0], [3.0]]), {}
        >>> observations = fastda.Observations([4], std=1)
        >>> analysis = fastda.ETKF().analyze(background, observations, report=report)
        >>> print(analysis.mean().round(6), report["used"])
        3.0 1
        """
        if memory is not None:
            learnt = _under_its_older_name(memory, learnt)
        if _checks.flag("influence", influence):
            self._config().check_influence(report is not None)
        if not self._uses_static(static):
            static = None
        if type(ensemble) is not np.ndarray and is_labelled(ensemble, observations):
            if grid is not None or out is not None or member_axis is not None:
                raise ValueError(
                    "member_axis, grid and out are for arrays; a Dataset has coordinates, and may "
                    "have a layout"
                )
            from .._pipeline import single  # xarray is loaded by now

            problem = ensemble, observations, checked_layout(layout), observed, static
            more = seed, self._checked(learnt), report, influence
            return single.analyze(self._config(), *problem, *more)
        if observed is not None:
            raise ValueError("observed is for a Dataset; see Observations for an array")
        withhold = None if layout is None else only_withhold(layout)
        if axis := axis_of_members(ensemble, member_axis):
            if static is not None and member_axis is not None:
                static = np.moveaxis(np.asanyarray(static), axis_of_members(static, member_axis), 0)
            options = {"grid": grid, "seed": seed, "learnt": learnt, "report": report}
            options |= {"observations": observations, "static": static, "influence": influence}
            return with_members_first(self.analyze, ensemble, axis, out, layout=layout, **options)
        grid = checked_observations(observations).grid if grid is None else grid
        land, as_given = None, ensemble
        if type(ensemble) is not np.ndarray and np.ma.is_masked(ensemble):
            ensemble, land, static = masked.without_land(ensemble, static)
        forecast, grid, static = with_static(ensemble, grid, static, screened, in_columns=True)
        if land is not None:
            observations = masked.off_the_land(observations, land, grid)
        shown = forecast if static is None else forecast.reshape(np.shape(ensemble))
        result = _checks.destination(out, shown, in_place=True)
        context = Context(seed, self._checked(learnt))
        context.static = static
        given = forecast, result if static is None else result.reshape(forecast.shape)
        screens = bool(self.obs_errors or self.obs_bias or self.buddy_check)
        method = arrays.Method(self, self._for_arrays, bool(self.control), screens)
        if withhold is None:
            arrays.analyze(method, grid, *given, observations, context, report, influence)
        else:

            def run(own: Observations) -> None:
                arrays.analyze(method, grid, *given, own, context, report, influence)

            how = (withhold, seed), slice(method.has_control, None), report
            withholding.analyze(run, given, grid, observations, *how)
        return _checks.deliver(result if land is None else masked.with_land(result, as_given), out)

    def analyze_batch(
        self,
        ensembles: ArrayLike,
        values: ArrayLike,
        observed: ArrayLike,
        std: ArrayLike,
        *,
        seed: int | np.random.Generator | None = None,
        learnt: MutableMapping[int, Memory] | None = None,
        out: Array | None = None,
    ) -> Array:
        """Analyse many independent cells or catchments, with the result of a loop of `analyze`.

        The ETKF, LETKF, EAKF and EnKF make one compiled call on all cores if a cell has at most 16
        observations and the only options are fixed inflation, RTPS, RTPP and bounds. That call
        gives no `SuspectInputWarning`.

        Parameters
        ----------
        ensembles : array_like
            The backgrounds, ``(cells, members, size)``.
        values : array_like
            The observed values, ``(cells, M)``. NaN and masked ones are skipped.
        observed : array_like
            The values that the members predict, ``(cells, members, M)``.
        std : float or array_like
            The observation errors' standard deviations, which broadcast to ``(cells, M)``.
        seed : int or Generator, optional
            The source of random numbers, which the cells draw from in turn.
        learnt : dict, optional
            As for `analyze`. It gets a dict under each cell's number.
        out : ndarray, optional
            Where to put the result. It may be `ensembles` itself.

        Returns
        -------
        ndarray
            The analyses, in the backgrounds' shape and precision.

        Examples
        --------
        >>> cells = np.tile([[1.0], [2.0], [3.0]], (2, 1, 1))
        >>> fastda.ETKF().analyze_batch(cells, [[4], [np.nan]], cells, std=1).mean(axis=(1, 2))
        array([3., 2.])
        """
        batch, context = batches.checked(ensembles, values, observed, std), Context(seed, None)
        result = _checks.destination(out, batch.forecasts)
        kind, config = self._kind_of_update, self._for_arrays()
        if kind is not None and self._has_batch_options and batch.is_small:
            batches.compiled(config, kind, batch, context, result)
        else:
            batch.refuse_if_not_finite()
            for cell, forecast in enumerate(batch.forecasts):
                own = None if learnt is None else learnt.setdefault(cell, {})
                given = forecast, batch.observations(cell)
                self.analyze(*given, seed=context.rng, learnt=own, out=result[cell])
        return _checks.deliver(result, out)

    @property
    def _has_batch_options(self) -> bool:
        known = {"relaxation", "perturbation_relaxation", "bounds"}
        known |= {"inflation"} if isinstance(self.inflation, float) else set()
        others = (own for own in dataclasses.fields(self) if own.name not in known)
        return all(getattr(self, o.name) == o.default for o in others)

    def _uses_static(self, static: object) -> bool:
        is_asked = static is not None or getattr(self, "static_weight", None)
        return bool(is_asked) and self._config().uses_static(static is not None)

    def _checked(self, learnt: Memory | None) -> Memory | None:
        if learnt is not None:
            return learnt
        what = "obs_errors" if self.obs_errors else "obs_bias" if self.obs_bias else None
        what = "an automatic half-width" if self._has_automatic_radius else what
        what = "adaptive inflation" if isinstance(self.inflation, AdaptiveInflation) else what
        if what:
            raise ValueError(
                f"{what} learns from cycle to cycle: pass learnt={{}} and keep that dict. Older "
                "code may pass memory={}"
            )
        return learnt


def _under_its_older_name(memory: Memory, learnt: Memory | None) -> Memory:
    if learnt is not None:
        raise TypeError("memory is the older name of learnt; give only one")
    if not isinstance(memory, MutableMapping):
        raise TypeError(
            f"memory must be a dict, as the older name of learnt, got {type(memory).__name__}; a "
            "size is for analyze_files"
        )
    return memory


def is_labelled(ensemble: object, observations: object) -> bool:
    """A DataArray with `Observations` is just an array."""
    xarray = sys.modules.get("xarray")
    if xarray is None or isinstance(ensemble, xarray.Dataset):
        return xarray is not None
    table = isinstance(observations, str | os.PathLike) or hasattr(observations, "columns")
    return isinstance(ensemble, xarray.DataArray) and table
