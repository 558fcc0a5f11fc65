"""RK4 around a user's compiled tendency."""

import functools
import math

import numba
import numpy as np

from .jit import Array, Compiled


@functools.lru_cache(maxsize=32)
def integrator(tendency: Compiled, fills: bool) -> Compiled:
    """Compile ``advance(first, last, work, dt, states, out, steps)`` for one tendency.

    The tendency is ``f(x, out)`` if it `fills`, else ``f(x) -> dx``. `work` is four arrays shaped
    like a state; `states` and `out` have one flat state to a row. The result is the number of
    members that blew up. It is not cached on disk, where an edit to the tendency would be missed.
    """

    @numba.njit(inline="always")
    def evaluate(x: Array, out: Array) -> Array:
        if fills:
            tendency(x, out)
            return out.reshape(-1)
        slope = np.ascontiguousarray(tendency(x)).reshape(-1)
        if slope.size != x.size:
            raise ValueError("tendency must return an array shaped like the state")
        return slope

    @numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})
    def advance(
        first: int, last: int, work: Array, dt: float, states: Array, out: Array, steps: int
    ) -> int:
        stage, spare = work[0], work[1]
        flat, x, added = stage.reshape(-1), work[2].reshape(-1), work[3].reshape(-1)
        failures = 0
        for member in range(first, last):
            for i in range(x.size):
                x[i] = flat[i] = states[member, i]
                added[i] = 0
            for _ in range(steps):
                for weight, advance_by in ((1.0, dt / 2), (2.0, dt / 2), (2.0, dt)):
                    slope = evaluate(stage, spare)
                    for i in range(x.size):
                        rate = slope[i]
                        added[i] += weight * rate
                        flat[i] = x[i] + advance_by * rate
                slope = evaluate(stage, spare)
                for i in range(x.size):
                    x[i] = flat[i] = x[i] + dt / 6 * (added[i] + slope[i])
                    added[i] = 0
            finite = True
            for i in range(x.size):
                out[member, i] = x[i]
                finite &= math.isfinite(x[i])
            failures += not finite
        return failures

    return advance
