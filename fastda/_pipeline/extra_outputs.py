"""What an analysis writes besides the members, in the same transaction as those."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import xarray

from .._analysis.report import Report
from .._ensemble.spec import StateSpec
from .._ensemble.stores.in_files import InFiles
from .._formats import increments
from .._formats.copies import Copies, targets
from .._formats.restart import Form
from .._formats.tables.feedback_csv import write_feedback
from .._system.log import phase
from .._system.transaction import Transaction
from .learnt import Learnt
from .outputs import Outputs


class Analysed(NamedTuple):
    """`members` gives the forecast and the analysis, with the variables of `spec` along `member`.

    `dated` sets the date in a Dataset of the first members to that of the analysis.
    """

    spec: StateSpec
    members: Callable[[], tuple[xarray.Dataset, xarray.Dataset]]
    report: Report
    learnt: Learnt
    member: str
    dated: Callable[[xarray.Dataset], xarray.Dataset] = lambda dataset: dataset


def write(
    outputs: Outputs,
    transaction: Transaction,
    first: InFiles,
    analysed: Analysed,
    draw: Callable[..., list[Path]],
) -> None:
    """`first` are the user's own files, whose form the increments have."""
    staged = {name: transaction.staged(path) for name, path in outputs.paths.items()}
    if path := staged.get("feedback"):
        with phase("writing the feedback"):
            write_feedback(path, analysed.report["feedback"])
    if path := staged.get("influence"):
        Form().write(analysed.report["influence"], path)
    if path := staged.get("inflation_state"):
        analysed.learnt.write(path)
    if not staged.keys() & {"increments", "maps"}:
        return
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # already given
        before, after = analysed.members()
        if path := staged.get("increments"):
            if Path(str(outputs.increments)).is_dir():
                path.mkdir(exist_ok=True)
            with phase("writing the increments"):
                _write_increments(path, first, analysed, before, after)
        if path := staged.get("maps"):
            spec, report = analysed.spec, analysed.report
            shown = {"feedback": report.get("mapped", report.get("feedback"))}
            shown["layout"] = dataclasses.replace(
                spec.layout, variables=spec.names, member=analysed.member
            )
            shown |= {} if outputs.map_level is None else {"level": outputs.map_level}
            with phase("drawing the maps"):
                if not draw(before, after, path, influence=report.get("influence"), **shown):
                    raise ValueError("maps needs a field of one or two dimensions, besides levels")


def _write_increments(
    out: Path, first: InFiles, analysed: Analysed, before: xarray.Dataset, after: xarray.Dataset
) -> None:
    spec, files, state = analysed.spec, first.files, first.state
    new: Mapping[str, xarray.Variable] = {
        own.name: increments.change(
            before[own.name].variable, after[own.name].variable, own.missing
        )
        for own in spec.variables
    }
    paths = targets(files, out, "increments", as_they_are=False)
    if files.is_array or paths[0].suffix.lower() == ".npy":
        first.write(Copies(files, out), {name: own.isel for name, own in new.items()})
        return
    for name, parts in state.parts.items():
        whole = xarray.Variable.concat([new[part] for part in parts], state.dimension)
        new = {key: own for key, own in new.items() if key not in parts} | {name: whole}
    places = spec.placing_names | {own.vertical.name for own in spec.variables if own.vertical}
    places |= {str(own.attrs.get("bounds")) for own in spec.dataset.variables.values()}
    for k, (source, path) in enumerate(zip(files.sources, paths)):
        pick = {analysed.member: k} if files.is_stacked else {}
        own = {name: one.isel(pick) for name, one in new.items()}
        member = analysed.dated(source.dataset)
        increments.write(member, own, places - {*new}, Form.of(member, source.path), path)
