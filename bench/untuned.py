"""IterativeEAKF() against DAPPER's tuned methods: python bench/untuned.py [SET-UP ...]"""

import argparse
import dataclasses
import statistics
import warnings

import numpy as np
from loky import get_reusable_executor
from setups import HELD_OUT, SETUPS, dapper
from tables import print_table

import fastda


def _data(name, seed):
    warnings.simplefilter("ignore")
    dapper.set_seed(seed)
    setup = dataclasses.replace(SETUPS[name])  # a used one would draw fewer random numbers
    hmm = setup.experiment()
    return setup, hmm, *setup.simulate(hmm)


def rivals(name, seed):
    """The error of each."""
    setup, hmm, truth, values = _data(name, seed)
    errors = []
    for make in setup.rivals:
        method = make(N=setup.members)
        try:
            method.assimilate(hmm, truth, values)
            errors.append(float(method.stats.err.rms.a[setup.cycles // 5 :].mean()))
        except fastda.DivergenceError:
            errors.append(np.inf)
    return [*errors, setup.recorded] if setup.recorded else errors


def ours(name, seed):
    """The error, and the root of the mean variance over that of the mean squared error."""
    setup, *data = _data(name, seed)
    try:
        result = fastda.assimilate(method=fastda.IterativeEAKF(), seed=seed, **setup.problem(*data))
    except fastda.DivergenceError:
        return np.inf, 0.0
    spread, error = (np.linalg.norm(own[-result.window :]) for own in (result.spread, result.rmse))
    return result.mean_rmse, spread / error


def row(name, theirs, own):
    """From the results of each seed. Ratios are taken seed by seed, as the data are the same."""
    setup, (errors, spreads) = SETUPS[name], np.transpose(own)
    best = int(np.median(theirs, axis=0).argmin())
    rival = np.transpose(theirs)[best]
    title = setup.rivals[best].func.__name__ if best < len(setup.rivals) else "as recorded"
    with np.errstate(invalid="ignore"):
        low, ratio, high = np.nanpercentile(errors / rival, [25, 50, 75], method="nearest")
    medians = [float(np.median(scores)) for scores in (rival, errors, spreads)]
    return [
        name + " *" * (name in HELD_OUT),
        setup.members,
        title + ", searched" * setup.searched,
        *medians[:2],
        float(ratio),
        f"{low:.2f} to {high:.2f}",
        medians[2],
    ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {'; '.join(SETUPS)}. All by default")
    parser.add_argument("--seed", type=int, default=90_000, help="the first")
    options = parser.parse_args()
    if unknown := set(options.names) - set(SETUPS):
        parser.error(f"no set-up {', '.join(unknown)}")
    pool = get_reusable_executor(env={"FASTDA_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"})
    jobs = {}
    for name in options.names or SETUPS:
        seeds = range(options.seed, options.seed + SETUPS[name].seeds)
        jobs[name] = [[pool.submit(job, name, seed) for seed in seeds] for job in (rivals, ours)]
    rows = [
        row(name, *([job.result() for job in own] for own in both)) for name, both in jobs.items()
    ]
    header = "set-up", "K", "rival", "its RMSE", "ours", "ratio", "quartiles", "spread over error"
    print_table(header, rows)
    print(
        f"The geometric mean of the ratios is {statistics.geometric_mean(r[5] for r in rows):.2f}."
    )


if __name__ == "__main__":
    main()
