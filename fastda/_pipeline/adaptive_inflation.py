"""Adaptive inflation for an analysis in blocks, decided between the two passes.

The first pass sums what the rules need of each band (a variable at a level). It also keeps the
members' values at the corners, which are the grid points that the observation operators read. The
inflation factors at those corners give the inflated observed ensemble. In the second pass each
block finds its own factors from the observations in its reach.

This equals inflating the whole state, except in two cases. Where members have their own levels, or
vector components are rotated, the part of an observation that the usual corners do not explain gets
their mean factor. With a stride, the pooled sums are interpolated from the nodes.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeAlias

import numpy as np

from fastda_kernels.inflation import BEFORE
from fastda_kernels.jit import Array

from .._analysis.adaptation import in_blocks
from .._analysis.adaptation.in_blocks import Inflation, Settling
from .._analysis.context import Context
from .._analysis.view import Sight
from .._ensemble.rules import Rules
from .._ensemble.stores.base import Blocks
from .._ensemble.stores.partition import Partition
from .._geometry.localization import Neighbours, Places
from .._geometry.mesh import Cloud
from .._obs.batch import Batch
from .corners import Corners, LearntHere
from .first_pass import FirstPass
from .jobs import Outcome
from .request import Request

_AT_ONCE = 2**15  # corners
_Sums: TypeAlias = Callable[[Array, Array, Array], Array]  # around places, levels and labels
_Observed: TypeAlias = tuple[int, Corners, Array, Array]  # a label; its rows and their weights


def _with_sums(first_pass: FirstPass, around: _Sums) -> Iterator[tuple[_Observed, Array]]:
    """Yield each variable's corners with the sums around them.

    Several variables are summed in one call, since they are often observed at the same corners.
    """

    def summed(some: list[_Observed]) -> Iterator[tuple[_Observed, Array]]:
        each = [(own.places, own.levels, np.full(len(own.levels), n)) for n, own, *_ in some]
        sums = around(*map(np.concatenate, zip(*each)))
        edges = np.cumsum([len(own[1]) for own in each])[:-1]
        return zip(some, map(np.ascontiguousarray, np.split(sums, edges, axis=1)))

    waiting: list[_Observed] = []
    for label, surveyed, rows, weights, _ in first_pass.surveyed():
        if surveyed.corners:
            waiting.append((label, surveyed.corners, rows, weights))
        if sum(len(own[1].levels) for own in waiting) > _AT_ONCE:
            yield from summed(waiting)
            waiting = []
    yield from summed(waiting) if waiting else ()


class AdaptiveInflation:
    """`inflate` sets `inflation` and `values`, which the blocks need in the second pass."""

    inflation: Inflation | None = None
    values: Array | None = None

    def __init__(self, request: Request, blocks: Blocks) -> None:
        self._spec, self._learnt, self._blocks = request.spec, request.learnt, blocks
        levels, options = [own.levels for own in self._spec.variables], request.config.adaptation
        assert options
        self._first_bands, variables = (
            np.cumsum([0, *levels]),
            np.arange(len(levels)).repeat(levels),
        )
        self._settling = Settling(options, Context(None, self._learnt.memory), variables)
        self._cycles = self._settling.cycles
        if request.noise is not None:
            self._settling.note_noise(request.noise)

    def here(self, partition: Partition, block: int) -> list[LearntHere]:
        """The adaptive state of each variable in one block."""
        points = partition.points_of(block)
        return [
            LearntHere(self._learnt.of_values(label), points, band, self._cycles[band])
            for label, band in zip(partition.labels, self._first_bands[partition.labels].tolist())
        ]

    def inflate(
        self, first_pass: FirstPass, batch: Batch, sight: Sight, rules: Rules, forecast: Array
    ) -> None:
        """Inflate the observed ensemble, `forecast`, in place, as the state will be inflated.

        `sight` has the batch's innovations before inflation, with the `rules`' half-widths as its
        units of distance.
        """
        assert rules.widest
        places, unit = Places.of(sight.network, None), rules.widest
        cloud = Cloud(places.positions, rules.metric.periods / unit)
        localizer = rules.on_a_mesh(unit).localizer(cloud)
        neighbours, rows = Neighbours(localizer, places), batch.first[sight.order]

        def sums(values: Array, where: Array, levels: Array, labels: Array) -> Array:
            given = where.T / unit, levels / rules.vertical_unit, rules.classes[labels]
            return neighbours.sums_around(*given, values)

        nearest, by_band = self._survey(first_pass)
        bands, learnt, most_reduced, levels, *where = nearest[:, rows]
        labels, order = first_pass.located.labels[rows], neighbours.order

        def pool(values: Array) -> Array:
            found = np.zeros((BEFORE.stop, values.shape[1]))
            own = np.transpose(where)[order], levels[order], labels[order]
            found[:, order] = sums(values[BEFORE].take(order, axis=1), *own)
            return found

        given = by_band, bands.astype(np.int64), np.array([learnt, most_reduced]), pool
        self.inflation, self.values = self._settling.settle(sight, *given)
        ordered = self.values.take(order, axis=1)

        self._change(first_pass, functools.partial(sums, ordered), forecast)

    def _survey(self, first_pass: FirstPass) -> tuple[Array, Array]:
        """The adaptive state at each observation's nearest corner, and each band's totals."""
        nearest, totals, bands = np.zeros((7, len(first_pass.located.status))), [], []
        for label, surveyed, rows, _, closest in first_pass.surveyed():
            totals.append(surveyed.totals)
            bands.append(self._first_bands[label] + np.arange(surveyed.totals.shape[1]))
            if own := surveyed.corners:
                which = own.which[np.arange(len(rows)), closest]
                each = own.bands, own.learnt[in_blocks.LOG_INFLATION], own.most_reduced, own.levels
                nearest[:, rows[which >= 0]] = np.vstack([*each, own.places.T])[
                    :, which[which >= 0]
                ]
        count = self._first_bands[-1] + 1
        return nearest, in_blocks.merged(np.hstack(totals), np.concatenate(bands), count)

    def _change(self, first_pass: FirstPass, around: _Sums, forecast: Array) -> None:
        """Inflate `forecast` with each corner's own factor, and any remainder with their mean."""
        assert self.inflation
        rest = forecast - forecast.mean(axis=0) if first_pass.located.terms else None
        growth = np.zeros(forecast.shape[1])
        for (_, own, rows, weights), sums in _with_sums(first_pass, around):
            members = own.members.astype(float)
            moments = np.array([members.mean(axis=0), members.var(axis=0, ddof=1)])
            given = np.ascontiguousarray(own.learnt[:, None]), moments[:, None], own.bands[None]
            [factors] = self.inflation.factors(sums, *given)
            weights, members = weights * (own.which >= 0), members - moments[0]
            for which, shares in zip(own.which.T, weights.T):
                part, more = members[:, which] * shares, np.sqrt(factors[which]) - 1
                forecast[:, rows] += part * more
                if rest is not None:
                    rest[:, rows] -= part
                    growth[rows] += shares * more
        if rest is not None:
            forecast += rest * growth

    def note(
        self, partitions: list[Partition], found: list[Iterable[Outcome]], after: Array
    ) -> None:
        """Keep what the blocks have learnt. `after` has the sums of `Field.variance`."""
        if not self.inflation:
            return
        for partition, outcomes in zip(partitions, found):
            each = [
                self._blocks.room((partition.site.count, in_blocks.FIELDS, own.layers))
                for own in partition.variables
            ]
            for block, outcome in enumerate(outcomes):
                for whole, own in zip(each, outcome.learnt, strict=True):
                    whole[partition.points_of(block)] = own
            for label, whole in zip(partition.labels, each):
                self._learnt.note_values(label, whole)
        self._settling.note_posterior(after[:, 0] / np.maximum(after[:, 1], 1))
