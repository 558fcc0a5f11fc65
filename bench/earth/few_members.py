"""Static members and gross errors on the atmosphere: python -m earth.few_members [--search]"""

import argparse
import dataclasses
import itertools

import numpy as np
from tables import print_table

import fastda

from . import search, twin

_NAME = "atmosphere, few members"
_STATIC, _STATIC_SEED = 32, 1  # states of a free run that is no truth's
# What --search found best on the first seed: half-width, relaxation and static weight.
_HYBRID, _ENOI = ("1000 km", 0.5, 0.016), ("1000 km", 0, 0.05)


def _method(halfwidth, relaxation, weight):
    return fastda.LETKF(
        halfwidth=halfwidth, vertical_halfwidth=1.0, relaxation=relaxation, static_weight=weight
    )


def with_gross_errors(tables, seed):
    """One value in a hundred is wrong by 10 to 30 of its errors."""
    rng = np.random.default_rng(seed)

    def spoilt(own):
        size = rng.uniform(10, 30, len(own)) * rng.choice([-1, 1], len(own), p=[0.5, 0.5])
        return own.assign(value=own.value + own["std"] * size * (rng.random(len(own)) < 0.01))

    return list(map(spoilt, tables))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=[96_000, 96_001, 96_002])
    parser.add_argument("--search", action="store_true", help="for the hybrid's and EnOI's options")
    options, case = parser.parse_args(), twin.CASES[_NAME]
    static = twin.nature(dataclasses.replace(case, members=_STATIC), _STATIC_SEED, 1)[0]
    if options.search:
        hybrids = itertools.product(("700 km", "1000 km"), (0.5,), (0.004, 0.016, 0.05))
        alone = itertools.product(("1000 km", "1400 km"), (0,), (0.01, 0.05, 0.2))
        for own in (*hybrids, *alone):
            count = None if own[1] else 1
            score = twin.run(case, _method(*own), search.SEED, static=static, members=count)
            print(own, score.error, flush=True)
        return
    best, rows = search.recorded(_NAME), []
    moderated = dataclasses.replace(best, k_factor=2)
    for seed in options.seeds:
        plain, *others = (
            twin.run(case, best, seed),
            twin.run(case, _method(*_HYBRID), seed, static=static),
            twin.run(case, _method(*_ENOI), seed, static=static, members=1),
            twin.run(case, moderated, seed),
            twin.run(case, best, seed, spoil=with_gross_errors),
            twin.run(case, moderated, seed, spoil=with_gross_errors),
        )
        rows.append([seed, *(own.error / plain.error for own in others)])
        print(rows[-1], [own.warned for own in others], flush=True)
    print_table(["seed", "hybrid", "EnOI", "k_factor=2", "gross errors", "both"], rows)


if __name__ == "__main__":
    main()
