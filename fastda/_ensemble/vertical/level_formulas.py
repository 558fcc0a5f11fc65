"""Levels computed from other variables, which may differ among members and times.

A formula's length is counted from the geoid, and a sum of layer thicknesses from the surface.
Thicknesses are preferred to nominal depths: `cell_thickness`, or those in `model_facts`. The
surface's altitude is the formula's own term, or else a variable such as `surface_altitude` or
`sea_surface_height_above_geoid`.
"""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._errors import warn
from ..._formats.missing import Missing
from ..._formats.tables.level_names import GEOID, SURFACE, datum_of
from ..._geometry import units
from .. import model_facts
from ..gathering import POINT, Members
from ..grid.sites import Site
from ..layout import option
from . import parametric
from .parametric import Terms

_UPWARDS = "up", GEOID


class Formula(NamedTuple):
    """Computes a pressure in Pa or a length in m; or, with no `unit`, a coordinate as stored."""

    terms: Mapping[str, str]  # the variables, by what the formula calls them
    compute: Callable[[Terms], xarray.DataArray]
    unit: str
    way: str = ""
    datum: str = ""
    surface: tuple[str, ...] = ()  # the variables whose sum is the surface's altitude


def summed(names: tuple[str, ...], unit: str, factor: float = 1.0) -> Formula:
    def compute(terms: Terms) -> xarray.DataArray:
        first, *others = terms.values()
        return factor * sum(others, first)

    way, datum = _UPWARDS if unit == "m" else ("", "")
    return Formula({name: name for name in names}, compute, unit, way, datum)


def of_a_coordinate(name: str) -> Formula:
    return summed((name,), "")


def declared(dataset: xarray.Dataset, name: str) -> Formula | None:
    """A coordinate's formula, from CF's `formula_terms` or CAM's older attributes; or None."""
    stated = dataset[name].encoding | dataset[name].attrs
    each = re.findall(r"(\w+): *(\S+)", str(stated.get("formula_terms", "")))
    terms, standard = {term.lower(): own for term, own in each}, str(stated.get("standard_name"))
    standard = parametric.HYBRID if "hybrid_sigma_pressure" in standard else standard
    if not terms and set(model_facts.CAM_TERMS.values()) <= stated.keys():
        terms = {term: stated[key] for term, key in model_facts.CAM_TERMS.items()}
        standard = parametric.HYBRID
    if not terms:
        return None
    if (kind := parametric.COORDINATES.get(standard)) is None:
        raise ValueError(f"the formula of {name}, {standard}, is not known; see {option('level')}")
    for lacking in sorted(set(terms.values()) - set(dataset.variables)):
        raise ValueError(
            f"the levels of {name} need {lacking}, which the Dataset lacks; give a grid file with "
            f"{option('grid')}, or give the observations' levels in a column {name!r}"
        )
    if "a" in terms and units.kind_of(dataset[terms["a"]].attrs.get("units")) == "pressure":
        terms = {"ap" if term == "a" else term: own for term, own in terms.items() if term != "p0"}
    needed, known = set(kind.needed.split()), f"{kind.needed} {kind.optional}".split()
    needed |= {two for one, two in parametric.PARTNERS.get(standard, {}).items() if one in terms}
    if wrong := sorted((needed - terms.keys()) | (terms.keys() - set(known))):
        raise ValueError(
            f"the formula_terms of {name} are not complete, or are not those of {standard}; check "
            f"the terms {', '.join(wrong)}"
        )

    def compute(given: Terms) -> xarray.DataArray:
        with np.errstate(invalid="ignore", divide="ignore"):  # on land
            return kind.compute({term: given.get(term, xarray.DataArray(0.0)) for term in known})

    if kind.unit != "m":
        return Formula(terms, compute, kind.unit)
    said = stated.get("computed_standard_name")
    datum = datum_of("", {"standard_name": said}) or GEOID
    surface = tuple(terms[term] for term in kind.surface.split() if term in terms)
    return Formula(terms, compute, kind.unit, "up", datum, surface)


def by_thicknesses(dataset: xarray.Dataset, dimension: str, nominal: str | None) -> Formula | None:
    """The mid-layer depths from layer thicknesses. The `nominal` levels tell which end is up."""
    for key, own in dataset.variables.items():
        each, name = model_facts.THICKNESSES.items(), str(key)
        is_usual = any(re.fullmatch(n, name) and re.fullmatch(d, dimension) for n, d in each)
        is_named = is_usual or own.attrs.get("standard_name") == "cell_thickness"
        if is_named and dimension in own.dims and own.ndim > 1:
            break
    else:
        return None
    if units.is_declared(unit := own.attrs.get("units")) and units.kind_of(unit) != "length":
        warn(
            f"the layer thickness {name} is in {unit}, which is not a length, so the nominal "
            "levels are used instead"
        )
        return None
    levels = dataset.variables[nominal] if nominal else xarray.Variable(dimension, [0, 1])
    top, bottom = (abs(levels.isel({dimension: end})).mean() for end in (0, -1))
    downwards = {dimension: slice(None, None, 1 if top <= bottom else -1)}

    def compute(terms: Terms) -> xarray.DataArray:
        layers = terms[name].isel(downwards)
        return (layers.cumsum(dimension, skipna=False) - layers / 2).isel(downwards)

    return Formula({name: name}, compute, "m", "down", SURFACE)


