"""The report of one analysis, put together from what its blocks found."""

from collections.abc import Iterable

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.influence import NAMES
from .._analysis.report import Report, counts
from .._analysis.view import Sight
from .._ensemble.gathering import Members
from .._obs.batch import Batch
from .._obs.feedback import Feedback, figures_of, moments
from .._obs.operators import member_by_member
from .._obs.statuses import USED
from . import influence_fields
from .first_pass import FirstPass, Operators
from .jobs import Outcome


class Account:
    def __init__(self, first_pass: FirstPass) -> None:
        self._first_pass, self._feedback = first_pass, Feedback(first_pass.located)
        self.located = first_pass.located
        self._rows = {label: own.rows for label, own in first_pass.located.operators.items()}
        self._counted, self._figures = counts(None, len(first_pass.spec.names)), Report()
        self._spreading = slice(int(first_pass.spec.rules.config.control), None)
        self.chosen: dict[str, float | str] = {}  # the half-widths that set themselves

    def note_observed(self, stage: str, observed: Array) -> None:
        """Of the "forecast" or the "analysis", at all the rows."""
        self._feedback.note(stage, np.arange(observed.shape[1]), moments(observed[self._spreading]))

    def note_member_by_member(self, analysis: Members) -> None:
        terms = self.located.terms
        rows = np.unique(np.concatenate([own.rows for own in terms]))
        rows = rows[self.located.status[rows] == USED]
        seen = np.zeros((len(analysis.which), len(rows)))
        member_by_member.observe(terms, analysis, rows, seen)
        self._feedback.note("analysis", rows, moments(seen[self._spreading]))

    def note_innovations(self, batch: Batch, sight: Sight) -> None:
        self._feedback.note_rejections(batch, sight)
        self._counted = counts(sight, len(self._first_pass.spec.names))

    def note_blocks(self, operators: Operators, found: list[Iterable[Outcome]]) -> None:
        spec, clipped = (
            self._first_pass.spec,
            sum(block.clipped for own in found for block in own),
        )
        variances = np.zeros((2, len(spec.names), 2))
        straddling, sums = (
            [np.empty(0, int)],
            [np.empty((len(spec.members), 0))[self._spreading]],
        )
        changes = ((block.changes for block in own) for own in found)
        for label, operator, changed in self._first_pass.each(operators, changes):
            variances[:, label] += changed.before, changed.after
            if operator:
                rows, alone = self._rows[label][operator.rows], operator.alone
                self._feedback.note("analysis", rows[alone], changed.moments)
                straddling.append(rows[~alone])
                sums.append(changed.sums)
        rows, places = np.unique(np.concatenate(straddling), return_inverse=True)
        whole = np.array(
            [np.bincount(places, np.concatenate(own), len(rows)) for own in zip(*sums)]
        )
        self._feedback.note("analysis", rows, moments(whole))
        self._figures = figures_of(self.located, self._counted, variances[0], variances[1], clipped)
        self._note_influence(found)

    def _note_influence(self, found: list[Iterable[Outcome]]) -> None:
        spec, each = self._first_pass.spec, dict[int, Array]()
        for partition, outcomes in zip(self._first_pass.partitions, found):
            site = partition.site
            numbers = np.arange(site.count).reshape(site.shape)
            for block, outcome in zip(partition.blocks, outcomes):
                if not outcome.influence:
                    return
                for label, own in zip(partition.labels, outcome.influence):
                    if label not in each:
                        each[label] = np.empty((*own.shape[:2], site.count), own.dtype)
                    each[label][:, :, np.ravel(numbers[tuple(block.values())])] = own
        each = {label: own for label, own in sorted(each.items()) if spec.variables[label].site}
        self._figures["influence"] = influence_fields.as_dataset(spec, each)
        for label, own in each.items():
            means = np.nansum(own, axis=(1, 2), dtype=float) / max(np.isfinite(own[0]).sum(), 1)
            self._figures["variables"][spec.names[label]] |= zip(NAMES, means.tolist())

    def report(self) -> Report:
        return self._figures | self._feedback.report(self._first_pass.partly_missing) | self.chosen
