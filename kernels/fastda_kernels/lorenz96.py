"""Lorenz-96: the tendency, and RK4 with its four stages fused in one sweep or two.

Each SIMD lane integrates its own stretch of ring, so the stencil's neighbours are whole vectors
and never leave the registers. A step then costs one or three stores a variable, not eight. The
stretches sit side by side in `lines`, a scratch array with one vector to a row.

Every variable sees the same arithmetic however the work is cut, so the result does not depend on
the ensemble size, the layout or the number of threads.
"""

from .jit import Array, helper, inline, kernel
from .simd import (
    VECTOR_BYTES,
    Vec,
    fma,
    lanes_of,
    lines_from,
    load,
    load_line,
    opaque,
    rotate_four,
    splat_like,
    store,
    store_line,
    total,
    transpose_square,
)

# One RK4 step reads this many cells behind and ahead of a cell: four stages of (2, 1).
BEHIND, AHEAD = 8, 4
# Rows past a stretch's halo that the sweep and the square transposes may touch.
SLACK = 16
# All four stages need some 28 vectors, and CPUs with narrow ones have registers for 16.
IN_HALVES = VECTOR_BYTES < 64


@kernel
def tendency(states: Array, forcing: float, out: Array) -> None:
    """dx[i] = (x[i+1] - x[i-2]) x[i-1] - x[i] + F for each row."""
    size = states.shape[1]
    for member in range(states.shape[0]):
        x, slope = states[member], out[member]
        for i in range(size - 3):  # away from the seam, where this vectorizes
            slope[i + 2] = (x[i + 3] - x[i]) * x[i + 1] - x[i + 2] + forcing
        for i in range(-1, 2):
            slope[i] = (x[i + 1] - x[i - 2]) * x[i - 1] - x[i] + forcing


@inline
def _slope(window: Vec, forcing: Vec) -> Vec:
    """The tendency at the third of four neighbouring cells."""
    return fma(window[3] - window[0], window[1], forcing - window[2])


@inline
def _push(window: Vec, value: Vec) -> Vec:
    return window[1], window[2], window[3], value


@inline
def _shift(lines: Array, row: int, pipeline: Vec, constants: Vec) -> tuple[Vec, Vec]:
    """Move the pipeline on by one cell, and give the new value of `row`.

    Stage 1 works six cells ahead of `row`, stage 2 four and stage 3 two. That is one more than
    the stencil needs, so that no stage waits for a value made in the same turn.
    """
    x, a, b, c, sums = pipeline
    forcing, half, whole, sixth, lag4, lag2, lag0 = constants
    x = _push(x, load_line(lines, row + 7))
    k1, k2 = _slope(x, forcing), _slope(a, forcing)
    k3, k4 = _slope(b, forcing), _slope(c, forcing)
    value = fma(sixth, sums[5] + k4, load_line(lines, row + lag0))
    a = _push(a, fma(half, k1, x[2]))
    b = _push(b, fma(half, k2, load_line(lines, row + lag4)))
    c = _push(c, fma(whole, k3, load_line(lines, row + lag2)))
    sums = (k1, sums[0], fma(k2, 2.0, sums[1]), sums[2], fma(k3, 2.0, sums[3]), sums[4])
    return value, (x, a, b, c, sums)


@inline
def _shift_four(lines: Array, row: int, pipeline: Vec, constants: Vec) -> tuple[Vec, Vec]:
    """Four turns bring each window back to the registers it started in, which saves the moves."""
    first, pipeline = _shift(lines, row, pipeline, constants)
    second, pipeline = _shift(lines, row + 1, pipeline, constants)
    third, pipeline = _shift(lines, row + 2, pipeline, constants)
    fourth, pipeline = _shift(lines, row + 3, pipeline, constants)
    return (first, second, third, fourth), pipeline


@inline
def _constants(lines: Array, forcing: float, dt: float) -> Vec:
    return (
        splat_like(lines, forcing),
        splat_like(lines, dt / 2),
        splat_like(lines, dt),
        splat_like(lines, dt / 6),
        # Were the lags known, the compiler would keep x in registers and spill the windows.
        opaque(4),
        opaque(2),
        opaque(0),
    )


@inline
def step_at_once(lines: Array, spare: Array, count: int, constants: Vec) -> None:
    """One RK4 step of `count` rows, in place. Up to three rows more turn to garbage.

    `lines` is a view that starts at the first of them, so the halo's offsets are constants.
    """
    zero = splat_like(lines, 0.0)
    empty = (zero, zero, zero, zero)
    x = (zero, load_line(lines, -8), load_line(lines, -7), load_line(lines, -6))
    pipeline = (x, empty, empty, empty, (zero, zero, zero, zero, zero, zero))
    # Filling the pipeline in straight-line code lets the compiler drop the idle stages.
    pipeline = _shift_four(lines, -12, pipeline, constants)[1]
    pipeline = _shift_four(lines, -8, pipeline, constants)[1]
    pipeline = _shift_four(lines, -4, pipeline, constants)[1]
    for row in range(0, count, 4):
        values, pipeline = _shift_four(lines, row, pipeline, constants)
        store_line(lines, row, values[0])
        store_line(lines, row + 1, values[1])
        store_line(lines, row + 2, values[2])
        store_line(lines, row + 3, values[3])


