"""The report of one analysis, put together from what its blocks found.

Its `diverged` comes from `_analysis.report`. It is true if for some variable of n observations the
innovation ratio is over 1.7 and over 1 + 3/sqrt(n), or most were rejected. With three or more, that
must hold without the worst observation, unless that one is 50 times its expected size.
"""

from collections.abc import Iterable

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.influence import NAMES
from .._analysis.report import Innovations, Report, counts
from .._analysis.view import Sight
from .._ensemble.gathering import Members
from .._obs.batch import Batch
from .._obs.feedback import Feedback, figures_of, moments
from .._obs.operators import member_by_member
from .._obs.quality.screening import Screened
from .._obs.statuses import DRY, GROSS, USED
from . import influence_fields
from .first_pass import FirstPass, Operators
from .jobs import Outcome


class Account:
    """Collects the feedback and the statistics of one analysis.

    For `earlier`, see `Request`. `offsets` is that observed ensemble less the one at the window's
    end, and `shifted` marks the observations that have one.
    """

    def __init__(self, first_pass: FirstPass, earlier: tuple[Array, Array] | None = None) -> None:
        self._first_pass, self.located, spec = first_pass, first_pass.located, first_pass.spec
        self.rows, self.partly_missing = (
            np.arange(len(self.located.status)),
            first_pass.partly_missing,
        )
        self.offsets: Array | None = None
        self.shifted: Array | None = None
        if earlier:
            self.offsets, (rows, seen) = np.zeros_like(first_pass.forecast), earlier
            self.offsets[:, rows] = seen - first_pass.forecast[:, rows]
            first_pass.forecast[:, rows], self.shifted = seen, np.isin(self.rows, rows)
            self.located.set_aside(np.isnan(self.offsets[0]), DRY)
        self.feedback = Feedback(self.located)
        self._rows = {label: own.rows for label, own in self.located.operators.items()}
        self._counted, self._spreading = counts(None, len(spec.names)), spec.spreading
        self.variances = np.zeros((2, len(spec.names), 2))  # before and after: see `Field.variance`
        self.innovations: tuple[Array, Innovations] | None = None  # with the table row of each
        self.clipped, self.saw_gross_error = 0, False
        self.influence: xarray.Dataset | None = None
        self._mean_influence: dict[str, Report] = {}
        self.chosen: dict[str, float | str] = {}  # the automatic half-widths

    def note_forecast(self, observed: Array) -> None:
        """Note the background's observed ensemble, which has all the observations."""
        self.feedback.note("forecast", self.rows, moments(observed[self._spreading]))

    def note_analysis(self, rows: Array, observed: Array) -> None:
        """Note the analysis's observed ensemble at `rows`. A control member is left out."""
        observed = observed[-len(self.located.spec.members[self._spreading]) :]
        if self.offsets is not None:
            observed = observed + self.offsets[self._spreading, rows]
        self.feedback.note("analysis", rows, moments(observed))

    def note_member_by_member(self, analysis: Members) -> None:
        terms = self.located.terms
        rows = np.unique(np.concatenate([own.rows for own in terms]))
        rows = rows[np.isin(self.located.status[rows], [USED, GROSS])]
        seen = np.zeros((len(analysis.which), len(rows)))
        member_by_member.observe(terms, analysis, rows, seen)
        self.note_analysis(rows, seen)

    def note_screening(self, found: Screened) -> None:
        self.located.set_aside(found.rejected, GROSS)
        self.feedback.note_screening(self.rows, found)

    def note_innovations(self, batch: Batch, sight: Sight) -> None:
        self.feedback.note_rejections(batch.rows, batch.groups, sight)
        self._counted, self.saw_gross_error = (
            counts(sight, len(self.located.spec.names)),
            sight.wild > 0,
        )
        self.innovations = batch.first, Innovations.of(sight).subset(sight.sequence)

    def note_blocks(self, operators: Operators, found: list[Iterable[Outcome]]) -> None:
        spec, variances = self.located.spec, self.variances
        self.clipped += sum(block.clipped for own in found for block in own)
        straddling, sums = (
            [np.empty(0, int)],
            [np.empty((len(spec.members), 0))[self._spreading]],
        )
        changes = ((block.changes for block in own) for own in found)
        for label, operator, changed in self._first_pass.each(operators, changes):
            variances[:, label] += changed.before, changed.after
            if operator:
                rows, alone = self._rows[label][operator.rows], operator.alone
                self.feedback.note("analysis", rows[alone], changed.moments)
                straddling.append(rows[~alone])
                sums.append(changed.sums)
        rows, places = np.unique(np.concatenate(straddling), return_inverse=True)
        whole = np.array(
            [np.bincount(places, np.concatenate(own), len(rows)) for own in zip(*sums)]
        )
        self.note_analysis(rows, whole)
        self._note_influence(found)

    def _note_influence(self, found: list[Iterable[Outcome]]) -> None:
        spec, each = self._first_pass.spec, dict[int, Array]()
        for partition, outcomes in zip(self._first_pass.partitions, found):
            site = partition.site
            for block, outcome in enumerate(outcomes):
                if not outcome.influence:
                    return
                for label, own in zip(partition.labels, outcome.influence):
                    if label not in each:
                        each[label] = np.empty((*own.shape[:2], site.count), own.dtype)
                    each[label][:, :, partition.points_of(block)] = own
        each = {label: own for label, own in sorted(each.items()) if spec.variables[label].site}
        self.influence = influence_fields.as_dataset(spec, each)
        for label, own in each.items():
            means = np.nansum(own, axis=(1, 2), dtype=float) / max(np.isfinite(own[0]).sum(), 1)
            self._mean_influence[spec.names[label]] = dict(zip(NAMES, means.tolist()))

    def report(self) -> Report:
        figures = figures_of(
            self.located, self._counted, self.variances[0], self.variances[1], self.clipped
        )
        gross = self.located.labels[self.feedback.status == GROSS]
        figures["rejected"] += len(gross)
        for label, own in enumerate(figures["variables"].values()):
            own["rejected"] += int(np.count_nonzero(gross == label))
        for name, own in self._mean_influence.items():
            figures["variables"][name] |= own
        figures |= {} if self.influence is None else {"influence": self.influence}
        return figures | self.feedback.report(self.partly_missing) | self.chosen
