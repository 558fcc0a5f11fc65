"""Adapting a method whose options name a file's variables to that file's plain arrays."""

import dataclasses
import functools
from collections.abc import Mapping
from typing import TypeVar

import numpy as np

from .._analysis.config import FilterConfig
from .._analysis.steps.bounds import limits
from .._ensemble.rules import ranges_of
from .base import Filter
from .function import Method, as_filter

_Static = TypeVar("_Static")


def weighed(method: Method | None, static: _Static | None) -> _Static | None:
    """The static members; or None, if they have no weight."""
    return static if method is None or as_filter(method)._uses_static(static) else None


def config_of(method: Method) -> FilterConfig:
    """A method's config. For the user's function, its bound keywords give the localization."""
    if not isinstance(method, functools.partial):
        return as_filter(method)._config()
    given = method.keywords.get
    return dataclasses.replace(
        as_filter(method)._config(),
        given_halfwidth=given("halfwidth"),
        vertical_halfwidth=given("vertical_halfwidth"),
        updates=given("updates"),
    )


def for_arrays(method: Method, valid: Mapping[str, tuple[float, float]]) -> Method:
    """The method with its bounds in the variables' order, and within their `valid` ranges."""
    if isinstance(method, functools.partial) and isinstance(method.keywords.get("bounds"), Mapping):
        return functools.partial(method, bounds=ranges_of(method.keywords["bounds"], list(valid)))
    if not isinstance(method, Filter):
        return method
    if isinstance(named := method._config().given_bounds, Mapping):
        method = dataclasses.replace(method, bounds=ranges_of(named, list(valid)))
    if not np.isfinite(ends := np.transpose(list(valid.values()))).any():
        return method
    low, high = limits(method._for_arrays().bounds or (None, None), len(valid))
    return dataclasses.replace(
        method, bounds=list(zip(np.fmax(low, ends[0]), np.fmin(high, ends[1])))
    )
