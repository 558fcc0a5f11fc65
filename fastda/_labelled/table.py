"""A table of observations, once its columns are known and checked."""

from dataclasses import dataclass
from typing import Any

from fastda_kernels.jit import Array

from .._time.clock import Times


@dataclass(eq=False)
class Table:
    frame: Any  # the DataFrame as the user knows it, for the feedback and for their own functions
    values: Array  # NaN for missing
    std: Array
    kinds: Array | None  # the text of the column `variable`
    numbers: dict[str, Array]  # the columns that may give a place, by their bare names
    units: dict[str, Array]  # of each row, since files may differ; "" for none
    times: Times