@inline
def _first_half(lines: Array, spare: Array, row: int, pipeline: Vec, constants: Vec) -> Vec:
    """Stage 1 two cells ahead, and stage 2 at `row`: its state and the sum so far go to `spare`."""
    x, a, sums = pipeline
    forcing, half = constants[0], constants[1]
    x = _push(x, load_line(lines, row + 3))
    k1, k2 = _slope(x, forcing), _slope(a, forcing)
    store_line(spare, 2 * row, fma(half, k2, x[0]))
    store_line(spare, 2 * row + 1, fma(k2, 2.0, sums[1]))
    return x, _push(a, fma(half, k1, x[2])), (k1, sums[0])


@inline
def _second_half(lines: Array, spare: Array, row: int, pipeline: Vec, constants: Vec) -> Vec:
    """Stage 3 two cells ahead, and stage 4 at `row`, whose new value it gives."""
    b, c, sums = pipeline
    forcing, _, whole, sixth, _, lag2, lag0 = constants
    b = _push(b, load_line(spare, 2 * (row + 3)))
    k3, k4 = _slope(b, forcing), _slope(c, forcing)
    value = fma(sixth, sums[1] + k4, load_line(lines, row + lag0))
    c = _push(c, fma(whole, k3, load_line(lines, row + lag2)))
    return value, (b, c, (fma(k3, 2.0, load_line(spare, 2 * (row + 2) + 1)), sums[0]))


@inline
def _first_four(lines: Array, spare: Array, row: int, pipeline: Vec, constants: Vec) -> Vec:
    pipeline = _first_half(lines, spare, row, pipeline, constants)
    pipeline = _first_half(lines, spare, row + 1, pipeline, constants)
    pipeline = _first_half(lines, spare, row + 2, pipeline, constants)
    return _first_half(lines, spare, row + 3, pipeline, constants)


@inline
def step_in_halves(lines: Array, spare: Array, count: int, constants: Vec) -> None:
    """The same in two sweeps of two stages. `spare` has two rows for each, and for `SLACK` more."""
    zero, spare = splat_like(lines, 0.0), lines_from(spare, 2 * BEHIND)
    empty = (zero, zero, zero, zero)
    x = (zero, load_line(lines, -8), load_line(lines, -7), load_line(lines, -6))
    pipeline = _first_four(lines, spare, -8, (x, empty, (zero, zero)), constants)
    for row in range(-4, count + 2, 4):
        pipeline = _first_four(lines, spare, row, pipeline, constants)
    b = (zero, load_line(spare, -8), load_line(spare, -6), load_line(spare, -4))
    pipeline = _second_half(lines, spare, -4, (b, empty, (zero, zero)), constants)[1]
    pipeline = _second_half(lines, spare, -3, pipeline, constants)[1]
    pipeline = _second_half(lines, spare, -2, pipeline, constants)[1]
    pipeline = _second_half(lines, spare, -1, pipeline, constants)[1]
    for row in range(0, count, 4):
        value, pipeline = _second_half(lines, spare, row, pipeline, constants)
        store_line(lines, row, value)
        value, pipeline = _second_half(lines, spare, row + 1, pipeline, constants)
        store_line(lines, row + 1, value)
        value, pipeline = _second_half(lines, spare, row + 2, pipeline, constants)
        store_line(lines, row + 2, value)
        value, pipeline = _second_half(lines, spare, row + 3, pipeline, constants)
        store_line(lines, row + 3, value)


_step = step_in_halves if IN_HALVES else step_at_once


@helper
def _integrate_rings(
    lines: Array,
    spare: Array,
    items: int,
    length: int,
    group: int,
    forcing: float,
    dt: float,
    steps: int,
) -> None:
    constants, height = _constants(lines, forcing, dt), length + BEHIND + AHEAD + SLACK
    for _ in range(steps):
        # Items take turns: a step cannot start until the one before has left the pipeline.
        for item in range(items):
            own = lines_from(lines, SLACK + item * height)
            # The halo is the far end of the piece in the lanes next door.
            rotate_four(own, length - 4, -4, -group)
            rotate_four(own, length - 8, -8, -group)  # after that, for rings under 8
            rotate_four(own, 0, length, group)
            _step(own, spare, length, constants)


