"""A run whose ensemble and observations are files."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path

from .._analysis.report import Report
from .._checks import Paths, distinct_paths
from .._ensemble.stores.in_a_dataset import InDataset
from .._ensemble.stores.in_files import InFiles
from .._errors import each_warning_once, warn
from .._filters.function import Method
from .._filters.plain_method import config_of
from .._formats.adapters import Adapter
from .._formats.npz import Stored
from .._models.custom import AnyModel
from .._models.external import ExternalModel
from .._pipeline.as_arrays import plain_layout
from .._pipeline.learnt import Learnt
from .._pipeline.on_files import finished_already, identity, open_members
from .._pipeline.options import Files
from .._pipeline.outputs import Outputs
from .._system import transaction
from .._system.log import log
from .._system.transaction import Transaction
from . import on_a_dataset, on_a_plain_grid
from .feeding.run_clock import in_unit
from .options import Audience, Cycling, Output
from .preparing import Problem
from .result import Result
from .resuming import resume_run
from .storage import labels
from .storage.directory import Directory, file_notes
from .writing import Destination, Draw, OfDatasets


@each_warning_once()
def start(
    model: AnyModel,
    method: Method,
    files: Files,
    outputs: Outputs,
    report: Report | None,
    options: Stored,
    draw: Draw,
) -> Result:
    """`options` are keywords of `assimilate`."""
    notes = options.get("notes") or {}
    notes = notes if isinstance(notes, dict) else {"notes": notes}
    command = notes.get("fastda", {}).get("command", {}) | files.described(outputs)
    own = {"fastda": {"command": command, "folder": str(Path.cwd())}}
    cycling, output, audience = _split(model, files, options | {"notes": notes | own})
    directory = None if output.out is None else Directory(output.out)
    if directory and not output.overwrite:
        directory.refuse_if_used()
    _check_places(files, outputs, directory)
    whole = identity(files, outputs, model, method, cycling)
    if finished_already(files, outputs.of_cycle(None), whole) is not None:
        raise ValueError(
            "this run had already finished when it was killed, so it is not repeated; its "
            "outputs are now complete"
        )
    with (
        _destination(files, outputs, whole, draw) as destination,
        open_members(files, outputs, _scratch(model, destination)) as first,
    ):
        for own_outputs in (outputs.of_cycle(None), outputs.of_cycle(1)):
            own_outputs.check_files(first.files, files.others)
        is_program, config = isinstance(model, ExternalModel), config_of(method)
        plain = functools.cache(
            lambda: plain_layout(first, config, files.observations, files.reading)
        )
        learnt = Learnt.read(
            outputs.of_cycle(None).paths.get("inflation_state"), lambda: bool(plain())
        )
        # A program gets netCDF if that is what it wrote.
        if (first.files.is_array or not is_program) and (layout := plain()):
            log.info("the files have a plain grid, so the model gets arrays")
            given = model, method, first, layout, learnt, destination, cycling, output, audience
            try:
                return on_a_plain_grid.start(*given)
            except (AttributeError, TypeError, LookupError, ValueError) as error:
                if not _wants_a_dataset(error, outputs):
                    raise
                warn(
                    f"your model or method failed on plain arrays ({error}), so the run starts "
                    "again and gives it an xarray Dataset"
                )
                output = dataclasses.replace(output, overwrite=True)
        elif first.files.is_array:
            raise ValueError(
                f"a run on {first.paths[0]} has no units, levels or names, for a halfwidth or "
                "other options to refer to; give the members as netCDF"
            )
        problem = Problem(model=on_a_plain_grid.made(model, None), method=method, learnt=learnt)
        problem.observations, problem.reading = files.observations, files.reading
        problem.resources, problem.influence = files.resources, outputs.influence is not None
        audience = dataclasses.replace(audience, writer=OfDatasets(destination))
        store = first if is_program else _for_a_function(first)
        report = Report() if report is None and outputs.feedback else report
        return on_a_dataset.start(store, problem, cycling, output, audience, report)


def _wants_a_dataset(error: Exception, outputs: Outputs) -> bool:
    """Whether to retry with a Dataset after the user's code has failed on arrays in cycle 1.

    Earlier releases passed a Dataset whenever feedback or Zarr output was asked for.
    """
    notes, to_zarr = getattr(error, "__notes__", []), str(outputs.analysis).endswith(".zarr")
    is_the_users = any(note.startswith(("in the model", "in the method")) for note in notes)
    return is_the_users and "in cycle 1" in notes and bool(outputs.feedback or to_zarr)


def _for_a_function(first: InFiles) -> InDataset:
    return InDataset(first.as_given(), first.state.layout, first.state.static, first.state.spare)


def _split(model: AnyModel, files: Files, options: Stored) -> tuple[Cycling, Output, Audience]:
    each = [
        {f.name: options[f.name] for f in dataclasses.fields(kind) if f.name in options}
        for kind in (Cycling, Output, Audience)
    ]
    for name in sorted(
        options.keys() - ({name for own in each for name in own} - {"writer", "withhold"})
    ):
        raise TypeError(f"assimilate_files has no option {name!r}")
    cycling: Stored = {"steps": None, "cycles": None} | each[0]
    if files.reading.time_unit and cycling.get("dt") is None:
        cycling["dt"] = in_unit(model, files.reading.time_unit)
    return Cycling(**cycling), Output(**each[1]), Audience(**each[2])


def _check_places(files: Files, outputs: Outputs, directory: Directory | None) -> None:
    for own in (outputs.of_cycle(None), outputs.of_cycle(1)):
        for name, path in own.paths.items() if directory else ():
            if (
                directory
                and directory.is_its_own(path)
                and (name, path.resolve())
                not in [(kind, directory.path.resolve()) for kind in ("analysis", "maps")]
            ):
                raise ValueError(f"{name}={path} is among the run's own files; choose another name")
        own.check_places(files.members, files.others, directory.path if directory else None)
    for path in (*files.members, *files.others) if directory else ():
        if directory and directory.is_its_own(path):
            raise ValueError(
                f"{path} is an input, and the run in out= would remove it; move it, or choose "
                "another directory"
            )


def _scratch(model: AnyModel, destination: Destination) -> Path | None:
    """A scratch directory for reading the first members, on a disk meant for the run's data."""
    if destination.staging:
        return destination.staging.scratch
    return Path(own) if (own := getattr(model, "directory", None)) else None


