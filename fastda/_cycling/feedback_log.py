"""A run's feedback. Each segment stores that of its own cycles, so a checkpoint has none."""

from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.report import Report
from .._formats import npz
from .._obs.feedback import Feedback
from .._obs.operators.locating import Located
from .storage import segments
from .storage.directory import Directory


class FeedbackLog(Feedback):
    """The feedback of all cycles.

    `rows_of(first, last)` gives the table rows of those cycles, in an order that stays the same
    when rows of later cycles are added to the table.
    """

    def __init__(self, located: Located, rows_of: Callable[[int, int], Array]) -> None:
        super().__init__(located)
        self.rows_of, self.partly_missing = rows_of, 0

    def found(self) -> dict[str, object]:
        """What the check at the start of the run found, for a checkpoint."""
        return {name: vars(self)[name] for name in ("partly_missing", "unused_columns", "dropped")}

    def rows_in_order(self, cycle: int) -> Array:
        return np.sort(self.rows_of(cycle, cycle))

    def of_cycles(self, first: int, last: int) -> list[tuple[segments.Variable, Array]]:
        rows = self.rows_of(first, last)
        return [(segments.FIGURES, self.figures[:, rows].T), (segments.STATUS, self.status[rows])]

    def restore(self, directory: Directory, cycle: int) -> None:
        if directory.older_feedback.exists():
            older = npz.read(directory.older_feedback)
            self._put(1, min(older["cycle"], cycle), older["figures"], older["status"])
        for first, last, path in (own for own in directory.segments() if own.last <= cycle):
            if segments.has(path, segments.STATUS.name):
                each = (
                    segments.read(path, own.name) for own in (segments.FIGURES, segments.STATUS)
                )
                self._put(first, last, *each)

    def _put(self, first: int, last: int, figures: Array, status: Array) -> None:
        rows = self.rows_of(first, last)
        self.put(rows, figures[: len(rows)].T, status[: len(rows)])

    def so_far(self, rows: Array | None = None) -> Report:
        """The report of the whole table, or of only these rows."""
        return self.at_the_end(rows).report(self.partly_missing)

    def at_the_end(self, rows: Array | None = None) -> Feedback:
        own = self.subset(np.arange(len(self.status)) if rows is None else rows)
        own.note_the_end()
        return own
