"""Units and their conversion: by UDUNITS, except for common spellings that it lacks or misreads."""

import contextlib
import functools
import math
import re
from collections.abc import Mapping
from typing import NamedTuple

# A declared unit of a value, an error, a position, a level or a time is converted, with its offset,
# or refused. A number with no unit is in the state's, and a variable with no unit takes values as
# they are. A share by mass never converts to one by volume. Where cf-units is not installed, as on
# Linux on Arm, only the spellings in `ALIASES` convert.

GRID_POINTS = "grid points"  # as the unit of a position


class Unit(NamedTuple):
    kind: str
    size: float  # in metres, seconds, pascals, degrees, kelvin, or else SI's unit
    origin: float = 0.0
    of: str = ""  # the way that an angle counts, or what a share is of


def _spellings(unit: Unit, short: str, long: str = "") -> dict[str, Unit]:
    return dict.fromkeys(
        [*short.split(), *long.split(), *(f"{name}s" for name in long.split())], unit
    )


def _towards(way: str, size: float, of: str) -> dict[str, Unit]:
    return _spellings(Unit("angle", size, of=of), f"deg{way} deg{way[0]} °{way[0]} °{way}")


# In lower case, without spaces. To UDUNITS, mb is a millibarn, C a coulomb and ms-1 a frequency.
ALIASES = {
    **_spellings(Unit("length", 1e-3), "mm", "millimeter millimetre"),
    **_spellings(Unit("length", 1e-2), "cm", "centimeter centimetre"),
    **_spellings(Unit("length", 1.0), "m gpm masl", "meter metre"),
    **_spellings(Unit("length", 1e3), "km", "kilometer kilometre"),
    **_spellings(Unit("length", 0.3048), "ft feet foot"),
    **_spellings(Unit("length", 1609.344), "mi", "mile"),
    **_spellings(Unit("length", 1852.0), "nmi", "nauticalmile"),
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
    **_spellings(Unit("pressure", 1e3), "kpa"),
    **_spellings(Unit("pressure", 1e4), "db", "dbar decibar"),
    **_spellings(Unit("pressure", 1e5), "", "bar"),
    **_spellings(Unit("angle", 1.0), "° deg dd", "degree decimaldegree"),
    **_towards("north", 1.0, "north"),
    **_towards("south", -1.0, "north"),
    **_towards("east", 1.0, "east"),
    **_towards("west", -1.0, "east"),
    **_spellings(Unit("angle", 180 / math.pi), "rad", "radian"),
    **_spellings(Unit("temperature", 1.0), "k degk °k degkelvin", "kelvin"),
    **_spellings(Unit("temperature", 1.0, 273.15), "c degc °c ºc ℃ celsius degcelsius degcelcius"),
    **_spellings(Unit("temperature", 5 / 9, 459.67 * 5 / 9), "f degf °f fahrenheit degfahrenheit"),
    **_spellings(Unit("speed", 1.0), "m/s ms-1 m.s-1 ms^-1 ms**-1 mps"),
    **_spellings(Unit("speed", 1e-2), "cm/s cms-1"),
    **_spellings(Unit("speed", 1 / 3.6), "km/h kmh-1 kph"),
    **_spellings(Unit("speed", 0.44704), "mph"),
    **_spellings(Unit("speed", 1852 / 3600), "kt kts kn", "knot"),
    **_spellings(Unit("m3.s-1", 1e6), "sv", "sverdrup"),
    **_spellings(Unit("salinity", 1.0), "psu pss pss78 pss-78 ppt ‰", "practicalsalinityunit"),
    **_spellings(Unit("share", 1e-2), "% percent"),
    **_spellings(Unit("share", 1e-3, of="kg"), "g/kg gkg-1"),
    **_spellings(Unit("share", 1.0, of="kg"), "kg/kg kgkg-1"),
    **_spellings(Unit("share", 1e-6, of="mol"), "ppm ppmv"),
    **_spellings(Unit("share", 1e-9, of="mol"), "ppb ppbv"),
    **_spellings(Unit("share", 1e-12, of="mol"), "pptv"),
    **_spellings(Unit("share", 1e-6, of="kg"), "ppmm ppmw"),
    **_spellings(Unit("share", 1e-9, of="kg"), "ppbm ppbw"),
    **_spellings(Unit("share", 1e-3, of="number"), "1e-3 0.001"),
    **_spellings(Unit("share", 1.0, of="number"), "1"),
    **_spellings(
        Unit("share", 1.0),
        "fraction (0-1) 0-1 dimensionless nondimensional index sigma",
        "level layer sigmalevel gridpoint cell count",
    ),
}
_DELTA, _DIFFERENCE = "delta_", "difference"  # as in delta_degC
_PLAIN_NUMBERS = (1.0, 0.0, "number"), (1.0, 0.0, "")
_NONE = re.compile(r"[-?]*|none|n/?a|nil|unknown|unitless|nounits?|mtu|model(time)?(units?)?")
_KINDS = {
    "m": "length",
    "s": "time",
    "m-1.kg.s-2": "pressure",
    "rad": "angle",
    "K": "temperature",
    "m.s-1": "speed",
    "1": "share",
}


def _word(text: object) -> str:
    word = re.sub(r"[\s_]", "", str(text or "").lower())
    return word if word in ALIASES else re.sub(r"^(degrees?|deg\.)(?=.)", "deg", word)


def is_declared(text: object) -> bool:
    return not _NONE.fullmatch(_word(text))


