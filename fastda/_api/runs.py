"""The public ways to start and resume a run."""

import dataclasses
from collections.abc import Callable, Iterable, Sequence
from typing import TYPE_CHECKING, Literal, cast

from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._analysis.report import Report
from .._cycling.branching import Branch, branched
from .._cycling.options import Audience, Callback, Cycling, Folder, Leads, Output, TwinOptions
from .._cycling.plan import of_arrays
from .._cycling.result import Result
from .._cycling.resuming import resume_run
from .._cycling.storage.directory import Directory
from .._cycling.storage.opening import open_run as open_run  # released pickles look for it here
from .._cycling.twin import plan_twin
from .._ensemble.layout import Layout, checked_layout, only_withhold
from .._filters.base import is_labelled
from .._filters.function import Method, as_filter
from .._filters.plain_method import weighed
from .._grid import Grid
from .._models.custom import AnyModel
from .._noise import AnyNoise
from .._obs.tables.sources import Sources
from .._observations import Observations
from .._system import compiling
from .._time.dates import DateLike
from .._time.durations import Duration

if TYPE_CHECKING:
    import xarray


def twin_experiment(
    model: AnyModel,
    method: Method,
    *,
    members: int = 20,
    obs_every: int = 1,
    obs_indices: ArrayLike | None = None,
    obs_std: ArrayLike | None = None,
    steps: int = 15,
    cycles: int = 1333,
    seed: int | None = 0,
    window: int = 350,
    truth: ArrayLike | None = None,
    initial_spread: float = 1.0,
    initial_ensemble: ArrayLike | Literal["climatology"] | None = None,
    dtype: DTypeLike = "float64",
    grid: Grid | None = None,
    static: ArrayLike | None = None,
    model_noise: AnyNoise | None = None,
    analyze_every: int | Duration | None = None,
    lag: int | None = None,
    dt: float | Duration | None = None,
    start: DateLike | None = None,
    calendar: str | None = None,
    scores: bool = False,
    save: str | Sequence[str] | None = None,
    save_every: int | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    notes: object = None,
    leads: Leads | None = None,
    free_run: bool = False,
    withhold: float | Sequence[str] | None = None,
    keep_every: int | None = None,
) -> Result:
    """Run a filter on noisy observations of a free run of the model.

    Runs of one seed share their truth and observations, whatever the filter. The options not
    described here are those of `assimilate`.

    Parameters
    ----------
    obs_every, obs_indices
        Observe every n-th point along each axis, or else these variables.
    obs_std
        The error, for all or for each. By default a tenth of the model's climatological deviation.
    steps, analyze_every
        The model steps between observations, and a multiple of them between analyses.
    truth
        The true state to start from. A built-in model spins up its own.
    initial_spread, initial_ensemble
        The first ensemble is the truth plus Gaussian noise of this deviation. Or give the members,
        or ``"climatology"`` for members that have run freely until they know nothing of the truth.
    dtype
        The ensemble's precision, float64 or float32. The truth is always float64.
    withhold
        As that of a `Layout`.
    """
    twin = TwinOptions(
        members=members,
        obs_every=obs_every,
        obs_indices=obs_indices,
        obs_std=obs_std,
        steps=steps,
        cycles=cycles,
        seed=seed,
        window=window,
        truth=truth,
        initial_spread=initial_spread,
        initial_ensemble=initial_ensemble,
        dtype=dtype,
        grid=grid,
        model_noise=model_noise,
        analyze_every=analyze_every,
        lag=lag,
        dt=dt,
        start=start,
        calendar=calendar,
        static=static,
        withhold=withhold,
    )
    output, audience = Output.of(locals()), Audience(progress, callback)
    with compiling.announced(progress):
        plan, loop = plan_twin(model, method, twin, output)
        return plan.run(loop, audience)


