"""Spectrum smoothing (Choi and Lee, 2025) between the forward and the inverse transform.

`coefficients` has K rows for the perturbations and one for the mean, viewed as floats: `parts` to
a coefficient, 2 if complex and 1 after cosine transforms alone. A real transform stores only half
of the wavenumbers: `unfold` gives the stored place of each wavenumber of the full spectrum, and
`fold` is the way back.
"""

import math

from .jit import Array, helper, kernel
from .simd import LANES, fma, load, splat, store

LITERAL, GUARDED, WHOLE = 0, 1, 2


@kernel
def measure_power(first: int, last: int, coefficients: Array, squares: Array) -> None:
    """Square the coefficients: averaged over perturbations in row 0, the mean's in row 1."""
    members = coefficients.shape[0] - 1
    for column in range(first * LANES, last * LANES, LANES):
        power = splat(0.0)
        for k in range(members):
            value = load(coefficients, k, column)
            power = fma(value, value, power)
        mean = load(coefficients, members, column)
        store(squares, 0, column, power * (1.0 / members))
        store(squares, 1, column, mean * mean)


@helper
def _blur(source: Array, target: Array, axis: Array, taps: Array) -> None:
    """Convolve along one axis, given as (length, stride, periodic, reach of the taps)."""
    length, stride, periodic, reach = axis[0], axis[1], axis[2], axis[3]
    period = length if periodic else max(2 * length - 2, 1)  # a cosine spectrum is even
    reach = min(reach, taps.size - 1)
    edge = min(reach, (length + 1) // 2)
    for base in range(0, source.size, length * stride):
        inside = target[base + edge * stride : base + (length - edge) * stride]
        centre = source[base + edge * stride :]
        for i in range(inside.size):
            inside[i] = taps[0] * centre[i]
        for tap in range(1, reach + 1 if inside.size else 0):
            before = source[base + (edge - tap) * stride :]
            after = source[base + (edge + tap) * stride :]
            for i in range(inside.size):
                inside[i] += taps[tap] * (before[i] + after[i])
        for near in range(2 * edge):
            place = near if near < edge else length - 1 - (near - edge)
            for i in range(base, base + stride):
                value = taps[0] * source[i + place * stride]
                low = high = place
                for tap in range(1, reach + 1):
                    low = low - 1 if low > 0 else period - 1
                    high = high + 1 if high < period - 1 else 0
                    left = low if low < length else period - low
                    right = high if high < length else period - high
                    value += taps[tap] * (source[i + left * stride] + source[i + right * stride])
                target[i + place * stride] = value


@helper
def _power(squares: Array, row: int, column: int, parts: int) -> float:
    return squares[row, column] + (squares[row, column + 1] if parts == 2 else 0.0)


@helper
def _beside_zero(power: Array, axes: Array) -> float:
    """The mean power of the wavenumbers next to zero."""
    added, count = 0.0, 0
    for axis in range(axes.shape[0]):
        if axes[axis, 0] > 1:  # the neighbour on the other side has the same power
            added += power[axes[axis, 1]]
            count += 1
    return added / count if count else power[0]


@kernel
def find_factors(
    squares: Array,
    maps: Array,
    axes: Array,
    taps: Array,
    full: Array,
    layout: tuple[int, int, int],
    variant: int,
    round_off: float,
) -> None:
    """Put the factor alpha of each coefficient in row 2 of `squares`.

    `maps` holds unfold and fold, `layout` is (layers, coefficients a layer, parts), and `full` is
    two rows of scratch. Perturbation power below `round_off` times the mean power is left alone.
    """
    layers, stored, parts = layout
    width = squares.shape[1] // layers
    for start in range(0, layers * width, width):
        power, spare = full[0], full[1]
        floor = 0.0
        for w in range(power.size):
            column = start + maps[0, w] * parts
            power[w] = _power(squares, 0, column, parts) + _power(squares, 1, column, parts)
            floor += power[w]
        floor *= round_off / power.size
        if variant == GUARDED:
            power[0] = _beside_zero(power, axes)
        for axis in range(axes.shape[0]):
            _blur(power, spare, axes[axis], taps[axis])
            power, spare = spare, power
        for w in range(stored):
            column = start + w * parts
            spread, mean = _power(squares, 0, column, parts), _power(squares, 1, column, parts)
            smooth = power[maps[1, w]]
            if spread <= floor or (variant == GUARDED and (w == 0 or smooth < mean)):
                alpha = 1.0
            elif variant == WHOLE:
                alpha = math.sqrt(max(smooth, mean) / (mean + spread))
            else:
                alpha = math.sqrt(max(smooth - mean, 0.0) / spread)
            squares[2, column] = squares[2, column + parts - 1] = alpha


@kernel
def rescale(
    first: int, last: int, coefficients: Array, squares: Array, scale: float, mean_scale: float
) -> None:
    """Multiply by the factors, and the perturbations by `scale`, the mean by `mean_scale`."""
    members = coefficients.shape[0] - 1
    for column in range(first * LANES, last * LANES, LANES):
        alpha = load(squares, 2, column)
        factor = alpha * scale
        for k in range(members):
            store(coefficients, k, column, load(coefficients, k, column) * factor)
        mean = load(coefficients, members, column)
        store(coefficients, members, column, mean * alpha * mean_scale)


@kernel
def smooth(
    coefficients: Array,
    squares: Array,
    maps: Array,
    axes: Array,
    taps: Array,
    full: Array,
    layout: tuple[int, int, int],
    variant: int,
    scales: tuple[float, float, float],
) -> None:
    """The three steps above in one call, for one thread; `scales` is their last arguments."""
    tiles = coefficients.shape[1] // LANES
    measure_power(0, tiles, coefficients, squares)
    find_factors(squares, maps, axes, taps, full, layout, variant, scales[0])
    rescale(0, tiles, coefficients, squares, scales[1], scales[2])
