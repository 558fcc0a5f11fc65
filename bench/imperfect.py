"""Lorenz-96 with a wrong model or wrong observations: python bench/imperfect.py [SEED...]

Each figure is the error of the recommended filter with obs_errors, obs_bias and buddy_check, over
that of the same filter without them which is told the truth about the observations.
"""

import sys
import warnings

import numpy as np
from tables import table

import fastda

FAULTS = {
    "all is right": {},
    "the model's forcing is 7, for 8": {"forcing": 7.0},
    "a quarter of the stations biased": {"bias": 1.5},
    "errors stated at half their size": {"stated": 0.5},
    "errors stated at twice their size": {"stated": 2.0},
    "3% gross errors": {"gross": 0.03},
    "all at once": {"forcing": 7.0, "bias": 1.5, "stated": 0.5, "gross": 0.03},
}
# The variables, the members, every which is observed, the steps of a cycle, and the error.
SETTINGS = (40, 20, 1, 5, 1.0), (60, 16, 2, 8, 0.7), (96, 30, 1, 20, 1.5), (120, 12, 3, 4, 0.3)
LEARNING = {"obs_errors": "auto", "obs_bias": "auto", "buddy_check": True}
_CYCLES = 1500


def ratio(setting, seed, forcing=8.0, bias=0.0, stated=1.0, gross=0.0):
    (size, members, every, steps, std), rng = setting, np.random.default_rng(seed)
    nature, at = fastda.Lorenz96(size), np.arange(0, size, every)
    truths = [nature.initial_state(seed=seed)]
    first = truths[0] + rng.standard_normal((members, size))
    for _ in range(_CYCLES):
        truths.append(nature.advance(truths[-1], steps))
    sound = rng.normal(np.array(truths[1:])[:, at], std)
    wild = (rng.random(sound.shape) < gross) * rng.choice([-1, 1], sound.shape)
    offsets = bias * (rng.permutation(len(at)) < len(at) // 4)
    spoilt = sound + std * (offsets + wild * rng.uniform(4, 10, sound.shape))

    def error(values, std, **options):
        method = fastda.LETKF(halfwidth="auto", inflation=fastda.AdaptiveInflation(), **options)
        cycles = [fastda.Observations(own, indices=at, std=std) for own in values]
        given = fastda.Lorenz96(size, forcing), method, first, cycles
        with warnings.catch_warnings(action="ignore"):
            return fastda.assimilate(*given, steps=steps, truth=truths[1:], window=750).mean_rmse

    return error(spoilt, stated * std, **LEARNING) / error(np.where(wild, np.nan, sound), std)


if __name__ == "__main__":
    seeds, rows = list(map(int, sys.argv[1:])) or [11, 12, 13], []
    for name, fault in FAULTS.items():
        each = [[ratio(setting, seed, **fault) for seed in seeds] for setting in SETTINGS]
        rows.append([name, *(f"{np.median(own):.2f} ({max(own):.2f})" for own in each)])
        print(rows[-1], file=sys.stderr, flush=True)
    print(table(["case", *(", ".join(map(str, own)) for own in SETTINGS)], rows))
