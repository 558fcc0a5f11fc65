import numpy as np
import pytest
import scipy.fft

import fastda
import reference
from fastda._system import cache
from helpers import close, random_ensemble, same

VARIANTS = ["guarded", "literal", "whole"]


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize("size", [1, 2, 3, 8, 37, 40, 127, 128, 251, 8200, 8209])
@pytest.mark.parametrize("sigma", [0.05, 0.3, 2.5, 60])
def test_equals_the_formulas(rng, variant, size, sigma):
    if size > 1000 and sigma != 0.3:
        size = 64
    ensemble = random_ensemble(rng, 5, size)
    smoothed = fastda.smooth_spectrum(ensemble, sigma, variant=variant)
    close(smoothed, reference.smooth(ensemble, sigma, variant))
    if variant != "whole":
        close(smoothed.mean(axis=0), ensemble.mean(axis=0), 1e-13)


@pytest.mark.parametrize("kernel", [[1], [1, 2, 1], [1, 0, 1], np.ones(31)])
def test_own_kernel(rng, kernel):
    ensemble = random_ensemble(rng, 6, 12)
    close(
        fastda.smooth_spectrum(ensemble, kernel=kernel), reference.smooth(ensemble, kernel=kernel)
    )


@pytest.mark.parametrize("seed", range(30))
def test_grids_are_smoothed_a_variable_at_a_time(seed):
    rng = np.random.default_rng(seed)
    points = rng.integers(1, 12, seed % 3 + 1)
    periodic, variant = rng.random(len(points)) < 0.5, rng.choice(VARIANTS)
    grid = fastda.Grid(points, periodic=periodic, variables=2)
    ensemble = random_ensemble(rng, 4, *grid.shape)
    smoothed = fastda.smooth_spectrum(ensemble, 0.6, variant=variant, grid=grid)
    for i in range(2):
        close(smoothed[:, i], reference.smooth(ensemble[:, i], 0.6, variant, periodic=periodic))


def test_guarded_ignores_a_constant(rng):
    ensemble = random_ensemble(rng, 8, 64)
    close(fastda.smooth_spectrum(ensemble + 300, 0.4), fastda.smooth_spectrum(ensemble, 0.4) + 300)


@pytest.mark.parametrize("variant", VARIANTS)
@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-12), (np.float32, 1e-5)])
def test_round_off_is_not_amplified(rng, variant, dtype, tolerance):
    wave = np.cos(2 * np.pi * 5 * np.arange(64) / 64)
    ensemble = (rng.standard_normal(64) + rng.standard_normal((7, 1)) * wave).astype(dtype)
    smoothed = fastda.smooth_spectrum(ensemble, 1.0, variant=variant)
    assert smoothed.dtype == dtype
    close(np.delete(np.fft.rfft(smoothed - ensemble), 5, axis=1), 0, tolerance)


def test_mean_power_spectrum(rng):
    ensemble = random_ensemble(rng, 5, 6, 9)
    rows = ensemble[:, 0]
    close(fastda.mean_power_spectrum(rows), (abs(np.fft.rfft(rows)) ** 2).mean(axis=0))
    spectra = np.fft.rfft(scipy.fft.dct(ensemble), axis=1)
    power = fastda.mean_power_spectrum(ensemble, grid=fastda.Grid((6, 9), periodic=(True, False)))
    close(power, (abs(spectra) ** 2).mean(axis=0), 1e-8)


def test_the_plan_cache_is_bounded_and_changes_nothing(rng):
    ensemble = random_ensemble(rng, 3, 200)
    first = fastda.smooth_spectrum(ensemble, 0.3)
    for size in range(4, 4 + 2 * cache.MOST_ENTRIES):
        fastda.smooth_spectrum(ensemble[:, :size], 0.3)
    assert len(cache._idle) == cache.MOST_ENTRIES
    same(fastda.smooth_spectrum(ensemble, 0.3), first)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either sigma or kernel"),
        ({"sigma": -1}, "sigma must be positive"),
        ({"sigma": np.nan}, "sigma must be finite"),
        ({"sigma": 1, "variant": "gentle"}, "variant must be one of guarded"),
        ({"kernel": [1, 1]}, "odd number"),
        ({"kernel": [1, 2, 3]}, "symmetric"),
        ({"kernel": [-1, 3, -1]}, "non-negative"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ValueError, match=message):
        fastda.smooth_spectrum(np.eye(4), **options)
