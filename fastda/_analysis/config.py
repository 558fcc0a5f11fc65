"""A filter's options, frozen, as they are passed down to every analysis."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

from .._geometry.distances import is_auto
from .._geometry.localization import Localizer, nearest_halfwidth
from .._geometry.mesh import Cloud, Geometry
from .._geometry.tapering import NearestHalfwidth, OwnTaper, PointHalfwidths, Tapering
from .._grid import Grid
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
    given_halfwidth: float | str | Mapping[str, float | str] | PointHalfwidths | None = None
    given_bounds: Bounds | Mapping[str, Range] | None = None
    vertical_halfwidth: float | str | None = None
    updates: Mapping[str, Sequence[str]] | None = None
    halfwidth: float | None = None  # the widest, if it varies
    taper: OwnTaper | None = None
    by_point: NearestHalfwidth | None = None  # on a mesh, whose unit is `unit` of its lengths
    unit: float = 1.0
    own_halfwidth: bool = False  # whether the half-width is automatic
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
    solves_jointly: bool = False  # whether it solves with the localized covariance of all at once
    vertical_follows: bool = False  # whether an automatic halfwidth implies a vertical one
    transforms_locally: bool = False  # whether it is the LETKF
    iterates: bool = False  # whether the filter runs the model again
    copies: int = 1  # how many float64 copies of the ensemble the filter holds
    build: Callable[..., object] | None = None  # makes its `Analysis`: see `analysis.built`
    tiles: type | None = None  # its `TileUpdate`, if it can go a block at a time
    weights: Callable[..., object] | None = None  # finds its `Weights` if it is not localized
    function: Callable[..., object] | None = None  # the user's own, which is the whole analysis

    @property
    def scale(self) -> float:
        """The fixed inflation, as a factor on the perturbations."""
        return math.sqrt(self.inflation)

    @property
    def support(self) -> float:
        """How many half-widths an observation reaches."""
        return Tapering(self.taper).support

    def localizer(
        self,
        grid: Geometry | Cloud,
        chosen: tuple[float, float] | None = None,
        adjustable: bool = False,
    ) -> Localizer:
        """A `Localizer` with the configured half-width, or the `chosen` horizontal and vertical."""
        halfwidth, vertical = chosen or (self.halfwidth, 1.0)
        assert halfwidth
        by_point = self.by_point
        if isinstance(grid, Grid) and isinstance(self.given_halfwidth, PointHalfwidths):
            by_point = nearest_halfwidth(self.given_halfwidth, grid)
        tapering = Tapering(self.taper, by_point, self.unit, self.solves_jointly)
        return Localizer(grid, halfwidth, vertical, adjustable, tapering)

    @property
    def weight_of_static(self) -> float:
        return 1.0 if self.static_weight is None else self.static_weight

    @property
    def counts_points(self) -> bool:
        """Whether its half-widths are in grid points, as an array's grid needs."""
        given = self.given_halfwidth
        is_labelled = isinstance(given, PointHalfwidths) and given.dimensions
        bare = is_auto(given) or not (isinstance(given, str | Mapping) or is_labelled)
        return bare and self.vertical_halfwidth is None

    @property
    def learns(self) -> bool:
        """Whether it carries adaptive inflation or half-widths from one analysis to the next."""
        automatic = is_auto(self.given_halfwidth) or is_auto(self.vertical_halfwidth)
        return automatic or self.adaptation is not None

    @property
    def learns_of_observations(self) -> bool:
        return bool(self.obs_errors or self.obs_bias)

    @property
    def screens(self) -> bool:
        """Whether quality control may change the observations before the update gets them."""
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

    @property
    def is_one_matrix(self) -> bool:
        """Whether the whole analysis, but for the bounds, has the same weights at every point."""
        others = self.given_halfwidth, self.adaptation, self.smoothing, self.additive_inflation
        return bool(self.weights) and not any((*others, self.relaxation, self.rotate, self.control))

    def uses_static(self, given: bool) -> bool:
        """Whether static members are `given` and have a weight. Raises for invalid combinations."""
        if self.static_weight and not given:
            raise ValueError("static_weight needs static=, the members whose covariance it scales")
        if given and not self.transforms_locally:
            raise ValueError(f"static is for the LETKF, and not for {self.name or 'a function'}")
        return given and self.static_weight != 0

    def check_influence(self, reports: bool) -> None:
        if not self.transforms_locally:
            raise ValueError(f"influence is for the LETKF, and not for {self.name or 'a function'}")
        if not reports:
            raise ValueError("influence is returned in the report, so also pass report={}")
