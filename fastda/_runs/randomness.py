"""The random streams of a run."""

import functools

import numpy as np

from .._analysis.forecast import Moment

# Each purpose has its own stream, so that runs of one seed share their truth and observations
# whatever the filter. Stored runs depend on this order.
_PURPOSES: tuple[str, ...] = (
    "truth",
    "observations",
    "ensemble",
    "filter",
    "truth_noise",
    "model_noise",
)
# What a model that asks for `rng` gets. It is made anew for each cycle, so it has no state to
# store.
_PURPOSES += ("model", "true_model", "free_run")


def stream(seed: int, purpose: str, *cycle: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(_PURPOSES.index(purpose), *cycle))
    return np.random.Generator(np.random.PCG64(sequence))


def first_moment(seed: int, purpose: str, dt: float) -> Moment:
    return Moment(dt, functools.partial(stream, seed, purpose))
