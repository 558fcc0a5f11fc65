"""Values so far from the rest that they are probably a fill value, another unit or a failed run."""

import warnings

import numpy as np

from fastda_kernels import ensemble as kernels
from fastda_kernels.innovations import GROSS, VALUE
from fastda_kernels.jit import Array
from fastda_kernels.simd import VECTOR_BYTES

from .._errors import SuspectInputWarning, members_named
from .view import Sight

_FEWEST = 4  # with fewer members, none can be called an outlier


def screened(name: str, members: Array, variables: int) -> bool:
    """Whether flat members are finite. Warns of any that lie far outside the range of most."""
    ranges = np.empty((2, len(members)))
    if members.flags.c_contiguous:
        verdict = kernels.screen(members, variables, ranges)
    else:
        ends = np.empty((2, len(members) * VECTOR_BYTES // members.itemsize), members.dtype)
        verdict = kernels.screen_columns(members.T, variables, ranges, ends)
    if verdict == kernels.UNEVEN:
        layers = members.reshape(len(members), variables, -1)
        warn_of_members(name, layers.min(axis=2).astype(float), layers.max(axis=2).astype(float))
    return verdict != kernels.NOT_FINITE


def warn_of_members(name: str, lows: Array, highs: Array, numbers: Array | None = None) -> None:
    """Warn of members far outside the range of the others.

    `lows` and `highs` are each member's extremes of each variable, (members, variables).
    """
    if len(lows) < _FEWEST:
        return
    ignored = max(len(lows) // 4, 1)
    low, high = np.sort(lows, axis=0)[ignored], np.sort(highs, axis=0)[-1 - ignored]
    # A few single numbers say little of their range.
    margin = np.where((lows == highs).all(axis=0), 100, 1) * kernels.RANGES * (high - low)
    suspect = ((lows < low - margin) | (highs > high + margin)) & (margin > 0)
    if suspect.any():  # a long tail has members along it, but a fill value lies beyond a gap
        suspect &= _beyond_a_gap(highs, low, ignored) | _beyond_a_gap(-lows, -high, ignored)
    if suspect.any():
        member, variable = np.argwhere(suspect)[0]
        failed = np.flatnonzero(suspect.any(axis=1))
        own = lows[member, variable], highs[member, variable]
        warnings.warn(
            f"the {name} has implausible values in "
            f"{members_named(failed if numbers is None else numbers[failed])}: "
            f"{max(own, key=lambda value: abs(value - low[variable])):.6g}, where most members lie "
            f"within {low[variable]:.6g} to {high[variable]:.6g}. Check for an unmasked fill value "
            "or a failed model run",
            SuspectInputWarning,
            stacklevel=4,
        )


def _beyond_a_gap(highs: Array, low: Array, most: int) -> Array:
    """Whether each is among the `most` highest, and far above the whole range of those below."""
    ordered = np.sort(highs, axis=0)[-1 - most :]
    is_a_gap = np.diff(ordered, axis=0) > kernels.RANGES * (ordered[:-1] - low)
    return highs >= np.where(is_a_gap, ordered[1:], np.inf).min(axis=0)


def warn_of_observations(view: Sight) -> None:
    surprise = view.surprise
    worst = int(surprise.argmax())
    warnings.warn(
        f"suspected gross errors in the observations: for {view.wild} of them the innovation is "
        f"over {GROSS:g} times what the background spread and the observation error explain. For "
        f"the worst ({view.row(VALUE)[worst]:.6g}) it is {surprise[worst]:.3g} times. They are not "
        "rejected. Check for a missing-value code or a wrong unit, or set outlier_threshold to "
        "reject them",
        SuspectInputWarning,
        stacklevel=5,
    )
