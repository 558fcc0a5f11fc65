"""Tuning a filter's options on twin experiments."""

import os
import statistics
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from .. import _checks
from .._cycling.options import TwinOptions
from .._filters.base import Filter
from .._filters.function import Method, as_filter, own_options
from .._models.custom import AnyModel
from .._plots.heatmaps import draw_sensitivity
from .._system import atomic
from . import search as searching
from .executors import Scheduler
from .search import Candidate
from .sweep import open_sweep
from .trial import TWIN_OPTIONS

if TYPE_CHECKING:
    import pandas


@dataclass(frozen=True, kw_only=True, eq=False)
class Tuning:
    """What `tune` returns.

    Attributes
    ----------
    best : dict
        The winning options.
    method : filter or callable
        The filter with those options.
    rmse, fresh_rmse : float, sequence of float
        The median error on the fresh seeds, and the error on each.
    lost : int
        How many of those runs diverged or blew up.
    table : DataFrame
        The stage, options, seed and score of each run.

    Examples
    --------
    >>> space, given = {"inflation": [1.02, 1.1]}, {"cycles": 20, "workers": 1}
    >>> len(fastda.tune(fastda.Lorenz96(10), fastda.ETKF(), space, **given).fresh_rmse)
    5
    """

    best: Candidate
    method: Method
    rmse: float
    lost: int
    fresh_rmse: list[float]
    table: "pandas.DataFrame" = field(repr=False)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Draw heat maps of the error against each pair of the options that varied.

        Parameters
        ----------
        path : path
            The picture's file.
        """
        draw_sensitivity(self.table, self.best, Path(path))


def tune(
    model: AnyModel,
    method: Method,
    space: Mapping[str, Iterable[object]] | None = None,
    *,
    seeds: int = 5,
    fresh_seeds: int = 5,
    seed: int = 0,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    out: str | os.PathLike[str] | None = None,
    progress: bool = False,
    **options: Any,
) -> Tuning:
    """Search for the options with the lowest error in a twin experiment.

    Parameters
    ----------
    model : model or callable
        As for `twin_experiment`.
    method : filter or callable
        A filter with the options that are to stay fixed, or your own function.
    space : dict, optional
        The values to try, in every combination, for options of the filter, the experiment or a
        dataclass model. By default it is the paper's search.
    seeds, fresh_seeds : int, default 5
        How many seeds pick the winner, and how many others score it.
    seed : int, default 0
        Changes all those seeds.
    workers : int, optional
        The number of local processes. By default there is one for each CPU.
    scheduler : str, Client or Executor, optional
        Run on a Dask cluster or an executor instead.
    out : path, optional
        A directory for the table, heat maps and a journal. The same call then repeats no finished
        run.
    progress : bool, default False
        Show progress on stderr.
    **options : dict
        Those of `twin_experiment` that define the experiment.

    Returns
    -------
    Tuning
        The best options and all the scores.

    Examples
    --------
    >>> space, given = {"halfwidth": [5, None]}, {"members": 8, "cycles": 100, "workers": 1}
    >>> fastda.tune(fastda.Lorenz96(40), fastda.EAKF(inflation=1.1), space, **given).best
    {'halfwidth': 5}
    """
    import pandas

    as_filter(method)
    if space is None and not isinstance(method, Filter):
        for name in sorted({"halfwidth", "inflation", "smoothing"} - set(own_options(method))):
            raise ValueError(
                f"the paper's search sets {name}, which the method does not take: give the values "
                "to try for its own keywords"
            )
    seed = _checks.integer("seed", seed, 0)
    tuning = searching.seeds(seed, _checks.integer("seeds", seeds, 1), fresh=False)
    fresh = searching.seeds(seed, _checks.integer("fresh_seeds", fresh_seeds, 1), fresh=True)
    for name in options.keys() - set(TWIN_OPTIONS):
        raise TypeError(f"tune has no option {name!r}; a twin's are {', '.join(TWIN_OPTIONS)}")
    candidates = None if space is None else searching.product(_checked_space(space))
    with open_sweep(workers, scheduler, out, progress) as sweep:
        search = searching.Search(sweep, model, method, TwinOptions(**options), tuning)
        if candidates is None:
            screened = search.without_smoothing()
            screened = screened + search.with_smoothing(screened)
        else:
            screened = search.screen("grid", candidates)
        best = search.pick(screened)
        [scores] = search.run("fresh", [best], fresh, stop_early=False)
        errors = [score.rmse for score in scores]
        result = Tuning(
            best=best,
            method=search.configure(best)[1],
            rmse=statistics.median(errors),
            lost=sum(score.lost for score in scores),
            fresh_rmse=errors,
            table=pandas.DataFrame(search.rows),
        )
        if out is not None:
            with atomic.replacing(Path(out, "table.csv")) as stream:
                result.table.to_csv(stream, index=False)
            result.plot(Path(out, "sensitivity.png"))
    return result


def _checked_space(space: object) -> dict[str, list[object]]:
    if not isinstance(space, Mapping) or not space:
        raise TypeError(f"space must map option names to lists of values, got {space!r}")
    lists = {}
    for name, values in space.items():
        if isinstance(values, str) or not isinstance(values, Iterable):
            raise TypeError(f"space[{name!r}] must be a list of values, got {values!r}")
        lists[name] = values.tolist() if hasattr(values, "tolist") else list(values)
        if not lists[name]:
            raise ValueError(f"space[{name!r}] must have at least one value")
    return lists
