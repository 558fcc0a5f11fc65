"""What the iterative filter measures and does where a forecast is far from linear.

`fastda._analysis.iterative.nonlinearity` gives the rules and their reasons.
"""

from .innovations import EXTRA_ROWS, MISFIT, PRECISION, USED, VARIANCE
from .jit import Array, kernel
from .simd import LANES, fma, if_less, load, splat, sqrt, store, total

_DOUBT = 0.2  # squared errors: the pull fades out with the observations' reach


@kernel
def unexplained(seen: Array, first: Array, spent: float) -> float:
    """The mean share of the expected misfit that no linear model would have left.

    `first` is the observed variances before so large a share of the observations was `spent`. Up
    to one squared error more than a linear model leaves is put down to the taper.
    """
    members = seen.shape[0] - EXTRA_ROWS
    shares = used = splat(0.0)
    for column in range(0, seen.shape[1], LANES):
        now, before = load(seen, members + VARIANCE, column), load(first, 0, column)
        excess = now - before / fma(before, spent, 1.0) - 1.0
        shares += if_less(0.0, excess, excess / (1.0 + now), 0.0)
        used += load(seen, members + USED, column)
    return total(shares) / total(used)


@kernel
def soften(seen: Array, share: float) -> None:
    """Add this share of each squared innovation to its error's variance, for the next update."""
    members = seen.shape[0] - EXTRA_ROWS
    for column in range(0, seen.shape[1], LANES):
        scale = 1.0 / sqrt(fma(load(seen, members + MISFIT, column), share, 1.0))
        for row in range(members + 1):
            store(seen, row, column, load(seen, row, column) * scale)
        store(seen, members + PRECISION, column, load(seen, members + PRECISION, column) * scale)


@kernel
def draw_in(first: int, last: int, distances: Array, strength: float, stack: Array) -> None:
    """Shrink the perturbations that are farther out than the others, and stretch the nearer ones.

    `distances` has the tapered sums of Y² at each point, for each member. The mean stays.
    """
    members, width = distances.shape
    for rows in stack:
        for column in range(first * LANES, last * LANES, LANES):
            point, usual, centre = column % width, splat(0.0), splat(0.0)
            for k in range(members):
                usual = fma(load(distances, k, point), 1.0 / members, usual)
            for k in range(members):
                own = load(distances, k, point)
                nearness = (usual - own) / (usual + own + _DOUBT / (members - 1))
                value = load(rows, k, column) * fma(nearness, strength, 1.0)
                store(rows, k, column, value)
                centre = fma(value, 1.0 / members, centre)
            for k in range(members):
                store(rows, k, column, load(rows, k, column) - centre)
