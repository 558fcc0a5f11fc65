"""The public ways to start and resume a run."""

import os
from collections.abc import Iterable, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from .. import _checks
from .._filters.base import Filter
from .._grid import Grid, checked_ensemble, flat
from .._models.custom import own_grid
from .._observations import Observations
from .._storage.directory import Directory
from .._storage.opening import open_run as open_run  # released pickles look for it here
from .._storage.settings import Settings
from . import footprint
from .loop import Loop
from .result import Result
from .setup import Plan, resume_run, start_twin, twin_grid

Folder: TypeAlias = str | os.PathLike[str]


def twin_experiment(
    model: Any,
    method: Filter,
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
    model_noise: ArrayLike | None = None,
    scores: bool = False,
    save: str | Sequence[str] | None = None,
    save_every: int | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    progress: bool = False,
    notes: Any = None,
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
    truth
        The true state to start from. A built-in model spins up its own.
    initial_spread, initial_ensemble
        The first ensemble is the truth plus Gaussian noise of this deviation. Or give the members,
        or ``"climatology"`` for members that have run freely until they know nothing of the truth.
    dtype
        The ensemble's precision, float64 or float32. The truth is always float64.
    """
    plan, loop = plan_twin(locals())
    return plan.run(loop, progress, notes)


def plan_twin(given: dict[str, Any]) -> tuple[Plan, Loop]:
    """Set up a twin from all the arguments of `twin_experiment`."""
    grid, truth = twin_grid(given["model"], given["grid"], given["truth"])
    spread = _checks.non_negative("initial_spread", given["initial_spread"])
    first, members = given["initial_ensemble"], given["members"]
    start = f"truth plus noise of deviation {spread}"
    if isinstance(first, str):
        start = _checks.one_of("initial_ensemble", first, ["climatology"])
    elif first is not None:
        first = checked_ensemble(first, grid)[0]
        start, members = "given", len(first)
    if given["dtype"] not in (_checks.FLOAT32, _checks.FLOAT64):
        raise ValueError(f"dtype must be float32 or float64, got {given['dtype']!r}")
    for name in ("steps", "cycles"):
        _checks.integer(name, given[name], 1)
    twin = {name: given[name] for name in ("obs_std", "obs_every", "obs_indices")}
    plan = _plan(given, grid, members, given["dtype"], has_truth=True, start=start, **twin)
    return plan, start_twin(plan, truth, spread, first)


def _plan(given: dict[str, Any], grid: Grid, members: int, dtype: Any, **more: Any) -> Plan:
    shared = "steps cycles seed window model_noise scores save save_every checkpoint_every"
    options = {name: given[name] for name in shared.split()}
    settings = Settings(members=members, dtype=np.dtype(dtype).name, **options, **more)
    directory = None if given["out"] is None else Directory(given["out"])
    settings.check(grid, stored=bool(directory))
    return Plan(given["model"], given["method"], grid, settings, directory, given["overwrite"])


def assimilate(
    model: Any,
    method: Filter,
    ensemble: ArrayLike,
    observations: Iterable[Observations | None],
    *,
    steps: int | None = None,
    cycles: int | None = None,
    seed: int | None = 0,
    window: int = 350,
    truth: Iterable[ArrayLike] | None = None,
    grid: Grid | None = None,
    model_noise: ArrayLike | None = None,
    scores: bool = False,
    save: str | Sequence[str] | None = None,
    save_every: int | None = None,
    out: Folder | None = None,
    overwrite: bool = False,
    checkpoint_every: int | None = None,
    progress: bool = False,
    notes: Any = None,
) -> Result:
    """Forecast and analyse, once for each of the observations.

    Raises `DivergenceError`, with the result so far, if the state turns non-finite, and warns with
    `LostTrackWarning` if the innovations stay far too large.

    Parameters
    ----------
    model
        One of fastda's, a function ``(ensemble, steps) -> ensemble``, or an object with such an
        `advance` method. If the object has `grid` or `dt`, they are used.
    ensemble
        The members at time 0. A float32 ensemble stays float32.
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
    model_noise
        The deviation of independent Gaussian noise in one model step, for all variables or each.
        The noise of all the steps is added at the end of a forecast.
    scores
        Whether to compute the CRPS and the rank histogram.
    save, save_every
        Which of ``"mean"``, ``"spread"``, ``"truth"`` and ``"ensemble"`` to keep, and how often.
    out, overwrite
        A directory to stream the output and checkpoints to, and whether to replace a run there.
    checkpoint_every
        In cycles. By default they come by the clock, from twice a second to once a minute.
    progress
        Whether to report on stderr.
    notes
        Anything that JSON can hold, to store in the run's manifest.
    """
    given = dict(locals())
    members, grid = checked_ensemble(ensemble, own_grid(model, grid))
    plan = _plan(given, grid, len(members), members.dtype, has_truth=truth is not None)
    feed = plan.feed(observations, truth)
    footprint.require(method, grid, plan.settings, 0, out is not None)
    return plan.run(plan.loop(flat(members).copy(), feed), progress, notes)


def resume(
    directory: Folder,
    *,
    cycles: int | None = None,
    model: Any = None,
    observations: Iterable[Observations | None] | None = None,
    truth: Iterable[ArrayLike] | None = None,
    progress: bool = False,
) -> Result:
    """Go on with a stored run from its last good checkpoint, with the bits it would have had.

    Parameters
    ----------
    cycles
        A new total, to extend the run.
    model
        Needed if the run's is your own, since code is never stored.
    observations, truth
        Needed for a run of `assimilate`: all of them again, from the first cycle.
    """
    return resume_run(Directory(directory), cycles, model, observations, truth, progress)
