"""Resuming a stored run."""

from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any, TypeVar

from numpy.typing import ArrayLike

from .. import _checks
from .._analysis.report import Report
from .._filters.function import Method
from .._filters.plain_method import weighed
from .._formats import npz
from .._formats.npz import Stored
from .._grid import checked_ensemble, checked_static, ring
from .._models.custom import AnyModel
from .._noise import AnyNoise, ModelNoise, Sampler
from .._obs.tables.reading import Reading
from .._system import atomic
from .options import Audience
from .plan import Plan, resume_from
from .result import Result
from .storage import labels
from .storage.checkpoint import last_good_state
from .storage.describe import describe_method, is_custom, rebuild
from .storage.directory import Directory
from .storage.settings import Settings
from .watching.of_arrays import ArrayRecorder

if TYPE_CHECKING:
    from .._ensemble.stores.in_files import Opening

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
    files: "tuple[Reading, Opening, bool] | None" = None,
    scheduler: str | None = None,
    report: Report | None = None,
) -> Result:
    """For a run on files, `files` is its `Reading`, its `Opening` and whether to find influence."""
    directory.read_manifest()  # before the lock, which would leave a file in any directory
    with atomic.sole_writer(directory.path):
        manifest = directory.read_manifest()
        settings = Settings(**manifest["settings"])
        model = resumed_part("model", manifest["model"], model)
        method = _resumed_method(manifest["method"], method)
        settings.model_noise = _resumed_noise(directory, settings.model_noise, model_noise)
        if settings.start and (observations is not None or truth is not None):
            raise ValueError(
                "this run is a twin experiment (OSSE), which makes its own truth and "
                "observations; resume it without them"
            )
        if not settings.start and (observations is None or (truth is None) == settings.has_truth):
            needed = (
                "observations and truth" if settings.has_truth else "observations, and no truth"
            )
            raise ValueError(
                f"this run can be resumed only with its {needed}: pass them to fastda.resume"
            )

        if (observed is not None) != manifest["grid"].get("observed", False):
            raise ValueError(
                "observed must be given on resuming if the run started with it, and must be left "
                "out otherwise"
            )
        if settings.static is not None and static is None:
            raise ValueError(
                "this run can be resumed only with its static members: pass them as static"
            )
        static = weighed(method, static)
        state = last_good_state(directory)
        if cycles is not None:
            settings.cycles = _checks.integer("cycles", cycles, 1)
            if settings.cycles < state["cycle"]:
                raise ValueError(
                    f"cycles is the new total, so it must be at least the {state['cycle']} "
                    f"already done; got {cycles}"
                )
        if manifest["grid"]["type"] == labels.TYPE:
            from . import on_a_dataset
            from .preparing import Problem

            problem = Problem(model=model, method=method, observed=observed, truth=truth)
            problem.observations, opening = observations, None
            problem.resources = problem.resources._replace(scheduler=scheduler)
            if files:
                problem.reading, opening, problem.influence = files
                problem.resources = opening.resources
            stored = directory, manifest, state, settings
            return on_a_dataset.resume(*stored, problem, static, opening, audience, report)
        if report is not None or scheduler is not None:
            raise ValueError("report and scheduler are for a run on a Dataset")
        plan = Plan(model, method, rebuild(manifest["grid"]), settings)
        plan.with_the_same_static(None if static is None else checked_static(static, plan.grid))
        ensemble = checked_ensemble(state.pop("ensemble"), ring(plan.grid.size), 1)[0]
        source = plan.twin(state["truth"]) if settings.start else plan.feed(observations, truth)
        recorder = ArrayRecorder(plan.loop(ensemble, source), settings)
        return resume_from(recorder, directory, manifest, state, audience)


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
        raise ValueError(
            f"{name} must be the run's own, {own}, but is {given!r}; leave it out, or give out= "
            "to branch into a new directory"
        )
    return own


def _resumed_noise(
    directory: Directory, stored: AnyNoise | Stored | None, given: Sampler | None
) -> AnyNoise | None:
    if isinstance(stored, dict) and is_custom(stored):
        return resumed_part("model_noise", stored, given)
    if given is not None:
        raise ValueError(
            "model_noise is only needed on resuming if the run's noise came from your own "
            "function; leave it out, or give out= to branch into a new directory"
        )
    if not isinstance(stored, dict):
        return stored
    if stored["std"] is None:
        return ModelNoise(factor=npz.read(directory.noise)["factor"])
    return ModelNoise(std=stored["std"], length=stored["length"])


def _resumed_method(description: Stored, method: Method | None) -> Method:
    """The user's code may have changed or moved, but the same function must keep its keywords."""
    if is_custom(description) and method is not None:
        given = describe_method(method)
        if given.get("name") == description["name"] and given != description:
            raise ValueError(
                f"method must have the run's keywords, {description.get('keywords', {})}; "
                f"got {given.get('keywords', {})}"
            )
    return resumed_part("method", description, method)
