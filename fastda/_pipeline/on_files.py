"""One analysis from files to files: lock, open, analyse, write, and move the outputs into place."""

import contextlib
import dataclasses
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray

from .._analysis.config import FilterConfig
from .._analysis.report import Report
from .._ensemble.asking import with_asked
from .._ensemble.stores.in_files import InFiles, opened
from .._errors import warn
from .._system import compiling, transaction
from .._system.log import phase
from .._system.transaction import Transaction
from . import extra_outputs, one_time, single, withholding
from .as_arrays import plain_layout
from .extra_outputs import Analysed
from .learnt import Learnt
from .options import Files
from .outputs import Outputs
from .request import Request

# A report's entries, left out of the journal.
_LARGE = "feedback", "summary", "verification", "influence"


def analyze(
    config: Callable[[InFiles], FilterConfig],
    files: Files,
    outputs: Outputs,
    seed: int | np.random.Generator | None,
    draw: Callable[..., list[Path]],
    method: object,
) -> Report:
    """The `config` may depend on what the files hold. `method` is as the user gave it."""
    outputs.check_places(files.members, files.others)
    command = identity(files, outputs, method, seed)
    if (report := finished_already(files, outputs, command)) is not None:
        warn(
            "this command had already finished its analysis when it was killed, so the analysis "
            "is not repeated"
        )
        return report
    started = compiling.clock()
    with Transaction(outputs.paths.values()) as staging:
        with open_members(files, outputs, staging.scratch) as store:
            outputs.check_files(store.files, files.others)
            each = outputs.each_file(store.files)
            report = _analyze(config(store), store, files, outputs, seed, staging, draw)
        report["seconds"] = compiling.clock() - started
        note = {k: v for k, v in report.items() if k not in _LARGE}
        commit(staging, each, command, note, is_last=True)
    return report


def commit(
    staging: Transaction, each: list[tuple[str, Path]], command: str, note: Report, is_last: bool
) -> None:
    """`each` is of `Outputs.each_file`. A member that is a directory replaces the one there."""
    whole = {staging.staged(path) for name, path in each if name in ("analysis", "increments")}
    with phase("moving the outputs into place"):
        staging.commit(whole, command, note, is_last)


@contextlib.contextmanager
def open_members(files: Files, outputs: Outputs, scratch: Path | None) -> Iterator[InFiles]:
    to_an_array = outputs.analysis is None or Path(outputs.analysis).suffix.lower() == ".npy"
    as_floats = to_an_array and not outputs.paths.keys() & {"increments", "maps"}
    with opened(files.ensemble, files.opening(scratch, as_floats), files.static) as store:
        yield store


def identity(files: Files, outputs: Outputs, *others: object) -> str:
    """A digest of the command and its inputs. It leaves out the resources and `overwrite`."""
    written = {path.resolve() for path in outputs.paths.values()}
    inputs = [path for path in (*files.members, *files.others) if path.resolve() not in written]
    told = dataclasses.replace(files, resources=None), outputs.paths, others  # type: ignore[arg-type]
    text = re.sub(r" at 0x\w+", "", repr([told, *map(transaction.stamp, inputs)]))
    return f"{zlib.crc32(text.encode()):08x}"


def finished_already(files: Files, outputs: Outputs, command: str) -> Report | None:
    """The report of the same command, if that was killed while moving its outputs into place."""
    ours = {path.resolve() for path in outputs.paths.values()}
    for journal in transaction.recover(ours):
        if not ours & {own.path.resolve() for own in journal.outputs}:
            continue
        journal.remove()
        if journal.is_intact and journal.command == command:
            return dict(journal.note)
        if journal.is_intact and journal.wrote(files.members):
            raise ValueError(
                f"{files.members[0]} already holds the analysis of another command, which was "
                "killed just as it finished. Run this command again only if its observations "
                "differ from that one's, or they will be assimilated twice"
            )
    return None


def _analyze(
    config: FilterConfig,
    store: InFiles,
    files: Files,
    outputs: Outputs,
    seed: int | np.random.Generator | None,
    staging: Transaction,
    draw: Callable[..., list[Path]],
) -> Report:
    learnt = Learnt.read(
        outputs.paths.get("inflation_state"),
        lambda: plain_layout(store, config, files.observations, files.reading) is not None,
    )
    table = single.read_table(store.state, files.observations, files.reading, seed=seed)
    spec = single.understand(config, store.state, table, learnt)
    one_time.settle(table, spec.timeline, files.layout)
    request = Request(spec=spec, table=table, learnt=learnt, seed=seed)
    request.memory = files.resources.memory
    request.influence = outputs.influence is not None
    into = target = staged_members(outputs, staging)
    compares = outputs.paths.keys() & {"increments", "maps"} or table.withheld.any()
    if target is None or (compares and (target.suffix.lower() == ".npy") != store.files.is_array):
        into = staging.scratch / "analysis"  # in the forecast's format, to be compared with that
    report, analysed = withholding.analyze(store, request, into)

    def members() -> tuple[xarray.Dataset, xarray.Dataset]:
        before, after = (
            with_asked(own.state.dataset, own.state.spare, spec.names) for own in (store, analysed)
        )
        return before, after

    with contextlib.closing(analysed):
        if target and into != target:
            store.array_layout = dataclasses.replace(store.state.layout, variables=spec.names)
            store.like(members()[1], target)
        extra_outputs.write(
            outputs, staging, store, Analysed(spec, members, report, learnt, spec.member), draw
        )
    return report


def staged_members(outputs: Outputs, staging: Transaction) -> Path | None:
    """Where to write the members. It is a directory if the output is, whatever its name."""
    if outputs.analysis is None:
        return None
    staged = staging.staged(Path(outputs.analysis))
    if Path(outputs.analysis).is_dir() and not transaction.is_zarr(Path(outputs.analysis)):
        staged.mkdir(exist_ok=True)
    return staged
