"""An analysis a block of points at a time, straight from the user's arrays and into the result.

Once the observed ensemble is known, the LETKF's points are independent, and so are the EAKF's after
its sweep. A block stays in cache from reading to writing, and no copy of the state is made.

A large array with fixed inflation and half-widths goes this way, and so does a Dataset unless an
option needs the whole state. A Dataset's wet points come two rows at a time, or on a mesh in the
order of a k-d tree, so that a tile's points share their observations. All the values of a column
share one local analysis. With a vertical half-width each level has its own, and a column's levels
share the search, the horizontal weights, and the LETKF's sums over observations with no level.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from fastda_kernels import blocks, ensemble
from fastda_kernels.innovations import USED
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES

from .._errors import analysis_blew_up
from .._geometry.localization import Localizer, Neighbours, Places
from .._geometry.mesh import Cloud, Geometry
from .._geometry.nodes import Nodes
from .._grid import Grid
from .._system import buffers
from .._system.threads import ranged
from .adaptation import in_blocks
from .config import FilterConfig
from .hybrid import Joining, refuse_if_alone
from .steps.sequence import around_the_update
from .strides import Patch, patches
from .suspects import warn_of_observations
from .tiles import TileUpdate
from .view import Sight

_BLOCK_VALUES, _BLOCK_ENTRIES = 2**18, 2**15
_SHARED = 16  # times as many candidates, where levels share their search and keep only some
_ENOUGH_BLOCKS = 32  # to keep the threads evenly busy


class Strip(NamedTuple):
    """A variable at a run of the points, as `fastda_kernels.blocks` describes."""

    source: Array
    target: Array
    members: Array
    layers: Array
    points: Array
    wet: Array
    static: "Strip | None" = None  # the static members' strip, which has no target
    learnt: Array | None = None  # for adaptive inflation: see `in_blocks`
    bands: Array | None = None


class Part(NamedTuple):
    """Variables that share their points. The first point is number `start`, on a whole tile."""

    start: int
    strips: Sequence[Strip]


class Digest(NamedTuple):
    """All that the update of any point needs of the observations, in the order given."""

    kind: type[TileUpdate]
    places: Places
    used: Array
    notes: Array
    inflation: in_blocks.Inflation | None = None
    pooled: Array = np.empty((0, 0))  # values whose local sums the inflation needs

    def subset(self, rows: Array | slice) -> "Digest":
        own = self.places.subset(rows), self.used[rows], self.notes[rows], self.inflation
        return Digest(self.kind, *own, self.pooled[:, rows] if self.inflation else self.pooled)


def look(
    config: FilterConfig,
    sight: Sight,
    observed: Iterable[Array],
    values: Array,
    static: Array | None = None,
) -> Sight:
    """Fill the sight, and return the one to solve with: the joined one if there are static members.

    `observed` and `static` are the forecast's and the static members in observation space.
    """
    if static is None:
        sight.take(observed, values, config.scale)
        return sight
    refuse_if_alone(config, sight.members)
    joining = Joining.of(config, sight.members, len(static))
    sight.observe_static = lambda values: joining.root(static)
    sight.take(observed, values, config.scale)
    joining.look(sight, joined := sight.with_members(joining.count))
    sight.observe_static = None
    return joined


def digest(
    config: FilterConfig,
    domain: Grid | Array,
    sight: Sight,
    observed: Iterable[Array],
    values: Array,
    static: Array | None = None,
    watchful: bool = True,
) -> Digest | None:
    """Prepare the observations for `stream`, or return None if none can be used.

    The `domain` is a grid, or the periods of a mesh.
    """
    grid = domain if isinstance(domain, Grid) else None
    places, solved = Places.of(sight.network, grid), look(config, sight, observed, values, static)
    if not sight.used:
        return None
    if sight.wild and watchful:
        warn_of_observations(sight)
    sight = solved
    sight.decorrelate()

    def localizer() -> Localizer:
        return config.localizer(grid or Cloud(places.positions, np.asarray(domain)))

    kind = cast(type[TileUpdate], config.tiles)
    return Digest(kind, places, sight.row(USED).copy(), kind.notes(sight, localizer, places))


# For whole tiles of the grid's points: the tapered sums of the observations in use and of what is
# pooled, and the call that updates their rows, given the layout of those.
_Update: TypeAlias = tuple[Array, Callable[[Array, tuple[int, int]], None]]
_Solved: TypeAlias = Callable[[slice], _Update]


class _Job(NamedTuple):
    config: FilterConfig
    neighbours: Neighbours
    tiles: TileUpdate
    summed: Array

    def exactly(self, points: slice) -> _Update:
        first, last = points.start // LANES, points.stop // LANES
        taper = self.neighbours.of_tiles(first, last, self.config.transforms_locally)
        sums = np.ones((1, points.stop - points.start))
        if self.config.inflation == 1:
            sums = taper.sums(self.summed)

        def update(rows: Array, layout: tuple[int, int]) -> None:
            scratch = self.tiles.scratch(layout[1], taper.longest)
            self.tiles.update(scratch, 0, self.tiles.prepared(taper), rows, layout)

        return sums, update

    def by_nodes(self, nodes: Nodes, run: slice, members: int) -> _Solved:
        patch = Patch(nodes, self.neighbours, self.tiles, self.summed, members)

        def solved(points: slice) -> _Update:
            own = slice(points.start - run.start, points.stop - run.start)
            sums = patch.sums(own) + (self.config.inflation != 1)
            return sums, lambda rows, layout: patch.bind(own)(rows, 0, layout)

        return solved


def _joining(config: FilterConfig, part: Part) -> Joining | None:
    own = part.strips[0]
    return Joining.of(config, len(own.members), len(own.static.members)) if own.static else None


def stream(config: FilterConfig, grid: Geometry, digest: Digest, parts: Sequence[Part]) -> None:
    """Analyse all the parts, a block of points at a time."""
    neighbours = Neighbours(config.localizer(grid), digest.places)
    tiles = digest.kind.from_notes(digest.notes, neighbours.order)
    summed = np.vstack([digest.used, *digest.pooled]).take(neighbours.order, axis=1)
    job = _Job(config, neighbours, tiles, summed)
    before, members = neighbours.candidates, len(parts[0].strips[0].members)
    height = members + 2
    if joining := _joining(config, parts[0]):
        members, height = joining.count, height + joining.count + 2
    nodes = neighbours.localizer.nodes(config.stride) if config.stride > 1 else None
    jobs, cost, largest = [], 0.0, 0
    for part in parts:
        layers, count = sum(len(strip.layers) for strip in part.strips), len(part.strips[0].points)
        begin, end = part.start, part.start + buffers.padded(count)
        entries = int(before[end // LANES] - before[begin // LANES])
        number = max(members * layers * count / _BLOCK_VALUES, 1)
        if not nodes:
            kept = entries / (_SHARED if neighbours.is_refined else 1)
            number = max(number, kept / _BLOCK_ENTRIES, min(_ENOUGH_BLOCKS, kept / 2**11))
        size = buffers.padded(math.ceil(count / number))
        runs = patches(nodes, members, begin, end) if nodes else _cut(begin, end, size)
        jobs += [(part, run, size) for run in runs]
        cost += entries * tiles.cost(layers) + members * layers * count
        largest = max(largest, buffers.staggered(layers * buffers.staggered(size)))

    def work(first: int, last: int, buffer: Array) -> None:
        for part, run, size in jobs[first:last]:
            solved = job.by_nodes(nodes.of(run), run, members) if nodes else job.exactly
            for points in _cut(run.start, run.stop, size):
                _analyze_block(config, digest.inflation, solved, part, points, buffer)

    ranged(work, len(jobs), cost, scratch=lambda: (buffers.aligned(height * largest),))()


class _Block(NamedTuple):
    perturbations: Array
    variance: Array
    measure_variance: Callable[[], object]


def _cut(begin: int, end: int, size: int) -> list[slice]:
    return [slice(first, min(first + size, end)) for first in range(begin, end, size)]


def _analyze_block(
    config: FilterConfig,
    inflation: in_blocks.Inflation | None,
    solved: _Solved,
    part: Part,
    tiles: slice,
    buffer: Array,
) -> None:
    sums, update = solved(tiles)
    points = slice(tiles.start - part.start, tiles.stop - part.start)
    members, count = len(part.strips[0].members), len(part.strips[0].points[points])
    # Under the sea floor, say, a layer has nothing in this block.
    wanted = [np.flatnonzero(strip.wet[:, points].any(axis=1)) for strip in part.strips]
    width, layers = buffers.staggered(count), sum(map(len, wanted))
    joining, whole = _joining(config, part), (0, layers * width // LANES)
    height, column = members + 2 + (joining.count + 2 if joining else 0), layers * width
    both = buffer[: height * buffers.staggered(column)].reshape(height, -1)
    both[:, :column].reshape(height, layers, width)[:, :, count:] = 0
    rows, joined = both[: members + 2], both[members + 2 :]
    moves, start = [], 0
    for strip, kept in zip(part.strips, wanted):
        offsets = strip.members, strip.layers[kept], strip.points[points]
        wet = strip.wet[kept, points]
        blocks.pick(rows, start, width, strip.source, offsets, wet)
        if joining and (own := strip.static):
            theirs = own.members, own.layers[kept], own.points[points]
            blocks.pick(joined[joining.kept :], start, width, own.source, theirs, wet)
        changed = wet & (sums[0, :count] > 0)
        moves.append((rows, start, width, strip.source, offsets, changed, strip.target))
        start += len(kept) * width

    ensemble.split(*whole, rows, max(column, 1), config.scale, rows[:members])
    measure = functools.partial(ensemble.measure_variance, *whole, rows)
    steps = around_the_update(config, _Block(rows[:members, :column], rows[-1, :column], measure))
    if inflation and layers:
        measure()
        fields = rows[:, :column].reshape(-1, layers, width)[:, :, :count]
        note_posterior = _inflate(inflation, sums[1:], part.strips, wanted, points, fields)
    for step in steps.before:
        step()
    if joining:
        static = joined[joining.kept :]
        ensemble.split(*whole, static, max(column, 1), joining.static_scale, static[:-2])
        joining.update(rows, joined, lambda: update(joined, (width, layers)))
    else:
        update(rows, (width, layers))
    for step in steps.after:
        step()
    failed = ensemble.merge(*whole, rows, max(column, 1), rows[:members])
    single = any(strip.target.itemsize == 4 for strip in part.strips)
    if failed or (single and np.abs(rows[-2:, :column]).max(initial=0) > 1e38):
        raise analysis_blew_up()
    for move in moves:
        blocks.place(*move)
    if inflation and layers:
        note_posterior()


def _inflate(
    inflation: in_blocks.Inflation,
    sums: Array,
    strips: Sequence[Strip],
    wanted: list[Array],
    points: slice,
    fields: Array,
) -> Callable[[], None]:
    """Inflate a block's (members + 2, layers, points) `fields`. Call the result after the merge."""
    each = [(cast(Array, own.learnt)[:, :, points], kept) for own, kept in zip(strips, wanted)]
    learnt = np.ascontiguousarray(np.hstack([own[:, kept] for own, kept in each]))
    bands = np.vstack([cast(Array, own.bands)[kept, points] for own, kept in zip(strips, wanted)])
    factors = inflation.factors(sums, learnt, fields[-2:].copy(), bands)
    prior = fields[-1] * factors
    fields[:-2] *= np.sqrt(factors)

    def note_posterior() -> None:
        in_blocks.note_posterior(learnt, prior, fields[-2:].copy())
        start = 0
        for own, kept in each:
            own[:, kept], start = learnt[:, start : start + len(kept)], start + len(kept)

    return note_posterior
