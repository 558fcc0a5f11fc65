"""A run's options as the user gave them, on their way from a public function to a `Plan`."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Literal, Protocol, TypeAlias

from numpy.typing import ArrayLike, DTypeLike

from .._filters.base import LATER
from .._grid import Grid
from .._noise import AnyNoise
from .._time.dates import DateLike
from .._time.durations import Duration
from .cycles import Cycles

Folder: TypeAlias = str | os.PathLike[str]
Leads: TypeAlias = int | Duration | Iterable[int | Duration]
Callback: TypeAlias = Callable[[int, Any], object]  # of an array, or of a Dataset


@dataclass(frozen=True, kw_only=True)
class Cycling:
    """The options that determine the results of any run."""

    steps: int | None
    cycles: int | None
    seed: int | None = 0
    window: int = 350
    model_noise: AnyNoise | None = None
    analyze_every: int | Duration | None = field(default=None, metadata=LATER)
    lag: int | None = field(default=None, metadata=LATER)
    dt: float | Duration | None = field(default=None, metadata=LATER)
    start: DateLike | None = field(default=None, metadata=LATER)
    calendar: str | None = field(default=None, metadata=LATER)
    static: object = field(default=None, metadata=LATER)
    withhold: float | Sequence[str] | None = field(default=None, metadata=LATER)  # of arrays


@dataclass(frozen=True, kw_only=True)
class TwinOptions(Cycling):
    """The options of a twin experiment, with the defaults of `twin_experiment`."""

    steps: int = 15
    cycles: int = 1333
    grid: Grid | None = None
    members: int = 20
    obs_every: int = 1
    obs_indices: ArrayLike | None = None
    obs_std: ArrayLike | None = None
    truth: ArrayLike | None = None
    initial_spread: float = 1.0
    initial_ensemble: ArrayLike | Literal["climatology"] | None = None
    dtype: DTypeLike = "float64"


@dataclass(frozen=True, kw_only=True)
class Output:
    """What a run keeps, and where. By default, only its statistics, in memory."""

    scores: bool = False
    save: str | Sequence[str] | None = None
    save_every: int | None = None
    out: Folder | None = None
    overwrite: bool = False
    checkpoint_every: int | None = None
    keep_every: int | None = None
    leads: Leads | None = None
    free_run: bool = False
    notes: object = None

    @classmethod
    def of(cls, arguments: Mapping[str, Any]) -> "Output":
        """Pick these options from the arguments of a public function."""
        return cls(**{own.name: arguments[own.name] for own in fields(cls)})


class Writer(Protocol):
    """Writes the outputs of a run on files, each before the checkpoint of its cycle."""

    @property
    def writes_each_cycle(self) -> bool: ...

    def prepare(self, loop: Cycles) -> None:
        """Called before the loop is restored from a checkpoint."""

    def after_a_cycle(self) -> None: ...

    def at_the_end(self) -> int:
        """Returns how many values had to be clipped."""


@dataclass(frozen=True)
class Audience:
    """What follows a run as it goes: the progress display, the callback and the writer."""

    progress: bool = False
    callback: Callback | None = None
    writer: Writer | None = None

    def __post_init__(self) -> None:
        if not (self.callback is None or callable(self.callback)):
            raise TypeError(f"callback must be a function (cycle, ensemble), got {self.callback!r}")
