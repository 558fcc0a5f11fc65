"""What the user's functions are called, and what they take."""

import functools
import inspect
from collections.abc import Callable, Collection


def name_of(thing: object) -> str:
    """``module:name`` of a function, or of an object's class."""
    while isinstance(thing, functools.partial):
        thing = thing.func
    named = thing if hasattr(thing, "__qualname__") else type(thing)
    return f"{named.__module__}:{named.__qualname__}"


def _parameters(function: Callable[..., object]) -> list[inspect.Parameter]:
    try:
        return list(inspect.signature(function).parameters.values())
    except (ValueError, TypeError):  # compiled code may not say
        return []


def keywords(function: Callable[..., object], after: int) -> list[str]:
    """The parameters that can be given by name, once the first `after` are given by position."""
    return [
        parameter.name
        for place, parameter in enumerate(_parameters(function))
        if parameter.kind is parameter.KEYWORD_ONLY
        or (parameter.kind is parameter.POSITIONAL_OR_KEYWORD and place >= after)
    ]


def unbound(function: Callable[..., object], names: Collection[str], after: int) -> list[str]:
    """Those `names` that the function takes as keywords, and no `functools.partial` has set."""
    bound = function.keywords if isinstance(function, functools.partial) else {}
    return [name for name in keywords(function, after) if name in names and name not in bound]


def takes_any_keyword(function: Callable[..., object]) -> bool:
    return any(parameter.kind is parameter.VAR_KEYWORD for parameter in _parameters(function))
