"""The accuracy figures of the docs, as Markdown: python bench/accuracy.py [SECTION ...]"""

import argparse
import dataclasses
import functools
import statistics
import warnings

import numpy as np
from tables import print_table

import fastda
from fastda._cycling.options import TwinOptions
from fastda._studies import search as searching
from fastda._studies.paper.cells import Cell, published, shipped_parameters
from fastda._studies.sweep import open_sweep
from fastda._studies.trial import Trial

ITERATIVE = fastda.IterativeEAKF()
TURBULENT = {cell: errors for cell, errors in published().items() if cell.forcing > 4}


def median(scores):
    return statistics.median(score.rmse for score in scores)


def paper(run):
    """IterativeEAKF() in the paper's 48 cells"""
    rows, cells = [], published()
    for cell, errors in cells.items():
        scores = run(cell.model, ITERATIVE, **cell.twin)
        worst, steps = max(score.rmse for score in scores), scores[0].model_steps
        rows.append([*cell, errors["iterative"], median(scores), worst, steps])
    header = "F", "obs_every", "K", "paper's better", "median", "worst", "model steps"
    print_table(header, rows)
    turbulent = [row for row in rows if row[0] > 4]
    easier = [row for row in turbulent if row[:2] != [16, 4]]
    print(
        f"F=8 and 16: below the paper in {sum(row[4] < row[3] for row in turbulent)} of 32 cells."
    )
    print(f"Under 1.0 in {sum(row[4] < 1 for row in easier)} of the 28 other than F=16 at 25%.")
    print(f"Cells with a blow-up: {sum(row[5] == np.inf for row in rows)}.\n")


def standard(run):
    """The standard 40 variables: F=8, dt=0.05, all observed each step, R=I"""
    options = {"obs_std": 1, "steps": 1, "cycles": 11_000, "window": 10_000}
    cases = [
        (fastda.ETKF(inflation=1.04, rotate=True), 24),
        (fastda.LETKF(halfwidth=7, inflation=1.08, rotate=True), 7),
        (fastda.EAKF(halfwidth=8, inflation=1.1, rotate=True), 7),
        (ITERATIVE, 7),
    ]
    model, rows = fastda.Lorenz96(40, dt=0.05), []
    for method, members in cases:
        error = median(run(model, method, members=members, **options))
        given = [method.halfwidth, method.inflation] if method is not ITERATIVE else ["auto"] * 2
        rows.append([type(method).__name__, members, *given, error])
    print_table(["filter, with rotation", "K", "halfwidth", "inflation", "RMSE"], rows)


def elsewhere(run):
    """IterativeEAKF() on set-ups that it was not developed on, beside a tuned LETKF"""
    lorenz, rng = fastda.Lorenz96, np.random.default_rng(0)
    scattered = np.sort(rng.choice(128, 51, replace=False))
    clustered = np.flatnonzero(np.arange(128) % 16 < 8)
    cases = {
        "N=61, F=10, 50%, K=15": (lorenz(61, 10), {"obs_every": 2, "members": 15}),
        "N=500, F=12, 33%, K=20": (lorenz(500, 12), {"obs_every": 3}),
        "N=128, F=6, 25%, K=6": (lorenz(128, 6), {"obs_every": 4, "members": 6}),
        "F=20, 50%, K=25": (lorenz(128, 20), {"obs_every": 2, "members": 25}),
        "F=8, 50%, errors 0.01": (lorenz(), {"obs_every": 2, "obs_std": 0.01}),
        "F=8, 100%, errors 3": (lorenz(), {"obs_std": 3}),
        "F=8, 50%, 40 steps a cycle": (lorenz(), {"obs_every": 2, "steps": 40}),
        "F=8, 40% at random": (lorenz(), {"obs_indices": scattered}),
        "F=8, 8 observed then 8 not": (lorenz(), {"obs_indices": clustered}),
        "F=8, 50%, model noise 0.03": (lorenz(), {"obs_every": 2, "model_noise": 0.03}),
        "Kuramoto-Sivashinsky, 25%, K=10": (
            fastda.KuramotoSivashinsky(),
            {"obs_every": 4, "members": 10, "steps": 8},
        ),
    }
    space = {"halfwidth": [2, 3, 5, 8, 12, 18, 27], "inflation": [1.02, 1.05, 1.1, 1.2, 1.4]}
    rows = []
    for name, (model, options) in cases.items():
        tuned = fastda.tune(
            model, fastda.LETKF(rotate=True), space, seeds=2, fresh_seeds=1, **options
        )
        ours, theirs = (run(model, method, **options) for method in (ITERATIVE, tuned.method))
        rows.append([name, median(ours), max(score.rmse for score in ours), median(theirs)])
    print_table(["set-up", "median", "worst", "tuned LETKF"], rows)


