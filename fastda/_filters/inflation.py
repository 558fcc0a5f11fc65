"""Inflation that the innovations steer, separately at each grid point."""

from dataclasses import dataclass

from .. import _checks


@dataclass(frozen=True, kw_only=True)
class AdaptiveInflation:
    """Inflation that needs no tuning, from the innovations around each grid point.

    The factor is the product of three: a floor for the sampling error of the update, a part that
    is learnt slowly, and a guard that acts at once where the truth is being lost. Each value gets
    as much of it as the observations constrain that value, its variable and its level. It never
    takes the variance much above the state's own variability there.

    Under a model that does not amplify the perturbations, there is instead one factor for each
    variable, which is 1 unless the innovations have long been too large.

    Parameters
    ----------
    rate
        How fast the learnt part follows the innovations, per cycle; 0 turns it off.
    most
        The upper limit of the learnt part.
    guard
        The guard acts where the squared innovations exceed this many times their expected size;
        None turns it off. It asks for more where they are few and the errors are most of that.
    """

    rate: float = 0.05
    most: float = 2.0
    guard: float | None = 1.7

    def __post_init__(self) -> None:
        _checks.settle(
            self,
            rate=_checks.non_negative("rate", self.rate),
            most=_checks.number("most", self.most),
            guard=None if self.guard is None else _checks.number("guard", self.guard),
        )
        if self.rate > 1:
            raise ValueError(f"rate must be between 0 and 1, got {self.rate}")
        for name, value in (("most", self.most), ("guard", self.guard)):
            if value is not None and value < 1:
                raise ValueError(f"{name} must be at least 1, got {value}")
