"""The random streams of a run."""

import numpy as np

# Each purpose has its own stream, so that runs of one seed share their truth and observations
# whatever the filter. Stored runs depend on this order.
_PURPOSES = ("truth", "observations", "ensemble", "filter", "truth_noise", "model_noise")


def stream(seed: int, purpose: str) -> np.random.Generator:
    sequence = np.random.SeedSequence(seed, spawn_key=(_PURPOSES.index(purpose),))
    return np.random.Generator(np.random.PCG64(sequence))
