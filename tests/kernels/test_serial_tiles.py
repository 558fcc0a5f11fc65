"""The serial steps at each tile, with the layers and the weights that it skips."""

import numpy as np
import pytest

from fastda._analysis.updates.serial import SerialTiles
from fastda._geometry.localization import Taper
from fastda._system import buffers
from fastda_kernels.simd import LANES
from helpers import close


@pytest.mark.parametrize("narrowed", [False, True])
@pytest.mark.parametrize("layers", [1, 2, 3, 4, 7, 9])
@pytest.mark.parametrize("members", [2, 5, 11])
def test_it_is_a_regression_at_each_step(rng, members, layers, narrowed):
    count, width = 6, 3 * LANES
    steps, order = 0.3 * rng.standard_normal((count, members + 2)), rng.permutation(count)
    weights = rng.random((3, count, LANES)) * (rng.random((3, count, 1)) < 0.6)
    weights[2] = 0
    fields = rng.standard_normal((members + 2, layers, width))
    fields[:members, layers // 2 + 1 :, :LANES] = 0
    rows = buffers.aligned(members + 2, layers * width)
    rows[:] = fields.reshape(rows.shape)

    lines, spans = weights.reshape(-1, LANES), count * np.array([[n, n + 1, n] for n in range(3)])
    taper = Taper(spans, np.tile(np.arange(count), 3), lines, count, 3 * count)
    tiles = SerialTiles(steps, order)
    taper = tiles.prepared(taper._replace(factors=lines if narrowed else None))
    tiles.update(tiles.scratch(layers, count), 0, taper, rows, (width, layers))

    for (*y, shift, shrink), j in zip(steps, np.argsort(order)):
        products = np.tensordot(y, fields[:members], 1) * weights[:, j].ravel()
        fields[members] += shift * products
        fields[:members] += shrink * np.multiply.outer(y, products)
    close(rows, fields.reshape(rows.shape))
