"""The paper's size, on one thread."""

import functools
import itertools
from pathlib import Path

import baselines
import cases
import numpy as np
from matplotlib.figure import Figure
from tables import table
from timing import race

import fastda

FLOPS = 30  # a variable and step


def ratios(folder):
    """Lorenz-96

    N=128, all observed, half-width 7, and 15 steps a cycle. The last columns say how many times as
    long each baseline takes. A cycle includes making the truth in fastda, but not in DAPPER, which
    runs its own model and computes only the error.
    """
    rows = []
    for name, runners in (cases.KERNELS | cases.CYCLES).items():
        made = {runner: made for runner, timed in runners.items() if (made := timed.make())}
        times = race(list(made.values()), 4 if "dapper" in made else 1.5)
        each = {runner: time / runners[runner].repeats for runner, time in zip(made, times)}
        others = [each[r] / each["fastda"] if r in each else "" for r in ("numpy", "c", "dapper")]
        rows.append([name, each["fastda"] * 1e6, *others])
    return table(["", "fastda, µs", "NumPy", "C", "DAPPER"], rows)


def self_tuning(folder):
    """Adaptive filters

    The same cycle, over that of the EAKF with fixed inflation. The recommended LETKF has an
    automatic half-width and adaptive inflation.
    """
    model, truth = fastda.Lorenz96(), fastda.Lorenz96().initial_state()
    methods = {
        "EAKF": cases.FILTERS["eakf"],
        "EAKF with `AdaptiveInflation()`": fastda.EAKF(
            halfwidth=7, inflation=fastda.AdaptiveInflation()
        ),
        "the recommended LETKF": fastda.LETKF(
            halfwidth="auto", inflation=fastda.AdaptiveInflation()
        ),
        "`IterativeEAKF()`": fastda.IterativeEAKF(),
    }
    twin = functools.partial(fastda.twin_experiment, model, truth=truth, obs_std=cases.STD)
    times = race([functools.partial(twin, method) for method in methods.values()], 12)
    cycles = twin(methods["EAKF"]).cycles
    rows = [[name, time / cycles * 1e6, time / times[0]] for name, time in zip(methods, times)]
    return table(["", "µs", "ratio"], rows[1:])


def forecast_rate(folder):
    """The forecast against the machine

    `Lorenz96.advance` over 15 steps, counted as 30 flops a variable and step, beside NumPy's DGEMM
    on the same core.
    """
    product, operations = baselines.dgemm()
    rows = []
    for size, members in [(128, 20), (128, 40), (1_000_000, 20)]:
        both = [cases.advance(size, members, dtype) for dtype in (np.float64, np.float32)]
        peak, beside_peak = race([product, both[0]], 3)
        double, single = race(both, 3)
        rate, best = FLOPS * cases.STEPS * size * members / beside_peak, operations / peak
        rows.append(
            [f"{size:,}", members, rate / 1e9, best / 1e9, f"{rate / best:.0%}", double / single]
        )
    return table(["N", "K", "GFLOP/s", "DGEMM", "share", "float32 speed-up"], rows)


def python_share(folder):
    """Python's share of a cycle

    An upper bound: the whole time of the same cycle on a problem with next to no arithmetic (N=8,
    K=4, one step), over its time at N=128, K=20.
    """
    rows = []
    for name, title in cases.TITLES.items():
        empty = cases.twin(name, 5000, size=8, members=4, steps=1, obs_std=1e-6, initial_spread=0)
        tiny, real = race([empty, cases.twin(name, 5000)])
        rows.append([title, tiny / 5000 * 1e6, real / 5000 * 1e6, f"{tiny / real:.1%}"])
    return table(["", "empty cycle, µs", "cycle, µs", "share"], rows)


def _as_far_as_it_goes(run):
    """The filters are not tuned for each shape, and the ETKF may blow up on a sparse network."""
    try:
        return run()
    except fastda.DivergenceError as error:
        return error.result


