"""The units that files commonly declare, however they are spelt."""

import math
import re
from typing import NamedTuple

GRID_POINTS = "grid points"  # as the unit of a position


class Unit(NamedTuple):
    kind: str
    size: float  # in metres, seconds, pascals, degrees or kelvin
    origin: float = 0.0


def _spellings(unit: Unit, short: str, long: str) -> dict[str, Unit]:
    return dict.fromkeys(
        [*short.split(), *long.split(), *(f"{name}s" for name in long.split())], unit
    )


_KNOWN = {
    **_spellings(Unit("length", 1e-3), "mm", "millimeter millimetre"),
    **_spellings(Unit("length", 1e-2), "cm", "centimeter centimetre"),
    **_spellings(Unit("length", 1.0), "m gpm", "meter metre"),
    **_spellings(Unit("length", 1e3), "km", "kilometer kilometre"),
    **_spellings(Unit("length", 0.3048), "ft feet foot", ""),
    **_spellings(Unit("length", 1609.344), "mi", "mile"),
    **_spellings(Unit("time", 1e-9), "ns", "nanosecond"),
    **_spellings(Unit("time", 1e-6), "us µs", "microsecond"),
    **_spellings(Unit("time", 1e-3), "ms", "millisecond"),
    **_spellings(Unit("time", 1.0), "s", "sec second"),
    **_spellings(Unit("time", 60.0), "", "min minute"),
    **_spellings(Unit("time", 3600.0), "h", "hr hour"),
    **_spellings(Unit("time", 86_400.0), "d", "day"),
    **_spellings(Unit("time", 604_800.0), "", "week"),
    **_spellings(Unit("time", 2_629_743.831), "", "month"),
    **_spellings(Unit("time", 31_556_925.975), "", "yr year"),
    **_spellings(Unit("pressure", 1.0), "pa", "pascal"),
    **_spellings(Unit("pressure", 100.0), "hpa mb mbar", "hectopascal millibar"),
    **_spellings(Unit("pressure", 1e3), "kpa", ""),
    **_spellings(Unit("pressure", 1e4), "dbar db", "decibar"),
    **_spellings(Unit("pressure", 1e5), "", "bar"),
    **_spellings(Unit("angle", 1.0), "° deg degn dege °n °e", "degree"),
    **_spellings(Unit("angle", 180 / math.pi), "rad", "radian"),
    **_spellings(Unit("temperature", 1.0), "k degk °k", "kelvin"),
    **_spellings(Unit("temperature", 1.0, 273.15), "c degc °c celsius degcelsius", ""),
    **_spellings(Unit("temperature", 5 / 9, 255.372), "f degf °f fahrenheit", ""),
    **_spellings(Unit("speed", 1.0), "m/s ms-1 m.s-1 ms^-1 ms**-1", ""),
    **_spellings(Unit("speed", 1e-2), "cm/s cms-1", ""),
    **_spellings(Unit("speed", 1 / 3.6), "km/h kmh-1", ""),
    **_spellings(Unit("speed", 1852 / 3600), "kt kn", "knot"),
    **_spellings(Unit("share", 1e-2), "% percent", ""),
    **_spellings(Unit("share", 1e-3), "g/kg gkg-1", ""),
    **_spellings(Unit("share", 1.0), "kg/kg kgkg-1 fraction", ""),
}


def unit(text: object) -> Unit | None:
    """None for no unit, or one that is not known here."""
    word = re.sub(r"[\s_]", "", str(text or "").lower())
    word = re.sub(r"^degrees?(?=.)", "deg", word) if word not in _KNOWN else word
    return _KNOWN.get(re.sub(r"^deg(north|east)$", "deg", word))


def factor(given: object, wanted: object, what: str) -> float:
    """What turns a position in one unit into the other: 1 unless both are known."""
    one, other = unit(given), unit(wanted)
    if one is None or other is None:
        return 1.0
    if one.kind != other.kind:
        raise ValueError(f"{what} is in {given}, which does not fit {wanted}")
    return one.size / other.size


def differ(one: object, other: object, as_differences: bool = False) -> bool:
    """Whether two units are both known, and not the same."""
    first, second = unit(one), unit(other)
    if first is None or second is None:
        return False
    return first[:2] != second[:2] if as_differences else first != second


def mismatch(what: str, given: object, other: str, wanted: object) -> ValueError:
    return ValueError(f"{what} is in {given}, but {other} in {wanted}; convert one")
