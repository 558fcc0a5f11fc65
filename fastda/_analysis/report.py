"""What one analysis made of its observations, for each variable in its own units."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.innovations import GROSS, MISFIT, PRECISION, REJECTED, USED, VARIANCE
from fastda_kernels.jit import Array

from .view import Sight

Report: TypeAlias = dict[str, Any]  # docs/python.md has its entries
TOO_LARGE = 1.7  # innovations over their expected size: about three times in variance
_SEVERAL = 3


class Innovations(NamedTuple):
    """Statistics of each observation, in units of its error.

    `variables` is None for observations by an operator.
    """

    used: Array
    rejected: Array
    misfit: Array
    variance: Array
    precision: Array
    variables: Array | None

    @classmethod
    def of(cls, view: Sight) -> "Innovations":
        row = view.row
        return cls(
            row(USED), row(REJECTED), row(MISFIT), row(VARIANCE), row(PRECISION), view.variables
        )

    def without_the_worst(self) -> "Innovations":
        """Drop the largest innovation, which may only be the long tail of a skewed forecast.

        It is kept if it is a gross error, or if its variable has under three observations.
        """
        worst = int(self.misfit.argmax())
        alike = self.variables is None or self.variables == self.variables[worst]
        is_gross = self.misfit[worst] > GROSS**2 * (1 + self.variance[worst])
        if is_gross or (self.used * alike).sum() < _SEVERAL:
            return self
        return self.subset(np.arange(len(self.used)) != worst)

    def subset(self, rows: Array) -> "Innovations":
        return Innovations(*(None if own is None else own[rows] for own in self))  # type: ignore[arg-type]


class Tally(NamedTuple):
    """Sums over the observations of each variable."""

    used: Array
    rejected: Array
    misfit: Array
    variance: Array
    error: Array

    @classmethod
    def of(cls, seen: Innovations | None, count: int) -> "Tally":
        """Sums for each of `count` variables. A count of 1 takes all the observations together."""
        kinds = seen and (np.zeros(len(seen.used), int) if count == 1 else seen.variables)
        if seen is None or kinds is None:
            return cls(*np.zeros((5, count)))
        errors = seen.used / np.where(seen.used, seen.precision, 1)
        return cls(*(np.bincount(kinds, row, count) for row in (*seen[:4], errors)))

    @property
    def ratio(self) -> Array:
        """The innovations' root mean square over its expected size; NaN if none was used."""
        with np.errstate(invalid="ignore"):
            return np.sqrt(self.misfit / (self.variance + self.used))

    @property
    def trouble(self) -> Array:
        """Over 1 if the ratio is too large to be chance, or most observations were rejected."""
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
    seen = Innovations.of(view) if view else None
    whole, each = Tally.of(seen, 1).entry(0), Tally.of(seen, variables)
    entries = [each.entry(variable) for variable in range(variables)]
    if seen and any(own["diverged"] for own in (whole, *entries)):
        rest = seen.without_the_worst()
        others = Tally.of(rest, 1).trouble[0], *Tally.of(rest, variables).trouble
        for own, trouble in zip((whole, *entries), others):
            own["diverged"] &= bool(trouble > 1)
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
