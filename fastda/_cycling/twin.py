"""Setting up a twin experiment: its truth, its network and its first ensemble."""

import dataclasses
import math
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.forecast import Forecast
from .._analysis.iterative.repeating import has_own_noise
from .._analysis.suspects import screened
from .._errors import DivergenceError
from .._filters.function import Method
from .._filters.plain_method import weighed
from .._geometry import placement
from .._grid import Grid, checked_static, flat, ring, with_static
from .._models.base import BuiltinModel, free_run_std
from .._models.custom import AnyModel, own_grid, stepping_function
from .._time.spelling import Spelling
from . import footprint
from .feeding.run_clock import checked_clock, steps_between
from .loop import Loop
from .options import Output, TwinOptions
from .plan import Plan, raw_settings
from .randomness import first_moment, stream

# The cycles of a free run that measures the climate of the user's model, or forgets a start.
_FREE_RUN = 200


def plan_twin(
    model: AnyModel, method: Method, twin: TwinOptions, output: Output
) -> tuple[Plan, Loop]:
    grid, truth = _grid_and_truth(model, twin.grid, twin.truth)
    spread = _checks.non_negative("initial_spread", twin.initial_spread)
    first, members = twin.initial_ensemble, twin.members
    static = None if weighed(method, twin.static) is None else checked_static(twin.static, grid)
    start = f"truth plus noise of deviation {spread}"
    if isinstance(first, str):
        start = _checks.one_of("initial_ensemble", first, ["climatology"])
    elif first is not None:
        first = with_static(first, grid, static, screened)[0]
        start, members = "given", len(first)
    if twin.dtype not in (_checks.FLOAT32, _checks.FLOAT64):
        raise ValueError(f"dtype must be float32 or float64, got {twin.dtype!r}")
    _checks.integer("steps", twin.steps, 1)
    _checks.integer("cycles", twin.cycles, 1)
    clock = checked_clock(model, twin, Spelling())
    if (every := steps_between(twin, clock)) and every % twin.steps:
        raise ValueError(
            f"a twin experiment observes every {twin.steps} steps, so analyze_every must be a "
            f"multiple of that, or steps must be smaller; got {every}"
        )
    settings = dataclasses.replace(
        raw_settings(twin, output, members, twin.dtype, True, clock),
        start=start,
        obs_std=twin.obs_std,
        obs_every=twin.obs_every,
        obs_indices=twin.obs_indices,
    )
    plan = Plan.checked(model, method, grid, settings, output, static)
    return plan, _start(plan, truth, spread, first)


def _grid_and_truth(
    model: AnyModel, grid: Grid | None, truth: ArrayLike | None
) -> tuple[Grid, Array | None]:
    """The grid, and the checked first truth if one is given."""
    stepping_function(model)
    grid = own_grid(model, grid)
    if truth is None:
        if not hasattr(model, "initial_state") or grid is None:
            raise ValueError(
                "a twin experiment with your own model needs truth, the true state to start from"
            )
        return grid, None
    state = _checks.finite("truth", _checks.doubles("truth", truth))
    if grid is None and state.ndim == 1 and state.size:
        grid = ring(state.size)
    if grid is None or state.shape not in (grid.shape, (grid.size,)):
        wanted = grid.shape if grid else "(size,), unless you give a grid"
        raise ValueError(f"truth must have shape {wanted}; got {state.shape}")
    return grid, state


def _start(plan: Plan, truth: Array | None, spread: float, first: ArrayLike | None) -> Loop:
    """Check the network, spin up the truth, and draw the first ensemble around it."""
    settings, grid = plan.settings, plan.grid
    if settings.obs_indices is None:
        every = settings.obs_every = _checks.integer("obs_every", settings.obs_every, 1)
        observed = grid.variables * math.prod(-(-length // every) for length in grid.points)
    else:
        settings.obs_indices = _checks.whole_numbers("obs_indices", settings.obs_indices).tolist()
        observed = np.size(settings.obs_indices)
        if settings.obs_every != 1 or not observed:
            raise ValueError("give either obs_every or at least one of obs_indices, and not both")
    observed *= (settings.analyze_every or settings.steps or 1) // (settings.steps or 1)
    footprint.require(plan.filter, grid, settings, observed, bool(plan.directory))
    if settings.obs_std is not None:
        std = _checks.finite("obs_std", _checks.doubles("obs_std", settings.obs_std))
        if (std <= 0).any():
            raise ValueError(f"obs_std must be positive, got {std.min()}")
        settings.obs_std = std.tolist()
    placement.flat_indices(settings.twin_network(grid, settings.obs_std or 1.0)._network, grid)

    try:
        if truth is None:
            state = cast(BuiltinModel, plan.given).initial_state(stream(settings.seed, "truth"))
            truth = _grid_and_truth(plan.given, grid, state)[1]
        assert truth is not None
        if not plan.model._is_ours:
            _refuse_a_clock(plan, truth)
        if settings.obs_std is None:
            settings.obs_std = _default_std(plan, truth)
        if first is None or isinstance(first, str):
            first = _draw_ensemble(plan, truth, spread, climatology=first is not None)
        else:
            first = flat(np.asarray(first)).astype(settings.dtype)
    except DivergenceError:
        raise DivergenceError(
            "the state blew up before cycle 1, in a free run of the model; try a shorter time step",
            cycle=0,
        ) from None
    return plan.loop(first, plan.twin(truth))


def _refuse_a_clock(plan: Plan, truth: Array) -> None:
    """Refuse a model with an internal clock, which cannot serve both truth and members."""
    start, steps = np.tile(truth.ravel(), (plan.settings.members, 1)), plan.settings.steps or 1
    moment = first_moment(plan.settings.seed, "free_run", plan.model.dt)
    model = Forecast(plan.model, len(start), start.dtype, moment, None, moment.rng)
    first = model.without_noise(start, np.empty_like(start), steps)
    why = "a twin experiment runs it for the truth and again for the members"
    has_own_noise(model, start, first, steps, plan.grid, why)


def _default_std(plan: Plan, truth: Array) -> float:
    if hasattr(plan.given, "climatological_std"):
        climate = plan.given.climatological_std()
    else:
        moment = first_moment(plan.settings.seed, "free_run", plan.model.dt)
        climate = free_run_std(plan.model, truth, moment, plan.settings.steps or 1, _FREE_RUN)
    if not climate > 1e-9 * np.abs(truth).max():
        raise ValueError(
            "the model settles to a steady state, so its variability gives no default for the "
            "observation error: give obs_std"
        )
    return climate / 10


def _draw_ensemble(plan: Plan, truth: Array, spread: float, climatology: bool) -> Array:
    settings, model = plan.settings, plan.model
    ensemble = stream(settings.seed, "ensemble").standard_normal((settings.members, truth.size))
    ensemble *= spread
    ensemble += truth.ravel()
    if climatology:
        steps = _FREE_RUN * (settings.steps or 1)
        if isinstance(model, BuiltinModel):
            steps = model._steps(model._settling_time)
        rng = stream(settings.seed, "free_run")
        ensemble = model.advance(ensemble, steps, time=-steps * model.dt, rng=rng)
    return ensemble.astype(settings.dtype, copy=False)
