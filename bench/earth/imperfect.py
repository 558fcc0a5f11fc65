"""The atmosphere with observations that are not as they are stated: python -m earth.imperfect"""

import dataclasses
import sys

import numpy as np
import pandas
from tables import table

import fastda

from . import twin
from .atmosphere import Atmosphere

FAULTS = {
    "all is right": {},
    "a quarter of the stations biased": {"bias": 1.5},
    "errors stated at half their size": {"stated": 0.5},
    "errors stated at twice their size": {"stated": 2.0},
    "3% gross errors": {"gross": 0.03},
    "all at once": {"bias": 1.5, "stated": 0.5, "gross": 0.03},
}
LEARNING = {"obs_errors": "auto", "obs_bias": "auto", "buddy_check": True}


@dataclasses.dataclass(frozen=True)
class Moving(Atmosphere):
    """Each station is somewhere else in every cycle."""

    def tables(self, truths, rng):
        each = (truths.isel(member=[n]) for n in range(truths.sizes["member"]))
        return [Atmosphere.tables(self, own, rng)[0] for own in each]


def spoiled(stations, told, bias=0.0, stated=1.0, gross=0.0):
    """If the filter is `told`, it only lacks the rows that have gross errors."""

    def spoil(tables, seed):
        rng, count = np.random.default_rng([seed, 1]), len(tables[0])
        ids = np.arange(count) % stations
        offsets = bias * (rng.permutation(stations) < stations // 4)[ids]
        for own in tables:
            wild = (rng.random(count) < gross) * rng.choice([-1, 1], count)
            errors = (offsets + wild * rng.uniform(4, 10, count)) * own["std"]
            if told:
                yield own[wild == 0]
            else:
                yield own.assign(station=ids, value=own.value + errors, std=stated * own["std"])

    return lambda tables, seed: list(spoil(tables, seed))


def recommended(**options):
    adaptive = fastda.AdaptiveInflation()
    return fastda.LETKF(halfwidth="auto", vertical_halfwidth="auto", inflation=adaptive, **options)


def ratios(case, seed):
    told = {}
    for name, fault in FAULTS.items():
        if (gross := fault.get("gross", 0)) not in told:
            spoil = spoiled(case.stations, True, **fault)
            told[gross] = twin.run(case, recommended(), seed, spoil=spoil).error
        spoil = spoiled(case.stations, False, **fault)
        ratio = twin.run(case, recommended(**LEARNING), seed, spoil=spoil).error / told[gross]
        print(type(case).__name__, name, ratio, file=sys.stderr, flush=True)
        yield ratio


if __name__ == "__main__":
    seed = int(sys.argv[1]) if sys.argv[1:] else 8
    found = pandas.DataFrame(
        {"fixed": [*ratios(Atmosphere(), seed)], "moving": [*ratios(Moving(), seed)]}
    )
    rows = [[name, *own] for name, own in zip(FAULTS, found.values)]
    print(table(["case", "fixed stations", "moving stations"], rows))
