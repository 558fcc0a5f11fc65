"""RK4 around a user's compiled tendency."""

import functools
import math
from typing import Any

import numba
import numpy as np

from .jit import Array, Compiled


@functools.lru_cache(maxsize=32)
def integrator(tendency: Compiled, arguments: tuple[str, ...]) -> Compiled:
    """Compile ``advance(first, last, work, dt, states, out, steps, time, rng)`` for one tendency.

    `arguments` is how to call it, in terms of x, out, time and rng; with no `out` it returns dx.
    `work` is four arrays shaped like a state; `states` and `out` have one flat state to a row. The
    result is the number of members that blew up. It is not cached on disk, where an edit to the
    tendency would be missed.
    """
    fills = any(argument.rpartition("=")[2] == "out" for argument in arguments)
    # Numba has no ** in calls.
    source = f"lambda x, out, time, rng: tendency({', '.join(arguments)})"
    call = numba.njit(eval(source, {"tendency": tendency}), inline="always")

    @numba.njit(inline="always")
    def evaluate(x: Array, out: Array, time: float, rng: Any) -> Array:
        if fills:
            call(x, out, time, rng)
            return out.reshape(-1)
        slope = np.ascontiguousarray(call(x, out, time, rng)).reshape(-1)
        if slope.size != x.size:
            raise ValueError("tendency must return an array shaped like the state")
        return slope

    @numba.njit(nogil=True, error_model="numpy", fastmath={"contract"})
    def advance(
        first: int,
        last: int,
        work: Array,
        dt: float,
        states: Array,
        out: Array,
        steps: int,
        time: float,
        rng: Any,
    ) -> int:
        stage, spare = work[0], work[1]
        flat, x, added = stage.reshape(-1), work[2].reshape(-1), work[3].reshape(-1)
        failures = 0
        for member in range(first, last):
            for i in range(x.size):
                x[i] = flat[i] = states[member, i]
                added[i] = 0
            for step in range(steps):
                now = time + step * dt
                for weight, late, advance_by in (
                    (1.0, 0.0, dt / 2),
                    (2.0, dt / 2, dt / 2),
                    (2.0, dt / 2, dt),
                ):
                    slope = evaluate(stage, spare, now + late, rng)
                    for i in range(x.size):
                        rate = slope[i]
                        added[i] += weight * rate
                        flat[i] = x[i] + advance_by * rate
                slope = evaluate(stage, spare, now + dt, rng)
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
