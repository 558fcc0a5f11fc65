"""An upper bound on the memory of an analysis of the whole state, found before it takes any.

Most of that can be the localization, which depends on where the observations are. So unless the
worst case fits, a first pass in blocks locates them, and chooses any automatic half-widths.

`_ensemble.stores.budget` adds what every analysis needs beside the state, in blocks too: 0.4 GB for
the process, 100 bytes for each grid column, and 760 + 16 K bytes for each observation of K members
(2,360 for 100). Adaptive inflation adds 250 + 8 K bytes for each observation, and in blocks it
keeps 56 bytes on disk for each value of one member. A worker needs 0.4 GB and three copies of its
block.
"""

import collections
import dataclasses
import logging
import math

import numpy as np

from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .._analysis import footprint, tile_by_tile
from .._analysis.view import Sight
from .._ensemble.rules import Rules
from .._ensemble.sample import Sample
from .._ensemble.spec import StateSpec
from .._ensemble.stores import budget
from .._ensemble.stores.base import Blocks, EnsembleStore, Need
from .._errors import warn
from .._obs.batch import Batch
from .._system import memory
from .._system.log import log
from .first_pass import FirstPass
from .halfwidths import Halfwidths
from .learnt import Learnt
from .request import Request

_ROWS, _POINTS = 200, 10_000  # sample sizes, for counting neighbours
_WIDER = 2**0.25  # the whole state has another sample, and so may choose the next half-width
_NOT_WORTH_ASKING = 64 << 20


def _points_and_values(spec: StateSpec) -> tuple[int, int]:
    """The points and values of the `Mesh` if nothing is dry. All points are padded alike."""
    rules, layers = spec.rules, collections.Counter[tuple[int, object]]()
    for label, own in enumerate(spec.variables):
        site, levels = own.site or rules.site, own.levels if rules.splits(own) else 1
        layers[site.count * levels, (site, rules.group_of(own, label))] += own.layers // levels
    points = sum(count for count, _ in layers)
    return points, points * max(layers.values())


def _some(count: int, most: int) -> Array:
    return np.random.default_rng(0).permutation(count)[:most]


def _in_reach(
    rules: Rules, rows: tuple[Array, Array], targets: tuple[Array, Array], count: int
) -> float:
    """How many of `count` targets one observation reaches, from samples of places and levels."""
    assert rules.widest
    squares = np.zeros((len(rows[0]), len(targets[0])))
    for ours, theirs, period in zip(rows[0].T, targets[0].T, rules.metric.periods):
        gaps = np.abs(ours[:, None] - theirs)
        squares += np.minimum(gaps, np.abs(period - gaps)) ** 2
    near = squares <= (rules.config.support * rules.widest) ** 2
    on_levels = near & ~(np.abs(rows[1][:, None] - targets[1]) > 2)
    # The search also takes a third of the memory for pairs that their levels then rule out.
    return float(np.maximum(on_levels.mean(), near.mean() / 3) * count)


def _pairs(request: Request, blocks: Blocks) -> float:
    """An estimate of the pairs of an observation and a point that the localization will hold."""
    spec, config, rules = request.spec, request.config, request.spec.rules
    sample = Sample(spec) if config.own_halfwidth or rules.own_vertical else None
    first_pass = FirstPass(spec, request.table, request.observed, blocks, sample)
    batch = Batch(first_pass.located, np.arange(len(request.table.values)))
    if not (count := len(batch.values)):
        return 0
    if sample:
        static = first_pass.take_static()
        static = None if static is None else np.array(list(batch.combined(static)))

        def look(unit: float) -> Sight:
            sight = Sight(len(spec.members), None, batch.sites(unit), config)
            given = batch.combined(first_pass.forecast), batch.values, static
            return tile_by_tile.look(config, sight, *given)

        small = {n: np.copy(own) for n, own in request.learnt.memory.items() if own.shape < (4,)}
        trial = dataclasses.replace(request, learnt=Learnt(small))
        rules = Halfwidths(trial, first_pass, look).choose(count)[0]
        rules.widest = rules.widest and rules.widest * (_WIDER if config.own_halfwidth else 1)
        rules.vertical_unit *= _WIDER if spec.rules.own_vertical else 1
    rules = rules if rules.widest else rules.with_halfwidths(math.inf, rules.vertical_unit)
    sites, axes = batch.sites(1.0, rules.vertical_unit), max(len(rules.site.axes), 1)
    assert sites.positions is not None
    rows, others = (
        (sites.positions[some], sites.levels[some])
        for some in (_some(count, _ROWS), _some(count, _POINTS))
    )

    def in_whole_tiles(reached: float) -> float:
        return float((reached ** (1 / axes) + LANES ** (1 / axes)) ** axes)

    found = in_whole_tiles(_in_reach(rules, rows, others, count)) * (not config.transforms_locally)
    groups = {(own.site, rules.group_of(own, n)): own for n, own in enumerate(spec.variables)}
    for own in groups.values():
        site, levels = own.site or rules.site, own.levels if rules.splits(own) else 1
        level, column = np.divmod(_some(site.count * levels, _POINTS), site.count)
        targets = rules.metric.places(site.points[column]), rules.levels_at(own, level, column)
        found += levels * in_whole_tiles(_in_reach(rules, rows, targets, site.count))
    return found * count


def check(store: EnsembleStore, request: Request) -> None:
    """Log the memory needed. Raise if it is over the user's limit, and warn if it is not free."""
    need, config, spec = request.need, request.config, request.spec
    if not need.whole:
        return
    (points, values), members = _points_and_values(spec), len(spec.members)
    members += spec.static.count if spec.static else 0
    itemsize = max(own.dtype.itemsize for own in spec.variables)
    size = footprint.of_the_members(config, members, values, need.rows, request.lag)
    size += values * members * itemsize * (1 + 3 * config.iterates)  # flat ensembles
    size += budget.of_the_files(spec) * (2 + 4 * config.iterates + 2 * request.in_a_run)
    is_local = config.given_halfwidth is not None or spec.rules.splits_levels or config.updates
    most = footprint.of_the_localization(config, need.rows * (points + need.rows) * bool(is_local))
    if size + most < _NOT_WORTH_ASKING and request.memory is None:
        return
    beside, limit = budget.beside_the_state(need), budget.limit(request.memory)
    if most and (beside + size + most > limit or log.isEnabledFor(logging.INFO)):
        survey = Need(spec, need.rows, is_a_survey=True)
        pairs = store.read(survey, lambda blocks: _pairs(request, blocks))
        most = min(most, footprint.of_the_localization(config, pairs))
    told = (
        f"{need.whole} needs the whole state in memory: up to {budget.spelt(beside + size + most)}"
        f", of which {budget.spelt(most)} is for localization"
    )
    log.info(told)
    if beside + size + most <= limit:
        return
    remedy = "letkf or eakf with a halfwidth need less, since they analyse one block at a time"
    if request.memory is not None:
        raise memory.TooLargeError(f"{told}, and memory= is {budget.spelt(limit)}; {remedy}")
    warn(f"{told}, and {budget.spelt(limit)} is free; {remedy}", about="the whole state's memory")
