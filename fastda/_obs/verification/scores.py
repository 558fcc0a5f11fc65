"""Sums of the errors of ensembles at observations, for each cycle and for each station."""

import json
import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .rows import Group, Rows

# The background is the forecast that an analysis starts from. An `ensemble` is outside any run.
KINDS = "background", "analysis", "forecast", "ensemble"
BACKGROUND, ANALYSIS, FORECAST, ENSEMBLE = range(4)
SUMS = "count", "error", "squared_error", "variance", "crps", "obs_variance"
# A free run's sums have the kind and the lead of those whose rows they share.
OF_CYCLES = "group", "withheld", "kind", "cycle", "lead", "free"  # then SUMS, then the ranks
OF_STATIONS = "group", "withheld", "kind", "station", "x", "y"  # then SUMS
_AT_ONCE = 2**13  # rows
_LOOSE = 2**16  # lines of stations that may wait to be added up


class Compared(NamedTuple):
    """An ensemble's error (mean minus observed value), variance and CRPS at each row, or NaN."""

    error: Array
    variance: Array
    crps: Array
    ranks: Array | None = None  # how many members are below the value
    members: int = 0

    @classmethod
    def of_members(cls, seen: Array, rows: Rows, rng: np.random.Generator) -> "Compared":
        """For the ranks the members get the observations' noise (Hamill, 2001)."""
        count, size = seen.shape
        # In a sorted sample, half the mean distance between members is a weighted sum.
        weights = (2 * np.arange(count) + 1 - count) / count**2
        (mean, variance, crps), ranks = np.empty((3, size)), np.empty(size, np.int64)
        for first in range(0, size, _AT_ONCE):
            some = slice(first, first + _AT_ONCE)
            errors = np.sort(seen[:, some] - rows.values[some], axis=0)
            mean[some] = errors.sum(axis=0) / count
            variance[some] = np.square(errors - mean[some]).sum(axis=0) / max(count - 1, 1)
            crps[some] = abs(errors).sum(axis=0) / count - weights @ errors
            errors += np.fmax(rows.std[some], 0) * rng.standard_normal(errors.shape)
            ranks[some] = (errors < 0).sum(axis=0)
        return cls(mean, variance, crps, ranks, count)

    @classmethod
    def of_moments(cls, moments: Array, rows: Rows) -> "Compared":
        """The CRPS is that of a Gaussian (Gneiting and others, 2005)."""
        from scipy.special import erf

        error, spread = moments[0] - rows.values, moments[1]
        with np.errstate(all="ignore"):
            z = np.nan_to_num(error / spread / math.sqrt(2))
            crps = error * erf(z) + spread * (math.sqrt(2) * np.exp(-z * z) - 1) / math.sqrt(
                math.pi
            )
        return cls(error, np.square(spread), crps)

    def subset(self, rows: Array | slice) -> "Compared":
        ranks = None if self.ranks is None else self.ranks[rows]
        return Compared(self.error[rows], self.variance[rows], self.crps[rows], ranks, self.members)


