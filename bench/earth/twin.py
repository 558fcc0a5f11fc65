"""The cases, and one run of a filter on one of them."""

import functools
import statistics
import time
import warnings
from typing import NamedTuple

import numpy as np

import fastda

from .atmosphere import Atmosphere
from .ocean import Ocean

DEVELOPED_ON = {
    "atmosphere": Atmosphere(),
    "atmosphere, no far south": Atmosphere(members=10, stations=500, south=-35),
    "ocean": Ocean(),
    "ocean, altimeter alone": Ocean(members=10, tracks=8, drifters=0, profiles=0),
}
HELD_OUT = {
    "atmosphere, sparse": Atmosphere(members=30, stations=100),
    "atmosphere, low winds alone": Atmosphere(14, stations=400, observed=("u", "v"), highest=3),
    "ocean, sparse": Ocean(members=32, tracks=2, drifters=6, profiles=1),
    "ocean, no east": Ocean(members=14, tracks=6, east=900),
}
CASES = DEVELOPED_ON | HELD_OUT


class Score(NamedTuple):
    """Over the last third of a run. `errors` and `spreads` are by field."""

    errors: dict[str, float]
    spreads: dict[str, float]
    worst_level: float  # the largest error of any field at any level, over climatology's there
    warned: list[str]
    seconds: float  # of a cycle, outside the model
    radii: tuple = (None, None)

    @property
    def error(self):
        return statistics.geometric_mean(self.errors.values()) if self.errors else np.inf

    @property
    def spread(self):
        return statistics.geometric_mean(self.spreads.values()) / self.error if self.errors else 0


def _simulate(case, seed, cycles):
    rng = np.random.default_rng(seed)
    state, states = case.at_rest(1, rng), []
    first = case.apart * case.members
    for cycle in range(-case.spin_up, first + cycles):
        state = case.advance(state)
        if cycle >= first or (cycle >= 0 and cycle % case.apart == 0):
            states.append(state[0])
    members, truths = (case.labelled(own) for own in np.split(np.array(states), [case.members]))
    return members, truths, case.tables(truths, rng)


nature = functools.lru_cache(1)(_simulate)


def _by_level(squares):
    return squares.mean([d for d in squares.dims if d not in ("lev", "depth")]) ** 0.5


def _lost(said):
    return [str(own.message) for own in said if own.category is fastda.LostTrackWarning]


def run(case, method, seed, cycles=None, **options):
    cycles = cycles or case.cycles
    members, truths, tables = nature(case, seed, cycles)
    aside, scored, means, variances = [0.0], cycles - cycles // 3, [], []

    def model(dataset, steps):
        started = time.process_time()
        result = case.labelled(case.advance(case.plain(dataset)))
        aside[0] += time.process_time() - started
        return result

    def note(cycle, ensemble):
        started = time.process_time()
        if cycle > scored:
            means.append({name: own.values.mean(axis=0) for name, own in ensemble.items()})
            variances.append(
                {name: own.values.var(axis=0, ddof=1) for name, own in ensemble.items()}
            )
        aside.append(aside[0] - started)
        aside[0] += time.process_time() - started

    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        try:
            layout = fastda.Layout(periodic=case.periodic)
            result = fastda.assimilate(
                model,
                method,
                members,
                tables,
                steps=1,
                layout=layout,
                callback=note,
                seed=seed,
                **options,
            )
        except fastda.DivergenceError as error:
            return Score({}, {}, np.inf, [*_lost(said), str(error)], np.nan)
    true = truths.isel(member=slice(scored, None))
    mean, variance = (
        true.copy(data={name: [own[name] for own in each] for name in true})
        for each in (means, variances)
    )
    error, spread = _by_level((mean - true) ** 2), _by_level(variance)
    climate = _by_level((members.mean("member") - true) ** 2)
    return Score(
        *({name: float((own[name] ** 2).mean() ** 0.5) for name in own} for own in (error, spread)),
        max(float(own.max()) for own in (error / climate).values()),
        _lost(said),
        float(np.median(-np.diff(aside[1:]))),
        (result.halfwidth, result.vertical_halfwidth),
    )