@contextlib.contextmanager
def _destination(files: Files, outputs: Outputs, command: str, draw: Draw) -> Iterator[Destination]:
    """Lock the final outputs for the whole run."""
    paths = outputs.of_cycle(None).paths.values()
    with Transaction(paths) if paths else contextlib.nullcontext() as staging:
        yield Destination(files, outputs, staging, command, draw)


@each_warning_once()
def resume(
    path: Path,
    cycles: int | None,
    own: Stored,
    moved: Paths | None,
    given: Stored,
    adapter: Adapter | None,
    progress: bool,
    draw: Draw,
) -> Result:
    """`own` has the user's code, under the keywords of `fastda.resume`; `given` has new options."""
    directory = Directory(path)
    manifest = directory.read_manifest()
    notes = file_notes(manifest)
    if "observations" not in notes.get("command", {}):
        raise ValueError(f"{path} does not hold a run on files; resume it with fastda.resume")
    command = {"time_unit": given.pop("time_unit")} | notes["command"]
    command |= {name: value for name, value in given.items() if value is not None}
    files, outputs = Files.rebuilt(command, notes.get("folder", "."))
    tables = distinct_paths(moved) if moved else files.observations
    resources = files.resources._replace(progress=progress)
    files = dataclasses.replace(files, observations=tables, adapter=adapter, resources=resources)
    for journal in transaction.recover(outputs.of_cycle(None).paths.values()):
        journal.remove()
    with _destination(files, outputs, "", draw) as destination, contextlib.ExitStack() as stack:
        go: Callable[..., Result] = functools.partial(resume_run, directory, cycles=cycles, **own)
        if manifest["grid"]["type"] != labels.TYPE:
            return on_a_plain_grid.resume(go, manifest, own["model"], destination, progress)
        opening, static = files.opening(None), None
        if files.static:
            first = stack.enter_context(open_members(files, outputs, None))
            opening, static = opening._replace(static=first.opening.static), first.state.static
        return go(
            Audience(progress, writer=OfDatasets(destination)),
            observations=files.observations,
            static=static,
            report=None if outputs.feedback is None else Report(),
            files=(files.reading, opening, outputs.influence is not None),
        )