class Scores:
    """`axes` name the stations' x and y, and `names` are those of the stations that have one."""

    def __init__(self) -> None:
        self.groups, self.names, self.axes = dict[Group, int](), dict[int, str](), list[str]()
        self._cycles, self._stations, self._loose = list[Array](), list[Array](), 0

    def add(
        self,
        cycle: int,
        kind: int,
        lead: int,
        rows: Rows,
        own: Compared,
        free: Compared | None = None,
    ) -> None:
        """Add an ensemble's scores. With a free run, only rows that both can score count."""
        valid = ~np.isnan(own.error if free is None else own.error + free.error)
        if not valid.any():
            return
        if not valid.all():
            rows, own, free = rows.subset(valid), own.subset(valid), free and free.subset(valid)
        pairs, lines = np.unique(2 * rows.group + rows.withheld, return_inverse=True)
        codes = self._codes(rows.groups[n] for n in pairs // 2)
        for is_free, one in enumerate([own, free] if free else [own]):
            each = np.ones(len(lines)), one.error, one.error**2, one.variance, one.crps, rows.std**2
            keys = np.broadcast_arrays(codes, pairs % 2, kind, cycle, lead, is_free)
            sums = np.column_stack([*keys, *(np.bincount(lines, column) for column in each)])
            if one.ranks is not None:
                width = one.members + 1
                counts = np.bincount(lines * width + one.ranks, minlength=len(pairs) * width)
                sums = np.hstack([sums, counts.reshape(-1, width)])
            self._cycles.append(sums)
            if kind != FORECAST and not is_free:
                keys = np.broadcast_arrays(codes[lines], rows.withheld, kind, rows.stations)
                self._add_stations(np.column_stack([*keys, rows.places, *each]))
        self.axes = list(rows.axes)
        if rows.names is not None:
            self.names.update(zip(rows.stations.tolist(), rows.names))

    def add_feedback(self, cycle: int, lead: int, rows: Rows, figures: Array) -> None:
        """From the mean and the spread of the background, and those of the analysis."""
        self.add(cycle, BACKGROUND, lead, rows, Compared.of_moments(figures[:2], rows))
        self.add(cycle, ANALYSIS, min(lead, 0), rows, Compared.of_moments(figures[2:4], rows))

    def _codes(self, groups: Iterable[Group]) -> Array:
        return np.array([self.groups.setdefault(own, len(self.groups)) for own in groups], int)

    def _add_stations(self, lines: Array) -> None:
        self._stations.append(lines)
        self._loose += len(lines)
        if self._loose > _LOOSE + len(self._stations[0]):
            self.of_stations()

    def of_cycles(self) -> Array:
        width = max((own.shape[1] for own in self._cycles), default=len(OF_CYCLES + SUMS))
        each = [
            np.pad(own, [(0, 0), (0, width - own.shape[1])]) if own.shape[1] < width else own
            for own in self._cycles
        ]
        self._cycles = [np.vstack([np.empty((0, width)), *each])]
        return self._cycles[0]

    @property
    def is_more_than_a_fit(self) -> bool:
        """Whether it has withheld rows, longer forecasts or a free run."""
        own = dict(zip(OF_CYCLES, self.of_cycles().T))
        return bool(own["withheld"].any() or own["free"].any() or FORECAST in own["kind"])

    def of_stations(self) -> Array:
        """Return the sums for each station. A station that moves keeps its first position."""
        lines = np.vstack([np.empty((0, len(OF_STATIONS + SUMS))), *self._stations])
        if len(lines):
            lines = lines[np.lexsort(lines.T[:4])]
            firsts = np.flatnonzero(np.diff(lines[:, :4], axis=0, prepend=np.nan).any(axis=1))
            keys, sums = np.hsplit(lines, [len(OF_STATIONS)])
            lines = np.hstack([keys[firsts], np.add.reduceat(sums, firsts)])
        self._stations, self._loose = [lines], 0
        return lines

    def taken(self, last: int) -> list[Array]:
        """Return the sums up to cycle `last` for storing, and clear them."""
        labels = {"groups": list(self.groups), "axes": self.axes, "names": self.names}
        cycles, stations = self.of_cycles(), self.of_stations()
        self._cycles, self._stations, self.names = [], [], {}
        text = np.frombuffer(json.dumps(labels).encode(), np.uint8)
        return [cycles[cycles[:, OF_CYCLES.index("cycle")] <= last], stations, text]

    def add_stored(self, stored: Sequence[Array]) -> None:
        """Add sums that `taken` returned."""
        cycles, stations, labels = *stored[:2], json.loads(stored[2].tobytes())
        codes = self._codes(Group(*own) for own in labels["groups"])
        for lines in (cycles, stations):
            lines[:, 0] = codes[lines[:, 0].astype(int)]
        self._cycles.append(cycles)
        self._add_stations(stations)
        self.axes = labels["axes"] or self.axes
        self.names |= {int(key): name for key, name in labels["names"].items()}
