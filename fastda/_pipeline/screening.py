"""Quality control of a table's observations, between the two passes of an analysis."""

import numpy as np

from fastda_kernels.jit import Array

from .._obs.quality.screening import Screened, Screening
from .._obs.statuses import REJECTED, USED
from .._obs.verification.of_tables import on_model_levels
from .account import Account
from .request import Request


class TableScreening:
    def __init__(self, request: Request, account: Account) -> None:
        self._request, self._account = request, account
        self._screening = Screening(request.config)
        self.is_begun = False

    def before(self, forecast: Array, static: Array | None) -> Screened:
        """Screen the observations, and put the corrected values and errors in the table."""
        located, feedback, spec = self._account.located, self._account.feedback, self._request.spec
        table, rows = located.table, on_model_levels(located)
        rows = rows._replace(values=np.where(feedback.status == USED, rows.values, np.nan))
        places, observed = (
            (located.places, spec.rules.metric.periods),
            (forecast[spec.spreading], static),
        )
        found = self._screening.before(rows, places, observed, self._request.learnt.memory)
        located.table, self.is_begun = table.with_values(table.values - found.bias, found.std), True
        self._account.note_screening(found)
        return found

    def after(self) -> None:
        feedback = self._account.feedback
        if self.is_begun:
            self._screening.after(feedback.figures[2], feedback.status == REJECTED)