def adaptive(run):
    """The LETKF with AdaptiveInflation(), beside the best fixed inflation, on thrice the seeds"""
    cases = [(4, 4, 10, 15), (4, 1, 20, 15), (8, 4, 20, 7), (8, 2, 10, 7), (8, 1, 20, 12)]
    rows = []
    for *cell, halfwidth in [*cases, (16, 2, 20, 7), (16, 1, 10, 7)]:
        model, twin = Cell(*cell).model, Cell(*cell).twin
        method = fastda.LETKF(halfwidth=halfwidth, inflation=fastda.AdaptiveInflation())
        space = {"inflation": [1, 1.005, 1.02, 1.05, 1.1, 1.2, 1.35, 1.6]}
        tuned = fastda.tune(model, method, space, seeds=2, fresh_seeds=1, **twin).method
        errors = [median(run(model, own, run.more_seeds, **twin)) for own in (method, tuned)]
        rows.append([*cell, halfwidth, *errors])
    print_table(["F", "obs_every", "K", "halfwidth", "adaptive", "tuned"], rows)


def more_passes(run):
    """IterativeEAKF with more passes, on thrice the seeds"""
    rows = []
    for cell in map(Cell._make, [(16, 4, 20), (16, 3, 10), (8, 4, 20)]):
        methods = [fastda.IterativeEAKF(passes=passes) for passes in (3, 6, 10)]
        scores = [run(cell.model, m, run.more_seeds, **cell.twin, window=1200) for m in methods]
        rows.append([*cell, *map(median, scores)])
    print_table(["F", "obs_every", "K", "3", "6", "10"], rows)


def in_time(run):
    """The standard 40 variables with a smoother, and with an analysis every fourth step"""
    model, rows = fastda.Lorenz96(40, dt=0.05), []
    cases = [
        (fastda.ETKF(inflation=1.04, rotate=True), 24, 60, 1.25),
        (fastda.LETKF(halfwidth=10, inflation=1.06, rotate=True), 10, 20, 1.4),
        (ITERATIVE, 10, 20, ITERATIVE.inflation),
    ]
    for method, members, lag, inflation in cases:
        twin = {"obs_std": 1, "steps": 1, "members": members}
        each, seldom = twin | {"cycles": 4400, "window": 4000}, {"cycles": 1100, "window": 1000}
        windowed = dataclasses.replace(method, inflation=inflation)
        scores = run(model, method, **each), run(model, method, **each, lag=lag)
        rows.append([type(method).__name__, members, lag, *map(median, scores)])
        rows[-1].append(median(run(model, windowed, **twin, **seldom, analyze_every=4)))
    print_table(["", "K", "lag", "filter", "smoother", "every fourth step"], rows)


def lock_on(run):
    """From climatology at F=8, K=20, 50%: the first cycle after which the error stays under 0.4"""
    start = {"obs_every": 2, "initial_ensemble": "climatology", "cycles": 400}
    twin = functools.partial(fastda.twin_experiment, fastda.Lorenz96(), ITERATIVE, **start)
    cycles = [int(np.flatnonzero(twin(seed=seed).rmse > 0.4)[-1]) + 2 for seed in run.seeds]
    print(", ".join(map(str, cycles)), end="\n\n")


