"""An analysis a block of points at a time, straight from the user's arrays and into the result.

Once the observed ensemble is known, the LETKF's points are independent, and so are the EAKF's after
its sweep. A block stays in cache from reading to writing, and no copy of the state is made.
"""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np

from fastda_kernels import blocks, ensemble
from fastda_kernels.innovations import USED
from fastda_kernels.jit import Array
from fastda_kernels.simd import LANES
from fastda_kernels.taper import local_sums

from .._errors import analysis_blew_up
from .._geometry.localization import Localizer, Neighbours, Places, Taper
from .._geometry.mesh import Cloud, Geometry
from .._grid import Grid
from .._system import buffers
from .._system.threads import ranged
from .recipe import Recipe
from .steps.perturbations import relax
from .suspects import warn_of_observations
from .view import Sight

_BLOCK_VALUES, _BLOCK_ENTRIES = 2**18, 2**15
Scratch: TypeAlias = tuple[Array, ...]  # of one thread
_ENOUGH_BLOCKS = 32  # to keep the threads evenly busy


class TileUpdate(Protocol):
    """A filter whose tiles of points can be updated in any order."""

    @classmethod
    def notes(cls, sight: Sight, localizer: Callable[[], Localizer], places: Places) -> Array:
        """A row for each observation, with all that a tile needs of it."""

    @classmethod
    def from_notes(cls, notes: Array, order: Array) -> "TileUpdate":
        """For tapers that count the observations in this order."""

    def cost(self, layers: int) -> float:
        """A rough time for each entry of the taper, in nanoseconds."""

    def prepared(self, taper: Taper) -> Taper: ...

    def scratch(self, layers: int, longest: int) -> Scratch: ...

    def update(
        self, scratch: Scratch, start: int, taper: Taper, rows: Array, layout: tuple[int, int]
    ) -> None: ...


class Strip(NamedTuple):
    """A variable at a run of the points, as `fastda_kernels.blocks` describes."""

    source: Array
    target: Array
    members: Array
    layers: Array
    points: Array
    wet: Array


class Part(NamedTuple):
    """Variables that share their points, of which the first is `start`, on a whole tile."""

    start: int
    strips: Sequence[Strip]


def can_stream(recipe: Recipe) -> bool:
    needs_all = recipe.adaptation or recipe.smoothing or recipe.additive_inflation or recipe.rotate
    return bool(recipe.halfwidth and not needs_all)


class Digest(NamedTuple):
    """All that the points need of some observations, each part in the order given."""

    kind: type[TileUpdate]
    places: Places
    used: Array
    notes: Array

    def subset(self, rows: Array | slice) -> "Digest":
        return Digest(self.kind, self.places.subset(rows), self.used[rows], self.notes[rows])


def digest(
    recipe: Recipe,
    kind: type[TileUpdate],
    domain: Grid | Array,
    sight: Sight,
    observed: Iterable[Array],
    values: Array,
) -> Digest | None:
    """None if no observation can be used. The `domain` is a grid, or the periods of a mesh."""
    grid = domain if isinstance(domain, Grid) else None
    places = Places.of(sight.network, grid)
    if not sight.take(observed, values, math.sqrt(recipe.inflation)):
        return None
    if sight.wild:
        warn_of_observations(sight)
    sight.decorrelate()

    def localizer() -> Localizer:
        assert recipe.halfwidth
        return Localizer(grid or Cloud(places.positions, np.asarray(domain)), recipe.halfwidth)

    return Digest(kind, places, sight.row(USED).copy(), kind.notes(sight, localizer, places))


class _Job(NamedTuple):
    recipe: Recipe
    neighbours: Neighbours
    tiles: TileUpdate
    used: Array


def stream(recipe: Recipe, grid: Geometry, digest: Digest, parts: Sequence[Part]) -> None:
    assert recipe.halfwidth
    neighbours = Neighbours(Localizer(grid, recipe.halfwidth), digest.places)
    tiles = digest.kind.from_notes(digest.notes, neighbours.order)
    job = _Job(recipe, neighbours, tiles, digest.used[neighbours.order])
    before, members = neighbours.candidates, len(parts[0].strips[0].members)
    jobs, cost, largest = [], 0.0, 0
    for part in parts:
        layers, count = sum(len(strip.layers) for strip in part.strips), len(part.strips[0].points)
        entries = int(before[buffers.tiles(part.start + count)] - before[part.start // LANES])
        number = max(
            members * layers * count / _BLOCK_VALUES,
            entries / _BLOCK_ENTRIES,
            min(_ENOUGH_BLOCKS, entries / 2**11),
            1,
        )
        size = buffers.padded(math.ceil(count / number))
        jobs += [(part, slice(first, min(first + size, count))) for first in range(0, count, size)]
        cost += entries * tiles.cost(layers) + members * layers * count
        largest = max(largest, buffers.staggered(layers * buffers.staggered(size)))

    def run(first: int, last: int, room: Array) -> None:
        for part, points in jobs[first:last]:
            _analyze_block(job, part, points, room)

    ranged(run, len(jobs), cost, scratch=lambda: (buffers.aligned((members + 2) * largest),))()


def _analyze_block(job: _Job, part: Part, points: slice, room: Array) -> None:
    recipe, neighbours, tiles, used = job
    members, count = len(part.strips[0].members), points.stop - points.start
    start = (part.start + points.start) // LANES
    taper = neighbours.of_tiles(start, start + buffers.tiles(count))
    reached = np.ones((1, buffers.padded(count)))
    if recipe.inflation == 1:
        local_sums(0, len(taper.spans), *taper.arrays, used[None], reached)
    # Under the sea floor, say, a layer has nothing in this block.
    wanted = [np.flatnonzero(strip.wet[:, points].any(axis=1)) for strip in part.strips]
    width, layers = buffers.staggered(count), sum(map(len, wanted))
    rows = room[: (members + 2) * buffers.staggered(layers * width)].reshape(members + 2, -1)
    rows[:, : layers * width].reshape(members + 2, layers, width)[:, :, count:] = 0
    moves, column = [], 0
    for strip, kept in zip(part.strips, wanted):
        offsets = strip.members, strip.layers[kept], strip.points[points]
        wet = strip.wet[kept, points]
        blocks.pick(rows, column, width, strip.source, offsets, wet)
        moves.append(
            (
                rows,
                column,
                width,
                strip.source,
                offsets,
                wet & (reached[0, :count] > 0),
                strip.target,
            )
        )
        column += len(kept) * width

    whole = 0, column // LANES, rows
    ensemble.split(*whole, max(column, 1), math.sqrt(recipe.inflation), rows[:members])
    if recipe.relaxation:
        ensemble.measure_variance(*whole)
        prior = rows[-1, :column].copy()
    tiles.update(
        tiles.scratch(layers, taper.longest), 0, tiles.prepared(taper), rows, (width, layers)
    )
    if recipe.relaxation:
        ensemble.measure_variance(*whole)
        relax(rows[:members, :column], prior, rows[-1, :column], recipe.relaxation)
    failed = ensemble.merge(*whole, max(column, 1), rows[:members])
    single = any(strip.target.itemsize == 4 for strip in part.strips)
    if failed or (single and np.abs(rows[-2:, :column]).max(initial=0) > 1e38):
        raise analysis_blew_up()
    for move in moves:
        blocks.place(*move)
