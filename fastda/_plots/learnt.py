"""A figure of the estimated station biases and observation errors."""

from pathlib import Path

import numpy as np
import pandas

from . import canvas

_WORST = 20


def draw(stations: pandas.DataFrame, path: Path) -> Path:
    """For each variable: its worst stations, and the errors of each type and level."""
    variables = list(stations.groupby(["variable", "unit"]))
    figure, panels = canvas.panels(len(variables), 2, 5.5, 4)
    axes_names = list(stations.columns[5 : stations.columns.get_loc("count")])
    for (left, right), ((variable, unit), own) in zip(panels.reshape(-1, 2), variables):
        worst, unit = own[:_WORST], unit and f" ({unit})"
        names = [
            (row["station"] or ", ".join(f"{row[axis]:.4g}" for axis in axes_names))
            + _level(row["level"])
            + f"; {row['rejected']} of {row['count']} rejected" * bool(row["rejected"])
            for row in worst.to_dict("records")
        ]
        left.barh(np.arange(len(worst)), worst.bias, tick_label=list(map(canvas.as_text, names)))
        left.set(
            xlabel=canvas.as_text(f"estimated bias{unit}"),
            title=canvas.as_text(f"{variable}: the worst stations"),
        )
        types = own.groupby(["obs_type", "level"], dropna=False)[["used_std", "std_factor"]].first()
        names = [canvas.as_text(kind + _level(level)) for kind, level in types.index]
        right.plot(types.used_std / types.std_factor, names, "o", mfc="none", label="stated")
        right.plot(types.used_std, names, "x", label="used")
        right.set(
            xlabel=canvas.as_text(f"observation error{unit}"), xlim=(0, 1.1 * right.get_xlim()[1])
        )
        right.legend(fontsize="small")
        for one in (left, right):
            one.invert_yaxis()
            one.tick_params(axis="y", labelsize="x-small")
    path.parent.mkdir(parents=True, exist_ok=True)
    return canvas.save(figure, path)


def _level(level: float) -> str:
    return "" if np.isnan(level) else f", level {level:g}"
