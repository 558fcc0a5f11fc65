import numpy as np
import pytest

from fastda._geometry.tiling import in_columns
from fastda_kernels.simd import LANES
from helpers import same


@pytest.mark.parametrize("count", [1, 3, 50, 701])
def test_every_point_finds_its_like_in_whole_tiles_of_columns(rng, count):
    places = rng.standard_normal((13, 3))[rng.integers(13, size=count)]
    levels, classes = rng.choice([0.5, 1, 7, np.nan], count), rng.integers(2, size=count)
    order, turns = in_columns(places, levels, classes)
    for own in (places, levels, classes):
        same(own[order][turns], own)
    tiles = places[order].reshape(-1, 3 * LANES)
    assert len(tiles) <= 4 * -(-26 // LANES)
    assert (tiles[1:] != tiles[:-1]).any(axis=1).sum() < -(-26 // LANES)
