"""The serial EAKF (Anderson, 2001 and 2003): one observation at a time, regressed onto the state.

A *reach* is a taper indexed by observation, (offsets, links, weights); empty offsets mean no
localization. Errors are multiplied by sqrt(1 / share), so that passes whose shares add up to one
use each observation exactly once.
"""

import math

from .innovations import EXTRA_ROWS, INNOVATION, PRECISION, VALUE
from .jit import Array, helper, inline, kernel
from .simd import LANES, Vec, fma, load, load_line, splat, store


@inline
def _regress(rows: Array, column: int, y: Array, weight: Vec, shift: float, shrink: float) -> None:
    """Update one tile: its mean by `shift` and its perturbations by `shrink` y, per covariance."""
    members = y.size
    even = odd = splat(0.0)
    for k in range(0, members - 1, 2):
        even = fma(load(rows, k, column), y[k], even)
        odd = fma(load(rows, k + 1, column), y[k + 1], odd)
    if members & 1:
        even = fma(load(rows, members - 1, column), y[members - 1], even)
    covariance = (even + odd) * weight
    store(rows, members, column, fma(covariance, shift, load(rows, members, column)))
    covariance *= shrink
    for k in range(members):
        store(rows, k, column, fma(covariance, y[k], load(rows, k, column)))


@helper
def _spread(
    rows: Array,
    width: int,
    end: int,
    reach: tuple[Array, Array, Array],
    j: int,
    y: Array,
    shift: float,
    shrink: float,
) -> None:
    """Update every tile that observation j reaches, in each layer of `width` up to `end`."""
    offsets, links, weights = reach
    if offsets.size == 0:
        for column in range(0, end, LANES):
            _regress(rows, column, y, splat(1.0), shift, shrink)
        return
    for link in range(offsets[j], offsets[j + 1]):
        weight = load_line(weights, links[link, 1])
        column = links[link, 0] * LANES
        while column < end:
            _regress(rows, column, y, weight, shift, shrink)
            column += width


@inline
def _coefficients(squares: float, unit: float, innovation: float) -> tuple[float, float]:
    """The shift and shrink for sum(y²) = squares, where unit * sum(y²) is variance over error²."""
    total = 1.0 + unit * squares
    return unit * innovation / total, -unit / (total + math.sqrt(total))


@kernel
def analyze_direct(
    stack: Array,
    layout: tuple[int, int],
    seen: Array,
    sequence: Array,
    columns: Array,
    reach: tuple[Array, Array, Array],
    y: Array,
    share: float,
) -> None:
    """Assimilate observations of single variables, whose current values are in the state itself.

    `stack` is the rows of the observed ensemble, then those of any others to update with it.
    `layout` is a layer's width and the columns to update; `sequence` the order to take.
    """
    members, rows = y.size, stack[0]
    for j in sequence:
        precision, column = seen[members + PRECISION, j], columns[j]
        if precision == 0:
            continue
        even = odd = 0.0
        for k in range(members):
            y[k] = rows[k, column]
            even, odd = odd, even + y[k] * y[k]
        unit = share * precision * precision / (members - 1)
        innovation = seen[members + VALUE, j] - rows[members, column]
        shift, shrink = _coefficients(even + odd, unit, innovation)
        for i in range(stack.shape[0]):
            _spread(stack[i], layout[0], layout[1], reach, j, y, shift, shrink)


@kernel
def analyze_joint(
    stack: Array,
    layout: tuple[int, int],
    seen: Array,
    sequence: Array,
    among: tuple[Array, Array, Array],
    reach: tuple[Array, Array, Array],
    y: Array,
    share: float,
) -> None:
    """Assimilate any observations, updating the observed ensemble along with the state."""
    members = seen.shape[0] - EXTRA_ROWS
    root = math.sqrt(members - 1)
    for j in sequence:
        squares = 0.0
        for k in range(members):
            y[k] = seen[k, j]
            squares += y[k] * y[k]
        if squares == 0:
            continue
        shift, shrink = _coefficients(squares, share, seen[members + INNOVATION, j])
        for i in range(stack.shape[0]):
            _spread(stack[i], layout[0], layout[1], reach, j, y, shift / root, shrink)
        _spread(seen, seen.shape[1], seen.shape[1], among, j, y, -shift, shrink)
