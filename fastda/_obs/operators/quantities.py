"""Converting an observation to the physical quantity and unit of the state's variable.

Both sides are known by their CF standard names; a sea water variable with none is known by its
`long_name`. If either side has no name, only the units convert. The observation is converted, and
its error by the same slope, so the operator stays linear.

- In-situ, potential and conservative temperature convert by TEOS-10, at the pressure of the
  observed depth. The salinity is that observed at the same position, level and time, or else the
  standard ocean's, with a warning for conservative temperature.
- Practical, absolute, reference and preformed salinity convert by TEOS-10 too. A salinity in `1`,
  `0.001` or `psu` is taken as g/kg, and only `kg/kg` is a thousand times that.
- Air temperature and potential temperature convert with the observed pressure.
- Specific humidity and mixing ratio convert by q = r / (1 + r).
- Mole and mass fractions convert by the molar masses. `ppm`, `ppb` and `pptv` are by mole, and
  `ppmw` is by mass.
- Temperature differences get a factor and no offset. They are recognized by `units_metadata`, a
  standard name, a description or a unit such as `delta_degC`.

Relative humidity and virtual, dew-point and wet-bulb temperatures cannot be converted to others of
their family, nor an anomaly to a full value: those are errors. Any other two standard names that
differ get a warning, and are compared as they are.
"""

import re
from collections.abc import Callable
from types import ModuleType
from typing import NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from ..._ensemble.layout import option
from ..._ensemble.variables import Variable
from ..._errors import warn
from ..._geometry import units
from ..tables.reading import to_the_state
from ..tables.surroundings import Surroundings

_STANDARD_OCEAN = 35.16504  # g/kg
_KAPPA, _REFERENCE_PRESSURE = 2 / 7, 1e5  # R / cₚ, and Pa


def _gsw() -> ModuleType:
    import gsw

    return gsw  # type: ignore[no-any-return]


class Water(NamedTuple):
    """The surroundings of some observations. `salinities` gives absolute salinities, or NaN."""

    around: Surroundings
    salinities: Callable[[], Array] = lambda: np.array(np.nan)

    @property
    def pressure(self) -> Array:
        """In decibars. A row with no depth is at the surface."""
        depth, lat = np.nan_to_num(self.around.depth).clip(0), self.around.lat
        return _gsw().p_from_z(-depth, np.nan_to_num(lat, nan=45))

    @property
    def salinity(self) -> Array:
        return np.nan_to_num(self.salinities(), nan=_STANDARD_OCEAN)

    def by_the_atlas(self, name: str, values: Array, otherwise: Array) -> Array:
        """Apply a gsw function of position, with `otherwise` where the position is unknown."""
        found = getattr(_gsw(), name)(values, self.pressure, self.around.lon, self.around.lat)
        return np.where(np.isnan(found), otherwise, found)

    def exner(self) -> Array:
        if np.isnan(self.around.pressure).any():
            raise ValueError(
                "the conversion needs each observation's pressure, which the table lacks"
            )
        return (self.around.pressure / _REFERENCE_PRESSURE) ** _KAPPA


_Change: TypeAlias = Callable[[Array, Water], Array]


def _same(values: Array, water: Water) -> Array:
    return values


def _from_practical(values: Array, water: Water) -> Array:
    return water.by_the_atlas("SA_from_SP", values, _gsw().SR_from_SP(values))


def _to_practical(values: Array, water: Water) -> Array:
    return water.by_the_atlas("SP_from_SA", values, _gsw().SP_from_SR(values))


class Quantity(NamedTuple):
    """A quantity, with conversions to and from the first of its family, or None if it has none."""

    family: str
    names: str  # standard names
    described: str = "(?!)"  # what a `long_name` may say of a variable that has none
    to_first: _Change | None = _same
    from_first: _Change | None = _same


