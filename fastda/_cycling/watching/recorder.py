"""What is taken from the ensemble after each analysis: its health, scores and saved fields."""

import abc
from pathlib import Path
from typing import Generic, TypeVar

import numpy as np

from fastda_kernels.jit import Array

from ..._formats.npz import Stored
from ..._obs.quality.symptoms import Symptoms
from ..columns import COLUMNS
from ..cycles import Cycles
from ..storage.segments import Contents
from ..storage.settings import Settings
from .watch import Watch

_CRPS = COLUMNS.index("crps")
Fields = TypeVar("Fields")


class Recorder(abc.ABC, Generic[Fields]):
    """`held` counts the cycles whose saved fields are waiting for `collect`."""

    watch: Watch
    symptoms: Symptoms | None = None
    streams = False  # whether the fields of a cycle are collected before the next begins

    def __init__(self, loop: Cycles, settings: Settings) -> None:
        self.loop, self.settings, self.held, members = loop, settings, 0, settings.members
        self.ranks = np.zeros(members + 1, np.int64) if settings.scores else None
        # In a sorted sample, half the mean distance between members is a weighted sum.
        self._weights = (2 * np.arange(members)[:, None] + 1 - members) / members**2

    def score(self, errors: Array, row: Array) -> None:
        """Put this cycle's CRPS in its `row`, and add the truth's ranks to the histogram."""
        assert self.ranks is not None
        errors = np.sort(errors, axis=0)
        row[_CRPS] = np.abs(errors).mean() - (self._weights * errors).sum(axis=0).mean()
        self.ranks += np.bincount((errors < 0).sum(axis=0), minlength=len(self.ranks))

    @abc.abstractmethod
    def collect(self, table: Array, saved: int) -> tuple[dict[str, Array], Fields]:
        """The smoothed statistics and saved fields of the cycles in `table`, which are then freed.

        Only the first `saved` held cycles are returned; any other did not finish.
        """

    @abc.abstractmethod
    def as_saved(self, fields: Fields, cycles: Array, dates: Array | None) -> Stored:
        """The fields in the form of `Result.saved`."""

    @abc.abstractmethod
    def write(self, path: Path, manifest: Stored, contents: Contents, fields: Fields) -> None:
        """Write a segment."""

    @abc.abstractmethod
    def broken(self) -> Array:
        """After a blow-up: in how many members each value that is watched is not finite."""

    def state(self) -> Stored:
        return ({} if self.ranks is None else {"ranks": self.ranks}) | self.watch.state()

    def restore(self, state: Stored) -> None:
        self.watch.restore(state, self.loop.cycle)
        self.ranks = state.get("ranks")
