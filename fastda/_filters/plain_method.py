"""A method that was given with the names of a file's variables, for the file's plain arrays."""

import dataclasses
import functools
from collections.abc import Mapping

import numpy as np

from .._analysis.scheme import Scheme
from .._analysis.steps.bounds import limits
from .._states.rules import ranges_of
from .base import Filter
from .function import Method, as_filter


def scheme_of(method: Method) -> Scheme:
    """The command hands its flags to a function as keywords, and those say as much."""
    if not isinstance(method, functools.partial):
        return as_filter(method)._scheme()
    names = "halfwidth", "vertical_halfwidth", "updates"
    return Scheme(**{name: method.keywords[name] for name in names if name in method.keywords})


def for_arrays(method: Method, valid: Mapping[str, tuple[float, float]]) -> Method:
    """With its bounds in the variables' order. Our filters keep to their `valid` ranges too."""
    if isinstance(method, functools.partial) and isinstance(method.keywords.get("bounds"), Mapping):
        return functools.partial(method, bounds=ranges_of(method.keywords["bounds"], list(valid)))
    if not isinstance(method, Filter):
        return method
    if isinstance(named := method._scheme().bounds, Mapping):
        method = dataclasses.replace(method, bounds=ranges_of(named, list(valid)))
    if not np.isfinite(ends := np.transpose(list(valid.values()))).any():
        return method
    low, high = limits(method._recipe().bounds or (None, None), len(valid))
    return dataclasses.replace(
        method, bounds=list(zip(np.fmax(low, ends[0]), np.fmin(high, ends[1])))
    )
