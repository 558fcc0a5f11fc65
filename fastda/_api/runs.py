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
from .._docstrings import RESUMING, RUN, shares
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


@shares(RUN)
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
    """Run an OSSE: assimilate noisy observations of a free run of the same model.

    Runs of one seed share their truth and observations, whatever the filter.

    Parameters
    ----------
    members : int, default 20
        The ensemble size.
    obs_every : int, default 1
        Observe every n-th point of each axis.
    obs_indices : array_like, optional
        Observe these indices instead.
    obs_std : float or array_like, optional
        The observation error, in the state's unit. By default it is a tenth of the model's
        climatological standard deviation.
    steps : int, default 15
        The model steps between observations. `analyze_every` must be a multiple of it.
    cycles : int, default 1333
        The number of cycles.
    truth : array_like, optional
        The first true state. A built-in model spins up its own.
    initial_spread : float, default 1
        The standard deviation of the first members around the truth, in the state's unit.
    initial_ensemble : array_like or "climatology", optional
        The first members instead, or independent states of a free run.
    dtype : dtype, default "float64"
        The ensemble's precision. The truth is always float64.
    withhold : float or sequence of str, optional
        As for `Layout`.

    Returns
    -------
    Result
        The errors, spreads and last ensemble.

    Examples
    --------
    >>> method = fastda.LETKF(halfwidth=7, inflation=1.05)
    >>> fastda.twin_experiment(fastda.Lorenz96(40), method, cycles=200).mean_rmse < 0.2
    True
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


@shares(RUN)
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
    """Cycle a model and a filter through a series of observations.

    Parameters
    ----------
    ensemble : array_like, Dataset or DataArray
        The members at time 0. With a Dataset, the model takes and returns one.
    observations : iterable of Observations, DataFrame or paths
        For an array, one `Observations` or None for each cycle, read as they are needed. For a
        Dataset, a table with times, or a list of one table for each cycle.
    steps : int, optional
        The model steps before each analysis, unless the observations have times.
    cycles : int, optional
        Stop after this many.
    truth : iterable, optional
        The true state of each cycle, for the error and the scores.
    layout, observed, report : optional
        As for `analyze`. The report gets the feedback of all cycles. An array takes only a layout's
        `withhold`.
    influence : bool, default False
        As for `analyze`, in a Dataset's last cycle.
    scheduler : str or Client, optional
        Keep a Dataset's members on this Dask cluster, or on ``"threads"``. The model then gets a
        lazy Dataset.

    Returns
    -------
    Result
        The diagnostics of each cycle, and the last ensemble.

    Raises
    ------
    DivergenceError
        If the state stops being finite.

    Examples
    --------
    >>> cycles = [fastda.Observations([4.0], std=1)] * 3
    >>> result = fastda.assimilate(lambda x, n: x, fastda.ETKF(), [[1], [2], [3]], cycles, steps=1)
    >>> print(result.ensemble.mean().round(6))
    3.5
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


@shares(RESUMING)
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
    """Continue a stored run from its last good checkpoint, exactly as if it had not stopped.

    Parameters
    ----------
    observations, observed, truth, static : optional
        Needed again if the run had them, from the first cycle on. The observations are checked
        against those used so far.
    callback, report, scheduler : optional
        As for `assimilate`.

    Returns
    -------
    Result
        That of the whole run.

    Examples
    --------
    >>> _ = fastda.twin_experiment(fastda.Lorenz96(10), fastda.ETKF(), cycles=5, out="run")
    >>> fastda.resume("run", cycles=8).cycles
    8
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
