"""DART's observation sequences, as text.

pyDARTdiags reads them too, but would bring plotly along and hold pandas back.

An observation is good if the first flag that is not DART's own is at most 3, and DART's own is not
6 or 7.
"""

import math
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas

from ..tables import flags
from ..tables.columns import DATUM, FLAGGED_BY, STANDARD_NAME
from ..tables.level_names import GEOID, SURFACE
from .rows import finished

_MISSING = -888888.0
_LEVELS = {1: "model level", 2: "pressure (Pa)", 3: "height (m)", 4: "scale height"}
_UNDEFINED, _ON_THE_SURFACE, _HEIGHT = -2, -1, 3
# The kinds of DART's module for the ocean, whose height is a depth.
_AT_SEA = re.compile(
    r"(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|[STX]?CTD|[XMD]BT|STD|APB|ADCP|HFRADAR|FERRYBOX"
    r"|BATS)_\w+|\w*(SALINITY|CURRENT_COMPONENT|SEA_SURFACE_\w+|_SS[THS])"
    r"|TEMPERATURE|OCEAN_COLOR|DRY_LAND"
)
_QUANTITIES = {  # at sea
    r"\w*(_SST|SEA_SURFACE_TEMPERATURE)": "sea_surface_temperature",
    r"\w*_SSS": "sea_surface_salinity",
    r"\w+_TEMPERATURE": "sea_water_temperature",
}
_WORST_GOOD = 3  # DART's own input_qc_threshold
# DART's own flags for a bad incoming flag and an outlier. Its other values concern the run's
# model, observation operators or namelist, and not the observation.
_REJECTED = 6, 7
_EPOCH = np.datetime64("1601-01-01", "s")


def _reals(line: str) -> list[float]:
    return [float(word) for word in line.lower().replace("d", "e").split()]


def _place(lines: list[str], kind: str) -> dict[str, float | str]:
    """An observation's position, from its lines between "obdef" and "kind"."""
    numbers = _reals(" ".join(lines[1:]))
    if lines[0] == "loc1d":
        return {"location": numbers[0]}
    if lines[0].lower() != "loc3d":
        raise ValueError(f"locations of the type {lines[0]} are not known")
    lon, lat, level, which = numbers
    place: dict[str, float | str] = {"lat": math.degrees(lat), "lon": math.degrees(lon)}
    if which in (_UNDEFINED, _ON_THE_SURFACE):
        return place | ({DATUM: SURFACE} if which == _ON_THE_SURFACE else {})
    if which not in _LEVELS:
        raise ValueError(f"levels of the type {which:g} are not known")
    level = math.nan if level == _MISSING else level
    if which == _HEIGHT and _AT_SEA.fullmatch(kind):
        return place | {"depth (m)": level}
    return place | {_LEVELS[int(which)]: level} | ({DATUM: GEOID} if which == _HEIGHT else {})


def _quantity(kind: str) -> dict[str, str]:
    each = _QUANTITIES.items() if _AT_SEA.fullmatch(kind) else ()
    return next(({STANDARD_NAME: own} for names, own in each if re.fullmatch(names, kind)), {})


def _observation(
    lines: list[str], kinds: dict[int, str], copies: list[str], checks: list[str]
) -> dict[str, object]:
    """Parse one observation. Operator metadata, between its kind and its time, are skipped."""
    start, middle = lines.index("obdef"), lines.index("kind")
    number = int(lines[middle + 1])
    kind = kinds.get(number, f"state {-number}" if number < 0 else str(number))
    own = next((place for place, name in enumerate(copies) if "observation" in name.lower()), None)
    value = math.nan if own is None else _reals(lines[own])[0]
    seconds, days = map(int, lines[-2].split())
    return {
        "variable": kind,
        "value": math.nan if value == _MISSING else value,
        "std": math.sqrt(max(_reals(lines[-1])[0], 0)),
        "time": _EPOCH + (86_400 * days + seconds),
        **_place(lines[start + 1 : middle], kind),
        **{name: _reals(line)[0] for name, line in zip(checks, lines[len(copies) :])},
        **_quantity(kind),
    }


def _parsed(text: str) -> tuple[list[dict[str, object]], list[str]]:
    head, *blocks = re.split(r"(?m)^ *OBS +\d+ *$", text)
    lines = [line.strip() for line in head.strip().splitlines()]
    count = int(lines[2])
    kinds = {int(line.split()[0]): line.split()[1] for line in lines[3 : 3 + count]}
    (copies, checks), (total, _) = (
        map(int, re.findall(r"\d+", line)) for line in lines[3 + count : 5 + count]
    )
    names = lines[5 + count : 5 + count + copies + checks]
    if len(blocks) != total:
        raise ValueError(f"it promises {total} observations, and has {len(blocks)}")
    each = ([line.strip() for line in block.strip().splitlines()] for block in blocks)
    of_copies, of_checks = names[:copies], names[copies:]
    return [_observation(own, kinds, of_copies, of_checks) for own in each], of_checks


def read(path: Path, good: Collection[float] | None) -> pandas.DataFrame:
    """Read an obs_seq file. As in DART, only the first of the incoming flags counts."""
    raw = path.read_bytes()
    if b"\0" in raw[:8]:
        raise ValueError(f"{path} is a binary obs_seq; have obs_sequence_tool write it as text")
    try:
        rows, checks = _parsed(raw.decode("latin-1").replace("\r", ""))
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} cannot be read as DART's obs_seq: {error}") from None
    frame = pandas.DataFrame(rows, columns=None if rows else ["value"])
    verdicts, bad = [name for name in checks if "dart" in name.lower()], {}
    for name in [name for name in checks if name not in verdicts and rows][:1]:
        own = frame[name].to_numpy()
        bad[name] = own > _WORST_GOOD if good is None else ~np.isin(own, list(good))
    bad |= {name: frame[name].isin(_REJECTED).to_numpy() for name in verdicts if rows}
    return finished(frame.assign(**{FLAGGED_BY: flags.named(bad)}) if bad else frame)
