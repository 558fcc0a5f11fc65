"""From checked options to a running session, new or resumed."""

import dataclasses
import json
import math
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.forecast import checked_noise
from .._errors import DivergenceError
from .._filters.base import Filter, checked_method
from .._geometry import placement
from .._grid import Grid, checked_ensemble, flat, ring
from .._models.base import BuiltinModel, free_run_std
from .._models.custom import as_model, own_grid, stepping_function
from .._storage.checkpoint import last_good_state
from .._storage.describe import describe, is_custom, rebuild
from .._storage.directory import FORMAT_VERSION, Directory, versions
from .._storage.settings import Settings
from .._system import atomic
from . import footprint
from .loop import Loop
from .randomness import stream
from .result import Result
from .session import Session
from .sources import Feed, Source, Twin
from .stored import StoredSession

# The cycles of a free run that measures the climate of the user's model, or forgets a start.
_FREE_RUN = 200


@dataclasses.dataclass
class Plan:
    """A checked run that has not started. `given` is the model as the user gave it."""

    given: Any
    method: Filter
    grid: Grid
    settings: Settings
    directory: Directory | None = None
    overwrite: bool = False

    def __post_init__(self) -> None:
        checked_method(self.method)
        self.model = as_model(self.given, self.grid)
        self.noise = checked_noise(self.settings.model_noise, self.grid)
        if self.directory and not _checks.flag("overwrite", self.overwrite):
            self.directory.refuse_if_used()

    def loop(self, ensemble: Array, source: Source) -> Loop:
        seed = self.settings.seed
        return Loop(self.model, self.method, ensemble, self.grid, source, self.noise, seed)

    def twin(self, truth: Array) -> Twin:
        settings = self.settings
        assert settings.steps is not None
        network = settings.twin_network(self.grid, settings.obs_std)
        return Twin(
            self.model, self.grid, truth, network, settings.steps, self.noise, settings.seed
        )

    def feed(self, observations: Any, truth: Any) -> Feed:
        return Feed(observations, truth, self.grid, self.settings.steps, self.model.dt)

    def run(self, loop: Loop, progress: bool, notes: Any = None) -> Result:
        """`notes` is stored with the run, for whoever has to rebuild its model and observations."""
        if self.directory is None:
            session = Session(loop, self.settings)
            session.run(self.settings.cycles, progress)
            return session.result()
        manifest = {
            "format_version": FORMAT_VERSION,
            "versions": versions(),
            "model": describe(self.given),
            "method": describe(self.method),
            "grid": describe(self.grid),
            "settings": dataclasses.asdict(self.settings),
            "notes": _checked_notes(notes),
        }
        stored = StoredSession(loop, self.settings, self.directory, manifest)
        self.directory.path.mkdir(parents=True, exist_ok=True)
        with atomic.sole_writer(self.directory.path):
            if not self.overwrite:
                self.directory.refuse_if_used()  # again, now that nobody else can start one
            stored.begin()
            try:
                return stored.finish(progress)
            except (ValueError, TypeError):
                if not loop.cycle:  # bad input from the start should not occupy the directory
                    self.directory.clear()
                raise


