"""The public functions. They load xarray only when they are called."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.config import FilterConfig
from .._analysis.report import Report
from .._checks import PathLike, Paths
from .._cycling.branching import Branch, branched
from .._cycling.options import Leads
from .._cycling.result import Result
from .._cycling.storage.directory import Directory
from .._ensemble.layout import Layout, checked_layout
from .._filters.function import Method
from .._filters.plain_method import config_of, weighed
from .._formats.adapters import Adapter, checked_adapter
from .._models.custom import AnyModel
from .._noise import AnyNoise
from .._obs.tables.reading import ByKind, Reading
from .._pipeline.inspection import Inspection
from .._plots.maps import plot_analysis
from .._system import compiling

if TYPE_CHECKING:
    import xarray

    from .._obs.operators.observing import Observed
    from .._obs.tables.sources import Sources
    from .._pipeline.options import Files
    from .._pipeline.outputs import Outputs


def files_and_outputs(
    given: Mapping[str, Any], calendar: str | None, progress: bool
) -> "tuple[Files, Outputs]":
    """From a public function's arguments, which have the same names in all."""
    from .._ensemble.stores.budget import Resources
    from .._pipeline.options import Files
    from .._pipeline.outputs import Outputs

    layout = checked_layout(given["layout"])
    names = "rename", "good_flags", "missing", "time_unit"
    reading = Reading(
        given["obs_std"],
        std_factor=given["obs_std_factor"],
        spelling=layout.spelling(calendar),
        guesses_errors=bool(given["method"] and config_of(given["method"]).obs_errors),
        **{name: given[name] for name in names if name in given},
    )
    files = Files(
        given["ensemble"],
        given["observations"],
        weighed(given["method"], given["static"]),
        layout,
        given["layered"],
        checked_adapter(given["adapter"]),
        reading,
        Resources(given["memory"], given.get("scheduler"), progress),
    )
    outputs = Outputs(**{name: given[name] for name in vars(Outputs()).keys() & given.keys()})
    if outputs.influence is not None:
        config_of(given["method"]).check_influence(reports=True)
    return files, outputs


