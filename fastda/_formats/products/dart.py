"""DART's observation sequences, as text.

pyDARTdiags reads them too, but would bring plotly along and hold pandas back.
"""

import math
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np
import pandas

from .rows import FLAGGED

_MISSING = -888888.0
_LEVELS = {1: "model level", 2: "pressure (Pa)", 3: "height (m)", 4: "scale height"}
_AT_SEA = re.compile(
    r"(ARGO|FLOAT|DRIFTER|GLIDER|MOORING|BOTTLE|S?CTD|[XMD]BT|STD|TCTD|XCTD|APB|ADCP)_"
)
_WORST_GOOD = 3  # DART's own input_qc_threshold
_EPOCH = np.datetime64("1601-01-01", "s")


def _reals(line: str) -> list[float]:
    return [float(word) for word in line.lower().replace("d", "e").split()]


def _place(lines: list[str], kind: str) -> dict[str, float]:
    """From those between obdef and kind."""
    numbers = _reals(" ".join(lines[1:]))
    if lines[0] == "loc1d":
        return {"location": numbers[0]}
    if lines[0].lower() != "loc3d":
        raise ValueError(f"locations of the type {lines[0]} are not known")
    lon, lat, level, which = numbers
    place = {"lat": math.degrees(lat), "lon": math.degrees(lon)}
    heading = "depth (m)" if which == 3 and _AT_SEA.match(kind) else _LEVELS.get(int(which))
    return place | ({heading: level} if heading else {})


def _observation(
    lines: list[str], kinds: dict[int, str], copies: list[str], flags: list[str]
) -> dict[str, object]:
    """What a forward operator needs stands between its kind and its time, and is passed over."""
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
        **{name: _reals(line)[0] for name, line in zip(flags, lines[len(copies) :])},
    }


def _parsed(text: str) -> tuple[list[dict[str, object]], list[str]]:
    head, *blocks = re.split(r"(?m)^ *OBS +\d+ *$", text)
    lines = [line.strip() for line in head.strip().splitlines()]
    count = int(lines[2])
    kinds = {int(line.split()[0]): line.split()[1] for line in lines[3 : 3 + count]}
    (copies, flags), (total, _) = (
        map(int, re.findall(r"\d+", line)) for line in lines[3 + count : 5 + count]
    )
    names = lines[5 + count : 5 + count + copies + flags]
    if len(blocks) != total:
        raise ValueError(f"it promises {total} observations, and has {len(blocks)}")
    each = ([line.strip() for line in block.strip().splitlines()] for block in blocks)
    return [_observation(own, kinds, names[:copies], names[copies:]) for own in each], names[
        copies:
    ]


def read(path: Path, good: Collection[float] | None) -> pandas.DataFrame:
    """The first flag that is not DART's own verdict decides."""
    raw = path.read_bytes()
    if b"\0" in raw[:8]:
        raise ValueError(f"{path} is a binary obs_seq; have obs_sequence_tool write it as text")
    try:
        rows, flags = _parsed(raw.decode("latin-1").replace("\r", ""))
    except (ValueError, IndexError) as error:
        raise ValueError(f"{path} cannot be read as DART's obs_seq: {error}") from None
    frame = pandas.DataFrame(rows, columns=None if rows else ["value"])
    for name in [name for name in flags if "dart" not in name.lower() and rows][:1]:
        frame[FLAGGED] = (
            frame[name] > _WORST_GOOD if good is None else ~frame[name].isin(list(good))
        )
    frame.attrs["product"] = True
    return frame
