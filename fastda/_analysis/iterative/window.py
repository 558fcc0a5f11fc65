"""The iterative EAKF's cycle: tempered passes over a forecast window.

Each pass forecasts from the window's start, and then updates the start and the end together, with
the error variances divided by its share: see `tempering`. The last end is the analysis.

- With localization, passes beyond three divide the middle share. Once an observed variance is over
  one squared error above what any linear model would leave, the rest of that share is taken at
  once. With more members than values, all the passes are made.
- The members are rotated after every eighth analysis, or with more members than values after each.
- An automatic horizontal half-width is narrowed at each point, down to 3 correlation lengths, where
  the squared innovations have lately been over 1.5 times their expected size. There the distant
  covariances are noise, and using them collapses the spread. With levels, weights under 0.01 are
  left out, which saves half of the work.
- `delivery` skips the passes where they do harm, and `nonlinearity` has the rules for forecasts
  that are far from linear.
"""

import math
import warnings
from collections.abc import Callable

import numpy as np

from fastda_kernels.innovations import MISFIT, REJECTED, VARIANCE
from fastda_kernels.jit import Array
from fastda_kernels.nonlinear import unexplained

from ..._errors import analysis_blew_up
from ..._geometry.mesh import Bands, Geometry, Mesh
from ..._geometry.network import Network
from ..analysis import Analysis
from ..config import FilterConfig
from ..context import Context
from ..forecast import Forecast, WindowSampling
from ..steps import bounds
from ..updates.serial import SerialUpdate
from ..view import View
from ..workspace import Workspace
from . import tempering
from .delivery import Delivery
from .nonlinearity import Nonlinearity
from .repeating import has_own_noise

# With localization. A rotation also wipes out the few far members that save a nonlinear forecast.
_ROTATE_EVERY = 8


