"""The reproduced tables as Markdown."""

import math
import statistics

from ..trial import Score
from .cells import Cell

_OBSERVED = {1: "100%", 2: "50%", 3: "33%", 4: "25%"}
# How far above the paper's figure still counts as agreement. At F=4 the errors are tiny.
_AGREEMENT = {4: 2.0, 8: 1.15, 16: 1.15}


def _number(error: float) -> str:
    return "blew up" if math.isinf(error) else f"{error:#.3g}"


def _row(*cells: object) -> str:
    return "| " + " | ".join(map(str, cells)) + " |"


def _name(cell: Cell) -> str:
    return f"F={cell.forcing}, {_OBSERVED[cell.obs_every]}, K={cell.members}"


def markdown(
    paper: dict[Cell, dict[str, float]],
    errors: dict[tuple[Cell, str], float],
    scores: dict[tuple[Cell, str], list[Score]],
    seeds: list[int],
) -> str:
    lines = [
        f"Median RMSE on seeds {', '.join(map(str, seeds))}, with the paper's in brackets.",
        "",
    ]
    for forcing in sorted({cell.forcing for cell in paper}):
        header = "observed", "K", "baseline", "smoothing", "`literal`", "`IterativeEAKF()`"
        lines += [f"### F = {forcing}", "", _row(*header), _row(*["---"] * len(header))]
        for cell in (cell for cell in paper if cell.forcing == forcing):
            pairs = [f"{_number(errors[cell, m])} ({paper[cell][m]:g})" for m in header[2:4]]
            ours = [_number(errors[cell, method]) for method in ("literal", "iterative")]
            lines.append(_row(_OBSERVED[cell.obs_every], cell.members, *pairs, *ours))
        lines.append("")
    lines += ["### Against the paper", ""]
    for title, forcings in (("F=8 and 16", (8, 16)), ("F=4", (4,))):
        cells = [cell for cell in paper if cell.forcing in forcings]
        for method in ("baseline", "smoothing", "iterative") if cells else ():
            limit = 1 if method == "iterative" else _AGREEMENT[forcings[0]]
            ratios = {cell: errors[cell, method] / paper[cell][method] for cell in cells}
            misses = [f"{_name(c)} ({ratio:.2f})" for c, ratio in ratios.items() if ratio > limit]
            figure = "better figure" if method == "iterative" else "figure"
            lines.append(
                f"- {title}, {method}: {len(cells) - len(misses)} of {len(cells)} cells are at "
                f"most {limit:g} times the paper's {figure}."
                + (f" Misses, with their ratios: {'; '.join(misses)}." if misses else "")
            )
    lines += ["", _row("method", "runs", "lost the truth", "blew up", "model steps a member")]
    lines.append(_row(*["---"] * 5))
    for method in ("baseline", "smoothing", "literal", "iterative"):
        runs = [score for cell in paper for score in scores[cell, method]]
        blown = sum(math.isinf(score.rmse) for score in runs)
        steps = statistics.median_high(score.model_steps for score in runs)
        lines.append(_row(method, len(runs), sum(s.lost for s in runs) - blown, blown, steps))
    return "\n".join(lines) + "\n"
