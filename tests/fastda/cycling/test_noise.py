"""Model noise that is not white."""

from pathlib import Path

import numpy as np
import pytest
import xarray

import fastda
import oceans
from fastda._geometry.blurring import blurring
from helpers import close, same

STANDARD = {"model": fastda.Lorenz96(40, dt=0.05), "obs_std": 1, "steps": 1, "members": 30}


def still(ensemble, steps):
    return ensemble


def drawn(noise, grid, members=20_000):
    first = np.zeros((members, *grid.shape))
    result = fastda.assimilate(
        still, fastda.EAKF(), first, [None], steps=4, grid=grid, model_noise=noise
    )
    return result.ensemble.reshape(members, -1) / 2


def test_a_covariance_a_factor_and_a_sampler(rng):
    factor = rng.standard_normal((6, 3)) * np.array([1e-6, 1, 1, 1e4, 0, 1])[:, None]
    covariance, scale = factor @ factor.T, np.linalg.norm(factor, axis=1) + 1e-30

    def sampler(ensemble, steps, rng):
        return steps**0.5 * rng.standard_normal((len(ensemble), 3)) @ factor.T

    for noise in (
        fastda.ModelNoise(covariance=covariance),
        fastda.ModelNoise(factor=factor),
        sampler,
    ):
        close(
            (np.cov(drawn(noise, fastda.Grid(6)).T) - covariance) / np.outer(scale, scale), 0, 0.04
        )


@pytest.mark.parametrize("seed", range(12))
def test_the_correlation_is_gaussian_at_any_points(seed):
    rng = np.random.default_rng(seed)
    axes, length = 1 + seed % 3, rng.choice([0.3, 1, 2.5, 100])
    periods = np.where((rng.random(3) < 0.5) & (length < 3), 23.0, np.inf)
    places = rng.uniform(0, 23, (3, 150)) * (np.arange(3) < axes)[:, None]
    gaps = np.abs(places[:, :, None] - places[:, None])
    squares = np.square(np.minimum(gaps, periods[:, None, None] - gaps)).sum(axis=0)
    factor = blurring(places, periods, length)
    close((factor @ factor.T).toarray(), np.exp(-squares / 2 / length**2), 0.005)


def test_a_length_on_a_grid():
    grid = fastda.Grid((3, 16), periodic=(False, True), variables=2)
    covariance = np.cov(drawn(fastda.ModelNoise(std=[[[1]], [[3]]], length=2), grid, 5000).T)
    close(covariance[0, [0, 1, 15, 32, 8, 48]], np.exp([0, -1 / 8, -1 / 8, -0.5, -8, -99]), 0.1)
    close(covariance[50, 52] / 9, np.exp(-0.5), 0.06)


@pytest.mark.filterwarnings("ignore:observations not used")
def test_a_length_on_the_sphere(rng, tmp_path):
    first = (0 * oceans.ocean(rng, 2000)).assign(gain=("member", np.zeros(2000)))
    noise = fastda.ModelNoise(std={"temp": 2, "gain": 3}, length="4000 km")
    table = oceans.stations(rng, 1).assign(value=np.nan)
    ensemble = fastda.assimilate(
        still, fastda.EAKF(), first, table, steps=1, model_noise=noise
    ).ensemble
    values, places = oceans.flattened(ensemble, ["temp"])
    chords = 6371 * np.linalg.norm(
        oceans.unit_vectors(places) - oceans.unit_vectors(places[40:41]), axis=1
    )
    close(np.cov(values.T)[40] / 4, np.exp(-0.5 * (chords / 4000) ** 2), 0.12)
    assert (ensemble.gain.std().item(), ensemble.ssh.std()) == (pytest.approx(3, 0.1), 0)

    def sampler(dataset, steps, rng):
        return xarray.ones_like(dataset) * rng.random()

    given = still, fastda.EAKF(), first.isel(member=[0, 1]), [table] * 3
    whole = fastda.assimilate(*given, steps=1, model_noise=sampler)
    fastda.assimilate(*given, steps=1, model_noise=sampler, cycles=1, out=tmp_path)
    resumed = fastda.resume(
        tmp_path, model=still, observations=given[3], model_noise=sampler, cycles=3
    )
    same(resumed.ensemble.u.values, whole.ensemble.u.values)
    assert whole.ensemble.u.min() > 0


@pytest.mark.slow
@pytest.mark.parametrize("every", [1, 3])
@pytest.mark.parametrize(
    "method",
    [fastda.IterativeEAKF(), fastda.LETKF(halfwidth=10, inflation=fastda.AdaptiveInflation())],
)
def test_a_twin_with_correlated_noise_is_reliable(method, every):
    noise = fastda.ModelNoise(std=0.1, length=3)
    result = fastda.twin_experiment(
        **STANDARD, method=method, model_noise=noise, cycles=500, analyze_every=every
    )
    assert result.mean_rmse < 0.42
    assert 0.8 < result.mean_spread / result.mean_rmse < 1.3


@pytest.mark.parametrize(
    "flags",
    [
        "--model-noise 0.1 --noise-length 2",
        "--noise-covariance q.npy",
        "--noise-sampler kicks:draw",
    ],
)
def test_from_the_command_line_and_resumed(cli, flags):
    np.save("q.npy", 0.01 * np.ones((16, 16)))
    Path("kicks.py").write_text(
        "def draw(ensemble, steps, rng):\n    return rng.laplace(0, 0.1, ensemble.shape)\n"
    )
    line = "run --size 16 --method iterative --json"
    whole = cli(f"{line} {flags} --cycles 9")
    cli(f"{line} {flags} --cycles 4 --out run")
    Path("q.npy").unlink()
    assert (
        cli("resume run --cycles 9 --json")["rmse"]
        == whole["rmse"]
        != cli(f"{line} --cycles 9")["rmse"]
    )


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        (lambda: fastda.ModelNoise(length=2), "one of"),
        (lambda: fastda.ModelNoise(covariance=[[1, 2], [2, 1]]), "semi-definite"),
        (lambda: fastda.ModelNoise(covariance=[[1, 0.5], [0, 1]]), "symmetric"),
        (lambda: fastda.ModelNoise(factor=np.ones((3, 2))), "a row for each of 2"),
        (lambda: fastda.ModelNoise(std=1, length="3 km"), "needs a Dataset"),
        (lambda: lambda ensemble, steps, rng: ensemble[0], "must have shape"),
    ],
)
def test_bad_noise(noise, message):
    with pytest.raises(ValueError, match=message):
        drawn(noise(), fastda.Grid(2), 3)