class WindowAnalysis(Analysis):
    """Holds three ensembles side by side: the window's end, its start, and the model noise.

    The noise is drawn once a cycle and updated like the start, so that no pass forgets what the
    ones before it learnt.
    """

    update: SerialUpdate
    _sampling: WindowSampling

    def __init__(
        self,
        config: FilterConfig,
        members: int,
        grid: Geometry,
        dtype: np.dtype[np.floating],
        context: Context,
        *,
        passes: int,
    ) -> None:
        super().__init__(config, self._bind_view, members, grid, dtype, context)
        self._shares = tempering.shares(passes, self._spans)
        self._narrows = bool(self.radius and self.radius.horizontal)
        self._nonlinearity = Nonlinearity(self.work, context)
        # A wave needs several variables or levels.
        waves = isinstance(grid, Mesh) and len(Bands.of(grid).names) > 1
        self._delivery = Delivery(self.work, context) if waves else None
        self._members = np.empty((members, grid.size), dtype)
        self._noisy = False
        if self.inflator:
            self.inflator.own_noise = None  # see `_draw_noise`
        self._own_noise: Array | None = None

    def _workspaces(self, members: int, grid: Geometry) -> tuple[Workspace, Workspace]:
        self._stack = Workspace.allocate(3, members, grid)  # untouched pages cost no memory
        end, self._start, self._noise = (Workspace(members, grid, rows) for rows in self._stack)
        return end, self._start

    def _when_due(self, rotate: Callable[[], object]) -> Callable[[], object]:
        def now_and_then() -> None:
            count = self.context.recall("since_rotation", (1,))
            if not count[0]:
                rotate()
            count[0] = (count[0] + 1) % _ROTATE_EVERY

        return rotate if self._spans else now_and_then

    def _bind_view(self, view: View, context: Context) -> SerialUpdate:
        if self.radius and self._narrows:
            self._narrowed = self.radius.bind_narrowing(view)
        return SerialUpdate(view)

    def _forecast(self, model: Forecast, out: Array, steps: int) -> None:
        """Forecast from the current start, into `out` and the workspace of the end."""
        if self._start.merge(self._members):
            raise analysis_blew_up()
        if self._limits is not None:  # an update or inflation may have crossed a bound
            bounds.clip_each(self._members, self.work.grid, self._limits)
        if self._sampling.network.window:
            sampling = self._sampling._replace(noise=self._added() if self._noisy else None)
            model.observing(model.step, self._members, out, steps, sampling)
        else:
            model.without_noise(self._members, out, steps)
        self.work.split(1.0, out)
        if self._noisy:
            self.work.fields[:-1] += self._noise.fields[:-1]
        if self._own_noise is not None:
            self.work.perturbations -= self._own_noise

    def _added(self) -> Array:
        """What `_forecast` adds to the model's flat members."""
        added = self._noise.perturbations + self._noise.mean
        if self._own_noise is not None:
            added -= self._own_noise
        return added.reshape(len(added), -1)

    def _draw_noise(self, model: Forecast, start: Array, out: Array, steps: int) -> None:
        """Draw this cycle's model noise, and estimate what the model draws from `rng`.

        That takes one more forecast, of members that all equal the mean. It is exact for additive
        noise.
        """
        noise, self._own_noise = model.draw(start, steps) if model.noisy else 0.0, None
        if model.draws_its_own and len(self._shares) > 1:
            self._members[...] = self._start.mean.ravel()
            own = model.without_noise(self._members, out, steps).astype(float)
            own -= own[0]
            own -= own.mean(axis=0)
            noise, self._own_noise = noise + own, own.reshape(self.work.perturbations.shape)
        self._noisy = model.noisy or self._own_noise is not None
        if self._noisy:
            self._noise.split(1.0, noise)
            if self.inflator:
                self._noise.measure_variance()
                self.inflator.note_noise(self.work.averages(self._noise.variance))

    def _passes(self, model: Forecast, first: Array, steps: int) -> list[float]:
        """This cycle's shares. Now and then, it checks that the model can repeat a forecast."""
        memory, cycle = self.context.memory, model.moment.cycle
        if "cannot_repeat" in memory:
            return [1.0]
        if model.known_to_repeat or len(self._shares) == 1 or not steps:
            return self._shares
        due = self.context.recall("next_repeat", (1,))
        if cycle < due[0]:
            return self._shares
        due[0] = 2 * cycle + 1
        why = "IterativeEAKF runs it again in each cycle"
        if not has_own_noise(model, self._members, first, steps, self.work.grid, why):
            return self._shares
        warnings.warn(
            f"the model draws random numbers of its own, and {why}; the filter will make only one "
            "pass in each cycle from now on. Let the model draw from a parameter named rng. If the "
            "model also keeps its own clock, the repeated forecasts have put that ahead and this "
            "run is wrong: let the model take a parameter named time",
            RuntimeWarning,
            stacklevel=2,
        )
        memory["cannot_repeat"] = np.ones(1)
        return [1.0]

    def cycle(
        self, model: Forecast, start: Array, out: Array, steps: int, network: Network, values: Array
    ) -> None:
        if np.isnan(values).all():
            return super().cycle(model, start, out, steps, network, values)
        self.load(start)
        for step in self.before:
            step()
        self._sampling = WindowSampling(network, values, self.work.grid)
        self._draw_noise(model, start, out, steps)
        self._forecast(model, out, steps)
        if self.lumped:
            self.lumped.note_start(self._members)
            self.lumped.note_end(out + self._added() if self._noisy else out)
        if self.screen:
            noisy = out + self._added() if self._noisy else out
            network, values = self.screen(noisy, network, values)
        shares = self._passes(model, out, steps)
        if self._delivery and not self._nonlinearity.level and self._delivery.skips_passes():
            shares = [1.0]
        view = self._view_for(network, values)
        view.limit = self.config.outlier_threshold or math.inf
        used = view.observe(values)
        for witness in self.witnesses:
            witness(view, out)
        if not used:  # all rejected
            self._keep_forecast(model, start, out, steps)
            return
        if view.wild:
            self.warn_of_gross_errors(view)
        stack = self._stack if self._noisy else self._stack[:2]
        self._adapt(view, values, stack)
        # The first forecast decides what is rejected, and gives the cycle's statistics.
        statistics = view.seen[self.work.members + MISFIT :].copy()
        if view.row(REJECTED).any():
            values = np.where(view.row(REJECTED)[view.sequence], np.nan, values)
        view.limit = math.inf
        self._note_prior(start)
        if len(shares) > 1:
            self._update_the_start(model, out, steps, values, stack, shares[:-1])
        self._update_the_end(values, shares[-1])
        view.seen[self.work.members + MISFIT :] = statistics
        self.finish(out, None)

    def _update_the_start(
        self,
        model: Forecast,
        out: Array,
        steps: int,
        values: Array,
        stack: Array,
        shares: list[float],
    ) -> None:
        """Make all the passes but the last, each followed by a new forecast."""
        view, nonlinearity = self.view, self._nonlinearity
        assert view
        first, left, spent = view.row(VARIANCE).copy(), list(shares), 0.0
        if self.inflator:
            self.inflator.before_passes(self._start)
        while left:
            share, nonlinear = left.pop(0), nonlinearity.level > 0
            if nonlinear:
                nonlinearity.note_members(view)
                nonlinearity.soften(view, share)
            delivery = None if spent or nonlinear else self._delivery
            if delivery:
                delivery.before_the_update()
            self.update(stack, share, keep_first=bool(delivery) or (nonlinear and not left))
            if delivery:
                delivery.after_the_update()
            if nonlinear:
                nonlinearity.draw_in(stack[1:], min(share / shares[0], 1))
            promised = self.work.mean.copy() if nonlinear and not left else None
            self._forecast(model, out, steps)
            if delivery:
                delivery.after_the_forecast()
            if promised is not None:
                nonlinearity.add_gap(promised)
            view.observe(values)
            if not self._spans and (left or not spent):
                found = unexplained(view.seen, first, spent + share)
                if self.inflator and not spent:
                    nonlinearity.learn(found * self.inflator.exposure, self.inflator.growth)
                if found and left:  # small steps would only regress on new noise each time
                    left = [sum(left)]
            spent += share
        if self.inflator:
            self.inflator.after_passes(self._start)

    def _update_the_end(self, values: Array, share: float) -> None:
        view, nonlinearity, end = self.view, self._nonlinearity, self._stack[:1]
        assert view
        level = nonlinearity.level if share < 1 else 0.0
        if level:
            nonlinearity.note_members(view)
        if self.inflator and share < 1:
            self._inflating(self.work, self.guard, end, level)
            if self.update.sweeps:  # otherwise it reads the state itself
                view.observe_inflated(values)
        if level:
            nonlinearity.soften(view, share)
        self.update(end, share)
        if level:
            nonlinearity.draw_in(end)

    def _keep_forecast(self, model: Forecast, start: Array, out: Array, steps: int) -> None:
        """Forecast again without the smoothing and inflation, which no update will offset."""
        if self.before or self.scale != 1:
            self._start.split(1.0, start)
            self._forecast(model, out, steps)
        if self.work.merge(out):
            raise analysis_blew_up()

    def _adapt(self, view: View, values: Array, stack: Array) -> None:
        """Set the radius and the inflation from the first forecast's innovations."""
        neighbours = view.neighbours
        if self.radius and self._narrows and neighbours:
            neighbours.of_points.narrow(self.radius.halfwidths[0])
            halfwidths = self._narrowed()
        if self.inflator:
            self._inflating(self._start, self.inflate, stack, self._nonlinearity.level)
            view.observe_inflated(values)
        self._learn_radius()
        if self._narrows and neighbours:
            neighbours.of_points.narrow(halfwidths)
            if self.update.sweeps:
                neighbours.of_observations.narrow(halfwidths[neighbours.cells])
