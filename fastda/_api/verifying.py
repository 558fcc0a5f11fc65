"""The public ways to synthetic observations, to scores, and to what was learnt of stations."""

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.context import of_the_observations
from .._checks import PathLike, Paths
from .._cycling.result import Result
from .._cycling.storage import segments
from .._cycling.storage.checkpoint import last_good_state, memory_in
from .._cycling.storage.directory import Directory
from .._cycling.storage.settings import Settings
from .._docstrings import FILES, shares
from .._ensemble.layout import Layout, checked_layout, only_withhold
from .._formats import npz
from .._formats.adapters import Adapter
from .._geometry import placement
from .._grid import Grid, checked_ensemble, flat
from .._obs.tables.reading import ByKind
from .._obs.verification.rows import of_a_network
from .._obs.verification.scores import ENSEMBLE, Compared, Scores
from .._observations import Observations
from .files import files_and_outputs

if TYPE_CHECKING:
    import pandas
    import xarray

    from .._obs.operators.observing import Observed
    from .._obs.tables.sources import Sources

State: TypeAlias = "xarray.Dataset | xarray.DataArray | PathLike"
_OF_A_TABLE = (
    *("observed", "adapter", "obs_std", "obs_std_factor", "rename", "good_flags", "missing"),
    *("calendar", "memory"),
)
_UNUSED = {"method": None, "static": None, "layered": False, "observations": ()}


@shares(FILES)
def observe(
    truth: "State | Iterable[State]",
    table: "Sources",
    *,
    seed: int | np.random.Generator | None = 0,
    layout: Layout | None = None,
    observed: "Observed | None" = None,
    adapter: Adapter | None = None,
    obs_std: ByKind | None = None,
    obs_std_factor: ByKind | None = None,
    rename: Mapping[str, str] | None = None,
    calendar: str | None = None,
    memory: str | int | None = None,
) -> "pandas.DataFrame":
    """Make the synthetic observations of an OSSE, with the observation operators of an analysis.

    Parameters
    ----------
    truth : Dataset, path or a sequence of those
        The nature run. Several states are matched to the rows by their dates, or else in the order
        of the table's times.
    table : DataFrame or paths
        The places, times and errors. It needs no column `value`.
    seed : int or Generator, default 0
        The source of the noise.

    Returns
    -------
    DataFrame
        The table, with `value` as the truth plus Gaussian noise of `std`, in the table's unit. A
        row that cannot be observed has NaN.

    Examples
    --------
    >>> truth = xarray.Dataset({"h": ("x", [0.0, 2.0, 4.0])})
    >>> fastda.observe(truth, pandas.DataFrame({"x": [0.5], "std": 0})).value.tolist()
    [1.0]
    """
    files, _ = files_and_outputs(_UNUSED | locals() | {"ensemble": ()}, calendar, False)
    from .._pipeline import simulating

    given = files.opening(None), files.reading, observed, np.random.default_rng(seed)
    return simulating.observe(cast("Paths", truth), table, *given)


