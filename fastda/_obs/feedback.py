"""Observation feedback: each observation's background, analysis and quality control status."""

import collections
import copy
from collections.abc import Sequence

import numpy as np
import pandas

from fastda_kernels import innovations
from fastda_kernels.jit import Array

from .._analysis.report import Report, summary
from .._analysis.view import Sight
from .._errors import warn
from .._formats.tables.columns import FLAGGED_BY
from .operators.locating import Located
from .quality.screening import Screened
from .statuses import BAD, DRY, GROSS, LATE, MISSING, REJECTED, STATUSES, USED, WITHHELD

FIGURES = "forecast_mean", "forecast_spread", "analysis_mean", "analysis_spread"
SCREENED = "bias", "used_std"  # two more, if the filter screens its observations


def moments(observed: Array) -> Array:
    """The mean and the spread of (members, rows), without a copy of them all."""
    mean = observed.mean(axis=0)
    squares = sum(np.square(member - mean) for member in observed)
    return np.array([mean, np.sqrt(squares / max(len(observed) - 1, 1))])


def warn_of_losses(status: Array, partly_missing: int, may_report: bool = True) -> None:
    """Warn of observations that were not assimilated, for a caller who asked for no report."""
    unused = Located.counts(status[~np.isin(status, [USED, MISSING, WITHHELD, GROSS])])
    counts = ", ".join(f"{n} {why}" for why, n in unused.items())
    # Users filter this warning by its first three words.
    losses = [f"observations not used: {counts}"] if unused else []
    if partly_missing:
        losses.append(f"{partly_missing} values are missing in some members, and are not analysed")
    if losses:
        warn("; ".join(losses) + ". Pass report={} for the details" * may_report)


def figures_of(
    located: Located, counted: Report, before: Array, after: Array, clipped: int
) -> Report:
    """Return the figures that a Dataset's report shares with an array's.

    `before` and `after` are each field's `variance` in the background and in the analysis.
    """
    with np.errstate(invalid="ignore"):
        spreads = [np.sqrt(np.divide(*np.transpose(own))) for own in (before, after)]
    figures = summary(counted, spreads[0], spreads[1], clipped)
    return figures | {
        "variables": dict(zip(located.spec.names, figures["variables"])),
        "missing": int((located.status == MISSING).sum()),
    }


class Feedback:
    def __init__(self, located: Located) -> None:
        self._table, self._kinds, self._names = located.table, located.kinds, located.kind_names
        self.status, self.dropped = located.status.copy(), located.spec.dropped.tolist()
        self.figures = np.full((len(FIGURES), len(self.status)), np.nan)
        self.unused_columns = located.unused_columns
        self._conversions = [own for own in located.conversions if own.change.said]

    def subset(self, rows: Array) -> "Feedback":
        own, places = copy.copy(self), np.full(len(self.status), -1)
        own.status, own.figures, places[rows] = (
            self.status[rows],
            self.figures[:, rows],
            np.arange(len(rows)),
        )
        if len(rows) < len(self.status):
            own._table, own._kinds = self._table.subset(rows), self._kinds[rows]
            own._conversions = [one.subset(places) for one in self._conversions]
        return own

    def note(self, stage: str, rows: Array, figures: Array) -> None:
        """Record the `moments` of the "forecast" or the "analysis" at these rows."""
        first = FIGURES.index(f"{stage}_mean")
        self.figures[first : first + 2, rows] = figures

    def note_rejections(self, rows: Array, groups: Array, view: Sight) -> None:
        """Record what the background check rejected. `groups` gives each row's superob."""
        rejected = view.row(innovations.REJECTED)[view.sequence][groups] > 0
        self.status[rows[rejected]] = REJECTED
        if view.static_seen is not None:  # static members add to the background variance
            spread, static = self.figures[1], view.static_variance()[groups]
            spread[rows] = np.sqrt(spread[rows] ** 2 + static)

    def take_over(self, rows: Array, other: "Feedback") -> None:
        self.put(rows, other.figures, other.status)

    def put(self, rows: Array, figures: Array, status: Array) -> None:
        self._extend_figures(len(figures))
        self.figures[: len(figures), rows], self.status[rows] = figures, status

    def _extend_figures(self, count: int) -> None:
        if (lacking := count - len(self.figures)) > 0:
            self.figures = np.vstack([self.figures, np.full((lacking, len(self.status)), np.nan)])

    def note_screening(self, rows: Array, found: Screened) -> None:
        self._extend_figures(len(FIGURES + SCREENED))
        compared = self.status[rows] == USED
        self.figures[len(FIGURES) :, rows] = np.where(compared, [found.bias, found.std], np.nan)
        self.status[rows[found.rejected]] = GROSS

    def note_withheld(self, rows: Array, status: Array, seen: Sequence[Array]) -> None:
        """`seen` are the observed ensembles of the background and of the analysis."""
        self.status[rows] = np.where(status == USED, WITHHELD, status)
        for stage, own in zip(("forecast", "analysis"), seen):
            self.note(stage, rows, moments(own))

    def set_aside(self, where: Array, why: int) -> None:
        self.status[where & (self.status == USED)] = why

    def note_dry(self, rows: Array) -> None:
        self.status[rows] = DRY

    def note_the_end(self) -> None:
        """Mark the observations that a finished run never reached."""
        self.set_aside(np.isnan(self.figures[0]), LATE)

    def report(self, partly_missing: int) -> Report:
        """Return the table with its feedback columns, a summary by variable, and the counts."""
        table, kinds = self._table, self._kinds
        shown = self.figures.copy() if self._conversions else self.figures
        for _, some, _, change in reversed(self._conversions):
            shown[0:3:2, some] -= change.offset
            shown[:, some] /= change.factor
        new = dict(zip(FIGURES + SCREENED, shown)) | {"status": STATUSES[self.status]}
        frame = table.frame.rename(columns={name: f"given_{name}" for name in new})
        rows = {}
        for kind, name in enumerate(self._names):
            used = (kinds == kind) & (self.status == USED) & ~np.isnan(self.figures[0])
            forecast, spread, analysis, posterior, *screened = self.figures[:, used]
            values, errors = table.values[used], table.std[used]
            if screened:
                values = values - np.nan_to_num(screened[0])
                errors = np.where(np.isnan(screened[1]), errors, screened[1])
            counts = np.bincount(self.status[kinds == kind], minlength=len(STATUSES))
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
            "status": Located.counts(self.status),
            "partly_missing": partly_missing,
            "unused_columns": self.unused_columns,
            "dropped_members": self.dropped,
        } | self._flags()

    def _flags(self) -> Report:
        """Count the observations that each quality flag rejected. One may have several flags."""
        frame, counts = self._table.frame, collections.Counter[str]()
        if FLAGGED_BY in frame:
            for names, count in frame[FLAGGED_BY][self.status == BAD].value_counts().items():
                counts.update(dict.fromkeys(filter(None, str(names).split(", ")), int(count)))
        return {"flags": dict(counts)} if counts else {}


def _rms(values: Array) -> float:
    return float(np.sqrt(np.square(values).mean()))
