"""A wind and a tracer that is often exactly 0: python bench/tracer.py [FIRST_SEED]"""

import statistics
import sys
import warnings

import numba
import numpy as np
from tables import print_table, table
from timing import seconds

import fastda

SIZE, DT, STEPS, MEMBERS = 40, 0.05, 3, 80
_ERRORS = 10**0.5, 0.1**0.5  # of the wind and the tracer
OPTIONS = {"inflation": fastda.AdaptiveInflation(), "bounds": [(None, None), (0, None)]}


@numba.njit(cache=True)
def _carry(wind, tracer):
    new, size = np.empty_like(tracer), wind.shape[1]
    for k in range(len(wind)):
        for i in range(size):
            origin = i - 5 * wind[k, i] * DT
            left = int(np.floor(origin))
            share = origin - left
            value = (1 - share) * tracer[k, left % size] + share * tracer[k, (left + 1) % size]
            new[k, i] = max(0, (value + 5 * DT * (i % SIZE == 0)) * np.exp(-0.25 * DT) - 0.1 * DT)
    return new


class Tracer:
    """Anderson's (2023), with a source at every 40th point."""

    def __init__(self, size=SIZE):
        self.grid, self._ring = fastda.Grid(size, variables=2), fastda.Lorenz96(size, dt=DT)

    def advance(self, ensemble, steps):
        wind, tracer = (np.ascontiguousarray(ensemble[:, n]) for n in (0, 1))
        for _ in range(steps):
            wind, tracer = self._ring.advance(wind, 1), _carry(wind, tracer)
        return np.stack([wind, tracer], axis=1)


def twin(seed, cycles, size=SIZE, members=MEMBERS):
    """The model, members from climatology, the observations and the truths."""
    rng, model = np.random.default_rng(seed), Tracer(size)
    states = rng.normal(8, 1, (members + 1, 2, size)) * [[1], [0]]
    states, observations, truths = model.advance(states, 500), [], []
    places, kinds = rng.uniform(0, size, 2 * size), np.arange(2).repeat(size)
    truth, std = states[:1], np.take(_ERRORS, kinds)
    for _ in range(cycles):
        truths.append((truth := model.advance(truth, STEPS))[0])
        each = [np.interp(places, range(size), own, period=size) for own in truths[-1]]
        true = np.where(kinds, each[1], each[0])
        values = rng.normal(true, std)
        while (cut := (values < 0) & (kinds == 1)).any():
            values[cut] = rng.normal(true[cut], std[cut])
        observations.append(fastda.Observations(values, positions=places, variable=kinds, std=std))
    return model, states[1:], observations, np.array(truths)


def errors(method, model, first, observations, truths):
    """Of the wind and the tracer: the mean RMSE after the first fifth."""
    means = fastda.assimilate(model, method, first, observations, steps=STEPS, save="mean").saved
    misses = (means["mean"] - truths)[len(truths) // 5 :]
    return np.sqrt(np.square(misses).mean(axis=2)).mean(axis=0)


def rank_histograms(folder):
    """The rank histogram filter

    A cycle of the tracer twin with its compiled model and adaptive inflation, beside the EAKF's.
    The first row is the twin itself, and the others are localized with c=6.
    """
    rows = []
    for size, members in ((40, 80), (400, 80), (4000, 80), (40_000, 80), (400, 20), (400, 500)):
        cycles = max(4, 12_000 // size)
        model, first, observations, _ = twin(0, cycles, size, members)
        options = OPTIONS | {"halfwidth": 6 if rows else None}

        def run(kind, given=(model, first, observations), options=options):
            return seconds(
                lambda: fastda.assimilate(given[0], kind(**options), *given[1:], steps=STEPS)
            )

        times = [list(map(run, (fastda.EAKF, fastda.RankHistogramFilter))) for _ in range(4)]
        eakf, ours = map(statistics.median, zip(*times[1:]))
        rows.append([size, members, 1e3 * ours / cycles, 1e6 * ours / cycles / size, ours / eakf])
    return table(["points", "K", "ms", "µs a point", "over the EAKF's"], rows)


def main(first_seed=97_000):
    warnings.simplefilter("ignore", fastda.LostTrackWarning)
    methods, found = (fastda.EAKF(**OPTIONS), fastda.RankHistogramFilter(**OPTIONS)), []
    for seed in range(int(first_seed), int(first_seed) + 9):
        given = twin(seed, 1500)
        clipped, ours = (errors(method, *given) for method in methods)
        found.append([clipped, ours, ours / clipped])
    names = "EAKF, clipped", "RankHistogramFilter", "their ratio"
    print_table(
        ["", "wind", "tracer"], [[n, *own] for n, own in zip(names, np.median(found, axis=0))]
    )


if __name__ == "__main__":
    main(*sys.argv[1:])
