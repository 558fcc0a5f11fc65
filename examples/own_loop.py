"""Your own loop: fastda does only the forecast and the analysis."""

import numpy as np

import fastda

rng = np.random.default_rng(0)
model = fastda.Lorenz96(size=128, forcing=8.0, dt=0.01)
method = fastda.LETKF(halfwidth=7, inflation=fastda.AdaptiveInflation())

truth = model.initial_state()
ensemble = truth + rng.standard_normal((20, model.size))
learnt = {}  # what adaptive inflation has learnt

for _ in range(300):
    truth = model.advance(truth, steps=15)
    ensemble = model.advance(ensemble, steps=15)
    indices = rng.choice(model.size, 80, replace=False)  # another network each cycle
    values = truth[indices] + 0.4 * rng.standard_normal(80)
    observations = fastda.Observations(values, indices=indices, std=0.4)
    ensemble = method.analyze(ensemble, observations, learnt=learnt)

print(f"RMSE {np.sqrt(np.mean((ensemble.mean(axis=0) - truth) ** 2)):.3f}")
