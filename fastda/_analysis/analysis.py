"""One filter bound to buffers: the steps before, of and after its update."""

import functools
import math
from collections.abc import Callable
from typing import TypeAlias, cast

import numpy as np

from fastda_kernels import innovations
from fastda_kernels.jit import Array

from .._errors import analysis_blew_up, forecast_blew_up
from .._geometry.mesh import Geometry, Mesh
from .._geometry.network import Network
from .._grid import Grid
from . import hybrid
from .adaptation.inflator import Inflator
from .adaptation.radius import Radius
from .config import FilterConfig
from .context import Context
from .forecast import Forecast, WindowSampling
from .steps import bounds, perturbations
from .steps.parameters import LumpedParameters, Parameters
from .steps.past import Past
from .steps.rotation import bind_rotation
from .steps.sequence import around_the_update
from .steps.smoothing import bind_smoothing
from .suspects import warn_of_observations
from .view import View
from .workspace import Workspace

# Gives the call that turns the prior in the view's workspace into the posterior.
Binder: TypeAlias = Callable[[View, Context], Callable[..., object]]


def built(
    config: FilterConfig,
    members: int,
    grid: Geometry,
    dtype: np.dtype[np.floating],
    context: Context,
) -> "Analysis":
    """The `Analysis` that the config asks for, for this many members on this grid."""
    assert config.build
    return cast(Analysis, config.build(config, members, grid, dtype, context))


def _values_to_span(grid: Geometry) -> float:
    """More members than this need no localization. A mesh with distances always needs it."""
    if isinstance(grid, Grid):
        return grid.size
    return int(grid.real.sum()) if grid.is_without_space else math.inf


def _nothing() -> None:
    pass


def _in_turn(steps: list[Callable[[], object]]) -> None:
    for step in steps:
        step()


