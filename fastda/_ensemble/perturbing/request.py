"""What is asked of a first ensemble."""

import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from ..._analysis.steps.bounds import Bounds, Range

if TYPE_CHECKING:
    import xarray

Distance: TypeAlias = float | str | None
Distances: TypeAlias = Distance | Mapping[str, Distance]
Deviation: TypeAlias = "float | xarray.DataArray"


@dataclass(frozen=True, kw_only=True)
class Request:
    """The arguments of `perturb`, checked as far as is possible without the state."""

    members: int
    std: "Deviation | Mapping[str, Deviation] | None"
    length: Distances
    vertical_length: Distances
    bounds: Bounds | Mapping[str, Range] | None
    scale: float
    entropy: int

    def generator(self, name: str) -> np.random.Generator:
        """A variable's own random stream, so that perturbing one more changes no other."""
        return np.random.default_rng([self.entropy, zlib.crc32(name.encode())])


def each_of(given: Distances) -> list[float | str]:
    each = given.values() if isinstance(given, Mapping) else [given]
    return [own for own in each if own is not None]
