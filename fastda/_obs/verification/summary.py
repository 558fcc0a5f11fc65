"""`Scores` as tables."""

from collections.abc import Sequence

import numpy as np
import pandas

from ... import _checks
from ..._errors import LostTrackWarning, warn
from . import bootstrap
from .rows import Group
from .scores import ANALYSIS, BACKGROUND, FORECAST, KINDS, OF_CYCLES, OF_STATIONS, SUMS, Scores

USUAL = "variable", "obs_type", "level"
_SHOWN_AS = np.array(["forecast", "analysis", "forecast", "ensemble"], object)
_WORSE = -0.05  # a skill that matters, if it is also beyond chance
_MOST_NAMED = 3


def checked_by(by: str | Sequence[str]) -> list[str]:
    names = [_checks.one_of("by", own, (*USUAL, "cycle", "station")) for own in _checks.names(by)]
    if {"cycle", "station"} <= set(names):
        raise ValueError("by may have cycle or station, and not both")
    return names


def lines_of(scores: Scores, by_station: bool = False) -> pandas.DataFrame:
    """The sums, with their labels. Ranks have their numbers as headings."""
    values, keys = (
        (scores.of_stations(), OF_STATIONS) if by_station else (scores.of_cycles(), OF_CYCLES)
    )
    ranks = range(values.shape[1] - len(keys + SUMS))
    lines = pandas.DataFrame(values, columns=[*keys, *SUMS, *ranks])
    lines = lines.astype({key: np.int64 for key in keys if key not in "xy"} | {"withheld": bool})
    labels = pandas.DataFrame(list(scores.groups), columns=Group._fields).astype({"level": float})
    return lines.join(labels, on="group")


def figures(lines: pandas.DataFrame, keys: Sequence[str]) -> pandas.DataFrame:
    """Return the scores, with one line for each combination of the `keys`."""
    ranks = [name for name in lines if isinstance(name, int)]
    sums = lines.groupby(list(keys), dropna=False)[[*SUMS, *ranks]].sum()
    count = sums["count"]
    found = {
        "count": count.astype(np.int64),
        "bias": sums.error / count,
        "rmse": np.sqrt(sums.squared_error / count),
        "spread": np.sqrt(sums.variance / count),
        "crps": sums.crps / count,
        "obs_std": np.sqrt(sums.obs_variance / count).where(sums.obs_variance > 0),
    }
    if ranks:
        each = map(tuple, sums[ranks].to_numpy(np.int64).tolist())
        found["ranks"] = pandas.Series(list(each), sums.index, object)
    return pandas.DataFrame(found).reset_index()


def with_skill(lines: pandas.DataFrame, keys: Sequence[str]) -> pandas.DataFrame:
    """Return `figures` with separate lines for the free run, and the skill over its cycles."""
    found, keys = figures(lines, [*keys, "free"]), list(keys)
    if not lines.free.any():
        return found
    by_cycle = list(dict.fromkeys([*keys, "cycle"]))
    own, free = (
        lines[lines.free == n].groupby(by_cycle, dropna=False).squared_error.sum().reset_index()
        for n in (0, 1)
    )
    pairs = own.merge(free, on=by_cycle).groupby(keys, dropna=False)
    skills = []
    for key, one in pairs:
        sums = one.squared_error_x.to_numpy(), one.squared_error_y.to_numpy()
        whole = float(bootstrap.skill(*(own.sum() for own in sums)))
        skills.append((*key, 0, whole, *bootstrap.interval(*sums)))
    columns = [*keys, "free", "skill", "skill_low", "skill_high"]
    return found.merge(pandas.DataFrame(skills, columns=columns), "left", [*keys, "free"])


def _independent(lines: pandas.DataFrame) -> pandas.DataFrame:
    """If any rows are withheld, an analysis is scored by those alone."""
    is_a_fit = (lines.kind == ANALYSIS) & ~lines.withheld
    return lines[~is_a_fit] if lines.withheld.any() else lines


def table(
    scores: Scores, by: Sequence[str] = USUAL, step: float | None = None, pooled: bool = False
) -> pandas.DataFrame:
    """Return the scores, whose columns docs/verification.md lists. `step` is in seconds.

    If `pooled`, withheld observations have no lines of their own.
    """
    by_station = "station" in by
    lines = lines_of(scores, by_station)
    lines = lines.assign(free=0, lead=-1) if by_station else _independent(lines)
    if (lines.kind == FORECAST).any():
        lines = lines[lines.kind != BACKGROUND]
    labels = list(dict.fromkeys(["variable", *by, "unit"]))
    apart = ["withheld"] * (bool(lines.withheld.any()) and not pooled)
    found = with_skill(lines, ["kind", "lead", *labels, *apart])
    found = found.sort_values(["free", "lead"], kind="stable", ignore_index=True)
    found["kind"] = np.where(found.pop("free"), "free", _SHOWN_AS[found.kind])
    if by_station:
        found = _with_places(found, lines, scores)
    if step and not by_station:
        found.insert(2, "lead_time", pandas.to_timedelta(found.lead * step, "s"))
    unknown = {"lead": (found.lead < 0).any(), "kind": (found.kind == KINDS[-1]).any()}
    return found.drop(columns=[name for name, lacks in unknown.items() if lacks])


def _with_places(
    found: pandas.DataFrame, lines: pandas.DataFrame, scores: Scores
) -> pandas.DataFrame:
    """A station that has no name is known by its place."""
    places = lines.groupby("station")[["x", "y"]].first().reindex(found.station)
    after = list(found).index("station") + 1
    for axis, along in reversed(list(zip(scores.axes, places.to_numpy().T))):
        found.insert(after, axis, along)
    return found.assign(station=[scores.names.get(key, "") for key in found.station])


def warn_if_worse(scores: Scores) -> None:
    """Warn if the run is worse than its free run. Analyses count at withheld observations only."""
    lines = lines_of(scores)
    lines = lines[(lines.kind != ANALYSIS) | lines.withheld]
    if not lines.free.any():
        return
    lines = lines.assign(lead=lines.lead.where(lines.kind == FORECAST, 0))
    found = with_skill(lines, ["variable", "obs_type", "kind", "lead"])
    worse = found[(found.skill < _WORSE) & (found.skill_high < 0)].sort_values("skill")
    told = [
        f"{own.variable}{f' against {own.obs_type}' * (own.obs_type != own.variable)} has "
        f"{1 - own.skill:.3g} times its error in the {KINDS[own.kind]}"
        + f" at lead {own.lead}"
        * (own.kind == FORECAST)
        for own in worse.drop_duplicates(["variable", "obs_type"]).itertuples()
    ]
    if told:
        more = f", and {len(told) - _MOST_NAMED} more" * (len(told) > _MOST_NAMED)
        warn(
            f"the run verifies worse than its free run: {'; '.join(told[:_MOST_NAMED])}{more}. "
            "Check those observations' errors and biases, and the inflation. If observations of "
            "other variables harm this one, use variable localization with updates=, or reduce the "
            "localization radius, halfwidth. In an ocean, velocity increments break continuity and "
            "may harm the tracers; leave the velocities out of Layout(variables=...)",
            LostTrackWarning,
        )
