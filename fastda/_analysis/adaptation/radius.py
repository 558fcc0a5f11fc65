"""Automatic half-widths: guessed from the ensemble, and corrected by the observations.

An ensemble that too wide a radius has ruined looks smoother than ever, so the `guesses` are not
enough. In each cycle up to 256 observations are left out in turn, and each is predicted from those
around it. The slope of that prediction's log likelihood with the log half-width, and its Fisher
information, feed a Kalman filter of one value. Its first standard error is 0.5, and its memory
grows from 100 cycles to 1000. The correction only narrows: the best radius for one analysis is too
wide for many.

The first cycle takes up to ten such steps at once. With `obs_errors="auto"` it also halves the
half-width if the steps stall although the slope at half of it is still clearly negative.

The vertical half-width is 0.7 of its guess, and the observations do not correct it. Both are in the
unit of the coordinates, and move in steps of 2^¼.
"""

import functools
import math
from collections.abc import Callable

import numpy as np

from fastda_kernels import radius as kernels
from fastda_kernels.jit import Array

from ..._geometry.mesh import Mesh
from ..config import FilterConfig
from ..context import Context
from ..view import Sight, View
from ..workspace import Workspace
from .guesses import Horizontal, Vertical
from .validation import Validation

_RUNG = 0.25  # doublings: a new half-width needs a new search for neighbours, so it moves in steps
_OF_VERTICAL = 0.7  # of the best taper for one analysis: over cycles, its noise adds up
_DOUBT = 0.5  # the standard error of the logarithm of the guess
_MEMORY, _SETTLING, _LONGEST_MEMORY = 100, 4, 1000  # cycles: at first, more in each, and at most
_MOST_LEFT_OUT = 256  # in a cycle
_FIRST_STEPS, _BEYOND_CHANCE = 10, 2.0


def _on_a_rung(wanted: float, present: float) -> float:
    """The nearest of the allowed half-widths, but the `present` one unless that is clearly off."""
    if present > 0 and abs(math.log2(wanted / present)) < 0.75 * _RUNG:
        return present
    return 2 ** (round(math.log2(wanted) / _RUNG) * _RUNG)


