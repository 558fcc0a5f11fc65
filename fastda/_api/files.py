"""The public functions on files. They load xarray only when they are called."""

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
from .._docstrings import FILES, RESUMING, shares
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
    """Gather the inputs and outputs from the arguments of any public function on files."""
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


@shares(FILES)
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
    """Analyse an ensemble's files, and write the analysis into copies of them.

    Parameters
    ----------
    seed : int or Generator, optional
        The source of random numbers, by default fresh entropy.

    Returns
    -------
    dict
        The report in docs/diagnostics.md, and the `seconds` that it took.

    Examples
    --------
    >>> np.save("background.npy", [[1.0], [2.0], [3.0]])
    >>> table = pandas.DataFrame({"index": [0], "value": 4.0, "std": 1.0})
    >>> report = fastda.analyze_files(fastda.ETKF(), "background.npy", table, "analysis.npy")
    >>> print(np.load("analysis.npy").mean().round(6), report["used"])
    3.0 1
    """
    files, outputs = files_and_outputs(locals(), calendar, progress)
    from . import one_analysis

    with compiling.announced(progress):
        return one_analysis.analyze(method, files, outputs, seed)


@shares(FILES)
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
    """Show how an analysis would read its input, and change nothing.

    Parameters
    ----------
    forecast : Dataset, DataArray or paths
        The background ensemble.
    table : DataFrame or paths, optional
        The observations.
    method : filter, optional
        Check its half-widths, bounds and variable names against the state.

    Returns
    -------
    dict
        It prints as one screen. docs/inspect.md lists the keys.

    Examples
    --------
    >>> forecast = xarray.Dataset({"h": (("member", "x"), np.eye(3))})
    >>> list(fastda.inspect(forecast)["state"])
    ['h']
    """
    given = locals() | {"ensemble": forecast, "observations": table}
    files, _ = files_and_outputs(given, calendar, progress)
    from .._pipeline import inspecting

    config = FilterConfig() if method is None else config_of(method)
    with compiling.announced(progress):
        return inspecting.inspect(
            forecast, table, config, files.opening(None), files.reading, observed, files.static
        )


@shares(FILES)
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
    """Run the cycles of `assimilate` on files.

    The outputs are of the last analysis, and the feedback is of all cycles. A path with ``{cycle}``
    or ``{cycle:04}`` in it is written in each cycle instead.

    Parameters
    ----------
    model : model or callable
        As for `assimilate`; or the class of a built-in model, or a ``functools.partial`` of it,
        which is made at the state's size.
    observations : path or sequence of paths
        The observation table, with times.
    report : dict, optional
        Receives the feedback and counts of all cycles.
    **options : dict
        Those of `assimilate`, except `truth`, `grid` and `observed`.

    Returns
    -------
    Result
        As for `assimilate`.

    Examples
    --------
    >>> np.save("first.npy", [[1.0], [2.0], [3.0]])
    >>> pandas.DataFrame({"step": [1, 2], "index": 0, "value": 4}).to_csv("obs.csv", index=False)
    >>> model = fastda.ExternalModel(["cp", "{input}", "{output}"])
    >>> fastda.assimilate_files(model, fastda.ETKF(), "first.npy", "obs.csv", obs_std=1).cycles
    2
    """
    given = locals() | {"overwrite": options.get("overwrite", False)}
    progress = options.get("progress", False)
    files, outputs = files_and_outputs(given, options.get("calendar"), progress)
    from .._cycling import on_files

    with compiling.announced(progress):
        return on_files.start(model, method, files, outputs, report, options, plot_analysis)


@shares(RESUMING)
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
    """Continue a stored run of `assimilate_files`, which finds its files again.

    Parameters
    ----------
    observations : path or sequence of paths, optional
        Where the observations are now, if they have moved.
    adapter : Adapter, optional
        Needed again if the run had one.
    time_unit, memory, scheduler : optional
        They replace the run's. Another limit on memory changes the round-off.
    analysis, feedback : path, optional
        With `out`, the new run's outputs. It writes none of the stored run's.

    Returns
    -------
    Result
        That of the whole run.

    Examples
    --------
    >>> np.save("first.npy", np.eye(5))
    >>> pandas.DataFrame({"step": [1, 2], "index": 0, "value": 1}).to_csv("obs.csv", index=False)
    >>> given = fastda.Lorenz96, fastda.ETKF(), "first.npy", "obs.csv"
    >>> _ = fastda.assimilate_files(*given, obs_std=1, cycles=1, out="run")
    >>> fastda.resume_files("run", cycles=2).cycles
    2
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
