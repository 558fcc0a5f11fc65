"""Branching: a new run that starts from one of a stored run's checkpoints."""

import contextlib
import dataclasses
import shutil
import uuid
from collections.abc import Iterator
from pathlib import Path

from .. import _checks
from .._analysis.context import OF_OBSERVATIONS
from .._filters.function import Method
from .._formats import npz
from .._formats.npz import Stored
from .._models.custom import AnyModel, time_step
from .._noise import AnyNoise, ModelNoise
from .._system import atomic
from .options import Folder, Leads
from .plan import checked_leads, checked_notes
from .storage.checkpoint import state_at
from .storage.describe import describe, describe_method, is_custom, rebuild
from .storage.directory import Directory, ensembles_in, file_notes
from .storage.settings import Settings


@dataclasses.dataclass(kw_only=True)
class Branch:
    """The options to change; None keeps the stored run's. `outputs` are for a run on files."""

    from_cycle: int | None
    out: Folder | None
    overwrite: bool
    model: AnyModel | None
    method: Method | None
    model_noise: AnyNoise | None
    leads: Leads | None
    free_run: bool | None
    notes: object
    outputs: Stored = dataclasses.field(default_factory=dict)

    @classmethod
    def of(cls, arguments: Stored) -> "Branch":
        return cls(**{f.name: arguments[f.name] for f in dataclasses.fields(cls)[:-1]})

    @property
    def own_code(self) -> Stored:
        """The user's code, for `resume_run`. A branch's manifest has any noise but a function."""
        is_stored = self.out is not None and not callable(self.model_noise)
        noise = None if is_stored else self.model_noise
        return {"model": self.model, "method": self.method, "model_noise": noise}


@contextlib.contextmanager
def branched(source: Directory, branch: Branch) -> Iterator[Directory]:
    """Yield the directory to resume in. A branch that fails on bad input at once is removed."""
    if branch.out is None:
        new = {name: getattr(branch, name) for name in ("from_cycle", "leads", "free_run", "notes")}
        for name, _ in filter(lambda own: own[1] is not None, (new | branch.outputs).items()):
            raise ValueError(
                f"{name} needs out=, a new directory for the changed run, since the stored run is "
                "not modified"
            )
        yield source
        return
    manifest, target = source.read_manifest(), Directory(branch.out)
    if target.is_its_own(source.path) or source.is_its_own(target.path):
        raise ValueError(
            f"out must be another directory than that of the stored run, {source.path}"
        )
    if not _checks.flag("overwrite", branch.overwrite):
        target.refuse_if_used()
    state = state_at(source, branch.from_cycle)
    changed = _changed(manifest, branch)
    # Another kind of filter adapts afresh.
    if changed["method"]["type"] != manifest["method"]["type"]:
        state = {n: own for n, own in state.items() if not _is_learnt(n, state)}
    if "program" in state:
        state["program"]["token"] = uuid.uuid4().hex[:8]
    was_there = target.path.exists()
    target.path.mkdir(parents=True, exist_ok=True)
    with atomic.sole_writer(target.path):
        target.clear()
        _copy(source, target, state)
        if isinstance(noise := branch.model_noise, ModelNoise) and noise.root is not None:
            npz.write(target.noise, {"factor": noise.root})
        target.write_manifest(changed)
    try:
        yield target
    except (ValueError, TypeError):
        if target.checkpoints()[-1][0] == state["cycle"]:
            target.clear()
            if not was_there:
                shutil.rmtree(target.path)
        raise


def _is_learnt(name: str, state: Stored) -> bool:
    """Whether a checkpoint's entry is adaptive state that another filter cannot take over.

    What was learnt of the observations carries over, and so does a smoother's past.
    """
    key = name.removeprefix("memory.")
    if key == name or key.startswith(OF_OBSERVATIONS):
        return False
    if "memory.past" not in state:
        return True
    from .._pipeline import relocating  # only a Dataset has it there, so xarray is needed anyway

    return not relocating.is_of_the_past(key)


def _changed(manifest: Stored, branch: Branch) -> Stored:
    new, settings = dict(manifest), Settings(**manifest["settings"])
    if branch.model is not None:
        new["model"] = describe(branch.model)
    if branch.method is not None:
        new["method"] = describe_method(branch.method)
    if branch.model_noise is not None:
        settings.model_noise = branch.model_noise
        settings.check_noise(None if "member" in manifest["grid"] else rebuild(manifest["grid"]))
    model = branch.model or (None if is_custom(new["model"]) else rebuild(new["model"]))
    if branch.leads is not None:
        settings.leads = checked_leads(branch.leads, settings.clock(time_step(model)))
    if branch.free_run is not None:
        settings.free_run = _checks.flag("free_run", branch.free_run) or None
    if "member" not in manifest["grid"]:
        new["format_version"] = max(new["format_version"], settings.oldest_format)
    if branch.notes is not None or branch.outputs:
        new["notes"] = _notes(manifest, branch)
    return new | {"settings": settings.described()}


def _notes(manifest: Stored, branch: Branch) -> object:
    """The branch's notes. The paths of files and of the user's code carry over; None drops one."""
    given = manifest["notes"] if branch.notes is None else checked_notes(branch.notes)
    changes, ours = file_notes({"notes": given}).get("command", {}), file_notes(manifest)
    if not (ours or changes):
        return given
    command = ours.get("command", {}) | changes | branch.outputs
    command = {name: own for name, own in command.items() if own is not None}
    given = given if isinstance(given, dict) else {"notes": given}
    return given | {"fastda": {"folder": str(Path.cwd())} | ours | {"command": command}}


def _copy(source: Directory, target: Directory, state: Stored) -> None:
    """Hard-link the run up to a checkpoint, which is safe since a run never changes a file."""
    paths = [own.path for own in source.segments() if own.last <= state["cycle"]]
    paths += [own for own in (source.noise, source.places.parent) if own.exists()]
    members = (Path(name) for own in ensembles_in(state) for name in own["paths"])
    paths += [source.path / own for own in members if not own.is_absolute()]
    for path in paths:
        atomic.link_or_copy(path, target.path / path.relative_to(source.path))
    atomic.sync_all(target.path)
    npz.write(target.checkpoint_path(state["cycle"]), state)
