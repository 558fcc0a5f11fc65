"""The filters that tune themselves, against the best LETKF: python -m earth [CASE ...]"""

import argparse
import statistics
import sys

from loky import get_reusable_executor
from tables import print_table

import fastda

from . import search, twin

_NAMES = "AdaptiveInflation", "all automatic", "IterativeEAKF()"


def compare(name, seed, cycles, searching):
    """The best LETKF, its score, and those of the three others."""
    case = twin.CASES[name]
    best = search.best_letkf(case) if searching else search.recorded(name)
    radii = {"halfwidth": best.halfwidth, "vertical_halfwidth": best.vertical_halfwidth}
    adaptive = fastda.AdaptiveInflation()
    methods = (
        best,
        fastda.LETKF(**radii, inflation=adaptive),
        fastda.LETKF(halfwidth="auto", vertical_halfwidth="auto", inflation=adaptive),
        fastda.IterativeEAKF(),
    )
    scores = []
    for title, method in zip((best, *_NAMES), methods):
        scores.append(score := twin.run(case, method, seed, cycles))
        print(f"{name}, {title}: {score}", file=sys.stderr, flush=True)
    return best, *scores


def print_errors(found):
    rows = []
    for name, (best, theirs, *ours) in found.items():
        options = best.halfwidth, best.vertical_halfwidth, best.relaxation, best.inflation
        title = name + " *" * (name in twin.HELD_OUT)
        cells = [f"{own.error / theirs.error:.2f} ({own.spread:.2f})" for own in ours]
        chosen = ", ".join(map(str, ours[1].radii))
        rows.append([title, twin.CASES[name].members, ", ".join(map(str, options)), *cells, chosen])
    print_table(["case", "K", "best LETKF", *_NAMES, "radii of the automatic LETKF"], rows)
    for number, title in enumerate(_NAMES):
        ratios = [own[2 + number].error / own[1].error for own in found.values()]
        print(f"{title}: the geometric mean is {statistics.geometric_mean(ratios):.2f}.")
    scores = [score for own in found.values() for score in own[2:]]
    worst = max(score.worst_level for score in scores)
    print(f"The worst level ends with {worst:.2f} of climatology's error.")
    print(f"Runs that warned or blew up: {sum(bool(s.warned) for s in scores)} of {len(scores)}.\n")


def print_times(found):
    rows = [
        [name, 1000 * theirs.seconds, *(own.seconds / theirs.seconds for own in ours)]
        for name, (_, theirs, *ours) in found.items()
    ]
    print_table(["time outside the model", "best LETKF, ms", *_NAMES], rows)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help=f"of {'; '.join(twin.CASES)}. All by default")
    parser.add_argument("--seed", type=int, default=95_000)
    parser.add_argument("--cycles", type=int, default=500)
    parser.add_argument("--search", action="store_true", help="for the best LETKF, afresh")
    parser.add_argument("--workers", type=int, help="1 for times that can be trusted")
    options = parser.parse_args()
    if unknown := set(options.names) - set(twin.CASES):
        parser.error(f"no case {'; '.join(unknown)}")
    threads = {"FASTDA_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
    pool = get_reusable_executor(options.workers, env=threads)
    jobs = {
        name: pool.submit(compare, name, options.seed, options.cycles, options.search)
        for name in options.names or twin.CASES
    }
    found = {name: jobs[name].result() for name in twin.CASES if name in jobs}
    print_errors(found)
    print_times(found)


if __name__ == "__main__":
    main()
