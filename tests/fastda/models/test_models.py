import numba
import numpy as np
import pytest

import fastda
import reference
from helpers import close, same


@numba.njit
def returning(x):
    return (np.roll(x, -1) - np.roll(x, 2)) * np.roll(x, 1) - x + 8


@numba.njit
def filling(x, out):
    for i in range(x.size):
        out[i] = (x[(i + 1) % x.size] - x[i - 2]) * x[i - 1] - x[i] + 8


@pytest.mark.parametrize("tendency", [returning, filling])
def test_own_tendency(rng, tendency):
    model, states = fastda.RK4Model(tendency, 13, dt=0.01), rng.standard_normal((5, 13))
    close(model.advance(states, 7), reference.lorenz96(states, 7), 1e-12)
    with pytest.raises(fastda.DivergenceError):
        model.advance(1e200 * states, 2)


def test_own_tendency_on_a_grid_in_single_precision(rng):
    model = fastda.RK4Model(numba.njit(lambda x: x.T), fastda.Grid((3, 3)), dt=0.1)
    states = rng.standard_normal((2, 3, 3)).astype(np.float32)
    forecast = model.advance(states, 2)
    assert forecast.dtype == np.float32
    close(forecast, reference.rk4(lambda x: x.swapaxes(1, 2), states, 0.1, 2), 1e-6)


def test_bad_tendencies():
    with pytest.raises(TypeError, match="njit"):
        fastda.RK4Model(lambda x: x, 4, dt=0.1)
    with pytest.raises(ValueError, match="shaped like the state"):
        fastda.RK4Model(numba.njit(lambda x: x[1:]), 4, dt=0.1).advance(np.ones(4))


@pytest.mark.parametrize("size", [64, 75])
def test_kuramoto_sivashinsky_solves_its_equation_to_fourth_order(size):
    length = 50.0
    waves, x = 2j * np.pi * np.fft.rfftfreq(size, length / size), np.arange(size) / size
    start = np.cos(2 * np.pi * x) * (1 + np.sin(6 * np.pi * x))

    def tendency(u):
        linear = -(waves**2 + waves**4) * np.fft.rfft(u)
        return np.fft.irfft(linear - waves / 2 * np.fft.rfft(u * u), size)

    exact = reference.rk4(tendency, start, 1e-3, 2000)
    errors = [
        abs(
            fastda.KuramotoSivashinsky(size, length=length, dt=2 / n).advance(start, n) - exact
        ).max()
        for n in (32, 64)
    ]
    assert errors[1] < 1e-6
    assert errors[0] > 10 * errors[1]


def test_kuramoto_sivashinsky_stays_on_its_attractor():
    model = fastda.KuramotoSivashinsky()
    assert 1.2 < model.climatological_std() < 1.4
    assert model.advance(model.initial_state().astype(np.float32), 3).dtype == np.float32
    with pytest.raises(ValueError, match="size must be at least 48"):
        fastda.KuramotoSivashinsky(16)


@pytest.mark.parametrize(("forcing", "published"), [(4, 1.854), (8, 3.640), (16, 6.298)])
def test_climate(forcing, published):
    assert fastda.Lorenz96(forcing=forcing).climatological_std() == pytest.approx(published, 0.01)


def test_a_long_ring_is_turbulent_everywhere():
    assert fastda.Lorenz96(20_000).initial_state().reshape(-1, 100).std(axis=1).min() > 2


def test_out(rng):
    model, states = fastda.Lorenz96(12), rng.standard_normal((3, 12))
    expected, strided = model.advance(states, 4), np.empty((3, 24))[:, ::2]
    assert model.advance(states, 4, out=strided) is strided
    assert model.advance(states, 4, out=states) is states
    same(strided, expected)
    same(states, expected)


def test_a_blow_up_in_place_leaves_the_input(rng):
    states = 1e200 * rng.standard_normal((3, 12))
    before = states.copy()
    with pytest.raises(fastda.DivergenceError):
        fastda.Lorenz96(12).advance(states, out=states)
    same(states, before)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fastda.Lorenz96(3), "size must be at least 4"),
        (lambda: fastda.Lorenz96(8.5), "size must be an integer"),
        (lambda: fastda.Lorenz96(dt=0), "dt must be positive"),
        (lambda: fastda.Lorenz96(forcing=np.inf), "forcing must be finite"),
        (lambda: fastda.Lorenz96(8).advance(np.ones((2, 9))), r"\(members, 8\).*\(2, 9\)"),
        (lambda: fastda.Lorenz96(8).advance(np.ones(8), -1), "steps must be at least 0"),
        (lambda: fastda.Lorenz96(8).advance(np.ones(8), 1.5), "steps must be an integer"),
        (lambda: fastda.Lorenz96(8).tendency([np.nan] * 8), "x must be finite"),
        (lambda: fastda.Lorenz96(8).advance(np.ones(8), out=np.ones(9)), "out must have shape"),
        (lambda: fastda.Grid((2, 2, 2, 2)), "one to three axes"),
        (lambda: fastda.Grid((2, 2), periodic=[True]), "one flag or 2"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call()