def unit(text: object) -> Unit | None:
    """The `Unit` of a text; None if there is no unit, or it is not known."""
    given = str(text or "").strip()
    if not is_declared(given) or re.search(r"\ssince\s|^nm$", given, re.IGNORECASE):
        return None  # nm may be nautical miles
    if given.startswith(_DELTA):
        own = unit(given.removeprefix(_DELTA))
        return own and own._replace(origin=0.0, of=_DIFFERENCE)
    with contextlib.suppress(ValueError):  # a number may be spelt in many ways
        given = {1.0: "1", 1e-3: "1e-3"}.get(float(given), given)
    return (given != "Mm" and ALIASES.get(_word(given))) or by_udunits(given)


def is_a_difference(text: str) -> bool:
    return text.startswith(_DELTA)


def as_a_difference(text: str) -> str:
    """The unit of a difference of two such values: for a temperature, one with no offset."""
    return _DELTA + text if kind_of(text) == "temperature" and not is_a_difference(text) else text


def stated(attributes: Mapping[str, object]) -> str:
    """A variable's unit, with what CF's `units_metadata` says of it."""
    text, said = (str(attributes.get(key, "")) for key in ("units", "units_metadata"))
    return as_a_difference(text) if re.search(r"temperature: *difference", said) else text


def of_salinity(text: str) -> str:
    """The unit to take for a salinity: g/kg also for psu and CF's 1, but not for kg/kg."""
    own = unit(text)
    is_usual = own and own.kind == "share" and (own.size == 1e-3 or own[1:] in _PLAIN_NUMBERS)
    return "g/kg" if is_usual or (own and own.kind == "salinity") else text


def kind_of(text: object) -> str | None:
    return own.kind if (own := unit(text)) else None


@functools.lru_cache(256)
def by_udunits(text: str) -> Unit | None:
    try:
        import cf_units
    except ImportError:  # it has no wheel for Linux on Arm
        return None
    try:
        with cf_units.suppress_errors():
            own = cf_units.Unit(text)
            if not own.is_udunits() or own.is_time_reference() or "(re " in own.definition:
                return None
            base = own.definition.partition(" @")[0].split()[-1]
            zero, one = (own.convert(number, cf_units.Unit(base)) for number in (0.0, 1.0))
    except ValueError:
        return None
    kind, first = _KINDS.get(base, base), re.match(r"[^\W\d]+", text)
    part = kind == "share" and first and first[0] != text and by_udunits(first[0])
    size = (one - zero) * (180 / math.pi if kind == "angle" else 1)
    return Unit(kind, size, zero, part.kind if part else "")


def _fit(one: Unit, other: Unit) -> bool:
    """Whether two units convert. Mass and mole fractions do not, nor 1e-3 and 1 (a salinity?)."""
    if one.of == other.of == "number":
        return one.size == other.size
    return one.kind == other.kind and len({one.of, other.of} - {"", "number"}) < 2


def _is_salinity(salt: Unit, share: Unit) -> bool:
    """CF writes psu as 1 or as 1e-3."""
    written = share.size == 1e-3 or (share.size == 1 and share.of != "kg")
    return salt.kind == "salinity" and share.kind == "share" and written


def conversion(given: object, wanted: object, what: str, other: str) -> tuple[float, float]:
    """The factor and the offset from `given` to `wanted`; none if either has no unit.

    `what` and `other` name the two quantities in the error.
    """
    if not is_declared(given) or not is_declared(wanted) or str(given).strip() == str(wanted):
        return 1.0, 0.0
    one, two = unit(given), unit(wanted)
    if one and two:
        if _is_salinity(one, two) or _is_salinity(two, one):
            return 1.0, 0.0
        if _fit(one, two):
            factor = one.size / two.size
            offset = 0.0 if _DIFFERENCE in (one.of, two.of) else one.origin - two.origin
            return 1.0 if abs(factor - 1) < 1e-12 else factor, offset / two.size
    elif _word(given) == _word(wanted):
        return 1.0, 0.0
    why = "they do not convert" if one and two else f"{wanted if one else given} is no known unit"
    remedy = "" if other == "std" else ". Set the state's unit with Layout(units=...)"
    raise ValueError(
        f"{what} is in {given}, but {other} in {wanted}, and {why}; correct one of them{remedy}"
    )


def of_a_position(given: object, wanted: object, what: str, coordinate: str) -> float:
    """The factor from a position's unit to its coordinate's, which must then have one too."""
    if is_declared(given) and not is_declared(wanted) and kind_of(given) != "share":
        raise ValueError(
            f"{what} is in {given}, but {coordinate} has no unit; give the coordinate one with "
            f"Layout(units=...), as {coordinate}=UNIT, or give the positions without a unit"
        )
    if None not in (kinds := {kind_of(given), kind_of(wanted)}) and len(kinds) > 1:
        raise ValueError(
            f"{what} is in {given}, which does not fit {wanted}, the unit of {coordinate}"
        )
    return conversion(given, wanted, what, coordinate)[0]


def to_degrees(given: object, way: str, what: str) -> float:
    """The factor to degrees "north" or "east"."""
    if re.fullmatch("[nsew]|north|south|east|west", _word(given)):
        given = f"deg{given}"
    own = unit(given)
    if is_declared(given) and not (own and own.kind == "angle" and own.of in ("", way)):
        raise ValueError(f"{what} is in {given}, which does not fit degrees_{way}")
    return own.size if own else 1.0
