"""A run's options, checked, in the form in which they are stored."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.forecast import checked_noise
from .._geometry.mesh import Geometry
from .._grid import Grid
from .._observations import Observations

FIELDS = ("mean", "spread", "truth", "ensemble")

# A stored twin shows its start in every cycle, enough for a picture, and then only samples.
_OPENING_CYCLES, _OPENING_VALUES, _SAMPLE_EVERY = 500, 2**21, 100


def field_shape(name: str, members: int, state: tuple[int, ...]) -> tuple[int, ...]:
    return (members, *state) if name == "ensemble" else state


def _checked_seed(seed: Any) -> int:
    """The seed given, or a fresh one for None, so that every run can be repeated."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return _checks.integer("seed", seed, 0)


@dataclass(kw_only=True)
class Settings:
    """All values are ones that JSON can hold. Those from `obs_std` on are for twins alone."""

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
    obs_std: Any = None
    obs_every: int | None = None
    obs_indices: Any = None
    start: str | None = None

    def check(self, grid: Geometry, stored: bool) -> "Settings":
        """Check the user's values, and fill in the defaults that depend on others."""
        self.members = _checks.integer("members", self.members, 2)
        self.window = _checks.integer("window", self.window, 1)
        self.seed = _checked_seed(self.seed)
        for name in ("steps", "cycles", "save_every", "checkpoint_every"):
            if (value := getattr(self, name)) is not None:
                setattr(self, name, _checks.integer(name, value, 0 if name == "steps" else 1))
        if checked_noise(self.model_noise, grid) is None:
            self.model_noise = None
        else:
            self.model_noise = np.asarray(self.model_noise, float).tolist()
        self.scores = _checks.flag("scores", self.scores)
        if self.scores and not self.has_truth:
            raise ValueError("scores needs a truth to compare with")
        if self.checkpoint_every and not stored:
            raise ValueError("checkpoint_every needs out, a directory to write to")
        self._check_saving(grid, stored)
        return self

    def _check_saving(self, grid: Geometry, stored: bool) -> None:
        if self.save is None:
            wanted = stored or self.save_every
            self.save = ["mean", "spread", "truth"][: 2 + self.has_truth] if wanted else []
        names = [self.save] if isinstance(self.save, str) else list(self.save)
        names = [_checks.one_of("save", name, FIELDS) for name in names]
        self.save = [name for name in FIELDS if name in names]
        if "truth" in self.save and not self.has_truth:
            raise ValueError("save names the truth, but this run has none")
        if self.save_every is None and stored and self.start:
            self.save_every = _SAMPLE_EVERY
            self.save_first = max(
                1, min(_OPENING_CYCLES, _OPENING_VALUES // self.saved_values(grid))
            )
        self.save_every = self.save_every or 1

    def saved_values(self, grid: Geometry) -> int:
        """How many numbers one saved cycle holds; at least 1."""
        states = sum(self.members if name == "ensemble" else 1 for name in self.save)
        return max(states * grid.size, 1)

    def saved_cycles(self, first: int, last: int) -> Array:
        """Those of the cycles `first` to `last` whose fields are saved."""
        if not self.save:
            return np.empty(0, np.int64)
        later = math.ceil(max(first, self.save_first + 1) / self.save_every) * self.save_every
        opening = np.arange(first, min(last, self.save_first) + 1)
        return np.concatenate([opening, np.arange(later, last + 1, self.save_every)])

    def twin_network(self, grid: Grid, std: Any) -> Observations:
        """What a twin observes, with zeros for values."""
        indices = self.obs_indices
        if indices is None:
            every = (slice(None, None, self.obs_every),) * len(grid.points)
            indices = np.arange(grid.size).reshape(-1, *grid.points)[:, *every].ravel()
        return Observations(np.zeros(len(np.atleast_1d(indices))), indices=indices, std=std)
