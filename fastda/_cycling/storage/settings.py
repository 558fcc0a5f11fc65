"""A run's options, checked, in the form in which they are stored."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from ... import _checks
from ..._analysis.noise import checked_std
from ..._formats.npz import Stored
from ..._grid import Grid
from ..._noise import ModelNoise
from ..._observations import Observations
from ..._time.clock import Clock
from ..._time.dates import REAL
from ..._time.spelling import Spelling
from .describe import describe

SMOOTHED = ("smoothed_mean", "smoothed_spread")
FIELDS = ("mean", "spread", "truth", "ensemble", *SMOOTHED)
# Options that later formats added. A run that sets none of them is stored in the first format.
_OF_FORMAT_3 = "leads", "free_run", "withhold", "keep_every"
_LATER = (
    "analyze_every",
    "lag",
    "dt",
    "step_seconds",
    "start_date",
    "calendar",
    "static",
    *_OF_FORMAT_3,
)

# A stored twin experiment saves every cycle at first, enough for a plot, and then only samples.
_OPENING_CYCLES, _OPENING_VALUES, _SAMPLE_EVERY = 500, 2**21, 100


def field_shape(name: str, members: int, state: tuple[int, ...]) -> tuple[int, ...]:
    return (members, *state) if name == "ensemble" else state


def checked_seed(seed: object) -> int:
    """The seed given, or a fresh one for None, so that every run can be repeated."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return _checks.integer("seed", seed, 0)


