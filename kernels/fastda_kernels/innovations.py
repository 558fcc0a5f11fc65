"""The ensemble in observation space, and the statistics of a cycle.

`seen` has a column for each observation, in units of its error. Its first K rows are Y, the
observed perturbations over sqrt(K - 1); the rows below, counted from K, are named here. A missing
or rejected observation keeps its column, filled with zeros, which gives it no effect in any filter
and spares a new search for neighbours.
"""

import math

from .jit import Array, kernel
from .simd import (
    LANES,
    absolute,
    element,
    fma,
    gather,
    if_less,
    load,
    prefetch,
    splat,
    store,
    total,
)

INNOVATION = 0  # the filters may change Y and this row, but none of those after it
MISFIT = 1  # the squared innovation
VARIANCE = 2  # the forecast's
USED = 3  # 1 or 0
REJECTED = 4  # 1 or 0
PRECISION = 5  # 1 / error, or 0
VALUE = 6
EXTRA_ROWS = 7

GROSS = 50.0  # an innovation this many times its expected size is a suspected gross error
EACH_GROSS = 2**32  # `observe` returns two counts in one integer
_RUN = 256  # columns that stay in cache between two passes down the members

STATISTICS = (
    "rmse",
    "spread",
    "innovation",
    "expected_innovation",
    "used",
    "rejected",
    "truth_std",
)


@kernel
def observe(
    first: int,
    last: int,
    seen: Array,
    rows: Array,
    picks: Array,
    count: int,
    limit: float,
    std: Array,
    values: Array,
) -> int:
    """Fill `seen` from columns picks[0] of `rows`, and return the number of observations used.

    Observation j has its value and error at picks[1, j]. One is rejected if its innovation is
    more than `limit` times the expected size. Each suspected gross error adds `EACH_GROSS`.
    """
    members = seen.shape[0] - EXTRA_ROWS
    columns, order = picks[0], picks[1]
    used = gross = splat(0.0)
    for column in range(first * LANES, last * LANES, LANES):
        value = gather(values, 0, order, column)
        present = if_less(absolute(value), math.inf, 1.0, 0.0)
        if column + LANES > count:
            store(seen, members + USED, column, present)
            for padding in range(count, column + LANES):
                seen[members + USED, padding] = 0.0
            present = load(seen, members + USED, column)
        precision = if_less(0.0, present, 1.0 / gather(std, 0, order, column), 0.0)
        value = if_less(0.0, present, value, 0.0)
        scale = precision * (1.0 / math.sqrt(max(members - 1, 1)))
        variance = splat(0.0)
        for k in range(members):
            y = gather(rows, k, columns, column) * scale
            store(seen, k, column, y)
            variance = fma(y, y, variance)
        innovation = (value - gather(rows, members, columns, column)) * precision
        rejected = if_less((variance + 1.0) * (limit * limit), innovation * innovation, 1.0, 0.0)
        keep = present - rejected
        if total(rejected) > 0:
            for k in range(members):
                store(seen, k, column, load(seen, k, column) * keep)
        innovation *= keep
        store(seen, members + INNOVATION, column, innovation)
        store(seen, members + MISFIT, column, innovation * innovation)
        store(seen, members + VARIANCE, column, variance * keep)
        store(seen, members + USED, column, keep)
        store(seen, members + REJECTED, column, rejected)
        store(seen, members + PRECISION, column, precision * keep)
        store(seen, members + VALUE, column, value)
        used += keep
        gross += if_less((variance + 1.0) * (GROSS * GROSS), innovation * innovation, 1.0, 0.0)
    return int(total(used)) + EACH_GROSS * int(total(gross))


@kernel
def pick(
    first: int, last: int, seen: Array, source: Array, in_columns: bool, indices: Array
) -> None:
    """Copy the members' values at `indices` in. The source is (size, members) if `in_columns`."""
    members, end = seen.shape[0] - EXTRA_ROWS, min(last * LANES, len(indices))
    if in_columns:
        for j in range(first * LANES, end):
            own = source[indices[j]]
            for k in range(0, members, 8):
                prefetch(source, indices[min(j + 8, end - 1)], k)
            for k in range(members):
                seen[k, j] = own[k]
    else:
        for k in range(members):
            for j in range(first * LANES, end):
                seen[k, j] = element(source, k, indices, j)


@kernel
def perturb(drawn: Array, order: Array, seen: Array, out: Array) -> None:
    """The EnKF's innovations, of each perturbation and then of the mean, from standard normals."""
    members = len(drawn)
    for begin in range(0, seen.shape[1], _RUN):
        end = min(begin + _RUN, seen.shape[1])
        for column in range(begin, end, LANES):
            store(out, members, column, splat(0.0))
        for k in range(members):
            for column in range(begin, end, LANES):
                noise = gather(drawn, k, order, column) * load(seen, members + USED, column)
                store(out, members, column, load(out, members, column) + noise)
                store(out, k, column, fma(load(seen, k, column), -math.sqrt(members - 1), noise))
        for k in range(members):
            for column in range(begin, end, LANES):
                own = fma(load(out, members, column), -1 / members, load(out, k, column))
                store(out, k, column, own)
        for column in range(begin, end, LANES):
            store(out, members, column, load(seen, members + INNOVATION, column))


@kernel
def summarize(
    rows: Array, points: int, layers: int, seen: Array, table: Array, truth: Array, cycle: int
) -> None:
    """Write a cycle's STATISTICS to its row of `table`. `truth` has such rows too, or none."""
    members = rows.shape[0] - 2
    size, width = points * layers, (points + LANES - 1) // LANES * LANES
    variance = splat(0.0)
    for column in range(0, layers * width, LANES):
        variance += load(rows, members + 1, column)
    table[cycle, 1] = math.sqrt(total(variance) / size)

    misfit = expected = used = rejected = splat(0.0)
    for column in range(0, seen.shape[1], LANES):
        misfit += load(seen, members + MISFIT, column)
        expected += load(seen, members + VARIANCE, column)
        used += load(seen, members + USED, column)
        rejected += load(seen, members + REJECTED, column)
    table[cycle, 2] = math.sqrt(total(misfit) / total(used))
    table[cycle, 3] = math.sqrt(1.0 + total(expected) / total(used))
    table[cycle, 4] = total(used)
    table[cycle, 5] = total(rejected)

    if truth.shape[0] == 0:
        table[cycle, 0] = table[cycle, 6] = math.nan
        return
    error = anomaly = 0.0
    whole = points - points % LANES
    for layer in range(layers):
        start, origin = layer * points, truth[cycle, layer * points]
        errors = sums = squares = splat(0.0)
        for i in range(0, whole, LANES):
            value = load(truth, cycle, start + i)
            gap = value - load(rows, members, layer * width + i)
            errors = fma(gap, gap, errors)
            sums += value - origin
            squares = fma(value - origin, value - origin, squares)
        error += total(errors)
        added, squared = total(sums), total(squares)
        for i in range(whole, points):
            single = truth[cycle, start + i]
            miss = single - rows[members, layer * width + i]
            error += miss * miss
            added += single - origin
            squared += (single - origin) * (single - origin)
        anomaly += squared - added * added / points
    table[cycle, 0] = math.sqrt(error / size)
    table[cycle, 6] = math.sqrt(max(anomaly, 0.0) / size)