@inline
def _read(states: Array, member: int, cell: int, count: int, lines: Array, row: int) -> None:
    """Lay `count` cells of a ring on every lanes-th row from `row`, ready for `_transpose`."""
    lanes, size = lanes_of(lines), states.shape[1]
    for done in range(0, count, lanes):
        if cell + lanes <= size:
            store_line(lines, row + done, load(states, member, cell))
        else:
            for lane in range(min(lanes, count - done)):
                wrapped = cell + lane if cell + lane < size else cell + lane - size
                lines[row + done, lane] = states[member, wrapped]
        cell = cell + lanes if cell + lanes < size else cell + lanes - size


@inline
def _write(lines: Array, row: int, out: Array, member: int, cell: int, count: int) -> int:
    """Undo `_read`, short of the seam. Return 1 if a value is not finite, else 0."""
    lanes = lanes_of(lines)
    poison = splat_like(lines, 0.0)  # x - x is zero unless x is infinite or NaN
    whole = count - count % lanes
    for done in range(0, whole, lanes):
        value = load_line(lines, row + done)
        store(out, member, cell + done, value)
        poison += value - value
    check = total(poison)
    for lane in range(count - whole):
        single = lines[row + whole, lane]
        out[member, cell + whole + lane] = single
        check += single - single
    return 0 if check == 0 else 1


@helper
def _transpose(lines: Array, start: int, count: int) -> None:
    for row in range(start, start + count, lanes_of(lines)):
        transpose_square(lines, row)


@kernel
def advance_rings(
    first: int,
    last: int,
    lines: Array,
    spare: Array,
    pieces: int,
    forcing: float,
    dt: float,
    states: Array,
    out: Array,
    steps: int,
) -> int:
    """Advance rings that fit in cache. Return a positive number if any blew up.

    A work item is one vector: lanes / pieces members, each cut into `pieces` equal stretches.
    Cutting fills the lanes when the ensemble does not. `out` may be `states`.
    """
    lanes = lanes_of(lines)
    members, length = states.shape[0], states.shape[1] // pieces
    group = lanes // pieces
    height = length + BEHIND + AHEAD + SLACK
    batch = (lines.shape[0] - SLACK) // height
    failures = 0
    for base in range(first, last, batch):
        items = min(batch, last - base)
        for item in range(items):
            top = SLACK + item * height
            for piece in range(pieces):
                for place in range(group):
                    member = min((base + item) * group + place, members - 1)
                    row = top + piece * group + place
                    _read(states, member, piece * length, length, lines, row)
            _transpose(lines, top, length)
        _integrate_rings(lines, spare, items, length, group, forcing, dt, steps)
        for item in range(items):
            top, lowest = SLACK + item * height, (base + item) * group
            _transpose(lines, top, length)
            for piece in range(pieces):
                for place in range(min(group, members - lowest)):
                    row = top + piece * group + place
                    failures += _write(lines, row, out, lowest + place, piece * length, length)
    return failures


@kernel
def advance_strips(
    first: int,
    last: int,
    lines: Array,
    spare: Array,
    length: int,
    forcing: float,
    dt: float,
    states: Array,
    out: Array,
    steps: int,
) -> int:
    """Advance long rings in strips of `length` cells. Return a positive number if any blew up.

    A work item is one vector of strips. Each carries a halo wide enough for all the steps, so
    main memory is crossed once. The halo must be shorter than the ring; `out` is not `states`.
    """
    lanes, size = lanes_of(lines), states.shape[1]
    per_ring = (size + length - 1) // length
    strips = states.shape[0] * per_ring
    behind, span = BEHIND * steps, length + (BEHIND + AHEAD) * steps
    top, constants = SLACK + behind, _constants(lines, forcing, dt)
    failures = 0
    for item in range(first, last):
        for lane in range(lanes):
            member, strip = divmod(min(item * lanes + lane, strips - 1), per_ring)
            _read(states, member, (strip * length - behind) % size, span, lines, SLACK + lane)
        _transpose(lines, SLACK, span)
        for left in range(steps - 1, -1, -1):
            _step(
                lines_from(lines, top - BEHIND * left),
                spare,
                length + (BEHIND + AHEAD) * left,
                constants,
            )
        _transpose(lines, top, length)
        for lane in range(min(lanes, strips - item * lanes)):
            member, strip = divmod(item * lanes + lane, per_ring)
            cell = strip * length
            failures += _write(lines, top + lane, out, member, cell, min(length, size - cell))
    return failures


@kernel
def trajectory(
    lines: Array, spare: Array, pieces: int, forcing: float, dt: float, states: Array, steps: int
) -> None:
    """Fill each row of `states` after the first with the row before it, `steps` later."""
    for i in range(states.shape[0] - 1):
        now, later = states[i : i + 1], states[i + 1 : i + 2]
        advance_rings(0, 1, lines, spare, pieces, forcing, dt, now, later, steps)
