"""Pictures of scores against observations. Each variable has panels of its own, in its own unit."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas

from fastda_kernels.jit import Array

from .._formats.tables.level_names import kind_of_level
from .._obs.verification import summary
from .._obs.verification.scores import ANALYSIS, BACKGROUND, ENSEMBLE, FORECAST, Scores
from . import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Lines: TypeAlias = pandas.DataFrame  # of one variable, as `summary.lines_of` gives them
_DEPARTURES = {BACKGROUND: "O-B", ANALYSIS: "O-A", ENSEMBLE: "O-mean"}
_COLOURS = {BACKGROUND: "C0", ANALYSIS: "C1", ENSEMBLE: "C0"}
_MOST_POINTS_IN_TIME = 500


def draw(scores: Scores, folder: Path, step: float | None) -> list[Path]:
    """Draw each figure for which there are data. `step` is the model's, in seconds."""
    lines, stations = summary.lines_of(scores), summary.lines_of(scores, by_station=True)
    of_a_cycle = lines[lines.kind != FORECAST]
    ranked = lines[(lines.free == 0) & (lines.kind != ANALYSIS) & (0 in lines)]
    each: dict[str, tuple[Lines, int, Callable[[Array, Lines], None]]] = {
        "skill": (
            lines if lines.free.any() or (lines.kind == FORECAST).any() else lines[:0],
            1 + lines.free.any(),
            lambda axes, own: _by_lead(axes, own, step),
        ),
        "departures": (of_a_cycle if lines.cycle.nunique() > 1 else lines[:0], 2, _in_time),
        "profiles": (of_a_cycle[of_a_cycle.level.notna()], 2, _by_level),
        "stations": (
            stations[(stations.kind != ANALYSIS) & stations.x.notna()],
            2,
            lambda axes, own: _by_station(axes, own, scores.axes),
        ),
        "rank_histograms": (ranked, 1, _ranks),
    }
    folder.mkdir(parents=True, exist_ok=True)
    files = []
    for name, (shown, columns, fill) in each.items():
        if variables := list(shown.groupby(["variable", "unit"])):
            figure, panels = canvas.panels(len(variables), columns, 5.5, 3.2)
            for axes, ((variable, unit), own) in zip(panels.reshape(-1, columns), variables):
                fill(axes, own)
                axes[0].set_title(canvas.as_text(variable + (unit and f" ({unit})")), loc="left")
            files.append(canvas.save(figure, folder / f"{name}.png"))
    return files


def _by_lead(axes: Array, lines: Lines, step: float | None) -> None:
    """Plot the scores by lead time. An analysis is shown only at withheld observations."""
    forecast = FORECAST if (lines.kind == FORECAST).any() else BACKGROUND
    lines = lines[(lines.kind == forecast) | ((lines.kind == ANALYSIS) & lines.withheld)]
    found = summary.with_skill(lines, ["lead"])
    size, unit = 1.0, "model steps"
    if step:
        in_days = step * found.lead.max() >= 3 * 86400
        size, unit = (step / 86400, "days") if in_days else (step / 3600, "hours")
    own, free = (found[found.free == n] for n in (0, 1))
    axes[0].plot(own.lead * size, own.rmse, "o-", label="RMSE")
    axes[0].plot(
        own.lead * size,
        np.hypot(own.spread, own.obs_std.fillna(0)),
        "x:",
        color="C0",
        label="total spread (ensemble and observation error)",
    )
    if len(free):
        axes[0].plot(free.lead * size, free.rmse, "o--", color="grey", label="RMSE of the free run")
        axes[1].vlines(own.lead * size, own.skill_low, own.skill_high, alpha=0.4, lw=6)
        axes[1].plot(own.lead * size, own.skill, "o-")
        axes[1].axhline(0, color="grey", ls="--")
        axes[1].set_ylabel("skill score against the free run")
    axes[0].set(ylabel="RMSE against observations", ylim=(0, None))
    axes[0].legend(fontsize="small")
    for one in axes:
        one.set_xlabel(f"lead time ({unit})")