def assimilate(
    model: AnyModel,
    method: Method,
    ensemble: "ArrayLike | xarray.Dataset | xarray.DataArray",
    observations: "Iterable[Observations | None] | Sources",
    *,
    steps: int | None = None,
    cycles: int | None = None,
    seed: int | None = 0,
    window: int = 350,
    truth: "Iterable[ArrayLike | xarray.Dataset] | None" = None,
    grid: Grid | None = None,
    static: "ArrayLike | xarray.Dataset | None" = None,
    layout: Layout | None = None,
    observed: Callable[..., ArrayLike] | None = None,
    report: Report | None = None,
    influence: bool = False,
    scheduler: str | None = None,
    model_noise: AnyNoise | None = None,
    analyze_every: int | Duration | None = None,
    lag: int | None = None,
    dt: float | Duration | None = None,
    start: DateLike | None = None,
    calendar: str | None = None,
    scores: bool = False,
    save: str | Sequence[str] | None = None,
    save_every: int | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    notes: object = None,
    leads: Leads | None = None,
    free_run: bool = False,
    keep_every: int | None = None,
) -> Result:
    """Forecast and analyse, once for each of the observations.

    Raises `DivergenceError`, with the result so far, if the state turns non-finite, and warns with
    `LostTrackWarning` if the spread of a variable or level keeps growing, or does not fit the
    innovations; if the increments push an unobserved variable away; or if a free run does better.

    Parameters
    ----------
    model
        One of fastda's, a function ``(ensemble, steps) -> ensemble``, or an object with such an
        `advance` method. If the object has `grid` or `dt`, they are used. A further parameter
        named `time` gets the forecast's start, and one named `rng` a ``np.random.Generator``.
    method
        One of fastda's filters, or your own function ``(ensemble, observations) -> ensemble``.
    ensemble
        The members at time 0. A float32 ensemble stays float32. With an xarray Dataset, the model
        takes and returns one, and `observations` is a table; see docs/datasets.md.
    observations
        One `Observations` for each cycle, read as they are needed; None for a cycle without any.
    steps
        The model steps before each analysis, unless the observations give their own time.
    cycles
        Stop after this many, even if there are more observations.
    seed
        Fixes every random number of the run. With None one is chosen, and given in the result.
    window
        How many of the last cycles the result's averages cover.
    truth
        The true state of each cycle, if known, for the error and the scores.
    grid
        The model's own by default, or else a ring.
    static
        For the LETKF: members that never change, whose covariance is added to the forecast's.
        `ensemble` may then be a single state.
    layout, observed, report, influence
        For a Dataset, as for a filter's `analyze`. The report gets the feedback of all the cycles,
        and the influence in the last. The layout may `withhold` observations, of an array too.
    scheduler
        For a Dataset: keep the members on Dask, with this address, Client, or ``"threads"``. The
        model then gets a lazy Dataset, as it does anyway of one that is too large to load.
    model_noise
        The deviation of independent Gaussian noise in one model step, for all variables or each.
        Or a `ModelNoise`; or a function ``(ensemble, steps, rng)`` that draws the noise of so many
        steps from there. It is added at the end of each forecast.
    analyze_every
        Steps, or a duration. A cycle is then that long, and compares each of its observations with
        the forecast at their own time, to the nearest step.
    lag
        Correct each cycle by the observations of so many later ones: a fixed-lag smoother.
    dt, start, calendar
        A model step as a duration such as ``"10min"``, the first ensemble's date, and its CF
        calendar. They tie dates and durations to the model; see docs/time.md.
    scores
        Whether to compute the CRPS and the rank histogram.
    save, save_every
        Which of ``"mean"``, ``"spread"``, ``"truth"``, ``"ensemble"``, ``"smoothed_mean"`` and
        ``"smoothed_spread"`` to keep, and how often.
    out, overwrite
        A directory to stream the output and checkpoints to, and whether to replace a run there.
    checkpoint_every
        In cycles. By default they come by the clock, from twice a second to once a minute.
    progress
        Whether to report on stderr.
    callback
        Called as ``callback(cycle, ensemble)`` after each cycle, with a read-only copy of the
        posterior. If it returns True, the run ends there.
    notes
        Anything that JSON can hold, to store in the run's manifest.
    leads
        Forecast from each analysis by so many model steps, or by these durations, and score that
        against the observations of those times. See the result's `verification`.
    free_run
        Whether to run the first ensemble on with no assimilation, and score it against the same
        observations.
    keep_every
        Keep the checkpoint of every n-th cycle, so that `resume` can go back to it.
    """
    cycling = Cycling(
        steps=steps,
        cycles=cycles,
        seed=seed,
        window=window,
        model_noise=model_noise,
        analyze_every=analyze_every,
        lag=lag,
        dt=dt,
        start=start,
        calendar=calendar,
        static=static,
    )
    output, audience = Output.of(locals()), Audience(progress, callback)
    if is_labelled(ensemble, observations):
        if grid is not None:
            raise ValueError(
                "grid is for an array; a Dataset has coordinates, and may have a layout"
            )
        with compiling.announced(progress):
            from .._cycling import on_a_dataset
            from .._cycling.preparing import Problem
            from .._ensemble.stores.in_a_dataset import InDataset

            if _checks.flag("influence", influence):
                as_filter(method)._config().check_influence(report is not None)
            first, table = cast("xarray.Dataset", ensemble), cast("Sources", observations)
            store = InDataset(first, checked_layout(layout), weighed(method, static))
            problem = Problem(model=model, method=method, observations=table, observed=observed)
            problem.truth, problem.influence = truth, influence
            problem.resources = problem.resources._replace(scheduler=scheduler)
            return on_a_dataset.start(store, problem, cycling, output, audience, report)
    if not (observed is report is scheduler is None) or influence:
        raise ValueError("observed, report, influence and scheduler are for a run on a Dataset")
    cycling = dataclasses.replace(cycling, withhold=only_withhold(layout))
    with compiling.announced(progress):
        plan, loop = of_arrays(model, method, ensemble, observations, truth, grid, cycling, output)
        return plan.run(loop, audience)


