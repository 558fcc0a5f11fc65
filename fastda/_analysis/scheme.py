"""A filter as it is handed down to those who know a Dataset's names and units."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from .._geometry.mesh import Geometry
from .analysis import Analysis
from .context import Context
from .recipe import Recipe
from .steps.bounds import Bounds, Range
from .tiles import TileUpdate

# Gives the filter at work, for so many members.
Builder: TypeAlias = Callable[[Recipe, int, Geometry, np.dtype[np.floating], Context], Analysis]


@dataclass(frozen=True, kw_only=True)
class Scheme:
    """The options that a state gives their meaning are as the user gave them; see `Filter`."""

    name: str = ""
    recipe: Recipe = field(default_factory=Recipe)  # the other options
    halfwidth: float | str | Mapping[str, float | str] | None = None
    vertical_halfwidth: float | str | None = None
    updates: Mapping[str, Sequence[str]] | None = None
    bounds: Bounds | Mapping[str, Range] | None = None
    solves_jointly: bool = False
    vertical_follows: bool = False  # whether an automatic halfwidth implies a vertical one
    transforms_locally: bool = False  # whether it is the LETKF
    build: Builder | None = None
    tiles: type[TileUpdate] | None = None  # if it can go a block at a time

    @property
    def counts_points(self) -> bool:
        """Whether its distances suit a plain grid."""
        bare = self.halfwidth == "auto" or not isinstance(self.halfwidth, str | Mapping)
        return bare and self.vertical_halfwidth is None

    def uses_static(self, given: bool) -> bool:
        """Whether there are static members, with a weight. Refuses what does not go together."""
        recipe = self.recipe
        if recipe.static_weight and not given:
            raise ValueError("static_weight needs static (--static), the members that it weighs")
        if given and not self.transforms_locally:
            raise ValueError(f"static is for the LETKF, and not for {self.name or 'a function'}")
        used = given and recipe.static_weight != 0
        if used and (recipe.own_halfwidth or recipe.own_vertical):
            raise ValueError(
                'static needs half-widths that are given, and takes none that is "auto"'
            )
        return used

    def check_influence(self, reports: bool) -> None:
        if not self.transforms_locally:
            raise ValueError(f"influence is for the LETKF, and not for {self.name or 'a function'}")
        if not reports:
            raise ValueError("influence goes into the report: pass report={}")
