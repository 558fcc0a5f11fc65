"""How a state and a table were interpreted, and why, as plain values that JSON can hold."""

import math
from collections.abc import Iterator

import numpy as np

from .._analysis.report import Report
from .._ensemble.grid.names import Labels
from .._ensemble.grid.sites import WAYS, Axis
from .._ensemble.spec import StateSpec
from .._formats.tables.columns import DATUM, FLAGGED, FLAGGED_BY, STANDARD_NAME, bare
from .._obs.feedback import Feedback, moments
from .._obs.operators.locating import Located
from .._time.clock import Times
from .._time.moments import times_of
from .first_pass import FirstPass

_ROLES = {"lat": "latitude", "lon": "longitude"}
_COLUMNS = {"std": "error", "variable": "variable", "unit": "unit", "units": "unit"}
_COLUMNS |= {FLAGGED: "quality", FLAGGED_BY: "quality", STANDARD_NAME: "quantity", DATUM: "datum"}


def of_the_state(first_pass: FirstPass) -> Report:
    spec, state = first_pass.spec, {}
    for own, (whole, partly) in zip(spec.variables, first_pass.counts.T.tolist()):
        sizes = {name: size for name, size in own.sizes.items() if name != spec.member}
        state[own.name] = {
            "dimensions": sizes,
            "unit": str(own.unit or ""),
            "land": 1 - (whole + partly) / math.prod(sizes.values()),
            "mask": spec.masks.get(own.name),
            "turned": isinstance(spec.turnings.get(own.name), list),
            "partly_missing": partly,
        } | ({"scalar": True} if own.site and not sizes else {})
    coordinates = dict(_coordinates(spec))
    return {
        "members": {
            "dimension": spec.member,
            "count": len(spec.members),
            "dropped": spec.dropped.tolist(),
        }
        | ({"static": spec.static.count} if spec.static else {}),
        "state": state,
        "passing_through": {
            str(name): _why_not(spec, str(name))
            for name in spec.dataset.data_vars
            if name not in state and name not in coordinates
        },
        "coordinates": coordinates,
    }


def _why_not(spec: StateSpec, name: str) -> str:
    own = spec.dataset[name]
    if spec.member not in own.dims:
        return "the same in all members"
    if spec.layout.variables:
        return "not among the variables given"
    return spec.roles.reasons.get(name, "not floating" if own.dtype.kind != "f" else "bounds")


def _span(values: np.ndarray) -> Report:
    return {"from": float(np.nanmin(values)), "to": float(np.nanmax(values))}


def _coordinates(spec: StateSpec) -> Iterator[tuple[str, Report]]:
    reasons = spec.roles.reasons
    for own in spec.variables:
        for axis in own.site.axes if own.site and own.site.has_space else ():
            if name := axis.name or axis.dimension:
                yield name, _axis(spec, name, axis)
        each = own.site.names if own.site else None, *map(spec.roles.names, own.categories)
        yield from (_names(names.labels[0]) for names in each if names)
        if level := own.vertical:
            role = "level" if level.kind == "other" else f"level of {level.kind}"
            why = reasons.get(level.name, "by its name")
            told = {"role": role, "why": why, "unit": level.unit, "count": len(level.values)}
            yield level.name, told | _span(level.values)
    if line := spec.timeline:
        why = "as given" if spec.layout.time else "by its name or unit"
        told = {"role": "time", "why": why}
        try:
            told |= _times(times_of(line.variable))
        except ValueError as error:
            told["why"] = f"{why}, but {error}"
        yield line.name, told | {"unit": line.calendar or line.variable.attrs.get("units", "")}


def _names(labels: Labels) -> tuple[str, Report]:
    told: Report = {"role": "names", "why": "never interpolated", "unit": ""}
    texts = labels.texts
    return labels.name, told | {"count": len(texts), "from": texts[0], "to": texts[-1]}


def _axis(spec: StateSpec, name: str, axis: Axis) -> Report:
    column, roles = axis.columns[0], spec.roles
    declared = roles.unit(name) if name in roles.dataset.variables else ""
    told = {
        "role": _ROLES.get(column, column),
        "why": "a plain grid" if spec.frame else roles.reasons.get(name, "a dimension"),
        "unit": declared or ("degrees" if column in WAYS else "grid points" * axis.counts),
        "count": len(axis.values),
    } | _span(axis.values)
    if axis.dimension and column != "lat":
        told |= {"wraps": bool(axis.wraps), "wraps_because": roles.wrapping[axis.dimension]}
    return told


def _times(times: Times) -> Report:
    known = np.unique(times.values[~np.isnan(times.values)])
    ends = {"from": times.shown(known[0]), "to": times.shown(known[-1])} if len(known) else {}
    return {"count": len(known)} | ends


def _columns(located: Located) -> Iterator[tuple[str, Report]]:
    unused = located.unused_columns
    each = located.conversions
    converted = [f"{own.variable} {said}" for own in each for said in own.change.said]
    for part in located.table.parts:
        ours = {heading: name for name, heading in part.headings.items()}
        for heading, stated in part.stated.items():
            name = ours.get(heading, bare(heading))
            against = located.roles.get(name, located.roles.get(bare(heading)))
            told = {"role": "comes along", "unit": stated["units"]}
            if against:
                told |= {"role": "place", "against": against}
            elif name in part.timed_by:
                told["role"] = "time"
            elif name == "value":
                told |= {"role": "value", "converted": converted}
            elif name in _COLUMNS:
                told["role"] = _COLUMNS[name]
            elif heading in unused:
                told["role"] = "NOT USED, though it looks like a place or a time"
            yield heading, told


def _compared(located: Located) -> Iterator[Report]:
    """The quantities and units compared, for each variable and each way it is observed."""
    variables = {own.name: own for own in located.spec.variables}
    for name, rows, given, change in located.conversions:
        datums, vertical = located.row_levels.datums.get(name, (set(), variables[name].vertical))
        ours = vertical.datum if vertical else ""
        moved = sorted(datums - {"", ours}) if vertical and vertical.surface else []
        yield {
            "variable": name,
            "rows": len(rows),
            "observations": {
                "quantity": given.standard_name,
                "unit": given.unit,
                "datum": " and ".join(sorted({own or ours for own in datums} - {""})),
            },
            "state": {
                "quantity": change.quantity,
                "unit": str(variables[name].unit or ""),
                "datum": ours,
            },
            "conversion": [
                *change.said,
                *(f"levels from the {own} to the {ours}" for own in moved),
            ],
        }


def of_the_table(first_pass: FirstPass) -> Report:
    located, feedback = first_pass.located, Feedback(first_pass.located)
    config = first_pass.spec.rules.config
    figures = moments(first_pass.take_forecast()[int(config.control) :])
    if (static := first_pass.take_static()) is not None:
        figures[1] = np.sqrt(figures[1] ** 2 + config.weight_of_static * moments(static)[1] ** 2)
    feedback.note("forecast", np.arange(len(located.status)), figures)
    report, times = feedback.report(0), located.table.times
    return {
        "columns": dict(_columns(located)),
        "times": _times(times) if times.kind else {"count": 0},
        "status": report["status"],
        "flags": report.get("flags", {}),
        "compared": list(_compared(located)),
        "observations": {
            kind: {name: value for name, value in own.items() if value == value and value != 0}
            for kind, own in report["summary"].to_dict("index").items()
        },
    }
