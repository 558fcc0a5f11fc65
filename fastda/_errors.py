"""The exceptions and warnings that fastda raises besides ValueError and TypeError."""

import contextlib
import contextvars
import difflib
import sys
import traceback
import warnings
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from fastda_kernels.jit import Array


class _EndedEarly(Exception):
    def __init__(self, message: str, cycle: int | None = None, result: Any = None) -> None:
        super().__init__(message)
        self.cycle = cycle
        self.result = result


class DivergenceError(_EndedEarly, ArithmeticError):
    """The state is no longer finite.

    Parameters
    ----------
    message : str
        What blew up.
    cycle : int, optional
        The cycle that failed, counted from 1. It is kept as an attribute.
    result : Result, optional
        That of the cycles before. It is kept as an attribute.

    Examples
    --------
    >>> try:
    ...     fastda.Lorenz96(10, dt=5).advance(np.arange(10.0), steps=50)
    ... except fastda.DivergenceError as error:
    ...     print(error.cycle)
    None
    """


class MethodError(_EndedEarly, ValueError, TypeError):
    """The user's own method gave back no ensemble. It has a `cycle` and a `result` too."""


class LostTrackWarning(RuntimeWarning):
    """A run shows signs of filter divergence. docs/diagnostics.md lists them.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", fastda.LostTrackWarning)
    """


class SuspectInputWarning(RuntimeWarning):
    """An observation or a member looks wrong. docs/diagnostics.md lists the checks.

    Examples
    --------
    >>> import warnings
    >>> warnings.simplefilter("error", fastda.SuspectInputWarning)
    """


def members_named(members: Sequence[int] | Array) -> str:
    listed = ", ".join(map(str, members[:8])) + (" and more" if len(members) > 8 else "")
    return f"member{'s' if len(members) > 1 else ''} {listed} (counted from 0)"


def forecast_blew_up(forecast: Array | None = None, failed: Array | None = None) -> DivergenceError:
    """From the flat members, or from whether each has `failed`."""
    remedy = (
        "try a shorter time step, less inflation or smoothing, a smaller halfwidth or more members"
    )
    failed = failed if forecast is None else np.asarray(~np.isfinite(forecast).all(axis=1))
    if failed is None or failed.all() or not failed.any():
        return DivergenceError(f"the forecast is not finite; {remedy}")
    return DivergenceError(
        f"the forecast of {members_named(np.flatnonzero(failed))} is not finite, though the "
        f"others are; see why the model failed there, or {remedy}"
    )


def analysis_blew_up() -> DivergenceError:
    return DivergenceError(
        "the analysis is not finite; check the size of the observations and their errors, "
        "or try less inflation"
    )


def note_origin(error: BaseException, role: str) -> None:
    """Say where in the user's code an error arose: the command line shows no traceback."""
    for frame in traceback.extract_tb(error.__traceback__)[1:2]:
        error.add_note(f"in {role}: {frame.filename}, line {frame.lineno}")


def suggestion(word: str, known: Iterable[str]) -> str:
    """The end of a message about a word that is not known: the nearest that is, if any is near."""
    close = difflib.get_close_matches(word.lower(), list(known), 1, 0.5)
    return f"; did you mean {close[0]!r}?" if close else ""


_given: contextvars.ContextVar[set[str] | None] = contextvars.ContextVar("warnings", default=None)


@contextlib.contextmanager
def each_warning_once() -> Iterator[None]:
    """Suppress repeats of a warning, which a run would otherwise give in every cycle."""
    token = _given.set(_given.get() or set())
    try:
        yield
    finally:
        _given.reset(token)


def warn(message: str, category: type[Warning] = UserWarning, about: str = "") -> None:
    """Warn at the user's line that called into the package.

    `about` identifies a repeated warning whose text varies.
    """
    if (given := _given.get()) is not None:
        if (about or message) in given:
            return
        given.add(about or message)
    frame, level = sys._getframe(), 1
    ours = "fastda", "contextlib"
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] in ours:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