class Analysis:
    """The working state of a filter for ensembles of one shape, for one thread at a time.

    Kernels are bound to their arrays once, and again when the network changes, so that a cycle is
    a few calls with little Python between them.
    """

    _narrows = False  # whether the taper is to change from point to point

    def __init__(
        self,
        config: FilterConfig,
        bind: Binder,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
    ) -> None:
        if context.static is not None:
            hybrid.refuse_if_alone(
                config, members, isinstance(grid, Mesh) and bool(grid.parameters)
            )
            if config.own_halfwidth or config.own_vertical:
                raise ValueError(
                    'static members can be combined with a half-width of "auto" only for a '
                    "Dataset that is analysed in blocks; give fixed localization radii instead"
                )
            bind = functools.partial(hybrid.bind_hybrid, config, bind)
        self.config, self._bind, self.context = config, bind, context
        self.work, source = self._workspaces(members, grid)
        self.localizer = config.localizer(grid) if config.halfwidth else None
        # With more members than values, no localization is needed.
        self._spans = members > _values_to_span(grid) and not config.halfwidth
        self.radius: Radius | None = None
        has_levels = isinstance(grid, Mesh) and len(grid.spacing.upwards.gaps)
        if (config.own_halfwidth or (config.own_vertical and has_levels)) and not self._spans:
            self.radius = Radius(config, self.work, context, grid.size)
        self.inflator: Inflator | None = None
        if config.adaptation:
            self.inflator = Inflator(config.adaptation, self.work, context)
        self.scale = config.scale
        self.past: Past | None = None

        self.before: list[Callable[[], object]] = []
        self.load = functools.partial(source.split, 1.0 if config.smoothing else self.scale)
        if config.smoothing:
            self.before += bind_smoothing(config.smoothing, source, dtype, self.scale)
        self._source, self._smoothing = source, self.before.copy()
        if config.additive_inflation:
            self.before.append(perturbations.bind_noise(source, config.additive_inflation, context))
            if self.inflator:
                self.before.append(
                    functools.partial(self.inflator.note_noise, config.additive_inflation)
                )
        self.remember, self.after = around_the_update(
            config, self.work, lambda step: functools.partial(self._inflating, self.work, step)
        )
        self.parameters: Parameters | None = None
        if isinstance(grid, Mesh) and grid.parameters:
            self.parameters = Parameters(self.work, grid, context)
            self.remember.append(self.parameters.remember)
            self.after.append(self.parameters.average)
        self.lumped: LumpedParameters | None = None
        if isinstance(grid, Mesh) and grid.lumped and len(grid.names) > 1 and config.build:
            self.lumped = LumpedParameters(self.work, grid, context)
            self.after.append(
                functools.partial(self._inflating, self.work, self.lumped.keep_spread)
            )
        if config.rotate:
            self.after.append(self._when_due(bind_rotation(self.work, context)))

        changes_all = self.before or self.scale != 1 or config.rotate
        self._keeps_the_unreached = config.local and not changes_all
        self._limits = bounds.limits(config.bounds, self.work.labelled) if config.bounds else None
        self.clipped, self.watchful = 0, True  # `watchful`: whether to warn of gross errors
        self.control_forecast = np.empty((0, grid.size), dtype)
        # Quality control in a cycle: takes the first forecast, and returns the observations to use.
        self.screen: Callable[[Array, Network, Array], tuple[Network, Array]] | None = None
        # Each is called with the view and the forecast, when that has first been observed.
        self.witnesses: list[Callable[[View, Array], None]] = []

        self.network: Network | None = None
        self.view: View | None = None
        self.update: Callable[..., object] = _nothing
        self.inflate: Callable[..., object] = _nothing
        self.guard: Callable[..., object] = _nothing
        self._learn_radius: Callable[[], None] = _nothing
        self._bind_summary()

    @property
    def chosen_halfwidths(self) -> dict[str, float]:
        return self.radius.chosen if self.radius else {}

    def keep_past(self, lag: int) -> Past:
        """Make this a fixed-lag smoother. Call it before the first cycle."""
        if self.config.perturbation_relaxation or self.context.static is not None:
            which = "perturbation_relaxation" if self.context.static is None else "static members"
            raise ValueError(
                f"lag cannot be combined with {which}: the smoother would not update the past "
                "ensembles consistently. Leave out one of the two"
            )
        self.past = past = Past(self.work, lag, self.context)
        if self._smoothing:  # it inflates, by scale
            offset = functools.partial(past.offsetting, self._source, _in_turn, self._smoothing)
            self.before[: len(self._smoothing)] = [offset]
        if self.config.rotate:
            rotate = bind_rotation(past.work, self.context, repeatable=True)
            both: list[Callable[[], object]] = [
                functools.partial(past.with_the_next_draws, rotate),
                bind_rotation(self.work, self.context, repeatable=True),
            ]
            self.after[-1] = self._when_due(functools.partial(_in_turn, both))
        return past

    def _when_due(self, rotate: Callable[[], object]) -> Callable[[], object]:
        """Wrap the rotation. A subclass may skip it in some cycles."""
        return rotate

    def _inflating(
        self, work: Workspace, inflate: Callable[..., object], *arguments: object
    ) -> None:
        """Call a step that adds spread, and let a smoother's past make up for it."""
        if self.past:
            self.past.offsetting(work, inflate, *arguments)
        else:
            inflate(*arguments)

    def _workspaces(self, members: int, grid: Geometry) -> tuple[Workspace, Workspace]:
        """The workspace that is observed, and the one that smoothing and inflation act on."""
        work = Workspace(members, grid)
        return work, work

    def _bind_summary(self) -> None:
        work = self.work
        seen = self.view.seen if self.view else np.empty((work.members, 0))
        self.summarize = functools.partial(
            innovations.summarize, work.rows, work.points, work.grid.variables, seen
        )

    def _adopt(self, network: Network) -> None:
        """Bind the update to this network. An empty network leaves no view."""
        if network.observed is not None and (self.before or self.inflator):
            raise ValueError(
                "a precomputed observed ensemble cannot follow smoothing, additive or adaptive "
                "inflation, which change the background before it is observed; give the "
                "observation operator as a function instead"
            )
        if self.view and self.view.network.layout == network.layout:
            self.view.network = network
        else:
            self.view = self.network = None  # free the old ones first
            self.update = self.inflate = self.guard = self._learn_radius = _nothing
            self._bind_summary()
            if network.layout[0]:
                view = View(self.work, network, self.localizer, self.config)
                if self.inflator:
                    self.inflate, self.guard = self.inflator.bind(view)
                if self.radius and self.radius.horizontal:
                    self._learn_radius = self.radius.bind(view)
                self.view, self.update = view, self._bind(view, self.context)
                if self.past:
                    self.update = self.past.follow(view, self.update, self._bind)
                self._bind_summary()
        self.network = network

    def _view_for(self, network: Network, values: Array) -> View:
        """The view of a network that is not empty, with half-widths for the loaded forecast."""

        def look() -> View:
            view = View(self.work, network, None, self.config)
            view.observe(values, self.scale)
            return view

        if self.radius:
            present = max(int(np.count_nonzero(~np.isnan(values))), 1)
            chosen, own = self.radius.choose(present, look), self.localizer
            if own is None or (own.halfwidth, own.vertical) != chosen:
                self.localizer = self.config.localizer(self.work.grid, chosen, self._narrows)
                self.view = self.network = None
        if network is not self.network:
            self._adopt(network)
        assert self.view is not None
        return self.view

    def run(self, forecast: Array, out: Array, network: Network, values: Array) -> None:
        """Analyse a flat ensemble into `out`, which may be the same array."""
        if network is not self.network and not (self.radius and network.layout[0]):
            self._adopt(network)
        if not network.layout[0]:
            return self._pass_through(forecast, out)
        self.load(forecast)
        for step in self.before:
            step()
        view = self._view_for(network, values) if self.radius else self.view
        assert view
        used = view.observe(values, self.scale)
        for witness in self.witnesses:
            witness(view, forecast)
        if view.wild:
            self.warn_of_gross_errors(view)
        if self.inflator and used:
            self._inflating(self.work, self.inflate, self.work.rows[None])
            used = view.observe_inflated(values)
        if not used:
            return self._pass_through(forecast, out)
        self._learn_radius()
        self._assimilate(view, forecast, out, values)

    def _assimilate(self, view: View, forecast: Array, out: Array, values: Array) -> None:
        if self.lumped:
            self.lumped.note_end(forecast)
        self._note_prior(forecast)
        self._update(view)
        reached = view.reached() if self._keeps_the_unreached else None
        self.finish(out, None if reached is None else (reached, forecast))

    def _update(self, view: View) -> None:
        self.update()

    def _note_prior(self, uninflated: Array) -> None:
        """Record the background for the steps after the update, once an update is certain."""
        if self.parameters:
            self.parameters.note_forecast(uninflated)
        if self.lumped:
            self.lumped.note_forecast(uninflated)
        for step in self.remember:
            step()
        if self.past and self.scale > 1 and not self._smoothing:
            self.past.deflate(1 / self.config.inflation)

    def warn_of_gross_errors(self, view: View) -> None:
        if self.watchful:
            self.watchful = False  # once is enough for a run
            warn_of_observations(view)

    def finish(self, out: Array, unchanged: tuple[Array, Array] | None) -> None:
        """Run the steps after the update, and write the members to `out`.

        `unchanged` is a mask of the points that observations reach, and the forecast for the
        others.
        """
        for step in self.after:
            step()
        if self.work.merge_reached(*unchanged, out) if unchanged else self.work.merge(out):
            raise analysis_blew_up()
        if unchanged and self.parameters:
            self.parameters.spread_over(out)
        if self._limits is not None:
            self._clip(out, self._limits)
        self._note_posterior(out)

    def _note_posterior(self, out: Array) -> None:
        if self.inflator:
            self.inflator.note_posterior()
        if self.lumped:
            self.lumped.note_start(out)

    def keep_in_bounds(self, state: Array) -> None:
        """Clip one state of (layers, points), without counting."""
        if self._limits is not None:
            low, high = np.append(self._limits, [[-np.inf], [np.inf]], axis=1)[:, self.work.labels]
            state.clip(low, high, out=state)

    def _clip(self, out: Array, ends: Array) -> None:
        clipped = bounds.clip_each(out, self.work.grid, ends)
        self.clipped += clipped
        if clipped:
            self._measure(out)

    def _pass_through(self, forecast: Array, out: Array) -> None:
        """With no observation to use: copy the forecast within bounds, and take its statistics."""
        self._measure(forecast)
        out[...] = forecast
        if self._limits is not None:
            self._clip(out, self._limits)

    def _measure(self, ensemble: Array) -> None:
        """Put the mean and variance of a finished ensemble in the workspace."""
        self.work.split(1.0, ensemble)
        if self.work.merge(np.empty_like(ensemble)):
            raise analysis_blew_up()

    def cycle(
        self, model: Forecast, start: Array, out: Array, steps: int, network: Network, values: Array
    ) -> None:
        """Forecast from `start`, which is left alone, and analyse into `out`."""
        if network.window:
            model.observing(
                model.advance,
                start,
                out,
                steps,
                WindowSampling(network, values, self.work.grid, is_plain=True),
            )
        else:
            model.steps += steps
            if model.advance(start, out, steps):
                raise forecast_blew_up(out)
        if model.watcher:
            model.watcher(steps, out)
        if self.screen:
            network, values = self.screen(out, network, values)
        if self.inflator and model.known_to_repeat:
            self.inflator.own_noise = None
        if self.inflator and model.noisy:
            self.inflator.note_noise(self.work.averages(model.added_variance(steps)))
        self.run(out, out, network, values)
