"""The random streams of a run."""

import functools

import numpy as np

from .._analysis.forecast import Moment

# Each purpose has its own stream, so that runs of one seed share their truth and observations
# whatever the filter. Stored runs depend on this order.
_PURPOSES = (
    *("truth", "observations", "ensemble", "filter", "truth_noise", "model_noise"),
    # For a model that asks for `rng`: made anew for each cycle, so there is no state to store.
    *("model", "true_model", "free_run", "ranks"),
)


def stream(seed: int, purpose: str, *cycle: int) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(_PURPOSES.index(purpose), *cycle))
    return np.random.Generator(np.random.PCG64(sequence))


def first_moment(seed: int, purpose: str, dt: float) -> Moment:
    return Moment(dt, functools.partial(stream, seed, purpose))
