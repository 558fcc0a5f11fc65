"""A filter's options, frozen, as they are passed down to every analysis."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from .steps.bounds import Bounds, Range
from .steps.smoothing import Smoothing


class Adaptation(Protocol):
    """What is needed of an `AdaptiveInflation`."""

    @property
    def rate(self) -> float: ...

    @property
    def most(self) -> float: ...

    @property
    def guard(self) -> float | None: ...


@dataclass(frozen=True, kw_only=True)
class FilterConfig:
    """The defaults turn every step off. `Filter` says what each option means.

    The `given_` options may have names and units. A state's `Rules` turn them into `halfwidth` and
    `bounds`, which are in the terms of its mesh.
    """

    name: str = ""
    given_halfwidth: float | str | Mapping[str, float | str] | None = None
    given_bounds: Bounds | Mapping[str, Range] | None = None
    vertical_halfwidth: float | str | None = None
    updates: Mapping[str, Sequence[str]] | None = None
    halfwidth: float | None = None
    own_halfwidth: bool = False  # whether it sets itself
    own_vertical: bool = False
    stride: int = 1
    inflation: float = 1.0
    adaptation: Adaptation | None = None
    smoothing: Smoothing | None = None
    additive_inflation: float = 0.0
    relaxation: float = 0.0
    perturbation_relaxation: float | None = None
    rotate: bool = False
    outlier_threshold: float | None = None
    k_factor: float | None = None
    obs_errors: str | None = None
    obs_bias: str | None = None
    trusted: Sequence[str] | None = None
    buddy_check: bool = False
    static_weight: float | None = None
    control: bool = False
    recenter: bool = False
    bounds: Bounds | None = None
    serial: bool = False  # whether the taper is on a regression, and not on the errors
    local: bool = True  # whether the update leaves alone what the taper does not reach
    solves_jointly: bool = False
    vertical_follows: bool = False  # whether an automatic halfwidth implies a vertical one
    transforms_locally: bool = False  # whether it is the LETKF
    iterates: bool = False  # whether it runs the model again
    copies: int = 1  # of the ensemble, that it holds in double precision
    build: Callable[..., object] | None = None  # its `Analysis`: see `built`
    tiles: type | None = None  # its `TileUpdate`, if it can go a block at a time
    function: Callable[..., object] | None = None  # the user's own, which is the whole analysis

    @property
    def scale(self) -> float:
        """The fixed inflation, as a factor on the perturbations."""
        return math.sqrt(self.inflation)

    @property
    def weight_of_static(self) -> float:
        return 1.0 if self.static_weight is None else self.static_weight

    @property
    def counts_points(self) -> bool:
        """Whether its distances suit a plain grid."""
        given = self.given_halfwidth
        bare = given == "auto" or not isinstance(given, str | Mapping)
        return bare and self.vertical_halfwidth is None

    @property
    def learns(self) -> bool:
        """Whether it carries something of the state from one analysis to the next."""
        automatic = "auto" in (self.given_halfwidth, self.vertical_halfwidth)
        return automatic or self.adaptation is not None

    @property
    def learns_of_observations(self) -> bool:
        return bool(self.obs_errors or self.obs_bias)

    @property
    def screens(self) -> bool:
        """Whether the observations may be changed before the update gets them."""
        return self.learns_of_observations or self.buddy_check

    @property
    def needs_the_whole_state(self) -> str | None:
        """The option that cannot go a block at a time, if any."""
        needs = {
            self.name or "a function": self.tiles is None,
            "an analysis with no halfwidth": self.given_halfwidth is None,
            "smoothing": self.smoothing,
            "additive_inflation": self.additive_inflation,
            "rotate": self.rotate,
            "control": self.control,
        }
        return next((name for name, needed in needs.items() if needed), None)

    def uses_static(self, given: bool) -> bool:
        """Whether there are static members, with a weight. Refuses what does not go together."""
        if self.static_weight and not given:
            raise ValueError("static_weight needs static=, the members that it weighs")
        if given and not self.transforms_locally:
            raise ValueError(f"static is for the LETKF, and not for {self.name or 'a function'}")
        return given and self.static_weight != 0

    def check_influence(self, reports: bool) -> None:
        if not self.transforms_locally:
            raise ValueError(f"influence is for the LETKF, and not for {self.name or 'a function'}")
        if not reports:
            raise ValueError("influence goes into the report: pass report={}")
