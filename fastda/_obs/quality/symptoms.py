"""Warnings from a run's innovations: gross errors, biased stations and misstated errors."""

from collections.abc import Sequence

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.config import FilterConfig
from ..._errors import SuspectInputWarning, warn
from .. import stations
from ..verification.rows import Rows
from .departures import numbered, robust_size, sets_of

_SPAN, _SETTLING, _FEWEST = 50, 10, 25  # cycles
_MOST_ROWS = 2000  # of a cycle
_BEYOND_CHANCE = 5.0  # deviations
_BIAS, _BIASED = 0.5, 0.03  # stated errors; and the share of the stations
_ALTERNATING, _TOO_SMALL = -0.15, 0.6
_GROSS = 0.005  # of the rows
_LOST = 3.0  # expected innovations, for a typical one


class Symptoms:
    """Tests spans of cycles that lie ever farther apart, so that a long run pays little."""

    def __init__(self, config: FilterConfig) -> None:
        self._config, self._cycles = config, list[tuple[Array, Array, Array, Array]]()
        self._groups = dict[tuple[str, str, float | None], int]()
        self._first = _SETTLING
        self._is_done = bool(config.function)

    def wants(self, cycle: int) -> bool:
        if cycle > self._first + _SPAN:
            self.judge()
            self._first = cycle - 1 + self._first
        return cycle > self._first and not self._is_done

    def labels(self, rows: Rows) -> tuple[Array, Array, Array]:
        """For `add`: a sample of the rows, each one's station and level, and its group."""
        groups = [self._groups.setdefault(own[:3], len(self._groups)) for own in rows.groups]
        names = stations.keys_of_names(repr(own[:3]) for own in rows.groups)[rows.group]
        keys = stations.keys_of_places(rows.stations ^ names, ())
        some = np.argsort(keys)[:_MOST_ROWS]
        return some, keys[some], np.array(groups, int)[rows.group[some]]

    def add(self, labels: Sequence[Array], innovation: Array, variance: Array) -> None:
        """Add one cycle, in units of the observation errors, with NaN for unused observations."""
        self._cycles.append((labels[0], labels[1], innovation, variance))

    def judge(self) -> None:
        cycles, self._cycles = self._cycles, []
        if len(cycles) < _FEWEST or self._is_done:
            return
        keys, groups, innovation, variance = map(np.concatenate, zip(*cycles))
        used, names, found = (
            np.flatnonzero(~np.isnan(innovation)),
            [own[:2] for own in self._groups],
            [],
        )
        used = used[np.argsort(keys[used], kind="stable")]
        for rows in (used[own] for own in sets_of(numbered(names)[groups[used]])):
            variable, kind = names[groups[rows[0]]]
            of = "" if variable in ("state", "observed") else f" of {variable}"
            of += f" from {kind}" * (kind != variable)
            for fault in self._faults(keys[rows], groups[rows], innovation[rows], variance[rows]):
                found.append(f"the observations{of} {fault}")
        if found:
            self._is_done = True
            warn("; ".join(found[:3]), SuspectInputWarning)

    def _faults(self, keys: Array, groups: Array, innovation: Array, variance: Array) -> list[str]:
        """Describe the faults of one observation type, sorted by station and then by time."""
        config, found = self._config, []
        surprise = innovation / np.sqrt(1 + variance)
        reach = np.empty(len(keys))
        for level in sets_of(groups):  # the model may be far off at one alone
            reach[level] = _BEYOND_CHANCE * max(robust_size(surprise[level]), 1)
        is_gross = abs(surprise) > reach
        is_checked = config.buddy_check or config.outlier_threshold or config.k_factor
        if is_gross.sum() > max(_GROSS * len(keys), _BEYOND_CHANCE) and not is_checked:
            found.append(
                f"include {is_gross.mean():.1%} gross errors, which buddy_check=True rejects"
            )
        innovation = surprise.clip(-reach, reach) * np.sqrt(1 + variance)
        _, firsts, station, counts = np.unique(
            keys, return_index=True, return_inverse=True, return_counts=True
        )
        means = np.bincount(station, innovation) / counts
        is_often = counts >= _FEWEST / 2
        gaps = (innovation - means[station]) * is_often[station]
        pairs = np.count_nonzero((keys[1:] == keys[:-1]) & is_often[station[1:]])
        lag = (gaps[1:] * gaps[:-1]) @ (keys[1:] == keys[:-1]) / max(gaps @ gaps, 1e-300)
        if is_often.sum() > 2 and not config.obs_bias:
            # Errors that last make a mean less certain.
            lasting = (1 + max(lag, 0)) / (1 - min(max(lag, 0), 0.99))
            chance = np.sqrt(lasting * np.bincount(station, gaps**2)[is_often]) / counts[is_often]
            offsets = means[is_often]
            for level in sets_of(groups[firsts[is_often]]):  # what a level shares is the model's
                offsets[level] -= np.median(offsets[level])
            count = np.count_nonzero(abs(offsets) > np.maximum(_BEYOND_CHANCE * chance, _BIAS))
            # A diverged filter is far off everywhere, and has a warning of its own.
            if count > _BIASED * is_often.sum() and robust_size(surprise) < _LOST:
                found.append(
                    f"are biased against the background at {count} of "
                    f'{is_often.sum()} stations, which obs_bias="auto" corrects'
                )
        alternates = pairs and lag < _ALTERNATING - _BEYOND_CHANCE / 2 / np.sqrt(pairs)
        size = np.sqrt(np.mean(innovation**2))
        is_small = size < _TOO_SMALL * (1 - _BEYOND_CHANCE / np.sqrt(2 * len(keys)))
        if (alternates or is_small) and not config.obs_errors:
            story = (
                "larger than stated, or else the ensemble spread is too large"
                if alternates
                else "smaller than stated"
            )
            found.append(f'have errors that are {story}; obs_errors="auto" estimates them')
        return found
