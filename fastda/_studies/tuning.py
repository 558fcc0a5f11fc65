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
    """The outcome of `tune`.

    Attributes
    ----------
    best, method
        The winning options, and the filter that has them.
    rmse, lost, fresh_rmse
        On the fresh seeds: the median error, how many lost the truth or blew up, and each error.
    table
        A pandas DataFrame with a row for each run: its stage, options, seed, and score. The error
        of a blow-up is infinite, and a run that stopped early shows fewer cycles.
    """

    best: Candidate
    method: Method
    rmse: float
    lost: int
    fresh_rmse: list[float]
    table: "pandas.DataFrame" = field(repr=False)

    def plot(self, path: str | os.PathLike[str]) -> None:
        """Save heat maps of the error against each pair of the options that varied."""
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
    """Find the options with the lowest error in a twin experiment.

    Every candidate is tried on one seed, with the same truth and observations, and stops early if
    it is hopeless. The best race on the other seeds, and the winner is judged on fresh ones.

    Parameters
    ----------
    method
        The filter, with the options that are to stay as they are; or your own function, whose
        keywords are its options.
    space
        The values to try for any options of the filter, the twin or a dataclass model, in every
        combination. By default, the paper's search over halfwidth, inflation and smoothing.
    seeds, fresh_seeds, seed
        How many seeds pick the winner, how many judge it, and a number that changes them all.
    workers
        Local processes: one for each CPU by default, and 1 for none but this.
    scheduler
        Instead of `workers`: a Dask scheduler's address, a Dask ``Client`` or any ``Executor``.
    out
        A directory for the table, the heat maps and a journal. Called again with it, `tune` repeats
        no finished run.
    options
        Those of `twin_experiment` that set the experiment up. With a `lag`, the error is the
        smoothed one.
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
