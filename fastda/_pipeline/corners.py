"""What the first pass finds in a block for adaptive inflation: totals, and the observed corners.

A corner is a grid value that an observation operator interpolates from.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.adaptation import in_blocks
from .._ensemble.fields import Field
from .._ensemble.rules import Rules, Sharing
from .._formats.file_array import Rows


class LearntHere(NamedTuple):
    """The adaptive state of one variable at a block's points. It pickles only those points.

    The variable's bands start at `band`, and their climate is an average over `cycles` cycles.
    """

    whole: Rows | None
    points: Array
    band: int
    cycles: float

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        own = None if self.whole is None else self.whole[self.points]
        return LearntHere, (own, np.arange(len(self.points)), *self[2:])

    def read(self, field: Field) -> Array:
        if self.whole is None:
            return in_blocks.without_a_past(*field.wet.shape)
        learnt = np.ascontiguousarray(self.whole[self.points].transpose(1, 2, 0), float)
        in_blocks.forget(learnt, ~field.wet)
        return learnt


def levels_of(field: Field, first: int, dry: int) -> Array:
    """Each value's level, counted from `first`."""
    levels = first + np.arange(len(field.layers), dtype=np.int32) % field.variable.levels
    return np.where(field.wet, levels[:, None], np.int32(dry))


class Corners(NamedTuple):
    """The distinct wet values that an operator reads. `which` is each corner's, or -1."""

    which: Array
    members: Array
    learnt: Array  # (fields, count)
    most_reduced: Array  # the largest reduction among the values at its point
    bands: Array
    places: Array
    levels: Array


class Surveyed(NamedTuple):
    totals: Array
    corners: Corners | None


def survey(
    fields: Sequence[Field],
    given: Sequence[LearntHere],
    rules: Rules,
    corners: Sequence[Array | None],
) -> list[Surveyed]:
    """`corners` are those of each field's operator, with -1 for what is dry or elsewhere."""
    each = [own.read(field) for field, own in zip(fields, given)]
    keys = [rules.group_of(field.variable, label) for label, field in enumerate(fields)]
    most, logs = dict[Sharing, Array](), dict[Sharing, Array]()  # at each point of a group
    for field, key, learnt in zip(fields, keys, each):
        levels = 1 if key.levels is None else field.variable.levels
        stacks = learnt.reshape(len(learnt), -1, levels, len(field.points))
        most[key] = np.maximum(most.get(key, 0), stacks[in_blocks.REDUCTION].max(axis=0))
        log = in_blocks.of_points(stacks[in_blocks.LOG_INFLATION])
        logs[key] = np.where(log, log, logs.get(key, 0))
    found = []
    for field, key, learnt, own, read in zip(fields, keys, each, given, corners):
        count = field.variable.levels
        bands, cycles = levels_of(field, 0, count), np.full(count + 1, own.cycles)
        totals = in_blocks.totals(learnt, field.moments(), bands, cycles)
        if read is None or read.max() < 0:
            found.append(Surveyed(totals, None))
            continue
        # Column by column, since the levels of one share their search for observations.
        layer, point = np.divmod(read[read >= 0].astype(np.int64), len(field.points))
        distinct, inverse = np.unique(point * len(field.layers) + layer, return_inverse=True)
        (point, layer), which = np.divmod(distinct, len(field.layers)), np.full_like(read, -1)
        which[read >= 0], level = inverse, layer % count
        assert field.site
        at_corners = Corners(
            which,
            field.at(layer, point),
            learnt[:, layer, point],
            most[key][level % len(most[key]), point],
            own.band + bands[layer, point],
            rules.metric.places(field.site.points[point]),
            rules.levels_at(field.variable, level, point),
        )
        at_corners.learnt[in_blocks.LOG_INFLATION] = logs[key][level % len(logs[key]), point]
        found.append(Surveyed(totals, at_corners))
    return found