def resume(
    directory: Folder,
    *,
    cycles: int | None = None,
    model: AnyModel | None = None,
    method: Method | None = None,
    observations: "Iterable[Observations | None] | Sources | None" = None,
    observed: Callable[..., ArrayLike] | None = None,
    truth: "Iterable[ArrayLike | xarray.Dataset] | None" = None,
    static: "ArrayLike | xarray.Dataset | None" = None,
    model_noise: AnyNoise | None = None,
    progress: bool = False,
    callback: Callback | None = None,
    report: Report | None = None,
    scheduler: str | None = None,
    from_cycle: int | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    leads: Leads | None = None,
    free_run: bool | None = None,
    notes: object = None,
) -> Result:
    """Go on with a stored run from its last good checkpoint, with the bits it would have had.

    Parameters
    ----------
    cycles
        A new total, to extend the run.
    model, method, model_noise
        Needed if the run's is your own code, which is never stored.
    observations, observed, truth
        Needed for a run of `assimilate`: all of them again, from the first cycle.
    static
        Needed if the run has static members, which are never stored.
    progress, callback, report, scheduler
        As for `assimilate`. The feedback has the earlier cycles' figures too.
    out, overwrite, from_cycle
        Go on in a new directory, which may replace a run there, from this kept cycle or the last.
        The stored run stays as it is. `model`, `method` and `model_noise` may then be others.
    leads, free_run, notes
        With `out`: in the place of the stored run's. A new free run starts from that cycle.
    """
    branch = Branch.of(locals())
    with compiling.announced(progress), branched(Directory(directory), branch) as own:
        return resume_run(
            own,
            Audience(progress, callback),
            cycles=cycles,
            observations=observations,
            observed=observed,
            truth=truth,
            static=static,
            report=report,
            scheduler=scheduler,
            **branch.own_code,
        )
