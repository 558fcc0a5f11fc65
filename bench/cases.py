"""The one table of cases behind the pytest-benchmark suites and the performance page."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import baselines
import numpy as np
from baselines import STD, reference

import fastda

STEPS = 15
FILTERS = {
    "etkf": fastda.ETKF(halfwidth=7, inflation=1.15, smoothing=0.3),
    "letkf": fastda.LETKF(halfwidth=7, inflation=1.04),
    "eakf": fastda.EAKF(halfwidth=7, inflation=1.04),
}
TITLES = {"etkf": "smoothed ETKF", "letkf": "LETKF", "eakf": "EAKF"}


class Timed(NamedTuple):
    """`make()` gives a function that does the work `repeats` times, or None if it cannot run."""

    make: Callable
    repeats: int = 1


@functools.cache
def forecast(size=128, members=20):
    """A forecast of a filter that is tracking, and observations of all of it."""
    model, rng = fastda.Lorenz96(size), np.random.default_rng(0)
    run = fastda.twin_experiment(
        model, FILTERS["eakf"], members=members, cycles=60, save="truth", save_every=60
    )
    values = model.advance(run.saved["truth"][0], STEPS) + STD * rng.standard_normal(size)
    return model.advance(run.ensemble, STEPS), values


def advance(size=128, members=20, dtype=np.float64):
    states = (3 * np.random.default_rng(0).standard_normal((members, size))).astype(dtype)
    return functools.partial(fastda.Lorenz96(size).advance, states, STEPS)


def analysis(method):
    ensemble, values = forecast()
    return functools.partial(method.analyze, ensemble, fastda.Observations(values, std=STD), seed=0)


def twin(name, cycles, size=128, members=20, **options):
    """A whole call of the public function, with its set-up, its truth and its diagnostics."""
    model = fastda.Lorenz96(size)
    options = {"members": members, "cycles": cycles, "obs_std": STD} | options
    return functools.partial(
        fastda.twin_experiment, model, FILTERS[name], truth=model.initial_state(), **options
    )


def _on_forecast(function, *arguments):
    return Timed(lambda: functools.partial(function, forecast()[0], *arguments))


def _advance_case(members):
    return {
        "fastda": Timed(lambda: advance(members=members)),
        "numpy": Timed(
            lambda: functools.partial(reference.lorenz96, forecast(128, members)[0], STEPS)
        ),
        "c": Timed(lambda: baselines.c_advance(forecast(128, members)[0], STEPS)),
    }


def _analysis_case(name):
    return {
        "fastda": Timed(lambda: analysis(type(FILTERS[name])(halfwidth=7))),
        "numpy": Timed(lambda: baselines.numpy_analysis(name, *forecast(), 7)),
    }


def _cycle_case(name, members):
    start, few = fastda.Lorenz96().initial_state, 30 if name == "etkf" else 10
    return {
        "fastda": Timed(lambda: twin(name, 1333, members=members), 1333),
        "dapper": Timed(lambda: baselines.dapper_cycles(name, start(), members, few), few),
    }


KERNELS = {
    "tendency": {
        "fastda": _on_forecast(fastda.Lorenz96().tendency),
        "numpy": _on_forecast(reference.lorenz96_tendency, 8.0),
    },
    "advance, K=20": _advance_case(20),
    "advance, K=40": _advance_case(40),
    "smooth_spectrum": {
        "fastda": _on_forecast(fastda.smooth_spectrum, 0.3),
        "numpy": Timed(lambda: baselines.numpy_smoothing(forecast()[0], 0.3)),
    },
    "ETKF analysis": _analysis_case("etkf"),
    "LETKF analysis": _analysis_case("letkf"),
    "EAKF analysis": _analysis_case("eakf"),
    "EnKF analysis": {"fastda": Timed(lambda: analysis(fastda.EnKF(halfwidth=7)))},
    "Kuramoto-Sivashinsky, 4 steps": {
        "fastda": _on_forecast(fastda.KuramotoSivashinsky(dt=0.01).advance, 4)
    },
}
CYCLES = {
    "smoothed ETKF cycle, K=20": _cycle_case("etkf", 20),
    "LETKF cycle, K=20": _cycle_case("letkf", 20),
    "LETKF cycle, K=40": _cycle_case("letkf", 40),
    "EAKF cycle, K=20": _cycle_case("eakf", 20),
}