def analyze_files(
    method: Method,
    ensemble: Paths,
    observations: "Sources",
    analysis: PathLike | None = None,
    *,
    static: Paths | None = None,
    layout: Layout | None = None,
    layered: bool = False,
    adapter: Adapter | None = None,
    obs_std: ByKind | None = None,
    obs_std_factor: ByKind | None = None,
    rename: Mapping[str, str] | None = None,
    good_flags: Sequence[float] | None = None,
    missing: float | Sequence[float] | None = None,
    calendar: str | None = None,
    seed: int | np.random.Generator | None = None,
    inflation_state: PathLike | None = None,
    feedback: PathLike | None = None,
    maps: PathLike | None = None,
    map_level: int | str | None = None,
    increments: PathLike | None = None,
    influence: PathLike | None = None,
    overwrite: bool = False,
    memory: str | int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> Report:
    """Analyse an ensemble's files, write copies of them with the analysis, and return the report.

    No output gets its name before all are whole. The report is that of a filter's `analyze`, with
    the `seconds` that it took.

    Parameters
    ----------
    ensemble
        One netCDF file, Zarr store or .npy file with all the members; or for each member a file,
        or a directory of files.
    observations
        A DataFrame or the path of a table; or a list of either.
    analysis
        A directory, in which the files keep their names; or for one file, its new name.
    static
        The files of static members, for the LETKF. The ensemble may then be a single forecast.
    layout, layered
        What the files do not say; and whether a .npy file's second axis counts variables.
    adapter
        An `Adapter`, which reads and writes members in any other format.
    obs_std, obs_std_factor, rename, good_flags, missing
        As `std` and the others of `read_table`.
    calendar
        That of the table's dates, if the ensemble has none.
    inflation_state
        A file that keeps what `AdaptiveInflation` and ``"auto"`` have learnt, from call to call.
    feedback, maps, map_level
        A CSV file for the report's feedback; and a directory for `plot_analysis`, with its `level`.
    increments
        Where to write the analysis less the forecast, as for `analysis`, which is then optional.
    influence
        A netCDF file for the report's `influence`, which the maps then show too.
    memory, scheduler
        The most to use, such as ``"4GB"``; and the address of a Dask cluster. With either, or if
        the state would not fit, it goes a block at a time. That changes only the round-off.
    """
    files, outputs = files_and_outputs(locals(), calendar, progress)
    from . import one_analysis

    with compiling.announced(progress):
        return one_analysis.analyze(method, files, outputs, seed)


def inspect(
    forecast: "xarray.Dataset | xarray.DataArray | Paths",
    table: "Sources | None" = None,
    *,
    layout: Layout | None = None,
    method: Method | None = None,
    observed: "Observed | None" = None,
    static: "xarray.Dataset | xarray.DataArray | Paths | None" = None,
    layered: bool = False,
    adapter: Adapter | None = None,
    obs_std: ByKind | None = None,
    obs_std_factor: ByKind | None = None,
    rename: Mapping[str, str] | None = None,
    good_flags: Sequence[float] | None = None,
    missing: float | Sequence[float] | None = None,
    calendar: str | None = None,
    memory: str | int | None = None,
    progress: bool = False,
) -> Inspection:
    """Say what an analysis would understand of its input, and why. Nothing is changed.

    The result is a dict of plain values that prints as one screen. What cannot be understood is
    the analysis's own error.

    Parameters
    ----------
    forecast, table
        A Dataset or the ensemble's files; and the observations, if they are to be inspected too.
    method
        A filter, whose half-widths, bounds and names are then held against the state.
    layout, observed, and the others
        As for a filter's `analyze`, and for `analyze_files`.
    """
    given = locals() | {"ensemble": forecast, "observations": table}
    files, _ = files_and_outputs(given, calendar, progress)
    from .._pipeline import inspecting

    config = FilterConfig() if method is None else config_of(method)
    with compiling.announced(progress):
        return inspecting.inspect(
            forecast, table, config, files.opening(None), files.reading, observed, files.static
        )


def assimilate_files(
    model: AnyModel,
    method: Method,
    ensemble: Paths,
    observations: Paths,
    *,
    analysis: PathLike | None = None,
    static: Paths | None = None,
    layout: Layout | None = None,
    layered: bool = False,
    adapter: Adapter | None = None,
    obs_std: ByKind | None = None,
    obs_std_factor: ByKind | None = None,
    rename: Mapping[str, str] | None = None,
    good_flags: Sequence[float] | None = None,
    missing: float | Sequence[float] | None = None,
    time_unit: str | None = None,
    feedback: PathLike | None = None,
    increments: PathLike | None = None,
    influence: PathLike | None = None,
    maps: PathLike | None = None,
    map_level: int | str | None = None,
    inflation_state: PathLike | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    report: Report | None = None,
    **options: Any,
) -> Result:
    """Run the cycles of `assimilate` on files, and write the last posterior to copies of them.

    On a plain grid the model takes and returns arrays, and otherwise a Dataset; see docs/files.md.

    Parameters
    ----------
    model
        As for `assimilate`. Or the class of one of fastda's, or a ``functools.partial`` of that,
        which is then made at the state's size.
    analysis, increments, influence, maps, feedback
        As for `analyze_files`, and of the last analysis; but the feedback is of all the cycles. A
        path with ``{cycle}`` or ``{cycle:04}`` in it is written in each cycle instead.
    inflation_state
        A file of what the filter has learnt, to begin with if it is there, and to write at the end.
    static, adapter, memory, scheduler, and the others
        As for `analyze_files`. A program's members stay in their files; a function's are in memory.
    time_unit
        That of the model's time, such as ``"hours"``.
    options
        Those of `assimilate`, but for `truth`, `grid` and `observed`.
    """
    given = locals() | {"overwrite": options.get("overwrite", False)}
    progress = options.get("progress", False)
    files, outputs = files_and_outputs(given, options.get("calendar"), progress)
    from .._cycling import on_files

    with compiling.announced(progress):
        return on_files.start(model, method, files, outputs, report, options, plot_analysis)


def resume_files(
    directory: PathLike,
    *,
    cycles: int | None = None,
    model: AnyModel | None = None,
    method: Method | None = None,
    model_noise: AnyNoise | None = None,
    observations: Paths | None = None,
    time_unit: str | None = None,
    adapter: Adapter | None = None,
    memory: str | int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
    from_cycle: int | None = None,
    out: PathLike | None = None,
    overwrite: bool = False,
    leads: Leads | None = None,
    free_run: bool | None = None,
    notes: object = None,
    analysis: PathLike | None = None,
    feedback: PathLike | None = None,
) -> Result:
    """As `resume`, for a run of `assimilate_files`, which finds its files again.

    Parameters
    ----------
    observations
        Where they are now, if they have moved.
    time_unit
        That of the model's time, if the run was not told.
    adapter
        Needed if the run had one.
    memory, scheduler
        In the place of the run's. Another limit on memory changes the round-off.
    analysis, feedback
        With `out`: as for `assimilate_files`. The new run writes none of the stored one's outputs.
    """
    from .._cycling.on_files import resume
    from .._pipeline.outputs import Outputs

    branch, written = Branch.of(locals()), Outputs(analysis=analysis, feedback=feedback).paths
    branch.outputs = dict.fromkeys(vars(Outputs())) | {
        n: str(p.absolute()) for n, p in written.items()
    }
    with compiling.announced(progress), branched(Directory(directory), branch) as own:
        new = {"time_unit": time_unit, "memory": memory, "scheduler": scheduler}
        given = observations, new, checked_adapter(adapter), progress, plot_analysis
        return resume(own.path, cycles, branch.own_code, *given)
