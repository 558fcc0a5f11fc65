"""The first pass over the blocks: which members, values and rows take part, and what they see."""

from collections.abc import Iterable, Iterator, Sequence
from typing import TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from .._placing import member_by_member
from .._placing.locating import Located
from .._placing.observing import Observed, own_observed
from .._states.outline import Outline
from .._states.sites import Site
from .._tables.table import Table
from .engine import Engine
from .jobs import Findings, Look, Seen
from .partition import BlockProbe, Partition

# For each block of each partition, a probe or None for each variable.
Probes: TypeAlias = list[list[Sequence[BlockProbe | None]]]


class Survey:
    def __init__(
        self, outline: Outline, table: Table, observed: Observed | None, engine: Engine
    ) -> None:
        self.outline, self.located = (
            outline,
            Located(outline, table, observed is not None, engine.each),
        )
        sites: dict[Site | None, list[int]] = {}
        for label, own in enumerate(outline.variables):
            sites.setdefault(own.site, []).append(label)
        self.partitions = []
        for site, labels in sites.items():
            variables, site = (
                [outline.variables[label] for label in labels],
                site or Site([], {}, ""),
            )
            self.partitions.append(
                Partition(site, labels, variables, engine.chunks(site, variables))
            )
        seen, count = self._first_pass(engine), len(outline.members)
        self._forecast, self._static = [seen[:count]], [seen[count:] if outline.static else None]
        del seen
        engine.tidy()
        if observed is not None:
            rows = np.arange(len(table.values))
            self._forecast = [own_observed(self.located, rows, observed, outline.dataset)]

    def take_forecast(self) -> Array:
        """What the members predict, (members, rows). It is large, so it is not kept."""
        return self._forecast.pop()

    def take_static(self) -> Array | None:
        """The same of the static members, if any."""
        return self._static.pop()

    def probes(self) -> Probes:
        probes = self.located.probes
        return [
            list(zip(*(own.share(probes.get(label)) for label in own.labels)))
            for own in self.partitions
        ]

    def each(
        self, probes: Probes, found: Iterable[Iterable[list[Findings]]]
    ) -> Iterator[tuple[int, BlockProbe | None, Findings]]:
        """The label, probe and finding of each variable in each block."""
        for partition, own, findings in zip(self.partitions, probes, found):
            for shared, block in zip(own, findings):
                yield from zip(partition.labels, shared, block)

    def _first_pass(self, engine: Engine) -> Array:
        """Settle the members and the observations, and return (members, rows)."""
        outline, located, probes = self.outline, self.located, self.probes()

        def look() -> list[Iterable[list[Seen]]]:
            jobs = [
                [Look(part, outline.members, own) for part, own in zip(partition.parts, shared)]
                for partition, shared in zip(self.partitions, probes)
            ]
            found = engine.run(self.partitions, jobs)
            engine.tidy()
            return found

        found, extremes = look(), dict[int, Array]()
        for partition, findings in zip(self.partitions, found):
            lows, highs = np.array(
                [[own.extremes for own in block] for block in findings]
            ).transpose(2, 0, 1, 3)
            extremes |= dict(
                zip(partition.labels, np.stack([np.fmin.reduce(lows), np.fmax.reduce(highs)], 1))
            )
        outline.settle_members([extremes[label] for label in sorted(extremes)])
        if len(outline.dropped):
            found = look()
        wet = {label: np.zeros(own.corners.shape, bool) for label, own in located.probes.items()}
        still, varying = {label: np.zeros_like(own) for label, own in wet.items()}, set()
        count = len(outline.members)
        sums = np.zeros(
            (len(located.status), count + (outline.static.count if outline.static else 0))
        )
        self.counts = np.zeros((2, len(outline.names)), int)  # whole values, and partly missing
        for label, probe, seen in self.each(probes, found):
            self.counts[:, label] += seen.whole, seen.partly_missing
            if probe:
                wet[label][probe.rows] |= seen.wet
                still[label][probe.rows] |= seen.still
                varying |= {label} if seen.varies else set()
                sums[located.probes[label].rows[probe.rows]] += seen.sums.T
        self.partly_missing = int(self.counts[1].sum())
        if not self.counts[0].any():
            raise ValueError("the state has no value that is present in every member")
        added = np.full(len(sums), np.nan)
        for label, own in wet.items():
            rows = located.probes[label].rows
            if label in varying:
                located.note_stillness(label, still[label])
            added[rows] = located.settle(label, own)
        sums /= added[:, None]
        if located.terms:
            members, rows = outline.members_of(outline.dataset), np.arange(len(sums))
            member_by_member.observe(located.terms, members, rows, sums.T[:count])
            if outline.static:
                static = sums.T[count:]  # around the forecast, as those read member by member are
                static += sums.T[:count].mean(axis=0) - static.mean(axis=0)
                member_by_member.observe(located.terms, outline.static_members(), rows, static)
        return sums.T