def _checked_notes(notes: Any) -> Any:
    try:
        return json.loads(json.dumps(notes, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise TypeError(f"notes must be something that JSON can hold: {error}") from None


def twin_grid(model: Any, grid: Grid | None, truth: Any) -> tuple[Grid, Array | None]:
    """The grid, and the checked first truth if one is given."""
    stepping_function(model)
    grid = own_grid(model, grid)
    if truth is None:
        if not hasattr(model, "initial_state") or grid is None:
            raise ValueError("a twin with your own model needs truth, the true state to start from")
        return grid, None
    state = _checks.finite("truth", _checks.doubles("truth", truth))
    if grid is None and state.ndim == 1 and state.size:
        grid = ring(state.size)
    if grid is None or state.shape not in (grid.shape, (grid.size,)):
        wanted = grid.shape if grid else "(size,), unless you give a grid"
        raise ValueError(f"truth must have shape {wanted}; got {state.shape}")
    return grid, state


def start_twin(plan: Plan, truth: Array | None, spread: float, first: Any) -> Loop:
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
    footprint.require(plan.method, grid, settings, observed, bool(plan.directory))
    if settings.obs_std is not None:
        std = _checks.finite("obs_std", _checks.doubles("obs_std", settings.obs_std))
        if (std <= 0).any():
            raise ValueError(f"obs_std must be positive, got {std.min()}")
        settings.obs_std = std.tolist()
    placement.flat_indices(settings.twin_network(grid, settings.obs_std or 1.0)._network, grid)

    try:
        if truth is None:
            state = plan.given.initial_state(stream(settings.seed, "truth"))
            truth = twin_grid(plan.given, grid, state)[1]
        assert truth is not None
        if settings.obs_std is None:
            settings.obs_std = _default_std(plan, truth)
        if first is None or isinstance(first, str):
            first = _draw_ensemble(plan, truth, spread, climatology=first is not None)
        else:
            first = flat(first).astype(settings.dtype)
    except DivergenceError:
        raise DivergenceError(
            "the state blew up before cycle 1, in a free run of the model; try a shorter time step",
            cycle=0,
        ) from None
    return plan.loop(first, plan.twin(truth))


def _default_std(plan: Plan, truth: Array) -> float:
    if hasattr(plan.given, "climatological_std"):
        climate = plan.given.climatological_std()
    else:
        climate = free_run_std(plan.model, truth, plan.settings.steps or 1, _FREE_RUN)
    if not climate > 1e-9 * np.abs(truth).max():
        raise ValueError("the model settles to a steady state, which sets no scale: give obs_std")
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
        ensemble = model.advance(ensemble, steps)
    return ensemble.astype(settings.dtype, copy=False)


def resume_run(
    directory: Directory, cycles: Any, model: Any, observations: Any, truth: Any, progress: bool
) -> Result:
    directory.read_manifest()  # before the lock, which would leave a file in any directory
    with atomic.sole_writer(directory.path):
        manifest = directory.read_manifest()
        settings = Settings(**manifest["settings"])
        if is_custom(manifest["method"]):
            raise ValueError(
                f"the run's filter, {manifest['method']['name']}, is not one of fastda's"
            )
        model = _resumed_model(manifest["model"], model)
        plan = Plan(model, rebuild(manifest["method"]), rebuild(manifest["grid"]), settings)
        if settings.start and (observations is not None or truth is not None):
            raise ValueError("this run is a twin, which makes its own truth and observations")
        if not settings.start and (observations is None or (truth is None) == settings.has_truth):
            needed = (
                "observations and truth" if settings.has_truth else "observations, and no truth"
            )
            raise ValueError(f"this run goes on only with its {needed}: pass them to fastda.resume")

        state = last_good_state(directory)
        if cycles is not None:
            settings.cycles = _checks.integer("cycles", cycles, 1)
            if settings.cycles < state["cycle"]:
                raise ValueError(
                    f"cycles is the new total, so it must be at least the {state['cycle']} "
                    f"already done; got {cycles}"
                )
        ensemble = flat(checked_ensemble(state.pop("ensemble"), plan.grid)[0])
        source = plan.twin(state["truth"]) if settings.start else plan.feed(observations, truth)
        extended = manifest | {"settings": dataclasses.asdict(settings)}
        stored = StoredSession(plan.loop(ensemble, source), settings, directory, extended)
        stored.restore(state)
        if extended != manifest:
            directory.write_manifest(extended)
        return stored.finish(progress)


def _resumed_model(description: dict[str, Any], model: Any) -> Any:
    if is_custom(description):
        if model is None:
            raise ValueError(
                f"this run has a model of your own, {description['name']}: pass it to fastda.resume"
            )
        return model
    own = rebuild(description)
    if model is not None and model != own:
        raise ValueError(f"model must be the run's own, {own}; got {model!r}")
    return own
