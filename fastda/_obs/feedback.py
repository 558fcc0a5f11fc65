"""What became of each observation."""

import numpy as np
import pandas

from fastda_kernels import innovations
from fastda_kernels.jit import Array

from .._analysis.report import Report, summary
from .._analysis.view import Sight
from .._errors import warn
from .._formats.npz import Stored
from .batch import Batch
from .operators.locating import Located
from .statuses import DRY, LATE, MISSING, REJECTED, STATUSES, USED

FIGURES = "forecast_mean", "forecast_spread", "analysis_mean", "analysis_spread"


def moments(observed: Array) -> Array:
    """The mean and the spread of (members, rows), without a copy of them all."""
    mean = observed.mean(axis=0)
    squares = sum(np.square(member - mean) for member in observed)
    return np.array([mean, np.sqrt(squares / max(len(observed) - 1, 1))])


def warn_of_losses(located: Located, partly_missing: int) -> None:
    """For a caller who has no report to read them in."""
    aside = Located.counts(located.status[(located.status != USED) & (located.status != MISSING)])
    losses = [f"observations set aside: {', '.join(f'{n} {why}' for why, n in aside.items())}"]
    losses = losses if aside else []
    if partly_missing:
        losses.append(f"{partly_missing} values are missing in some members, and left alone")
    if losses:
        warn(f"{'; '.join(losses)}. Pass report={{}} for the details")


def figures_of(
    located: Located, counted: Report, before: Array, after: Array, clipped: int
) -> Report:
    """Those that an array's report has too. `before` and `after` are each field's `variance`."""
    with np.errstate(invalid="ignore"):
        spreads = [np.sqrt(np.divide(*np.transpose(own))) for own in (before, after)]
    figures = summary(counted, spreads[0], spreads[1], clipped)
    return figures | {
        "variables": dict(zip(located.spec.names, figures["variables"])),
        "missing": int((located.status == MISSING).sum()),
    }


class Feedback:
    def __init__(self, located: Located) -> None:
        self._located, self._status = located, located.status.copy()
        self._figures = np.full((len(FIGURES), len(self._status)), np.nan)

    def note(self, stage: str, rows: Array, figures: Array) -> None:
        """The `moments` of the "forecast" or the "analysis"."""
        first = FIGURES.index(f"{stage}_mean")
        self._figures[first : first + 2, rows] = figures

    def note_rejections(self, batch: Batch, view: Sight) -> None:
        rejected = view.row(innovations.REJECTED)[view.sequence][batch.groups] > 0
        self._status[batch.rows[rejected]] = REJECTED
        if view.static_seen is not None:  # it is as much the forecast's error as the members' is
            spread, static = self._figures[1], view.static_variance()[batch.groups]
            spread[batch.rows] = np.sqrt(spread[batch.rows] ** 2 + static)

    def note_dry(self, rows: Array) -> None:
        self._status[rows] = DRY

    def stored(self) -> Stored:
        return {"feedback.figures": self._figures, "feedback.status": self._status}

    def restore(self, state: Stored) -> bool:
        """Whether it was stored. The table may have grown since."""
        if "feedback.status" not in state:
            return False
        figures, status = state["feedback.figures"], state["feedback.status"]
        done = np.flatnonzero(~np.isnan(figures[0]))
        if len(status) <= len(self._status):
            self._figures[:, done], self._status[done] = figures[:, done], status[done]
        return True

    def note_the_end(self, unreached: Array) -> None:
        self._status[unreached[self._status[unreached] == USED]] = LATE

    def report(self, partly_missing: int) -> Report:
        """The table with its new columns, a summary of that by kind, and the counts."""
        table, kinds = self._located.table, self._located.kinds
        shown = self._figures.copy() if self._located.conversions else self._figures
        for rows_converted, factor, offset, _ in self._located.conversions:
            shown[:, rows_converted] = (shown[:, rows_converted] - [[offset], [0]] * 2) / factor
        new = dict(zip(FIGURES, shown)) | {"status": STATUSES[self._status]}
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
        return {
            "feedback": frame.assign(**new),
            "summary": summary,
            "status": Located.counts(self._status),
            "partly_missing": partly_missing,
            "unused_columns": self._located.unused_columns,
            "dropped_members": self._located.spec.dropped.tolist(),
        }


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).mean()))