@dataclass(kw_only=True)
class Settings:
    """JSON can hold all but a `ModelNoise` or a sampler.

    The fields from `obs_std` on are only for a twin experiment, and `start` is set only in one.
    """

    members: int
    dtype: str
    steps: int | None
    cycles: int | None
    seed: Any
    window: int
    model_noise: Any
    has_truth: bool
    scores: bool
    save: Any
    save_every: Any
    save_first: int = 0
    checkpoint_every: int | None
    analyze_every: int | None = None
    lag: int | None = None
    dt: float | None = None  # in the model's time, if the run was given any
    step_seconds: float | None = None
    start_date: str | None = None
    calendar: str | None = None
    static: int | None = None  # the checksum of the static members
    leads: list[int] | None = None
    free_run: bool | None = None
    withhold: float | Sequence[str] | None = None  # a Dataset's is in its layout
    keep_every: int | None = None
    obs_std: Any = None
    obs_every: int | None = None
    obs_indices: Any = None
    start: str | None = None

    def check(self, grid: Grid | None, stored: bool) -> "Settings":
        """Check the user's values, and fill in the defaults. A Dataset has no `grid`."""
        self.members = _checks.integer("members", self.members, 2 if self.static is None else 1)
        self.window = _checks.integer("window", self.window, 1)
        self.seed = checked_seed(self.seed)
        for name in ("steps", "cycles", "save_every", "checkpoint_every", "keep_every"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, _checks.integer(name, value, 0 if name == "steps" else 1))
        self.lag = None if self.lag is None else _checks.integer("lag", self.lag, 0) or None
        self.check_noise(grid)
        self.scores = _checks.flag("scores", self.scores)
        if self.scores and not self.has_truth:
            raise ValueError("scores needs a truth to compare with")
        for name in ("checkpoint_every", "keep_every"):
            if getattr(self, name) and not stored:
                raise ValueError(f"{name} needs out, a directory to write to")
        self._check_saving(grid, stored)
        return self

    def check_noise(self, grid: Grid | None) -> None:
        if grid and not self._has_own_noise:
            silent = checked_std(self.model_noise, grid) is None
            self.model_noise = None if silent else np.asarray(self.model_noise, float).tolist()
        elif not (self._has_own_noise or self.model_noise is None):
            self.model_noise = ModelNoise(std=self.model_noise)

    def _check_saving(self, grid: Grid | None, stored: bool) -> None:
        if self.save is None:
            wanted = stored or self.save_every
            usual = ["mean", "spread", *(["truth"] if self.has_truth else [])]
            self.save = [*usual, *(SMOOTHED if self.lag else ())] if wanted else []
        names = [self.save] if isinstance(self.save, str) else list(self.save)
        names = [_checks.one_of("save", name, FIELDS) for name in names]
        self.save = [name for name in FIELDS if name in names]
        if "truth" in self.save and not self.has_truth:
            raise ValueError("save names the truth, but this run has none")
        if set(SMOOTHED) & set(self.save) and not self.lag:
            raise ValueError(
                "save names a smoothed field, but this run has no lag; give lag to run the smoother"
            )
        if self.save_every is None and stored and self.start and grid:
            self.save_every = _SAMPLE_EVERY
            self.save_first = max(
                1, min(_OPENING_CYCLES, _OPENING_VALUES // self.saved_values(grid.size))
            )
        self.save_every = self.save_every or 1

    @property
    def _has_own_noise(self) -> bool:
        return callable(self.model_noise) or isinstance(self.model_noise, ModelNoise)

    @property
    def oldest_format(self) -> int:
        """The oldest format version that can hold this run, if it is on arrays."""
        if any(getattr(self, name) is not None for name in _OF_FORMAT_3):
            return 3
        return 1 + (self._has_own_noise or any(getattr(self, name) is not None for name in _LATER))

    @property
    def forecasts_under_way(self) -> int:
        """The most ensembles that verification holds at once, if no cycle is shorter than usual."""
        length = self.analyze_every or self.steps or min(self.leads or [1])
        going_on = math.ceil(max(self.leads or [0]) / length) + bool(self.free_run)
        return 2 * going_on + 2 * bool(going_on or self.withhold)

    def described(self) -> Stored:
        """For the manifest."""
        own = {k: v for k, v in vars(self).items() if v is not None or k not in _LATER}
        if isinstance(noise := self.model_noise, ModelNoise):
            std = noise.std
            std = std if isinstance(std, Mapping | None) else np.asarray(std, float).tolist()
            own["model_noise"] = {"type": "ModelNoise", "std": std, "length": noise.length}
        elif callable(noise):
            own["model_noise"] = describe(noise)
        return own

    def clock(self, own_dt: float | None) -> Clock:
        calendar, start = self.calendar or REAL, None
        if self.start_date:
            start = float(Spelling(calendar=calendar).one("start", self.start_date).seconds[0])
        return Clock(self.dt or own_dt or 1.0, self.step_seconds, start, calendar)

    def smoothed_from(self, first: int) -> int:
        """The earliest cycle whose smoothed estimate changes in cycle `first`."""
        return max(first - (self.lag or 0), 1)

    def saved_values(self, size: int) -> int:
        """How many numbers one saved cycle holds; at least 1."""
        states = sum(self.members if name == "ensemble" else 1 for name in self.save)
        return max(states * size, 1)

    def saves(self, cycle: int) -> bool:
        return cycle % self.save_every == 0 or cycle <= self.save_first

    def saved_cycles(self, first: int, last: int) -> Array:
        """Those of the cycles `first` to `last` whose fields are saved."""
        if not self.save:
            return np.empty(0, np.int64)
        later = math.ceil(max(first, self.save_first + 1) / self.save_every) * self.save_every
        opening = np.arange(first, min(last, self.save_first) + 1)
        return np.concatenate([opening, np.arange(later, last + 1, self.save_every)])

    def twin_network(self, grid: Grid, std: ArrayLike | None) -> Observations:
        """What a twin observes, with zeros for values."""
        indices = self.obs_indices
        if indices is None:
            every = (slice(None, None, self.obs_every),) * len(grid.points)
            indices = np.arange(grid.size).reshape(-1, *grid.points)[:, *every].ravel()
        return Observations(np.zeros(len(np.atleast_1d(indices))), indices=indices, std=std)
