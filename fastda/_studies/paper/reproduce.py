"""Running the paper's tables."""

import dataclasses
import statistics
from pathlib import Path

from ... import _checks
from ..._cycling.options import TwinOptions
from ..._filters.base import Filter
from ..._filters.etkf import ETKF
from ..._filters.iterative import IterativeEAKF
from ..._smoothing import SpectrumSmoothing
from ..._system import atomic
from .. import search as searching
from ..executors import Scheduler
from ..search import Candidate
from ..sweep import Sweep, open_sweep
from ..trial import Score, Trial
from . import figures, report
from .cells import OPTIONS, Cell, published, shipped_parameters, write_csv

_TUNING_SEEDS = 8
# Tuning scores all but the first 333 cycles: a longer look than the paper's, and so a steadier one.
_TUNING_WINDOW = 1000
_METHODS = "baseline", "smoothing", "iterative"


def _retune(sweep: Sweep, cells: list[Cell], seed: int) -> dict[tuple[Cell, str], dict[str, float]]:
    parameters, tuning = {}, searching.seeds(seed, _TUNING_SEEDS, fresh=False)
    for cell in cells:
        twin = TwinOptions(**cell.twin, window=_TUNING_WINDOW)
        search = searching.Search(sweep, cell.model, ETKF(), twin, tuning)
        unsmoothed = search.without_smoothing()
        parameters[cell, "baseline"] = search.pick(unsmoothed)
        parameters[cell, "smoothing"] = search.pick(search.with_smoothing(unsmoothed))
    return parameters


def _methods(cell: Cell, parameters: dict[tuple[Cell, str], Candidate]) -> dict[str, Filter]:
    smoothed = parameters[cell, "smoothing"]
    literal = SpectrumSmoothing(smoothed["smoothing"], variant="literal")
    return {
        "baseline": ETKF(**parameters[cell, "baseline"]),
        "smoothing": ETKF(**smoothed),
        "literal": dataclasses.replace(ETKF(**smoothed), smoothing=literal),
        "iterative": IterativeEAKF(),
    }


def reproduce(
    out: Path,
    *,
    seed: int = 0,
    seeds: int = 3,
    retune: bool = False,
    only: dict[str, list[int]] | None = None,
    workers: int | None = None,
    scheduler: Scheduler | None = None,
    progress: bool = False,
) -> str:
    """Write the tables and figures to `out`, and return the tables as Markdown.

    Errors are medians over `seeds` runs. `only` keeps the cells with these values of their fields.
    """
    paper, seed = published(), _checks.integer("seed", seed, 0)
    fresh = searching.seeds(seed, _checks.integer("seeds", seeds, 1), fresh=True)
    cells = list(paper)
    for name, values in (only or {}).items():
        if not set(values) <= (known := {getattr(cell, name) for cell in paper}):
            raise ValueError(f"{name} must be among the paper's {sorted(known)}, got {values}")
        cells = [cell for cell in cells if getattr(cell, name) in values]
    out.mkdir(parents=True, exist_ok=True)
    # Only the search has a journal: the errors in the tables are never read back.
    with open_sweep(workers, scheduler, out if retune else None, progress) as sweep:
        parameters = _retune(sweep, cells, seed) if retune else shipped_parameters()
        runs = [
            (c, name, method) for c in cells for name, method in _methods(c, parameters).items()
        ]
        trials = [
            Trial(cell.model, method, TwinOptions(**cell.twin, seed=one), stop_early=False)
            for cell, _, method in runs
            for one in fresh
        ]
        outcomes = iter(sweep.without_memory().score(trials))
    scores: dict[tuple[Cell, str], list[Score]]
    scores = {(cell, name): [next(outcomes) for _ in fresh] for cell, name, _ in runs}
    errors = {key: statistics.median(s.rmse for s in group) for key, group in scores.items()}

    write_csv(
        out / "tables.csv",
        [*Cell._fields, "method", "rmse", "paper_rmse"],
        ([*c, m, f"{errors[c, m]:.6g}", paper[c][m]] for c in cells for m in _METHODS),
    )
    write_csv(
        out / "parameters.csv",
        [*Cell._fields, "method", *OPTIONS],
        ([*c, m, *(parameters[c, m][k] for k in OPTIONS)] for c in cells for m in _METHODS[:2]),
    )
    text = report.markdown({cell: paper[cell] for cell in cells}, errors, scores, fresh)
    with atomic.replacing(out / "tables.md") as stream:
        stream.write(text.encode())
    figures.draw_all(out, fresh[0])
    return text
