"""Inflation that the innovations steer, separately at each grid point."""

from dataclasses import dataclass

from .. import _checks


@dataclass(frozen=True, kw_only=True)
class AdaptiveInflation:
    """Multiplicative inflation that is estimated from the innovations around each grid point.

    The factor is the product of a floor for sampling error, a part that is learnt slowly, and a
    guard against filter divergence. docs/method.md has the formulas.

    Parameters
    ----------
    rate : float, default 0.05
        How fast the learnt part follows the innovations, per cycle. 0 turns it off.
    most : float, default 2
        The upper limit of the learnt factor on the variance.
    guard : float or None, default 1.7
        Inflate at once where the squared innovations are over this many times their expected size.
        None turns it off.

    Examples
    --------
    >>> method = fastda.LETKF(halfwidth=7, inflation=fastda.AdaptiveInflation())
    >>> fastda.twin_experiment(fastda.Lorenz96(40), method, cycles=100).diverged
    False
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
