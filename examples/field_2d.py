"""A tracer that drifts along a channel, observed between the grid points."""

import numpy as np
from scipy.ndimage import gaussian_filter, map_coordinates

import fastda

rng = np.random.default_rng(0)
grid = fastda.Grid((32, 64), periodic=(False, True))


def drift(fields, steps):
    return np.roll(fields, steps, axis=-1)


noise = rng.standard_normal((21, *grid.shape))
fields = 10 * gaussian_filter(noise, 3, mode=("reflect", "wrap"), axes=(1, 2))
start, ensemble = fields[0], fields[1:]
truth = [drift(start, 2 * cycle) for cycle in range(1, 31)]


def observe(state):
    positions = rng.random((100, 2)) * (31, 64)
    values = map_coordinates(state, positions.T, order=1, mode="grid-wrap")
    return fastda.Observations(
        values + 0.2 * rng.standard_normal(100), positions=positions, std=0.2
    )


method = fastda.LETKF(halfwidth=4, inflation=1.02)
result = fastda.assimilate(
    drift, method, ensemble, map(observe, truth), steps=2, grid=grid, truth=truth
)
print(f"RMSE {result.rmse[-1]:.3f}")
