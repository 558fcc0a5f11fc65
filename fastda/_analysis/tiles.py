"""What a filter must offer to be applied a few points at a time."""

from collections.abc import Callable
from typing import Protocol, TypeAlias

from fastda_kernels.jit import Array

from .._geometry.localization import Localizer, Places, Taper
from .view import Sight

Scratch: TypeAlias = tuple[Array, ...]  # of one thread


class TileUpdate(Protocol):
    """A filter whose tiles of points can be updated in any order."""

    @classmethod
    def notes(cls, sight: Sight, localizer: Callable[[], Localizer], places: Places) -> Array:
        """A row for each observation, with all that a tile needs of it."""

    @classmethod
    def from_notes(cls, notes: Array, order: Array) -> "TileUpdate":
        """For tapers that count the observations in this order."""

    def cost(self, layers: int) -> float:
        """A rough time for each entry of the taper, in nanoseconds."""

    def prepared(self, taper: Taper) -> Taper: ...

    def scratch(self, layers: int, longest: int) -> Scratch: ...

    def update(
        self, scratch: Scratch, start: int, taper: Taper, rows: Array, layout: tuple[int, int]
    ) -> None: ...
