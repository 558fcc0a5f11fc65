"""What ES-MDA computes."""

import numpy as np
import pytest

import fastda
from fastda._calibration.inflation import geometric
from fastda._calibration.update import Update
from helpers import close


def linear(rng, members, size, count):
    matrix, prior = rng.standard_normal((size, count)), rng.standard_normal((members, size))
    return matrix, prior, rng.standard_normal(size) @ matrix


class Unperturbed:
    """A generator that gives no noise, and leaves the members in order."""

    standard_normal, permutation = staticmethod(np.zeros), staticmethod(np.arange)


@pytest.mark.parametrize("localization", ["correlation", None])
@pytest.mark.parametrize(("size", "count"), [(6, 3), (3, 8), (4, 1)])
def test_a_linear_gaussian_problem_gets_its_exact_posterior(rng, localization, size, count):
    members = 4000
    matrix, prior, values = linear(rng, members, size, count)
    errors = 0.3 * 0.6 ** abs(np.subtract.outer(range(count), range(count)))
    gain = matrix @ np.linalg.inv(matrix.T @ matrix + errors)
    exact = np.eye(size) - gain @ matrix.T
    found = fastda.calibrate(
        lambda x: x @ matrix, prior, values, covariance=errors, localization=localization
    ).ensemble
    standard = np.linalg.solve(np.linalg.cholesky(exact), (found - gain @ values).T)
    assert abs(standard.mean(axis=1)).max() < 6 / members**0.5
    assert abs(np.cov(standard) - np.eye(size)).max() < 6 / members**0.5


@pytest.mark.parametrize("count", [1, 4, 30])
def test_an_update_is_the_kalman_gain_times_the_innovations(rng, count):
    x, innovations = rng.standard_normal((9, 5)), rng.standard_normal((9, count))
    x -= x.mean(axis=0)
    joint = np.cov(x.T, -innovations.T)
    gain = joint[:5, 5:] @ np.linalg.inv(joint[5:, 5:] + 3 * np.eye(count))
    close(Update(innovations, 3.0, False, Unperturbed).increments(x), innovations @ gain.T)


def test_each_tenth_gets_the_tapered_gain_of_the_others(rng):
    x = rng.standard_normal((20, 5))
    x -= x.mean(axis=0)
    innovations = x[:, :3] + rng.standard_normal((20, 3))
    found = Update(innovations, 1.0, True, Unperturbed).increments(x)
    expected = np.empty_like(x)
    for own in np.arange(20).reshape(10, 2):
        joint = np.cov(np.delete(np.hstack([x, -innovations]), own, 0).T)
        squares, axes = np.linalg.eigh(np.eye(3) + joint[5:, 5:])
        whitening = axes / squares**0.5 @ axes.T
        covariances, variances = whitening @ joint[5:, :5], 1 - np.diag(whitening @ whitening)
        residual = (np.diag(joint)[:5] - (covariances**2).sum(axis=0)) / (17 - variances.sum())
        taper = covariances**2 / (covariances**2 + np.outer(variances, residual))
        expected[own] = innovations[own] @ whitening @ (taper * covariances)
    shares = [-np.polyfit(change, own, 1)[0] for change, own in zip(expected.T, x.T)]
    close(found, expected * np.clip(shares, 0, 1))


def test_localization_lessens_the_error_and_keeps_the_spread(rng):
    truth, prior = rng.standard_normal(200), rng.standard_normal((40, 200))
    given = lambda x: x[:, :60], prior, rng.normal(truth[:60], 0.2), 0.2
    ours, plain = (fastda.calibrate(*given, 4, own).ensemble for own in ("correlation", None))
    error, plain_error = (((own.mean(axis=0) - truth) ** 2).mean() ** 0.5 for own in (ours, plain))
    assert error < min(0.8 * plain_error, ((prior.mean(axis=0) - truth) ** 2).mean() ** 0.5)
    assert (
        plain.std(axis=0).mean() / plain_error < 0.3 < 0.6 < ours.std(axis=0).mean() / error < 1.5
    )


@pytest.mark.parametrize("members", [5, 15])
@pytest.mark.parametrize("count", [3, 3000])
def test_few_members_find_few_parameters(rng, members, count):
    matrix, prior, _ = linear(rng, members, 2, count)
    result = fastda.calibrate(lambda x: x @ matrix, prior, np.array([0.5, -1]) @ matrix, 0.01)
    assert abs(result.ensemble - [0.5, -1]).max() < 0.1


@pytest.mark.parametrize("localization", ["correlation", None])
def test_a_very_precise_value_does_not_hide_the_others(rng, localization):
    prior = rng.standard_normal((300, 2))
    found = fastda.calibrate(np.copy, prior, [1, 1], [1e-9, 0.1], 1, localization).ensemble
    close(found.std(axis=0) / [1e-9, 0.1], [1, 1], 0.2)


def test_the_units_of_a_parameter_do_not_matter(rng):
    matrix, prior, values = linear(rng, 20, 3, 4)
    units = np.array([1e-170, 1, 1e170])
    scaled = fastda.calibrate(lambda x: x / units @ matrix, prior * units, values, 0.1).ensemble
    close(scaled / units, fastda.calibrate(lambda x: x @ matrix, prior, values, 0.1).ensemble, 1e-6)


@pytest.mark.parametrize("iterations", [1, 2, 4, 300])
@pytest.mark.parametrize("spread", [0.1, 50, 1e8])
def test_the_factors_fall_and_their_reciprocals_add_up_to_one(iterations, spread):
    factors = geometric(spread * np.array([[-1.0], [0], [1]]), iterations)
    close((1 / factors).sum(), 1)
    close(factors[0] / (max(spread**2, iterations) if iterations > 1 else 1), 1)
    assert (np.diff(factors) <= 0).all()


def test_the_misfit_is_that_of_the_prior_and_of_each_iteration(rng):
    matrix, prior, values = linear(rng, 30, 3, 5)
    seen = []
    result = fastda.calibrate(
        lambda x: seen.append(x) or x @ matrix, prior, values, 0.1, inflation=[9.33, 7, 4, 2]
    )
    close(result.misfit, [(((x @ matrix - values) / 0.1) ** 2).mean() for x in seen])
    close(result.predictions, result.ensemble @ matrix)
    close(result.inflation, [9.333, 7, 4, 2], 1e-2)
    assert len(seen) == 5