class Radius:
    """The half-widths of one run, with their state in the context's memory.

    A Kalman filter of one value follows the logarithm of the half-width over its guess.
    """

    def __init__(self, config: FilterConfig, work: Workspace, context: Context, size: int) -> None:
        """The workspace may hold only a sample of the state's `size` values."""
        self._work, self._context, grid = work, context, work.grid
        self.horizontal = Horizontal(work, context) if config.own_halfwidth else None
        self.vertical: Vertical | None = None
        if config.own_vertical and isinstance(grid, Mesh) and len(grid.spacing.upwards.gaps):
            self.vertical = Vertical(work, context, grid.spacing.upwards)
        self._guess = config.halfwidth or 1.0
        self._serial, self._narrows = config.serial, False
        self._doubts_errors = bool(config.obs_errors)
        # More would take longer than a serial update does.
        self._left_out = min(max(size // (2 * work.members), 1), _MOST_LEFT_OUT)

    def _chosen(self) -> Array:
        return self._context.recall("halfwidths", (2,))

    def _correction(self) -> Array:
        """The log correction, the share of its first variance that is gone, and the cycle count."""
        return self._context.recall("radius_correction", (3,))

    @property
    def halfwidths(self) -> tuple[float, float]:
        """The horizontal and the vertical one; 0 before the first observations."""
        chosen = self._chosen()
        return chosen.item(0), chosen.item(1)

    @property
    def chosen(self) -> dict[str, float]:
        """The automatic half-widths by their options' names, once there have been observations."""
        names, own = ("halfwidth", "vertical_halfwidth"), (self.horizontal, self.vertical)
        return {
            n: value for n, value, is_ours in zip(names, self.halfwidths, own) if is_ours and value
        }

    def choose(self, observations: int, look: Callable[[], Sight]) -> tuple[float, float]:
        """The half-widths for the background in the workspace.

        `look` gives that background in observation space, and is called only in the first cycle.
        """
        chosen, vertical = self._chosen(), self.vertical
        chosen[1] = _on_a_rung(_OF_VERTICAL * vertical.learn(), chosen[1]) if vertical else 1
        if not self.horizontal:
            chosen[0] = self._guess
            return self.halfwidths
        self._guess = self.horizontal.learn(observations)
        first = not chosen[0]
        self._move(self.horizontal.limits)
        if first:
            self._start(Validation(look(), self._work.grid, self._serial), self.horizontal.limits)
        return self.halfwidths

    def _move(self, limits: tuple[float, float]) -> None:
        chosen, correction = self._chosen(), self._correction()
        wanted = min(max(self._guess * math.exp(correction.item(0)), limits[0]), limits[1])
        chosen[0] = _on_a_rung(wanted, chosen.item(0))

    def _start(self, validation: Validation, limits: tuple[float, float]) -> None:
        """Narrow the half-width while that helps: a first ensemble may be unusually smooth."""
        state = self._correction()
        for _ in range(_FIRST_STEPS):
            before = state.item(0)
            self._learn(validation, _MOST_LEFT_OUT)
            state[:] = min(state.item(0), before), 0, 0
            present = self.halfwidths
            self._move(limits)
            if self.halfwidths != present:
                continue
            if not self._doubts_errors:
                break
            # Errors that are stated too small make the steps short, however far there is to go.
            half = present[0] / 2, present[1]
            score, information, _ = validation(half, _MOST_LEFT_OUT, 0)
            if half[0] < limits[0] or score >= -_BEYOND_CHANCE * math.sqrt(information):
                break
            state[0] = math.log(half[0] / self._guess)
            self._move(limits)

    def _learn(self, validation: Validation, count: int) -> None:
        state, halfwidths = self._correction(), self.halfwidths
        estimate, known, cycles = state.tolist()
        score, information, too_sure = validation(halfwidths, count, cycles)
        assert self.horizontal
        if self._narrows and self.horizontal.narrowest < halfwidths[0]:
            # Narrowing at each point is already the answer to an ensemble with too little spread.
            score -= too_sure
        variance = 1 / (1 / (_DOUBT**2 * (1 - known)) + information)
        offset = math.log(halfwidths[0] / self._guess) - estimate
        step = variance * (score + information * offset)
        kept = 1 - 1 / min(_MEMORY + _SETTLING * cycles, _LONGEST_MEMORY)
        estimate = min(estimate + min(max(step, -_DOUBT), _DOUBT), 0)
        state[:] = kept * estimate, kept**2 * (1 - variance / _DOUBT**2), cycles + 1

    def bind(self, view: Sight) -> Callable[[], None]:
        """A call that updates the correction from the view's background, for later cycles."""
        self._validation = Validation(view, self._work.grid, self._serial)
        return functools.partial(self._learn, self._validation, self._left_out)

    def bind_narrowing(self, view: View) -> Callable[[], Array]:
        """A call that gives the half-width at each point and its padding, from the innovations."""
        work, values, horizontal = self._work, np.empty((2, view.seen.shape[1])), self.horizontal
        sums, halfwidths = np.empty((2, work.width)), np.empty(work.width)
        pool = view.bind_sums(values, sums)
        assert horizontal and view.neighbours
        cells, in_use, self._narrows = view.neighbours.cells, self._validation.in_use, True

        def narrowed() -> Array:
            kernels.collect(view.seen, values)
            pool()
            trouble, widest = self._context.recall("trouble", (work.points,)), self.halfwidths[0]
            kernels.narrow(sums, widest, min(horizontal.narrowest, widest), trouble, halfwidths)
            np.divide(halfwidths[cells], widest, out=in_use)
            return halfwidths

        return narrowed