def _per_value(name, size, members, every=1):
    """Nanoseconds a member and variable, in cycles that follow the first few."""
    cycles = max(12, min(150, 6_000_000 // (size * members)))
    run = cases.twin(name, cycles, size, members, obs_every=every, initial_spread=0.2)
    results = [_as_far_as_it_goes(run) for _ in range(4)]
    return min(own.seconds / own.cycles for own in results) / size / members * 1e9


def scaling(folder):
    """Other sizes

    The time of a cycle for each member and variable. Hollow marks are prime sizes.
    """
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    by_size, by_members, by_network = figure.subplots(1, 3, sharey=True)
    sizes, primes = [40, 128, 512, 2048, 10_000, 100_000], [41, 127, 509, 2039, 10_007, 100_003]
    members, spacings = [10, 20, 30, 40, 60, 100], [1, 2, 3, 4]
    for name, title in cases.TITLES.items():
        time = functools.partial(_per_value, name)
        [line] = by_size.loglog(sizes, [time(size, 20) for size in sizes], "o-", label=title)
        by_size.plot(primes, [time(size, 20) for size in primes], "o", c=line.get_c(), mfc="none")
        by_members.plot(members, [time(128, count) for count in members], "o-")
        by_network.plot(spacings, [time(128, 20, every) for every in spacings], "o-")
    by_size.set(xlabel="N, with K=20", ylabel="ns a member, variable and cycle")
    by_size.set_yticks([10, 20, 50, 100], ["10", "20", "50", "100"])
    by_size.tick_params("y", which="minor", labelleft=False)
    by_members.set(xlabel="K, with N=128")
    by_network.set(xlabel="obs_every, with N=128, K=20", xticks=spacings)
    figure.legend(loc="outside upper center", ncols=3)
    figure.savefig(Path(folder, "scaling.png"), dpi=90)
    return "![The time of a cycle against N, K and the network](scaling.png)\n"


def in_dapper(folder):
    """Inside DAPPER

    DAPPER's own experiments over 500 analyses, with only the method swapped for `fastda.dapper`'s.
    Its model and statistics remain, and they bound the gain.
    """
    if not baselines.HAVE_DAPPER:
        return "DAPPER is not installed.\n"
    dapper = baselines.quiet_dapper()
    from dapper.mods.KS import bocquet2019
    from dapper.mods.Lorenz96 import sakov2008

    import fastda.dapper

    experiments = [
        (sakov2008, "EnKF", {"upd_a": "Sqrt", "N": 24, "infl": 1.02}),
        (sakov2008, "LETKF", {"N": 7, "infl": 1.04, "loc_rad": 4}),
        (sakov2008, "SL_EAKF", {"N": 7, "infl": 1.07, "loc_rad": 6}),
        (bocquet2019, "LETKF", {"N": 6, "infl": 1.06, "loc_rad": 25 / 1.82}),
    ]
    rows = []
    for module, name, options in experiments:
        hmm = module.HMM.copy()
        hmm.tseq.BurnIn = 100 * hmm.tseq.dto
        hmm.tseq.Ko = 500
        dapper.set_seed(3000)
        truth = hmm.simulate()
        pair = [
            getattr(home, name)(rot=True, **options) for home in (dapper.da_methods, fastda.dapper)
        ]
        theirs, ours = race([functools.partial(m.assimilate, hmm, *truth) for m in pair], 0, 3)
        for method in pair:
            method.stats.average_in_time()
        errors = [float(method.avrgs.err.rms.a.val) for method in pair]
        rows.append([module.__name__.removeprefix("dapper.mods."), name, *errors, theirs / ours])
    return table(["experiment", "method", "DAPPER's RMSE", "ours", "speed-up"], rows)


def smoothing_by_lag(folder):
    """The smoother

    A cycle of a twin with `lag=10`, over one without. On the standard 40 variables a cycle is one
    model step, so the update is nearly all of it. On the paper's ring it is 15 steps.
    """
    standard = {"model": fastda.Lorenz96(40, dt=0.05), "obs_std": 1, "steps": 1}
    methods = {
        "ETKF, with rotation": fastda.ETKF(inflation=1.04, rotate=True),
        "LETKF": fastda.LETKF(halfwidth=8, inflation=1.05),
        "EAKF": fastda.EAKF(halfwidth=8, inflation=1.05),
        "IterativeEAKF": fastda.IterativeEAKF(),
    }
    rows = []
    for name, method in methods.items():
        rows.append([name])
        for setup, members in itertools.product((standard, {"model": fastda.Lorenz96()}), (10, 24)):
            twin = functools.partial(
                fastda.twin_experiment, **setup, method=method, members=members, cycles=600
            )
            plain, smoothed = race([twin, functools.partial(twin, lag=10)], 0.5, 3)
            rows[-1].append(smoothed / plain)
    return table(["", "N=40, K=10", "N=40, K=24", "N=128, K=10", "N=128, K=24"], rows)
