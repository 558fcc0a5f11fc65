"""Going on with a stored run."""

import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from numpy.typing import ArrayLike

from .. import _checks
from .._analysis.report import Report
from .._filters.function import Method
from .._formats import npz
from .._formats.npz import Stored
from .._grid import checked_ensemble, checked_static, ring
from .._models.custom import AnyModel, time_step
from .._noise import AnyNoise, ModelNoise, Sampler
from .._obs.tables.reading import Reading
from .._system import atomic
from .options import Audience, Cycling
from .plan import Plan
from .result import Result
from .storage import labels
from .storage.checkpoint import last_good_state
from .storage.describe import describe_method, is_custom, rebuild
from .storage.directory import Directory
from .storage.settings import Settings
from .stored import StoredSession

_Part = TypeVar("_Part")


def resume_run(
    directory: Directory,
    audience: Audience,
    *,
    cycles: int | None,
    model: AnyModel | None = None,
    method: Method | None = None,
    observations: Any = None,
    truth: Iterable[object] | None = None,
    observed: Callable[..., ArrayLike] | None = None,
    static: object = None,
    model_noise: Sampler | None = None,
    reading: Reading | None = None,
    report: Report | None = None,
) -> Result:
    directory.read_manifest()  # before the lock, which would leave a file in any directory
    with atomic.sole_writer(directory.path):
        manifest = directory.read_manifest()
        settings = Settings(**manifest["settings"])
        model = resumed_part("model", manifest["model"], model)
        method = _resumed_method(manifest["method"], method)
        settings.model_noise = _resumed_noise(directory, settings.model_noise, model_noise)
        if settings.start and (observations is not None or truth is not None):
            raise ValueError("this run is a twin, which makes its own truth and observations")
        if not settings.start and (observations is None or (truth is None) == settings.has_truth):
            needed = (
                "observations and truth" if settings.has_truth else "observations, and no truth"
            )
            raise ValueError(f"this run goes on only with its {needed}: pass them to fastda.resume")

        if (observed is not None) != manifest["grid"].get("observed", False):
            raise ValueError("observed must be given if, and only if, the run had it")
        if settings.static is not None and static is None:
            raise ValueError("this run goes on only with its static members: pass them as static")
        cycling = Cycling(
            steps=settings.steps, cycles=None, analyze_every=settings.analyze_every, static=static
        )
        run = None
        if manifest["grid"]["type"] == labels.TYPE:
            from .on_a_dataset import LabelledRun, Resumed

            first, _, orders = labels.read(directory)
            with first:
                alone = manifest["grid"]["member"] if manifest["grid"].get("single") else ()
                given = (
                    first.load().squeeze(alone),
                    labels.read_layout(directory, manifest),
                    model,
                    method,
                    observations,
                    observed,
                )
            whole_columns = not manifest["grid"].get("automatic_levels")
            most_axes = 3 if manifest["grid"].get("plain") else 0
            clock, tidal = settings.clock(time_step(model)), manifest["grid"].get("tidal", False)
            resumed = Resumed(clock, orders, whole_columns, most_axes, tidal)
            run = LabelledRun(*given, cycling, reading, resumed)
            if callable(settings.model_noise):
                settings.model_noise = run.noise(settings.model_noise)
            plan = Plan(run.model, run.method, run.mesh, settings).with_the_same_static(
                run.state.pack_static()
            )
            observations = run.timetable.observations()
            truth = run.truth(truth)
            audience = run.audience(audience)
        elif report is not None:
            raise ValueError("report is for a run on a Dataset")
        else:
            plan = Plan(model, method, rebuild(manifest["grid"]), settings)
            is_used = cycling.static_for(method) is not None
            plan.with_the_same_static(checked_static(static, plan.grid) if is_used else None)

        state = last_good_state(directory)
        if cycles is not None:
            settings.cycles = _checks.integer("cycles", cycles, 1)
            if settings.cycles < state["cycle"]:
                raise ValueError(
                    f"cycles is the new total, so it must be at least the {state['cycle']} "
                    f"already done; got {cycles}"
                )
        ensemble = checked_ensemble(state.pop("ensemble"), ring(plan.grid.size), 1)[0]
        source = plan.twin(state["truth"]) if settings.start else plan.feed(observations, truth)
        extended = manifest | {"settings": manifest["settings"] | {"cycles": settings.cycles}}
        stored = StoredSession(plan.loop(ensemble, source), settings, directory, extended)
        stored.loop.rider = run
        stored.restore(state)
        if extended != manifest:
            directory.write_manifest(extended)
        finish = functools.partial(stored.finish, audience)
        return run.run(stored.loop, finish, report) if run else finish()


def resumed_part(name: str, description: Stored, given: _Part | None) -> _Part:
    """The run's model or method: rebuilt if it is one of ours, and else as given."""
    if is_custom(description):
        if given is None:
            raise ValueError(
                f"this run has a {name} of your own, {description['name']}: pass it to "
                "fastda.resume"
            )
        return given
    own = rebuild(description)
    if given is not None and given != own:
        raise ValueError(f"{name} must be the run's own, {own}; got {given!r}")
    return own


def _resumed_noise(
    directory: Directory, stored: AnyNoise | Stored | None, given: Sampler | None
) -> AnyNoise | None:
    if isinstance(stored, dict) and is_custom(stored):
        return resumed_part("model_noise", stored, given)
    if given is not None:
        raise ValueError("model_noise is only for a run whose noise came from a function of yours")
    if not isinstance(stored, dict):
        return stored
    if stored["std"] is None:
        return ModelNoise(factor=npz.read(directory.noise)["factor"])
    return ModelNoise(std=stored["std"], length=stored["length"])


def _resumed_method(description: Stored, method: Method | None) -> Method:
    """Code may have been mended or moved since, but the same function keeps its keywords."""
    if is_custom(description) and method is not None:
        given = describe_method(method)
        if given.get("name") == description["name"] and given != description:
            raise ValueError(
                f"method must have the run's keywords, {description.get('keywords', {})}; "
                f"got {given.get('keywords', {})}"
            )
    return resumed_part("method", description, method)
