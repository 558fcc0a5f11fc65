"""What a session needs of a run in progress: the `Loop` on arrays, or the `Cycle` on a Dataset."""

import abc
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._formats.npz import Stored
from .._obs.verification.scores import Scores
from .columns import COLUMNS
from .storage.directory import Directory

if TYPE_CHECKING:
    from .._models.program.forecasts import Forecasts
    from .feedback_log import FeedbackLog


class Cycles(abc.ABC):
    """`size` counts the values of a member, and `cycle` the cycles that are finished."""

    dt: float
    size: int
    cycle = elapsed = begun_at = 0  # `begun_at` is the cycle that it was resumed from
    table: Array = np.empty((0, len(COLUMNS)))
    program: "Forecasts | None" = None
    feedback: "FeedbackLog | None" = None
    scores: Scores | None = None
    checkpoints_kept = 3  # besides that of cycle 0

    @abc.abstractmethod
    def advance(self, count: int) -> None:
        """Run up to `count` cycles. `table` has a row for each finished, even after an error."""

    @abc.abstractmethod
    def posterior(self, for_a_callback: bool) -> object: ...

    @abc.abstractmethod
    def figures(self) -> Stored:
        """The fields of a `Result` that the loop knows."""

    @property
    @abc.abstractmethod
    def typical_error(self) -> float:
        """The median error of the latest observations."""

    @property
    @abc.abstractmethod
    def is_exhausted(self) -> bool:
        """Whether it is known that no observations are left."""

    @abc.abstractmethod
    def state(self) -> Stored:
        """Everything needed to resume, as arrays and as values that JSON can hold."""

    @abc.abstractmethod
    def restore(self, state: Stored) -> None:
        """Resume from a checkpoint. This object must have been made with its members."""

    def live_in(self, directory: Directory) -> None:
        """Keep working files in a stored run's directory."""
        if self.program:
            self.program.home = directory.path

    def committed(self) -> None:
        """Called after a checkpoint is written, when earlier forecasts are no longer needed."""
        if self.program:
            self.program.tidy()