def smoothing(run):
    """Where smoothing helps: each filter tuned with and without it"""
    models = {
        "Lorenz-96, F=8, 50%": (fastda.Lorenz96(), {"obs_every": 2}, [3, 5, 7, 11]),
        "Kuramoto-Sivashinsky, 50%": (
            fastda.KuramotoSivashinsky(),
            {"obs_every": 2, "steps": 4},
            [5, 10, 20, 30],
        ),
    }
    rows = []
    for name, (model, options, halfwidths) in models.items():
        space = {"halfwidth": halfwidths, "inflation": [1.02, 1.06, 1.12, 1.2]}
        for kind, members in [(fastda.ETKF, 10), (fastda.ETKF, 20), (fastda.LETKF, 10)]:
            rows.append([name, kind.__name__, members])
            for sigmas in ([0.0], [0.2, 0.25, 0.3, 0.4]):
                twin, tried = options | {"members": members}, space | {"smoothing": sigmas}
                tuned = fastda.tune(model, kind(), tried, seeds=2, fresh_seeds=1, **twin)
                rows[-1].append(median(run(model, tuned.method, **twin)))
            rows[-1].append(tuned.best["smoothing"])
    print_table(["model, observed", "filter", "K", "without", "with", "best sigma"], rows)


def other_seeds(run):
    """Smoothing as shipped: the cells within 1.15 of the paper, by `reproduce --seed`"""
    parameters, counts = shipped_parameters(), []
    for base in range(20):
        seeds, count = searching.seeds(base, 3, fresh=True), 0
        for cell, errors in TURBULENT.items():
            method = fastda.ETKF(**parameters[cell, "smoothing"])
            scores = run(cell.model, method, seeds, **cell.twin)
            count += median(scores) <= 1.15 * errors["smoothing"]
        counts.append(count)
    print(", ".join(map(str, counts)), end="\n\n")


def luckiest(run):
    """The best single run of the paper's search on one seed, and the same options on other seeds"""
    rows, seed = [], searching.seeds(0, 1, fresh=False)
    for cell, errors in TURBULENT.items():
        search = searching.Search(
            run.sweep, cell.model, fastda.ETKF(), TwinOptions(**cell.twin), seed
        )
        screened = search.with_smoothing(search.without_smoothing())
        # Where the truth is lost they all stopped early, so the leaders are run to the end.
        leaders = [options for _, options in sorted(screened, key=lambda own: own[0].rmse)[:24]]
        whole = [score.rmse for (score,) in search.run("whole", leaders, seed, stop_early=False)]
        afresh = run(cell.model, fastda.ETKF(**leaders[np.argmin(whole)]), **cell.twin)
        rows.append([*cell, errors["smoothing"], min(whole), median(afresh)])
    print_table(["F", "obs_every", "K", "paper", "best run", "its options afresh"], rows)
    best, again = (sum(row[column] <= 1.15 * row[3] for row in rows) for column in (4, 5))
    print(f"Within 1.15 of the paper: {best} best runs, and {again} afresh.\n")


def main():
    sections = {
        section.__name__: section
        for section in (
            *(paper, standard, in_time, elsewhere, adaptive, more_passes),
            *(lock_on, smoothing, other_seeds, luckiest),
        )
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"of {', '.join(sections)}; all by default")
    parser.add_argument("--seed", type=int, default=90_000, help="the first of five")
    options = parser.parse_args()
    warnings.simplefilter("ignore", fastda.LostTrackWarning)
    with open_sweep(None, None, None, progress=False) as sweep:

        def run(model, method, seeds=None, **twin):
            twins = [TwinOptions(**twin, seed=seed) for seed in seeds or run.seeds]
            return sweep.score([Trial(model, method, twin, False) for twin in twins])

        run.sweep = sweep
        run.seeds, run.more_seeds = (range(options.seed, options.seed + n) for n in (5, 15))
        for name in options.sections or sections:
            print(f"## {sections[name].__doc__}\n")
            sections[name](run)


if __name__ == "__main__":
    main()