@shares(FILES)
def verify(
    ensemble: "State | Paths | ArrayLike | Result | pandas.DataFrame",
    table: "Sources | Observations | None" = None,
    *,
    by: str | Sequence[str] = ("variable", "obs_type", "level"),
    plots: PathLike | None = None,
    layout: Layout | None = None,
    grid: Grid | None = None,
    observed: "Observed | None" = None,
    adapter: Adapter | None = None,
    obs_std: ByKind | None = None,
    obs_std_factor: ByKind | None = None,
    rename: Mapping[str, str] | None = None,
    good_flags: Sequence[float] | None = None,
    missing: float | Sequence[float] | None = None,
    calendar: str | None = None,
    seed: int = 0,
    memory: str | int | None = None,
) -> "pandas.DataFrame":
    """Score an ensemble, a run or feedback against observations.

    Parameters
    ----------
    ensemble : Dataset, array_like, paths, Result or DataFrame
        Members or a single state. With no `table`, it is a `Result`, a stored run's directory, or
        feedback.
    table : DataFrame, paths or Observations, optional
        The observations.
    by : str or sequence of str, default ("variable", "obs_type", "level")
        What to group the scores by. It may also have ``"cycle"`` or ``"station"``. Variables are
        always apart.
    plots : path, optional
        A directory for pictures of the scores.
    grid : Grid, optional
        The grid of an array. By default it is a periodic ring.
    seed : int, default 0
        Fixes the withheld stations, and the noise in the rank histograms.

    Returns
    -------
    DataFrame
        The `count`, `bias`, `rmse`, `spread`, `crps` and the other columns in docs/verification.md.

    Examples
    --------
    >>> fastda.verify([[1], [2], [3]], fastda.Observations([4], std=1)).bias.tolist()
    [-2.0]
    """
    given = dict(locals())
    from .._obs.verification import summary
    from .._pipeline import verifying

    names, seed, step = summary.checked_by(by), _checks.integer("seed", seed, 0), None
    if isinstance(table, Observations):
        _refuse(given, _OF_A_TABLE, "an array")
        scores = _of_an_array(cast(ArrayLike, ensemble), table, grid, layout, seed)
    elif table is not None:
        _refuse(given, ["grid"], "a table")
        files, _ = files_and_outputs(_UNUSED | given, calendar, False)
        how = files.opening(None, as_floats=True), files.reading, observed, seed
        scores = verifying.of_an_ensemble(cast(Paths, ensemble), table, *how)
    elif isinstance(ensemble, Result) or _is_a_directory(ensemble):
        _refuse(given, [*_OF_A_TABLE, "grid", "layout"], "a run")
        scores, step = scores_of_a_run(cast("Result | PathLike", ensemble))
    elif hasattr(ensemble, "dims") or isinstance(ensemble, np.ndarray):
        raise TypeError("verify needs the observations too, as its second argument")
    else:
        _refuse(given, [*_OF_A_TABLE, "grid"], "feedback")
        scores = verifying.of_feedback(cast("Sources", ensemble), checked_layout(layout))
    if plots is not None:
        from .._plots import verification

        verification.draw(scores, Path(plots), step)
    return summary.table(scores, names, step)


def learnt_stations(
    source: Mapping[str, Array] | Result | PathLike, *, plots: PathLike | None = None
) -> "pandas.DataFrame":
    """List the biases and errors that `obs_bias` and `obs_errors` have estimated.

    Parameters
    ----------
    source : dict, Result or path
        The dict of `learnt`, a run's result or directory, or an `inflation_state` file.
    plots : path, optional
        A directory for the picture ``learnt.png``.

    Returns
    -------
    DataFrame
        A row for each station, with the worst first. docs/quality.md lists the columns.

    Examples
    --------
    >>> method = fastda.LETKF(halfwidth=7, inflation=1.05, obs_bias="auto")
    >>> len(fastda.learnt_stations(fastda.twin_experiment(fastda.Lorenz96(40), method, cycles=30)))
    40
    """
    from .._obs.quality import stations_table

    if isinstance(source, Result):
        memory = source._learnt or {}
    elif isinstance(source, Mapping):
        memory = dict(source)
    elif _is_a_directory(source):
        (directory := Directory(source)).read_manifest()
        memory = memory_in(last_good_state(directory))
    else:
        Path(source).stat()
        memory = npz.read(Path(source))
    if not of_the_observations(memory):
        raise ValueError(
            'nothing was learnt of the observations; see obs_errors="auto" and obs_bias="auto"'
        )
    table = stations_table.table(memory)
    if plots is not None:
        from .._plots import learnt

        learnt.draw(table, Path(plots, "learnt.png"))
    return table


def _refuse(given: Mapping[str, object], names: Sequence[str], what: str) -> None:
    for name in (name for name in names if given[name] is not None):
        raise ValueError(f"{name} has no meaning when {what} is verified; leave it out")


def _is_a_directory(given: object) -> bool:
    return isinstance(given, str | os.PathLike) and Path(given).is_dir()


def scores_of_a_run(run: Result | PathLike) -> tuple[Scores, float | None]:
    """A run's scores, and the length of its model step in seconds, if that is known."""
    if isinstance(run, Result):
        scores, step = run._scores, run._step
    else:
        step = Settings(**(directory := Directory(run)).read_manifest()["settings"]).step_seconds
        scores = segments.read_scores(directory)
    if not (scores and scores.groups):
        raise ValueError(
            "this run has no scores against observations. Verify its feedback, or run it with "
            "leads, free_run or withhold"
        )
    return scores, step


def _of_an_array(
    ensemble: ArrayLike, table: Observations, grid: Grid | None, layout: Layout | None, seed: int
) -> Scores:
    members, grid = checked_ensemble(ensemble, grid, fewest=1)
    network, values, scores = table._network, table._values, Scores()
    if len(values):
        rows = of_a_network(network, values, grid, only_withhold(layout), seed)
        seen = placement.read(network, grid, flat(members), values)
        scores.add(
            1, ENSEMBLE, -1, rows, Compared.of_members(seen, rows, np.random.default_rng(seed))
        )
    return scores
