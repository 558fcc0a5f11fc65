"""States with no spatial coordinates: scalars, and dimensions of names such as catchments.

A dimension stays a spatial axis if it has a unit, or if the layout names it as a coordinate or in
`periodic`, `bounded` or `dimensions`. So does the only dimension of a state whose table gives
positions by `x` or `index` alone. Dimensions that nothing describes are not axes if the table
observes a scalar; nor with a user's observation operator, no half-width and no positions.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping

import numpy as np

from ..._analysis.config import FilterConfig
from ..._geometry.distances import is_auto
from ..layout import option
from ..roles import Roles, is_time
from .names import Names
from .sites import WAYS, Axis, Site

# Among a table's hints: the prefix of each observed variable, and the mark of a user's operator.
ROWS_OF, OWN_OPERATOR = "rows of ", "an operator of the user's own"
_COUNTING = {"x", "y", "index"}
_ONLY_ITSELF = 0.25  # a half-width whose taper ends before the next name


class WithoutSpace:
    """Each variable has at most one dimension of names. Its others are levels or categories.

    Names have no distances, so with a half-width each name is updated only by its own observations.
    Scalars are then global parameters; otherwise they are ordinary values. `config` has the
    filter's options, translated accordingly.
    """

    def __init__(self, roles: Roles, free: dict[str, list[str]], config: FilterConfig) -> None:
        self._roles, self._free = roles, free
        uses = Counter(d for own in free.values() for d in own if roles.names(d))
        known = [names for d in uses if (names := roles.names(d))]
        known.sort(key=lambda own: (not own.usual, -uses[own.dimension]))
        self._along = {
            name: next((names for names in known if names.dimension in own), None)
            for name, own in free.items()
        }
        self._sites: dict[Names | None, Site] = {}
        self._has_names = bool(known)
        self.config = self._settled(config)
        self._by_name = self._has_names and self.config.given_halfwidth is not None

    @classmethod
    def of(cls, roles: Roles, variables: list[str], config: FilterConfig) -> "WithoutSpace | None":
        fields = [name for name in variables if not roles.is_a_scalar(name)]
        layout, hints = roles.layout, set(roles.hints)
        if layout.dimensions or any(map(roles.has_coordinates, fields)):
            return None
        if fields and roles.plain_dimensions(fields) and hints & _COUNTING:
            return None
        free = {name: roles.unplaced_dimensions(name) for name in variables}
        every = {d for own in free.values() for d in own}
        axes = {*(layout.periodic or ()), *(layout.bounded or ())}
        if any(
            d in axes or d.lower() in (*_COUNTING, *WAYS) or is_time(roles.dataset, d, by_name=True)
            for d in every
        ):
            return None
        known = [names for d in every if (names := roles.names(d))]
        if fields and hints & _COUNTING and not any(n.stated or n.in_a_table(hints) for n in known):
            return None
        dimensions = {d.lower() for name in fields for d in roles.dimensions(name)}
        # Dimensions that nothing describes are a grid's, unless the table has no use for one.
        needs_no_place = (
            OWN_OPERATOR in hints
            and config.given_halfwidth is None
            and not hints & {*dimensions, "z", "depth"}
        )
        if known or not dimensions or needs_no_place or _observed_scalars(roles, variables):
            return cls(roles, free, config)
        return None

    def _settled(self, config: FilterConfig) -> FilterConfig:
        given, dataset, member = config.given_halfwidth, self._roles.dataset, self._roles.member
        has_several = any(self._free.values())
        for name, is_given in (("stride", config.stride > 1), ("smoothing", config.smoothing)):
            if is_given and has_several:
                raise ValueError(f"{name} needs a grid, and the state has none; leave it out")
        if given is None or not (has_several or is_auto(given)):
            return config
        apart = self._not_along_the_names()
        if not is_auto(given):
            self._check(given, apart)
            each = dict.fromkeys(given, _ONLY_ITSELF) if isinstance(given, Mapping) else None
            return dataclasses.replace(config, given_halfwidth=each or _ONLY_ITSELF)
        members = dataset.sizes[member]
        spans = members > sum(dataset[name].size for name in self._free) / members
        if config.vertical_follows and config.vertical_halfwidth is None and not spans:
            layered = any(self._roles.dimensions(n) != own for n, own in self._free.items())
            upright = "auto" if layered else None
            config = dataclasses.replace(config, vertical_halfwidth=upright, own_vertical=layered)
        halfwidth = _ONLY_ITSELF if self._has_names and not (spans or apart) else None
        return dataclasses.replace(config, given_halfwidth=halfwidth, own_halfwidth=False)

    def _not_along_the_names(self) -> list[str]:
        """The variables that keep the state from being analysed name by name."""
        first = next(filter(None, self._along.values()), None)
        fields = [name for name in self._free if not self._roles.is_a_scalar(name)]
        apart = [name for name in fields if not first or self._along[name] is not first]
        return apart + _observed_scalars(self._roles, list(self._free))

    def _check(self, given: object, apart: list[str]) -> None:
        for own in given.values() if isinstance(given, Mapping) else [given]:
            if isinstance(own, str):
                raise ValueError(
                    f"halfwidth {own!r} is a length, but the state has no distances. Give it "
                    f"latitudes and longitudes (see {option('grid')}), or give halfwidth=1 to "
                    "update each name only from its own observations"
                )
        if apart:
            raise ValueError(
                "with a halfwidth, each name is updated only from its own observations, but the "
                f"state's variables are not all along one dimension of names: {apart[0]} is not. "
                "Leave halfwidth out, or give 'auto'"
            )

    def site(self, variable: str) -> Site | None:
        """A variable's site, or None for a global parameter."""
        if self._by_name and self._roles.is_a_scalar(variable):
            return None
        if (names := self._along[variable]) not in self._sites:
            sizes = {names.dimension: self._roles.dataset.sizes[names.dimension]} if names else {}
            own = names.dimension if names else None
            counts = np.arange(float(math.prod(sizes.values())))
            axes = [Axis(((own or "").lower(),), counts, "", own, False)] * self._has_names
            self._sites[names] = site = Site(axes, sizes, variable)
            site.names, site.has_space = names, False
        return self._sites[names]

    def categories(self, variable: str) -> tuple[str, ...]:
        names = self._along[variable]
        return tuple(d for d in self._free[variable] if not names or d != names.dimension)


def _observed_scalars(roles: Roles, variables: list[str]) -> list[str]:
    return [n for n in variables if roles.is_a_scalar(n) and ROWS_OF + n.casefold() in roles.hints]
