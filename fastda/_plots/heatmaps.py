"""The sensitivity of the error to the options that a search varied."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from . import canvas

if TYPE_CHECKING:
    import pandas

_SYMBOLS = {
    "halfwidth": "localization half-width c",
    "inflation": "inflation rho",
    "smoothing": "smoothing sigma",
}
_MOST_TICKS = 8


def _labelled(table: "pandas.DataFrame", name: str) -> "tuple[pandas.Series, list[str]]":
    """A label for the value in each row, and the distinct labels in order."""
    values = table[name].infer_objects()
    if values.dtype.kind in "iuf":
        values = values.sort_values()
    labels = values.map(_label)
    return labels, list(dict.fromkeys(labels))


def _label(value: object) -> str:
    if isinstance(value, float):
        return "None" if math.isnan(value) else f"{value:g}"
    return str(value)


def draw_sensitivity(table: "pandas.DataFrame", best: Mapping[str, object], path: Path) -> None:
    """Each cell is the least error, on the first seed, over the options not on its axes."""
    from matplotlib import colormaps
    from matplotlib.colors import LogNorm
    from matplotlib.ticker import FormatStrFormatter

    table = table[~table.stage.isin(["final", "fresh"])]
    labels = {name: _labelled(table, name) for name in best}
    varied = [name for name in best if len(labels[name][1]) > 1] or list(best)[:1]
    pairs = list(itertools.combinations(varied, 2)) or [(varied[0], "")]
    labels[""] = table.stage.map(lambda _: ""), [""]
    finite = table.rmse[np.isfinite(table.rmse) & (table.rmse > 0)]
    low, high = (finite.min(), 1.001 * finite.max()) if len(finite) else (1, 10)
    scale = LogNorm(low, high)
    colours = colormaps["viridis_r"].with_extremes(over="black", bad="white")
    columns = min(len(pairs), 3)
    figure, panels = canvas.panels(-(-len(pairs) // columns), columns, 4.6, 4)
    for axes in panels[len(pairs) :]:
        axes.remove()
    for axes, (across, up) in zip(panels, pairs):
        least = table.rmse.groupby([labels[up][0].rename("up"), labels[across][0]]).min().unstack()
        cells = least.reindex(index=labels[up][1], columns=labels[across][1]).to_numpy()
        image = axes.imshow(np.minimum(cells, 1e300), colours, scale, aspect="auto", origin="lower")
        winner = []
        for axis, name in ((axes.xaxis, across), (axes.yaxis, up)):
            shown = labels[name][1]
            step = -(-len(shown) // _MOST_TICKS)
            axis.set_ticks(range(0, len(shown), step), shown[::step])
            axis.set_label_text(_SYMBOLS.get(name, name))
            winner.append(shown.index(_label(best[name])) if name else 0)
        axes.plot(*winner, "r*", markersize=12)
    bar = figure.colorbar(image, ax=panels[: len(pairs)], label="RMSE", extend="max")
    bar.set_ticks(np.geomspace(low, high, 6).tolist())
    bar.minorticks_off()
    bar.formatter = FormatStrFormatter("%.3g")
    figure.suptitle(
        "Lowest RMSE over the other options. Star: best; black: blow-up; white: not run"
    )
    canvas.save(figure, path)