def surface_in(dataset: xarray.Dataset, under_water: bool) -> tuple[str, ...]:
    """The variable with the altitude of the sea's surface or of the ground, if there is one."""
    standard, usual = model_facts.SEA_SURFACE if under_water else model_facts.GROUND
    each = {
        str(name): str(own.attrs.get("standard_name")) for name, own in dataset.variables.items()
    }
    found = [name for name, own in each.items() if re.fullmatch(standard, own)]
    return tuple((found or [name for name in each if re.fullmatch(usual, name)])[:1])


def of_a_model(dataset: xarray.Dataset, dimension: str, kinds: Collection[str]) -> Formula | None:
    """A known model's formula, preferably of one of these `kinds`: "pressure" or "length"."""
    fitting = [
        own
        for own in model_facts.LEVELS
        if re.fullmatch(own.dimensions, dimension) and set(own.terms) <= set(dataset.variables)
    ]
    fitting = [own for own in fitting if units.kind_of(own.unit) in kinds] or fitting
    return summed(fitting[0].terms, fitting[0].unit, fitting[0].factor) if fitting else None


@dataclass(eq=False)
class OwnLevels:
    """Each member's own levels by a formula, for a variable with `count` levels.

    The terms lie on `site`. On a staggered grid, `pairs` has the two points of that site on either
    side of each of the variable's points.
    """

    formula: Formula
    count: int
    time: str | None
    site: Site
    pairs: Array | None

    def at(self, members: Members, points: Array | None) -> Iterator[Array]:
        """Yield each member's levels at these points, as (times or 1, levels, points)."""
        size = len(points) if points is not None else self.site.count
        if self.pairs is not None:
            points = (self.pairs if points is None else self.pairs[:, points]).ravel()
            size = len(points)
        terms = self.formula.terms
        for each in zip(*(members.at(name, self.site, points) for name in terms.values())):
            given = {
                t: self._in_si(own, members.described[terms[t]]) for t, own in zip(terms, each)
            }
            levels = self.formula.compute(given).variable
            [along] = [d for d in levels.dims if d not in (POINT, self.time)] or ["a surface"]
            sizes = {
                self.time or "": levels.sizes.get(self.time, 1),
                along: levels.sizes.get(along, 1),
                POINT: size,
            }
            values = self._restaggered(levels.set_dims(sizes).transpose(*sizes).values)
            if self.pairs is not None:
                one, other = np.split(values, 2, axis=-1)
                values = (np.fmin(one, other) + np.fmax(one, other)) / 2
            yield values

    def _in_si(self, own: xarray.Variable, described: xarray.DataArray) -> xarray.DataArray:
        own = own.squeeze([d for d, n in own.sizes.items() if n == 1 and d != POINT])
        unit = units.unit(described.attrs.get("units")) if self.formula.unit else None
        values = Missing.declared(described.attrs, described.encoding, {}).blanked(
            own.values.astype(float)
        )
        scale = unit.size if unit and unit.kind in ("length", "pressure") else 1
        return xarray.DataArray(values * scale, dims=own.dims)

    def _restaggered(self, values: Array) -> Array:
        """Move levels between layer interfaces and middles, if their count is off by one."""
        more = values.shape[1] - self.count
        if abs(more) > 1:
            raise ValueError(
                f"{', '.join(self.formula.terms.values())} give {values.shape[1]} levels, where "
                f"the state has {self.count}"
            )
        if more < 0:
            ends = 2 * values[:, [0, -1]] - values[:, [1, -2]]
            values = np.concatenate([ends[:, :1], values, ends[:, 1:]], axis=1)
        return (values[:, 1:] + values[:, :-1]) / 2 if more else values

    def mean(self, members: Members) -> Array:
        """The levels averaged over the members and the times, as (levels, points)."""
        added, counts = 0.0, 0
        for own in self.at(members, None):
            added, counts = added + np.nansum(own, axis=0), counts + np.isfinite(own).sum(axis=0)
        with np.errstate(invalid="ignore"):
            return np.asarray(added / counts)
