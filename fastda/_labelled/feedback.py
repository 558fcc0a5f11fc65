"""What became of each observation."""

from typing import Any

import numpy as np

from fastda_kernels import innovations
from fastda_kernels.jit import Array

from .._analysis.view import Sight
from .batch import Batch
from .locating import REJECTED, STATUSES, USED, Located

FIGURES = "forecast_mean", "forecast_spread", "analysis_mean", "analysis_spread"


class Feedback:
    def __init__(self, located: Located) -> None:
        self._located, self._status = located, located.status.copy()
        self._figures = np.full((len(FIGURES), len(self._status)), np.nan)

    def note(self, stage: str, rows: Array, observed: Array) -> None:
        """`observed` is (members, rows), of the "forecast" or the "analysis"."""
        first = FIGURES.index(f"{stage}_mean")
        self._figures[first : first + 2, rows] = observed.mean(axis=0), observed.std(axis=0, ddof=1)

    def note_rejections(self, batch: Batch, view: Sight) -> None:
        rejected = view.row(innovations.REJECTED)[view.sequence][batch.groups] > 0
        self._status[batch.rows[rejected]] = REJECTED

    def report(self) -> dict[str, Any]:
        """The table with its new columns, a summary of that by kind, and the counts."""
        import pandas

        table, kinds = self._located.table, self._located.kinds
        new = dict(zip(FIGURES, self._figures)) | {"status": STATUSES[self._status]}
        frame = table.frame.rename(columns={name: f"given_{name}" for name in new})
        rows = {}
        for kind, name in enumerate(self._located.kind_names):
            used = (kinds == kind) & (self._status == USED) & ~np.isnan(self._figures[0])
            forecast, spread, analysis, posterior = self._figures[:, used]
            values, errors = table.values[used], table.std[used]
            counts = np.bincount(self._status[kinds == kind], minlength=len(STATUSES))
            rows[name] = dict(zip(STATUSES, counts.tolist()))
            if used.any():
                rows[name] |= {
                    "forecast_bias": (forecast - values).mean(),
                    "forecast_misfit": _rms(forecast - values),
                    "analysis_misfit": _rms(analysis - values),
                    "forecast_spread": _rms(spread),
                    "analysis_spread": _rms(posterior),
                    "innovation_ratio": _rms((forecast - values) / errors)
                    / _rms(np.hypot(spread / errors, 1)),
                }
        summary = pandas.DataFrame.from_dict(rows, orient="index").rename_axis("variable")
        state = self._located.state
        return {
            "feedback": frame.assign(**new),
            "summary": summary,
            "status": Located.counts(self._status),
            "partly_missing": sum(own.partly_missing for own in state.fields),
            "dropped_members": state.dropped.tolist(),
        }


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).mean()))
