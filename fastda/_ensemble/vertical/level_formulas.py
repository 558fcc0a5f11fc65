"""Levels that follow from other variables, and so may differ among members and times."""

import re
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ..._formats.missing import Missing
from ..._geometry import units
from .. import model_facts
from ..gathering import POINT, Members
from ..grid.sites import Site
from ..layout import option

_HYBRID = "atmosphere_hybrid_sigma_pressure_coordinate"


class Formula(NamedTuple):
    """Its result is a pressure in Pa, or a height in m; or with no `unit`, a coordinate itself."""

    terms: Mapping[str, str]  # the variables, by what the formula calls them
    compute: Callable[[dict[str, xarray.DataArray]], xarray.DataArray]
    unit: str


def _summed(names: tuple[str, ...], unit: str, factor: float = 1.0) -> Formula:
    def compute(terms: dict[str, xarray.DataArray]) -> xarray.DataArray:
        first, *others = terms.values()
        return factor * sum(others, first)

    return Formula({name: name for name in names}, compute, unit)


def of_a_coordinate(name: str) -> Formula:
    return _summed((name,), "")


def declared(dataset: xarray.Dataset, name: str) -> Formula | None:
    """By CF's `formula_terms`, or by CAM's older attributes."""
    stated = dataset[name].encoding | dataset[name].attrs
    terms = dict(re.findall(r"(\w+): *(\S+)", str(stated.get("formula_terms", ""))))
    standard = str(stated.get("standard_name")).replace("hybrid_sigma_pressure", _HYBRID)
    if not terms and set(model_facts.CAM_TERMS.values()) <= stated.keys():
        terms, standard = (
            {term: stated[key] for term, key in model_facts.CAM_TERMS.items()},
            _HYBRID,
        )
    if not terms:
        return None
    from cf_xarray.parametric import TRANSFORM_FROM_STDNAME

    kind = TRANSFORM_FROM_STDNAME.get(_HYBRID if _HYBRID in standard else standard)
    if kind is None:
        raise ValueError(f"the formula of {name}, {standard}, is not known; see {option('level')}")
    for lacking in sorted(set(terms.values()) - set(dataset.variables)):
        raise ValueError(
            f"the levels of {name} need {lacking}, which the Dataset lacks; see {option('grid')}, "
            f"or give the rows' levels in a column {name!r}"
        )

    # It would name its result after the terms' standard names, which few files have.
    unnamed: Any = type(kind.__name__, (kind,), {"computed_standard_name": ""})

    def compute(given: dict[str, xarray.DataArray]) -> xarray.DataArray:
        try:
            return unnamed.from_terms(given).decode()
        except KeyError as error:
            raise ValueError(f"the formula_terms of {name} are not complete: {error}") from None

    is_pressure = standard.startswith("atmosphere") and not re.search("height|sleve", standard)
    return Formula(
        {term.lower(): own for term, own in terms.items()}, compute, "Pa" if is_pressure else "m"
    )


def of_a_model(dataset: xarray.Dataset, dimension: str, kinds: Collection[str]) -> Formula | None:
    """One that is of these kinds, "pressure" or "length", if there is a choice."""
    fitting = [
        own
        for own in model_facts.LEVELS
        if re.fullmatch(own.dimensions, dimension) and set(own.terms) <= set(dataset.variables)
    ]
    fitting = [own for own in fitting if units.kind_of(own.unit) in kinds] or fitting
    return _summed(fitting[0].terms, fitting[0].unit, fitting[0].factor) if fitting else None


@dataclass(eq=False)
class OwnLevels:
    """A formula's, for a variable with `count` levels.

    Its terms lie on `site`. On a staggered grid, `pairs` are the two of its points that each of
    the variable's lies between.
    """

    formula: Formula
    count: int
    time: str | None
    site: Site
    pairs: Array | None

    def at(self, members: Members, points: Array | None) -> Iterator[Array]:
        """For each member, (times or 1, levels, points)."""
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
            [along] = [d for d in levels.dims if d not in (POINT, self.time)]
            sizes = {
                self.time or "": levels.sizes.get(self.time, 1),
                along: levels.sizes[along],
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
        """(levels, points), over the members and the times."""
        added, counts = 0.0, 0
        for own in self.at(members, None):
            added, counts = added + np.nansum(own, axis=0), counts + np.isfinite(own).sum(axis=0)
        with np.errstate(invalid="ignore"):
            return np.asarray(added / counts)
