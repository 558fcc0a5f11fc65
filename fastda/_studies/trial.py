"""One twin experiment as a job: its score, and a name that is the same in every process."""

import contextlib
import dataclasses
import functools
import hashlib
import inspect
import math
import re
from collections.abc import Hashable
from typing import Any, NamedTuple, cast

import numpy as np

from .._cycling.options import Audience, Output, TwinOptions
from .._cycling.session import Session
from .._cycling.storage.describe import describe, is_custom
from .._cycling.twin import plan_twin
from .._cycling.watching import health
from .._cycling.watching.of_arrays import ArrayRecorder
from .._errors import DivergenceError
from .._filters.function import Method
from .._models.custom import AnyModel
from .._version import __version__

TWIN_OPTIONS = tuple(f.name for f in dataclasses.fields(TwinOptions) if f.name != "seed")
# These have no bearing on a score, but the keys in users' journals were made with them.
_IN_EVERY_KEY = dict.fromkeys(("scores", "overwrite", "progress"), False) | dict.fromkeys(
    ("save", "save_every", "out", "checkpoint_every", "notes")
)

# From cycle 200 on, a run stops early if its RMSE over 100 cycles is above both 0.6 of the truth's
# standard deviation and twice the observation error.
_STRETCH, _SETTLING, _HOPELESS = 100, 200, 0.6


class Score(NamedTuple):
    rmse: float  # infinite after a blow-up
    lost: bool
    cycles: int
    model_steps: int


class Trial:
    """Call it for its `Score`: the RMSE, which with a `lag` is the smoother's.

    A run that stopped early is scored on its last stretch.
    """

    def __init__(
        self, model: AnyModel, method: Method, twin: TwinOptions, stop_early: bool
    ) -> None:
        self._model, self._method, self._twin, self._stop_early = model, method, twin, stop_early

    def __call__(self) -> Score:
        try:
            plan, loop = plan_twin(self._model, self._method, self._twin, Output())
            session = Session(ArrayRecorder(loop, plan.settings, warn=False))
            cycles = self._twin.cycles
            for pause in range(_SETTLING, cycles, _STRETCH) if self._stop_early else ():
                session.run(pause, Audience())
                stretch = session.recent()[-_STRETCH:]
                if health.lost_by_error(stretch, loop.source.typical_error, _HOPELESS):
                    error = health.average(health.column(stretch, "rmse"))
                    return Score(error, True, pause, loop.model_steps)
            session.run(cycles, Audience())
            result = session.result()
        except DivergenceError as error:
            spent = error.result.model_steps if error.result else 0
            return Score(math.inf, True, error.cycle or 0, spent)
        rmse = result.mean_smoothed_rmse if self._twin.lag else result.mean_rmse
        assert rmse is not None
        return Score(rmse, result.diverged, result.cycles, result.model_steps)

    @functools.cached_property
    def key(self) -> str:
        later = [f.name for f in dataclasses.fields(self._twin) if f.metadata.get("later")]
        twin = {k: v for k, v in vars(self._twin).items() if v is not None or k not in later}
        given = twin | {"model": self._model, "method": self._method} | _IN_EVERY_KEY
        identity = __version__, self._stop_early, _identify(given, 6)
        return hashlib.sha256(repr(identity).encode()).hexdigest()[:32]


def _identify(thing: object, depth: int) -> object:
    """Return what identifies a value in a key. For the user's code, that is its source and data."""
    if isinstance(thing, str | int | float | None):
        return thing
    if isinstance(thing, np.ndarray | np.generic):
        return thing.shape, thing.dtype.str, hashlib.sha256(thing.tobytes()).hexdigest()
    if depth == 0 or inspect.ismodule(thing):
        return type(thing).__name__
    if isinstance(thing, dict):
        return sorted((str(name), repr(_identify(v, depth - 1))) for name, v in thing.items())
    if isinstance(thing, list | tuple | range):
        return [_identify(item, depth - 1) for item in thing]
    description = describe(thing)
    if not is_custom(description):
        return description
    if isinstance(thing, type | np.dtype):
        return str(thing)
    return description, _identify(_contents(thing), depth - 1)


def _contents(thing: object) -> object:
    thing = getattr(thing, "py_func", thing)
    if isinstance(thing, functools.partial):
        return thing.func, thing.args, thing.keywords
    if inspect.ismethod(thing):
        return thing.__func__, thing.__self__
    if inspect.isfunction(thing):
        reached = inspect.getclosurevars(thing)
        held = thing.__defaults__, thing.__kwdefaults__, reached.nonlocals, reached.globals
        return _source(thing) or thing.__code__.co_code.hex(), *held
    with contextlib.suppress(Exception):  # whatever a copy would be made from
        shown = re.sub(r"0x\w+", "", repr(thing)) if dataclasses.is_dataclass(thing) else ""
        return shown, _source(cast(Hashable, thing.__class__)), thing.__reduce_ex__(4)[1:3]
    return None


@functools.lru_cache(maxsize=64)
def _source(code: Any) -> str:
    try:
        return inspect.getsource(code)
    except (OSError, TypeError):
        return ""