def _departures(axes: Array, lines: Lines, along: str, plot: Callable[..., object]) -> None:
    """Plot the departures' root mean square in the first panel, and their mean in the second."""
    lines = lines[(lines.free == 0) | (lines.kind == BACKGROUND)]
    lines = lines.assign(withheld=lines.withheld & (lines.free == 0))
    found = summary.figures(lines, ["free", "withheld", "kind", along])
    for (free, withheld, kind), own in found.groupby(["free", "withheld", "kind"]):
        label = "O-free run" if free else _DEPARTURES[kind] + ", withheld" * withheld
        style = {"color": "grey" if free else _COLOURS[kind], "ls": "--" if withheld else "-"}
        style |= {"marker": "." * (len(own) < 50)}
        plot(axes[0], own[along], own.rmse, label=label, **style)
        plot(axes[1], own[along], -own.bias, **style)
        if kind != ANALYSIS and not (free or withheld):
            expected = np.hypot(own.spread, own.obs_std.fillna(0))
            plot(axes[0], own[along], expected, label=f"{label}, expected", color="C0", ls=":")
    axes[0].legend(fontsize="small")


def _in_time(axes: Array, lines: Lines) -> None:
    span = -(-int(lines.cycle.max()) // _MOST_POINTS_IN_TIME)
    lines = lines.assign(cycle=-(-lines.cycle // span) * span)
    _departures(axes, lines, "cycle", lambda one, *points, **style: one.plot(*points, **style))
    axes[0].set(xlabel="cycle", ylabel="RMS departure", ylim=(0, None))
    axes[1].set(xlabel="cycle", ylabel="mean departure")
    axes[1].axhline(0, color="black", lw=0.5)


def _by_level(axes: Array, lines: Lines) -> None:
    _departures(axes, lines, "level", lambda one, y, x, **style: one.plot(x, y, **style))
    heading = lines.level_name.iloc[0]
    for one, label in zip(axes, ("RMS departure", "mean departure")):
        one.set(xlabel=label, ylabel=canvas.as_text(heading))
        if kind_of_level(heading, {"units": ""}) in ("depth", "pressure"):
            one.invert_yaxis()
    axes[0].set_xlim(0, None)
    axes[1].axvline(0, color="black", lw=0.5)


def _by_station(axes: Array, lines: Lines, names: list[str]) -> None:
    found = summary.figures(lines, ["withheld", "station"])
    found = found.join(lines.groupby("station")[["x", "y"]].first(), on="station")
    name = _DEPARTURES[lines.kind.iloc[0]]
    each = {f"root mean square of {name}": found.rmse, f"mean of {name}": -found.bias}
    for one, (label, values), is_signed in zip(axes, each.items(), (False, True)):
        _scatter(one, found, values, is_signed, label, names)
    if found.withheld.any():
        axes[0].legend(fontsize="small")


def _scatter(
    axes: "Axes",
    stations: pandas.DataFrame,
    values: pandas.Series,
    is_signed: bool,
    label: str,
    names: list[str],
) -> None:
    high, is_a_map = float(abs(values).quantile(0.98)) or 1.0, len(names) > 1
    size = float(np.clip(2e4 / len(stations), 1, 30))
    for withheld, own in stations.groupby("withheld"):
        marker, kind = ("^", "withheld") if withheld else ("o", "assimilated")
        if not is_a_map:
            axes.scatter(own.x, values[own.index], size, marker=marker, label=kind)
            continue
        dots = axes.scatter(
            own.x,
            own.y,
            size,
            values[own.index],
            marker=marker,
            cmap="RdBu_r" if is_signed else "viridis",
            vmin=-high * is_signed,
            vmax=high,
            edgecolors="black",
            linewidths=size / 100,
            label=kind,
        )
    axes.set(
        xlabel=canvas.as_text(names[0]), ylabel=canvas.as_text(names[1]) if is_a_map else label
    )
    if is_a_map:
        axes.figure.colorbar(dots, ax=axes, label=label)


def _ranks(axes: Array, lines: Lines) -> None:
    for (kind, lead), own in lines.groupby([lines.kind, lines.lead * (lines.kind == FORECAST)]):
        counts = own[[name for name in own if isinstance(name, int)]].sum().to_numpy()
        label = {BACKGROUND: "background", ENSEMBLE: "ensemble"}.get(kind, f"lead {lead}")
        axes[0].stairs(counts / max(counts.sum(), 1), np.arange(len(counts) + 1) - 0.5, label=label)
    axes[0].axhline(1 / len(counts), color="black", lw=0.8, ls=":", label="reliable")
    axes[0].set(xlabel="rank of the observation among the members", ylabel="frequency")
    axes[0].legend(fontsize="small")
