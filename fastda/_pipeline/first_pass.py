"""The first pass over the blocks: the observed ensemble, and which members and values are valid."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._ensemble.grid.sites import Site
from .._ensemble.sample import Sample
from .._ensemble.spec import StateSpec
from .._ensemble.stores.base import Blocks
from .._ensemble.stores.partition import BlockOperator, Partition
from .._obs.operators import member_by_member
from .._obs.operators.locating import Located
from .._obs.operators.observing import Observed, own_observed
from .._obs.table import ObsTable
from .._system.log import phase
from .corners import LearntHere, Surveyed
from .jobs import Findings, FirstPassJob, Seen

# For each block of each partition, an operator or None for each variable.
Operators: TypeAlias = list[list[Sequence[BlockOperator | None]]]


class FirstPass:
    """Also reads a `sample` for automatic half-widths, and surveys `learnt` for inflation."""

    def __init__(
        self,
        spec: StateSpec,
        table: ObsTable,
        observed: Observed | None,
        blocks: Blocks,
        sample: Sample | None = None,
        learnt: Callable[[Partition, int], Sequence[LearntHere]] | None = None,
    ) -> None:
        self.sample, self._learnt = sample, learnt
        with phase("locating the observations"):
            self.spec, self.located = spec, Located(spec, table, observed is not None, blocks.each)
        sites: dict[Site | None, list[int]] = {}
        for label, own in enumerate(spec.variables):
            sites.setdefault(own.site, []).append(label)
        self.partitions = []
        for site, labels in sites.items():
            variables, site = (
                [spec.variables[label] for label in labels],
                site or Site([], {}, ""),
            )
            self.partitions.append(
                Partition(site, labels, variables, blocks.chunks(site, variables))
            )
        with phase("the first pass"):
            seen, count = self._read(blocks), len(spec.members)
        self._forecast, self._static = [seen[:count]], [seen[count:] if spec.static else None]
        del seen
        blocks.tidy()
        if observed is not None:
            rows = np.arange(len(table.values))
            self._forecast = [own_observed(self.located, rows, observed, spec.dataset)]

    @property
    def forecast(self) -> Array:
        """The background's observed ensemble, (members, observations)."""
        return self._forecast[0]

    @property
    def static(self) -> Array | None:
        return self._static[0]

    def take_forecast(self) -> Array:
        """Return `forecast` and drop the reference to it, since it is large."""
        return self._forecast.pop()

    def take_static(self) -> Array | None:
        """Like `take_forecast`, for the static members, if any."""
        return self._static.pop()

    def operators(self, apart: Array | None = None) -> Operators:
        """Split the operators by block. Observations marked `apart` count as spanning several."""

        def shared(partition: Partition, label: int) -> Sequence[BlockOperator | None]:
            if (own := self.located.operators.get(label)) is None:
                return [None] * len(partition.blocks)
            each = partition.share(own.corners, own.weights)
            for block in filter(None, each) if apart is not None else ():
                assert apart is not None
                block.alone[apart[own.rows[block.rows]]] = False
            return each

        return [list(zip(*(shared(own, n) for n in own.labels))) for own in self.partitions]

    def each(
        self, operators: Operators, found: Iterable[Iterable[list[Findings]]]
    ) -> Iterator[tuple[int, BlockOperator | None, Findings]]:
        """The label, operator and finding of each variable in each block."""
        for partition, own, findings in zip(self.partitions, operators, found):
            for shared, block in zip(own, findings):
                yield from zip(partition.labels, shared, block)

    def _samples(self) -> Operators:
        def shared(partition: Partition, corners: Array) -> Sequence[BlockOperator | None]:
            if not len(corners):
                return [None] * len(partition.blocks)
            return partition.share(corners[:, None], np.ones((len(corners), 1)))

        if not (sample := self.sample):
            return [[()] * len(own.blocks) for own in self.partitions]
        each = ((shared(own, sample.corners[n]) for n in own.labels) for own in self.partitions)
        return [list(zip(*own)) for own in each]

    def _note_sample(
        self, samples: Operators, found: list[Iterable[list[Seen]]], count: int
    ) -> None:
        assert self.sample
        self.sampled = [np.empty((count, len(own))) for own in self.sample.corners]
        columns = np.zeros(len(self.sampled), int)
        for label, own, seen in self.each(samples, found):
            columns[label] += seen.columns
            if own:
                self.sampled[label][:, own.rows] = seen.sampled
        self.columns = int(columns.max())

    def surveyed(self) -> Iterator[tuple[int, Surveyed, Array, Array, Array]]:
        """Each variable's survey in each block, with its rows, weights and nearest corners."""
        operators, found, unsettled, added = self._survey
        for label, operator, seen in self.each(operators, found):
            assert seen.surveyed
            if operator is None:
                yield label, seen.surveyed, np.empty(0), np.empty(0), np.empty(0)
                continue
            rows, nearest = (own[operator.rows] for own in unsettled[label])
            yield label, seen.surveyed, rows, operator.weights / added[rows, None], nearest

    def forget_the_survey(self) -> None:
        vars(self).pop("_survey", None)

    def _read(self, blocks: Blocks) -> Array:
        """Drop failed members, set each observation's status, and return the observed ensemble."""
        spec, located, operators = self.spec, self.located, self.operators()

        samples, learnt = self._samples(), self._learnt or (lambda partition, block: ())

        def jobs_of(
            own: Partition, *shared: list[Sequence[BlockOperator | None]]
        ) -> list[FirstPassJob]:
            return [
                FirstPassJob(
                    part,
                    spec.members,
                    operator,
                    spec.rules.part(own.labels, part[0].site or own.site),
                    sample,
                    learnt(own, block),
                )
                for block, (part, operator, sample) in enumerate(zip(own.parts, *shared))
            ]

        def look() -> list[Iterable[list[Seen]]]:
            jobs = list(map(jobs_of, self.partitions, operators, samples))
            found = blocks.run(self.partitions, jobs)
            blocks.tidy()
            return found

        found, extremes = look(), dict[int, Array]()
        for partition, findings in zip(self.partitions, found):
            lows, highs = np.array(
                [[own.extremes for own in block] for block in findings]
            ).transpose(2, 0, 1, 3)
            extremes |= dict(
                zip(partition.labels, np.stack([np.fmin.reduce(lows), np.fmax.reduce(highs)], 1))
            )
        spec.settle_members([extremes[label] for label in sorted(extremes)])
        if len(spec.dropped):
            found = look()
        wet = {label: np.zeros(own.corners.shape, bool) for label, own in located.operators.items()}
        still, varying = {label: np.zeros_like(own) for label, own in wet.items()}, set()
        count = len(spec.members)
        sums = np.zeros((len(located.status), count + (spec.static.count if spec.static else 0)))
        self.counts = np.zeros((2, len(spec.names)), int)  # whole values, and partly missing
        for label, operator, seen in self.each(operators, found):
            self.counts[:, label] += seen.whole, seen.partly_missing
            if operator:
                wet[label][operator.rows] |= seen.wet
                still[label][operator.rows] |= seen.still
                varying |= {label} if seen.varies else set()
                sums[located.operators[label].rows[operator.rows]] += seen.sums.T
        self.partly_missing = int(self.counts[1].sum())
        if not self.counts[0].any():
            raise ValueError(
                "the state has no value that is present in every member; check for a member that "
                "is all missing, and check the fill values and masks"
            )
        added = np.full(len(sums), np.nan)
        if self.sample:
            self._note_sample(samples, found, sums.shape[1])
        if self._learnt:
            unsettled = {n: (own.rows, own.nearest) for n, own in located.operators.items()}
            self._survey = operators, found, unsettled, added
        for label, own in wet.items():
            rows = located.operators[label].rows
            if label in varying:
                located.note_stillness(label, still[label])
            added[rows] = located.settle(label, own)
        sums /= added[:, None]
        if located.terms:
            members, rows = spec.members_of(spec.dataset), np.arange(len(sums))
            member_by_member.observe(located.terms, members, rows, sums.T[:count])
            if spec.static:
                static = sums.T[count:]  # around the forecast, as those read member by member are
                static += sums.T[:count].mean(axis=0) - static.mean(axis=0)
                member_by_member.observe(located.terms, spec.static_members(), rows, static)
        return sums.T