SALINITY, _SEA, _AIR, _HUMIDITY = "salinity", "sea temperature", "air temperature", "humidity"
_UNITS = {_SEA: "degC", SALINITY: "g/kg", _AIR: "K", _HUMIDITY: "kg/kg"}
_CONSERVATIVE = Quantity(_SEA, "sea_water_conservative_temperature", "conservative temp")
_QUANTITIES = (
    _CONSERVATIVE,
    Quantity(
        *(_SEA, "sea_water_potential_temperature", "potential temp"),
        lambda t, at: _gsw().CT_from_pt(at.salinity, t),
        lambda t, at: _gsw().pt_from_CT(at.salinity, t),
    ),
    Quantity(
        _SEA,
        "sea_water_temperature|(sea_)?surface_((sub)?skin_|foundation_)?temperature",
        "in.?situ temp",
        lambda t, at: _gsw().CT_from_t(at.salinity, t, at.pressure),
        lambda t, at: _gsw().t_from_CT(at.salinity, t, at.pressure),
    ),
    Quantity(SALINITY, "sea_water_absolute_salinity", "absolute sal"),
    Quantity(
        *(SALINITY, "sea_(water|surface)_(practical_)?salinity", "practical sal"),
        *(_from_practical, _to_practical),
    ),
    Quantity(
        *(SALINITY, "sea_water_reference_salinity", "reference sal"),
        lambda s, at: _from_practical(_gsw().SP_from_SR(s), at),
        lambda s, at: _gsw().SR_from_SP(_to_practical(s, at)),
    ),
    Quantity(
        *(SALINITY, "sea_water_preformed_salinity", "preformed sal"),
        lambda s, at: at.by_the_atlas("SA_from_Sstar", s, s),
        lambda s, at: at.by_the_atlas("Sstar_from_SA", s, s),
    ),
    Quantity(_AIR, "air_temperature"),
    Quantity(
        *(_AIR, "air_potential_temperature", "(?!)"),
        *(lambda t, at: t * at.exner(), lambda t, at: t / at.exner()),
    ),
    *(
        Quantity(_AIR, names, "(?!)", None, None)
        for names in ("virtual_temperature", "dew_point_temperature", "wet_bulb_temperature")
    ),
    Quantity(_HUMIDITY, "(surface_)?specific_humidity"),
    Quantity(
        *(_HUMIDITY, "humidity_mixing_ratio", "(?!)"),
        *(lambda r, at: r / (1 + r), lambda q, at: q / (1 - q)),
    ),
    Quantity(_HUMIDITY, "relative_humidity", "(?!)", None, None),
)
_FRACTION = re.compile(r"(mole|mass)_fraction_of_(\w+?)_in_(dry_)?air")
_MOLAR_MASSES = {  # g/mol
    **{"ozone": 47.997, "carbon_dioxide": 44.009, "carbon_monoxide": 28.010, "methane": 16.043},
    **{"nitrogen_dioxide": 46.005, "nitrogen_monoxide": 30.006, "nitrous_oxide": 44.013},
    **{"sulfur_dioxide": 64.064, "ammonia": 17.031, "formaldehyde": 30.026, "nitric_acid": 63.012},
}
_DRY_AIR = 28.9647
_DIFFERENCE = re.compile(
    r"_anomaly\b|^(difference|change|tendency)_|_(difference|depression)\b| standard_error"
)
# In the name or the description of a variable with no standard name.
_CALLED_A_DIFFERENCE = re.compile(r"(?i)\b(anomal(y|ies)|perturbation|difference|ssta)\b|_anom")
_SALTY = re.compile(r"(?i)salinity|^(so|sos|soce|sss|p?salt?|vosaline)$")
# Names that count as equal: grid components are rotated, and the surface is just a level.
_SYNONYMS = {
    r"^(surface|sea_surface)_(?=.*(velocity|wind))": "",
    r"^(grid_eastward|x)_|^sea_water_x_(?=velocity)": "eastward_",
    r"^(grid_northward|y)_|^sea_water_y_(?=velocity)": "northward_",
    r"ward_sea_water_": "ward_",
}


def known_as(name: str) -> Quantity | None:
    return next((own for own in _QUANTITIES if re.fullmatch(own.names, name)), None)


def _of_the_state(own: Variable, theirs: Quantity | None) -> tuple[str, Quantity | None]:
    """Identify the variable's quantity, by its `long_name` if it has no standard name."""
    if own.standard_name or not theirs:
        return own.standard_name, known_as(own.standard_name)
    family = (one for one in _QUANTITIES if one.family == theirs.family)
    found = next((one for one in family if re.search(one.described, own.long_name.lower())), None)
    return own.long_name if found else "", found


def _plainly(name: str) -> str:
    for pattern, usual in _SYNONYMS.items():
        name = re.sub(pattern, usual, name)
    return name


class Given(NamedTuple):
    """The standard name and units that some observations state; "" where they state none."""

    standard_name: str
    unit: str
    unit_of_errors: str


class Change(NamedTuple):
    """To the state's terms: value × factor + offset, and error × spread."""

    factor: Array | float
    offset: Array | float
    spread: Array | float
    quantity: str  # the state's
    said: list[str]


def _refusal(given: Given, own: Variable, ours: str, why: object) -> ValueError:
    return ValueError(
        f"the observations of {own.name} are {given.standard_name or given.unit}, but the state "
        f"has {ours or own.unit}, and {why}. Convert them; or correct the table's column "
        f"standard_name, or the state's with {option('standard_names')}"
    )


