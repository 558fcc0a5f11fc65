"""Adaptive inflation does no harm where nothing grows, and still helps with a model's error."""

import numpy as np
import pytest

import fastda
import linear

ADAPTIVE = fastda.AdaptiveInflation()
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def methods(halfwidth, inflation):
    local = (
        kind(halfwidth=halfwidth, inflation=inflation)
        for kind in (fastda.LETKF, fastda.EAKF, fastda.EnKF, fastda.ETKF)
    )
    return [fastda.IterativeEAKF(inflation=inflation), fastda.ETKF(inflation=inflation), *local]


@pytest.mark.parametrize("seed", range(1000, 1030))
@pytest.mark.slow
def test_no_filter_ends_worse_than_no_assimilation(seed):
    """Unless sampling error or luck brings it near that with no inflation at all."""
    problem, halfwidth = linear.problem(seed)
    free = fastda.assimilate(
        method=fastda.ETKF(), **problem | {"observations": [None] * 150}
    ).mean_rmse
    for adaptive, plain in zip(methods(halfwidth, ADAPTIVE), methods(halfwidth, 1)):
        error = fastda.assimilate(method=adaptive, **problem).mean_rmse
        if error > free:
            assert error < 1.25 * fastda.assimilate(method=plain, **problem).mean_rmse, adaptive


def waves(rng, count, size, longest):
    spectra = np.fft.rfft(rng.standard_normal((count, size)))
    fields = np.fft.irfft(spectra * (np.arange(size // 2 + 1) <= longest), size)
    return fields / fields.std()


@pytest.mark.parametrize("seed", [11, 12])
def test_the_default_filter_converges_on_linear_advection(seed):
    rng = np.random.default_rng(seed)
    state, *first = 0.5 * waves(rng, 61, 400, 12)
    truth, places = [np.roll(state, 5 * k) for k in range(1, 61)], np.arange(0, 400, 100)
    cycles = [
        fastda.Observations(x[places] + 0.1 * rng.standard_normal(4), indices=places, std=0.1)
        for x in truth
    ]
    result = fastda.assimilate(
        lambda e, steps: np.roll(e, steps, 1),
        fastda.IterativeEAKF(),
        first,
        cycles,
        steps=5,
        truth=truth,
        window=10,
    )
    assert result.mean_rmse < 0.06
    assert not result.diverged


@pytest.mark.parametrize("decay", [0.98, 1])
def test_it_makes_up_for_noise_that_a_stable_model_lacks(rng, decay):
    state, *first = waves(rng, 21, 60, 6)
    truth = [state := decay * np.roll(state, 1) + kick for kick in 0.06 * waves(rng, 300, 60, 6)]
    cycles = [
        fastda.Observations(
            x[::2] + 0.2 * rng.standard_normal(30), indices=range(0, 60, 2), std=0.2
        )
        for x in truth
    ]
    adaptive, plain = (
        fastda.assimilate(
            lambda e, steps: decay * np.roll(e, 1, 1),
            fastda.LETKF(halfwidth=8, inflation=inflation),
            first,
            cycles,
            steps=1,
            truth=truth,
            window=100,
        ).mean_rmse
        for inflation in (ADAPTIVE, 1)
    )
    assert adaptive < min(0.2, 0.6 * plain)
