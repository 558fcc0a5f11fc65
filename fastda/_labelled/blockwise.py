"""One analysis of a state that need not fit in memory.

A first pass reads what the observations see. After that each block of columns is a job of its own,
with only the observations that reach it.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.report import counts
from .._analysis.streaming import Digest
from .._analysis.view import Sight
from .._filters.base import Filter
from .._geometry.nearby import Nearby
from .._system.memory import give_back
from .batch import Batch
from .feedback import Feedback, figures_of, moments
from .jobs import Look, Seen, Share, Update
from .layout import option
from .locating import Located
from .observing import own_observed
from .outline import Outline
from .partition import BlockProbe, Chunks, Partition
from .sites import Site
from .table import Table
from .variables import Variable


class Engine(Protocol):
    """Where the values are, and who works on them."""

    def chunks(self, site: Site, variables: list[Variable]) -> Chunks: ...

    def run(
        self, partitions: list[Partition], jobs: Sequence[Sequence[Any]]
    ) -> list[Iterable[Any]]:
        """The findings of a job for each block of each partition, to be read as often as needed."""


def needs_the_whole_state(outline: Outline, method: Filter, observed: Any = None) -> str | None:
    """What does, if anything."""
    needs = {
        type(method).__name__: type(method)._tiles is None,
        "an analysis with no halfwidth": method.halfwidth is None,
        "an automatic half-width": method._sets_its_radius,
        "adaptive inflation": not isinstance(method.inflation, float),
        "smoothing": method.smoothing,
        "additive_inflation": method.additive_inflation,
        "rotate": method.rotate,
        "inflation with an operator function": callable(observed) and method.inflation != 1,
        "average with an operator of your own": observed is not None and outline.layout.average,
        **{
            f"the global parameter {own.name} (see {option('variables')})": own.site is None
            for own in outline.variables
        },
    }
    return next((name for name, needed in needs.items() if needed), None)


class Blockwise:
    """Making one runs the first pass."""

    def __init__(self, outline: Outline, table: Table, observed: Any, engine: Engine) -> None:
        self.outline, self.located = outline, Located(outline, table, observed is not None)
        sites: dict[Any, list[int]] = {}
        for label, own in enumerate(outline.variables):
            sites.setdefault(own.site, []).append(label)
        self.partitions = []
        for site, labels in sites.items():
            variables = [outline.variables[label] for label in labels]
            self.partitions.append(
                Partition(site, labels, variables, engine.chunks(site, variables))
            )
        forecast, everything = self._first_pass(engine), np.arange(len(table.values))
        self.located.refuse_if_none_is_left()
        give_back()
        if observed is not None:
            forecast = own_observed(self.located, everything, observed, outline.dataset)
        self.feedback, batch = Feedback(self.located), Batch(self.located, everything)
        self.feedback.note("forecast", everything, moments(forecast))
        unit = outline.rules.widest
        assert unit
        self._method = outline.rules.resolved(unit, 0)
        self._periods = outline.rules.metric.periods / unit
        self._counted = counts(None, len(outline.names))
        self._digest: Digest | None = None
        if len(batch.rows):
            sight = Sight(len(forecast), None, batch.sites(unit), self._method.outlier_threshold)
            each = batch.combined(forecast)
            del forecast  # so that it is freed once it has been read
            self._digest = self._method._digest(self._periods, sight, each, batch.values)
            self.feedback.note_rejections(batch, sight)
            self._counted = counts(sight, len(outline.names))
            del sight
        give_back()

    def _shared(self) -> list[list[Any]]:
        """For each block of each partition, a probe or None for each variable."""
        probes = self.located.probes
        return [
            list(zip(*(own.share(probes.get(label)) for label in own.labels)))
            for own in self.partitions
        ]

    def _each(
        self, probes: list[list[Any]], found: Iterable[Iterable[Any]]
    ) -> Iterator[tuple[int, Any, Any]]:
        """The label, probe and finding of each variable in each block."""
        for partition, own, findings in zip(self.partitions, probes, found):
            for pair in zip(own, findings):
                yield from zip(partition.labels, *pair)

    def _first_pass(self, engine: Engine) -> Array:
        """Settle the members and the observations, and return (members, rows)."""
        outline, located, probes = self.outline, self.located, self._shared()

        def look() -> list[Iterable[list[Seen]]]:
            jobs = [
                [Look(part, outline.members, own) for part, own in zip(partition.parts, shared)]
                for partition, shared in zip(self.partitions, probes)
            ]
            found = engine.run(self.partitions, jobs)
            give_back()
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
        sums = np.zeros((len(located.status), len(outline.members)))
        self.partly_missing, has_state = 0, False
        for label, probe, seen in self._each(probes, found):
            self.partly_missing += seen.partly_missing
            has_state |= seen.has_state
            if probe:
                wet[label][probe.rows] |= seen.wet
                sums[located.probes[label].rows[probe.rows]] += seen.sums.T
        if not has_state:
            raise ValueError("the state has no value that is present in every member")
        added = np.full(len(sums), np.nan)
        for label, own in wet.items():
            rows = located.probes[label].rows
            added[rows] = located.settle(label, own)
        sums /= added[:, None]
        return sums.T

    def updates(self, reports: bool) -> list[list[Update]]:
        """To be called once."""
        outline, digest, recipe = self.outline, self._digest, self._method._recipe()
        rules, jobs = outline.rules, list[list[Update]]()
        if digest:
            used = np.flatnonzero(digest.used)
            nearby = Nearby(digest.places.positions.T[used], self._periods, 2.0)
        shared = self._shared() if reports else [[()] * len(own.parts) for own in self.partitions]
        for partition, probes in zip(self.partitions, shared):
            jobs.append([])
            for part, own in zip(partition.parts, probes):
                site, share = part[0].site, None
                assert site and rules.widest
                if digest:  # with none in reach, a block is still inflated
                    near = used[nearby.of(rules.metric.places(site.points) / rules.widest)]
                    share = Share(digest, near if len(near) else used[:1])
                block = rules.part(partition.labels, site)
                jobs[-1].append(Update(part, outline.members, own, block, recipe, share, reports))
        # The jobs now have their own parts of these, and memory is at its tightest.
        self._digest, self._rows = None, {n: own.rows for n, own in self.located.probes.items()}
        self.located.probes.clear()
        give_back()
        return jobs

    def report(self, jobs: list[list[Update]], found: list[Iterable[Any]]) -> dict[str, Any]:
        """From the findings of `updates` that report. It empties `jobs`."""
        located, clipped = self.located, sum(block[0] for own in found for block in own)
        variances = np.zeros((2, len(self.outline.names), 2))
        probes: list[list[Any]] = [[job.probes for job in own] for own in jobs]
        jobs.clear()
        give_back()
        straddling, sums = [np.empty(0, int)], [np.empty((len(self.outline.members), 0))]
        probe: BlockProbe | None
        for label, probe, changed in self._each(probes, ((b[1] for b in own) for own in found)):
            variances[:, label] += changed.before, changed.after
            if probe:
                rows, alone = self._rows[label][probe.rows], probe.alone
                self.feedback.note("analysis", rows[alone], changed.moments)
                straddling.append(rows[~alone])
                sums.append(changed.sums)
        rows, places = np.unique(np.concatenate(straddling), return_inverse=True)
        members = zip(*sums)
        whole = np.array([np.bincount(places, np.concatenate(own), len(rows)) for own in members])
        self.feedback.note("analysis", rows, moments(whole))
        figures = figures_of(located, self._counted, variances[0], variances[1], clipped)
        return figures | self.feedback.report(self.partly_missing)
