"""The exceptions and warnings that fastda raises besides ValueError and TypeError."""

from typing import Any


class DivergenceError(ArithmeticError):
    """The state turned non-finite.

    Attributes
    ----------
    cycle
        The cycle that failed, counted from 1; None outside a run.
    result
        The `Result` of the cycles before it; None outside a run.
    """

    def __init__(self, message: str, cycle: int | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.cycle = cycle
        self.result = result


class LostTrackWarning(RuntimeWarning):
    """The innovations have long been far larger than the filter expects."""


def forecast_blew_up() -> DivergenceError:
    return DivergenceError(
        "the forecast is not finite; try a shorter time step, less inflation or smoothing, "
        "a smaller halfwidth or more members"
    )


def analysis_blew_up() -> DivergenceError:
    return DivergenceError(
        "the analysis is not finite; check the size of the observations and their errors, "
        "or try less inflation"
    )
