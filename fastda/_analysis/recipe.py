"""A filter's options, in the form in which an analysis follows them."""

from dataclasses import dataclass
from typing import Protocol

from .steps.bounds import Bounds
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
class Recipe:
    """The defaults turn every step off. The filters' docstring says what each option means."""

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
    static_weight: float | None = None
    control: bool = False
    recenter: bool = False
    bounds: Bounds | None = None
    serial: bool = False  # whether the taper is on a regression, and not on the errors
    local: bool = True  # whether the update leaves alone what the taper does not reach