def _of_a_fraction(given: Given, own: Variable) -> Change | None:
    """The standard names say which is by mole and which by mass; or else the units do."""
    names, texts = (given.standard_name, own.standard_name), (given.unit or own.unit, own.unit)
    matches, sizes = [_FRACTION.fullmatch(name) for name in names], list(map(units.unit, texts))
    if not any(matches) or not all(one is None or one.kind == "share" for one in sizes):
        return None
    species = {match[2] for match in matches if match}
    if len(species) > 1:
        raise _refusal(given, own, own.standard_name, "those are of different substances")
    by_unit = {"mol": "mole", "kg": "mass"}
    each = [m[1] if m else by_unit.get(one.of if one else "") for m, one in zip(matches, sizes)]
    factor, said = 1.0, []
    if None not in each and each[0] != each[1]:
        if (mass := _MOLAR_MASSES.get(name := species.pop())) is None:
            raise _refusal(given, own, own.standard_name, f"the molar mass of {name} is not known")
        factor = mass / _DRY_AIR if each[0] == "mole" else _DRY_AIR / mass
        said.append(f"from a {each[0]} fraction to a {each[1]} fraction")
    theirs, ours = sizes
    scale = theirs.size / ours.size if theirs and ours else 1.0
    errors = units.unit(given.unit_of_errors)
    if scale != 1 and not errors:
        raise ValueError(
            f"the values of {own.name} are in {given.unit} and the state in {own.unit}; say which "
            "unit their errors are in"
        )
    spread = errors.size / ours.size if errors and ours else 1.0
    said += [f"from {given.unit} to {own.unit}"] * (scale != 1)
    return Change(factor * scale, 0.0, factor * spread, own.standard_name, said)


def _units(given: Given, own: Variable, quantities: list[Quantity | None]) -> list[str]:
    """Return the units of the values, the errors and the state, as these quantities mean them."""
    each = [given.unit, given.unit_of_errors, str(own.unit or "")]
    is_named = any(_SALTY.search(text) for text in (own.name, own.long_name))
    if any(one and one.family == SALINITY for one in quantities) or is_named:
        return list(map(units.of_salinity, each))
    names = given.standard_name, own.standard_name
    theirs, ours = (bool(_DIFFERENCE.search(name)) for name in names)
    theirs, ours = theirs or units.is_a_difference(each[0]), ours or own.is_a_difference
    if not (own.standard_name or own.is_on_scale):
        ours |= bool(_CALLED_A_DIFFERENCE.search(f"{own.name} {own.long_name}"))
    if theirs != ours and (quantities[theirs] or (own.is_on_scale and theirs)):
        raise _refusal(
            given, own, own.standard_name or own.long_name, "only one of them is a difference"
        )
    return list(map(units.as_a_difference, each)) if theirs or ours else each


def to_the_variable(
    given: Given, own: Variable, values: Array, water: Callable[[], Water]
) -> Change:
    """Find the conversion to the variable, or raise an error that names both quantities."""
    if fraction := _of_a_fraction(given, own):
        return fraction
    theirs = known_as(given.standard_name)
    name, ours = _of_the_state(own, theirs)
    unit, of_errors, wanted = _units(given, own, [theirs, ours])
    factor, offset, spread = 1.0, 0.0, 1.0
    if wanted and (unit or of_errors):
        factor, offset, spread = to_the_state(unit, of_errors, wanted, "the table", own.name)
    is_changed = (factor, offset, spread) != (1, 0, 1)
    said = [f"from {given.unit or given.unit_of_errors} to {own.unit}"] * is_changed
    if not (theirs and ours and theirs.family == ours.family):
        if given.standard_name and name and _plainly(given.standard_name) != _plainly(name):
            warn(
                f"the observations of {own.name} are {given.standard_name}, but the state has "
                f"{name}; they are compared without conversion"
            )
    elif theirs is not ours:
        try:
            change = _between(theirs, ours, wanted or unit, water())
            x = values * factor + offset
            step = 1e-5 * (np.abs(x).max() or 1)
            new, slope = change(x), (change(x + step) - change(x)) / step
        except ValueError as error:
            raise _refusal(given, own, name, error) from None
        said.append(f"from {given.standard_name} to {name}")
        return Change(factor * slope, new - values * factor * slope, spread * slope, name, said)
    return Change(factor, offset, spread, name, said)


def _between(theirs: Quantity, ours: Quantity, unit: str, water: Water) -> Callable[[Array], Array]:
    """Return a function that converts values in `unit` from one quantity to the other."""
    there, back = theirs.to_first, ours.from_first
    if not (there and back):
        raise ValueError("one cannot be converted to the other without more variables")
    if _CONSERVATIVE in (theirs, ours) and (lacking := np.isnan(water.salinities()).sum()):
        warn(
            f"conservative temperature depends on salinity, and {lacking} observations have no "
            "salinity at the same position and time; the standard ocean's is used",
            about="conservative temperature",
        )
    scale, origin = units.conversion(unit, _UNITS[ours.family], "the state", "that quantity")

    def change(values: Array) -> Array:
        in_kelvin = not units.is_declared(unit) and ours.family == _SEA and values.mean() > 200
        zero = -273.15 if in_kelvin else origin
        return (back(there(values * scale + zero, water), water) - zero) / scale

    return change
