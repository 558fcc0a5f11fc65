"""What one analysis made of its observations, for each variable in its own units."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.innovations import MISFIT, PRECISION, REJECTED, USED, VARIANCE
from fastda_kernels.jit import Array

from .view import Sight

Report: TypeAlias = dict[str, Any]  # docs/python.md has its entries
TOO_LARGE = 1.7  # innovations over their expected size: about three times in variance


class Tally(NamedTuple):
    """Sums over the observations of each variable."""

    used: Array
    rejected: Array
    misfit: Array
    variance: Array
    error: Array

    @classmethod
    def of(cls, view: Sight | None, count: int) -> "Tally":
        """For each of `count` variables; with one, for all the observations together."""
        kinds = (
            None if view is None else np.zeros_like(view.order) if count == 1 else view.variables
        )
        if view is None or kinds is None:
            return cls(*np.zeros((5, count)))
        errors = view.row(USED) / np.where(view.row(USED), view.row(PRECISION), 1)
        rows = *(view.row(name) for name in (USED, REJECTED, MISFIT, VARIANCE)), errors
        return cls(*(np.bincount(kinds, row, count) for row in rows))

    @property
    def ratio(self) -> Array:
        """Of the innovations to their expected size; NaN with none used."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.misfit / (self.variance + self.used))

    @property
    def trouble(self) -> Array:
        """Over 1 if that is too large, even for so few; or if most were rejected."""
        limit = np.maximum(TOO_LARGE, 1 + 3 / np.sqrt(np.maximum(self.used, 1)))
        return np.fmax(self.ratio / limit, 2.0 * (self.rejected > self.used))

    def entry(self, kind: int) -> Report:
        return {
            "used": int(self.used[kind]),
            "rejected": int(self.rejected[kind]),
            "innovation_ratio": float(self.ratio[kind]),
            "diverged": bool(self.trouble[kind] > 1),
        }


def spreads(members: Array, variables: int) -> Array:
    layers = members.reshape(len(members), variables, -1).swapaxes(0, 1)
    return np.sqrt(
        [layer.var(axis=0, ddof=int(len(layer) > 1), dtype=float).mean() for layer in layers]
    )


def counts(view: Sight | None, variables: int) -> Report:
    """The part of a report that needs the observed ensemble."""
    whole, each = Tally.of(view, 1).entry(0), Tally.of(view, variables)
    entries = [each.entry(variable) for variable in range(variables)]
    return whole | {
        "diverged": whole["diverged"] or any(entry["diverged"] for entry in entries),
        "missing": (view.count if view else 0) - whole["used"] - whole["rejected"],
        "variables": entries,
    }


def summary(counted: Report, before: Array, after: Array, clipped: int) -> Report:
    """`before` and `after` are each variable's spread."""
    variables = [
        entry | {"prior_spread": float(prior), "spread": float(posterior)}
        for entry, prior, posterior in zip(counted["variables"], before, after)
    ]
    return counted | {"clipped": clipped, "variables": variables}
