import numpy as np
import pytest

import fastda
import reference
from fastda._geometry.localization import Localizer, Neighbours, Places
from fastda_kernels.simd import LANES
from fastda_kernels.taper import local_sums
from helpers import close


def dense(taper, targets, count):
    matrix = np.zeros((len(taper.spans) * LANES, count))
    for tile, (begin, end, place) in enumerate(taper.spans):
        for source, weights in zip(taper.sources[begin:end], taper.weights[place:]):
            matrix[tile * LANES : (tile + 1) * LANES, source] += weights
    return matrix[:targets]


@pytest.mark.parametrize("seed", range(60))
def test_the_search_finds_what_all_pairs_would(seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(1, [70, 20, 9][seed % 3], seed % 3 + 1)
    periodic = rng.random(len(points)) < 0.5
    halfwidth, count = np.exp(rng.uniform(-1.5, 4)), rng.integers(1, 60)
    positions = rng.random((count, len(points))) * (points - 1 + periodic)
    if seed % 4 == 0:  # a regular network, whose tiles share their weights
        positions = reference.grid_points(points)[:: 1 + seed % 5]
        count = len(positions)
    padded = np.vstack([np.zeros((3 - len(points), count)), positions.T]).copy(order="C")
    near = Neighbours(Localizer(fastda.Grid(points, periodic=periodic), halfwidth), Places(padded))
    ordered, everywhere = positions[near.order[:count]], reference.grid_points(points)
    assert sorted(near.order[:count]) == list(range(count))
    for taper, targets in ((near.of_observations, ordered), (near.of_points, everywhere)):
        expected = reference.taper(targets, ordered, halfwidth, points, periodic)
        close(dense(taper, len(targets), count), expected, 1e-13)
        values, sums = rng.random((2, count)), np.empty((2, len(taper.spans) * LANES))
        local_sums(0, len(taper.spans), *taper.arrays, values, sums)
        close(sums[:, : len(targets)], values @ expected.T, 1e-12)


def test_storage_grows_with_the_size_and_not_its_square():
    size = 100_000
    positions = np.vstack([np.zeros((2, size)), np.arange(size)])
    near = Neighbours(Localizer(fastda.Grid(size), 7.0), Places(positions))
    assert near.of_points.sources.size < 10 * size
    assert near.of_points.weights.size < 4000


def test_gaspari_cohn():
    distances = np.linspace(-20, 20, 161).reshape(7, 23)
    close(fastda.gaspari_cohn(distances, halfwidth=7), reference.gaspari_cohn(distances, 7), 1e-14)
    assert [fastda.gaspari_cohn(d, 7) for d in (0, 14, np.inf)] == [1, 0, 0]
    with pytest.raises(ValueError, match="halfwidth must be positive"):
        fastda.gaspari_cohn(1, 0)
    with pytest.raises(ValueError, match="NaN"):
        fastda.gaspari_cohn(np.nan, 1)
