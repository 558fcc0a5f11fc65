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
    "atmosphere, low winds alone": Atmosphere(14, stations=400, observed=("u", "v"), highest=3),
    "atmosphere, no winds": Atmosphere(12, stations=300, south=-60, observed=("t", "ps")),
    "ocean": Ocean(),
    "ocean, altimeter alone": Ocean(members=10, tracks=8, drifters=0, profiles=0),
    "ocean, no east": Ocean(members=14, tracks=6, east=900),
}
HELD_OUT = {
    "atmosphere, sparse": Atmosphere(members=30, stations=100),
    "atmosphere, few members": Atmosphere(members=8, stations=350),
    "ocean, sparse": Ocean(members=32, tracks=2, drifters=6, profiles=1),
    "ocean, drifters in the west": Ocean(members=12, tracks=2, drifters=40, profiles=0, east=800),
    "ocean, few members": Ocean(members=8, tracks=5, drifters=20, profiles=8),
}
CASES = DEVELOPED_ON | HELD_OUT


class Score(NamedTuple):
    """After the first 80 cycles of a run. `errors` and `spreads` are by field."""

    errors: dict[str, float]
    spreads: dict[str, float]
    worst_level: float  # of all fields, over climatology's error there, in the last 40 cycles
    warned: list[str]
    seconds: float  # of a cycle, outside the model
    radii: tuple = (None, None)

    @property
    def error(self):
        return statistics.geometric_mean(self.errors.values()) if self.errors else np.inf

    @property
    def spread(self):
        spreads = self.spreads.values()
        return statistics.geometric_mean(spreads) / self.error if spreads and all(spreads) else 0


@functools.lru_cache(1)
def nature(case, seed, cycles):
    """The first members, which are from climatology, the truths and the tables."""
    rng = np.random.default_rng(seed)
    state, states = case.at_rest(1, rng), []
    first = case.apart * case.members
    for cycle in range(-case.spin_up, first + cycles):
        state = case.advance(state)
        if cycle >= first or (cycle >= 0 and cycle % case.apart == 0):
            states.append(state[0])
    members, truths = (case.labelled(own) for own in np.split(np.array(states), [case.members]))
    return members, truths, case.tables(truths, rng)


def _by_level(squares):
    return squares.mean([d for d in squares.dims if d not in ("lev", "depth")]) ** 0.5


def _lost(said):
    return [str(own.message) for own in said if own.category is fastda.LostTrackWarning]


def run(case, method, seed, cycles=None, members=None, spoil=None, **options):
    """`members` keeps only so many, and ``spoil(tables, seed)`` changes the observations."""
    cycles = cycles or case.cycles
    first, truths, tables = nature(case, seed, cycles)
    members, tables = first.isel(member=slice(members)), spoil(tables, seed) if spoil else tables
    aside, scored, means, variances = [0.0], min(80, 2 * cycles // 3), [], []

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
                {
                    name: own.values.var(axis=0, ddof=int(len(own) > 1))
                    for name, own in ensemble.items()
                }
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
    last = {"member": slice(-40, None)}
    end, climate = (
        _by_level(((own - true) ** 2).isel(last)) for own in (mean, first.mean("member"))
    )
    return Score(
        *({name: float((own[name] ** 2).mean() ** 0.5) for name in own} for own in (error, spread)),
        max(float(own.max()) for own in (end / climate).values()),
        _lost(said),
        float(np.median(-np.diff(aside[1:]))),
        (result.halfwidth, result.vertical_halfwidth),
    )
