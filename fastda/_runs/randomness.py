"""The random streams of a run."""

from typing import Any

import numpy as np

from .. import _checks

# Each purpose has its own stream, so that runs of one seed share their truth and observations
# whatever the filter. Stored runs depend on this order.
_PURPOSES = ("truth", "observations", "ensemble", "filter", "truth_noise", "model_noise")


def checked_seed(seed: Any) -> int:
    """The seed given, or a fresh one for None, so that every run can be repeated."""
    if seed is None:
        return int(np.random.default_rng().integers(2**63))
    return _checks.integer("seed", seed, 0)


def stream(seed: int, purpose: str) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(_PURPOSES.index(purpose),))
    return np.random.Generator(np.random.PCG64(sequence))
