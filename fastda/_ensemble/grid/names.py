"""Dimensions of names or identifiers, such as catchments: they are matched, never interpolated.

A dimension has names, and is not a spatial axis, if any of these holds:

- Its coordinate is text: strings, bytes or an array of characters.
- A variable along it has a `cf_role` of a time series, a profile or a trajectory.
- It has a `_USUAL` name, and either whole numbers with no unit or no coordinate.
- Its coordinate is whole numbers with no unit that are not evenly spaced.
- The table has a column named after a variable of distinct identifiers along it.

Letter case counts, and spaces at the ends do not. "NA" is a name. "007" is not "7", unless the
state or a DataFrame holds it as a number. Points that also have latitudes are still interpolated
for a table with latitudes, unless their names are `stated`.
"""

import functools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np
import pandas
import xarray

from fastda_kernels.jit import Array

from ..._formats.tables.columns import bare
from ..._formats.tables.encodings import legacy
from ..._geometry import units
from ..._time.moments import has_a_usual_name

UNKNOWN, EMPTY = -1, -2  # in the place of an index
_THINGS = (
    "(sub_?)?(catchment|basin)|watershed|station|gau?ge|reach|river|[hg]ru|lake|reservoir|well"
)
_USUAL = re.compile(rf"(\w+_)?(({_THINGS})(e?s)?(_?(id|no|nr|number|code|name))?|ids?)|comid|rivid")
_ROLES = "timeseries_id", "profile_id", "trajectory_id"  # CF's
_EXACT = 2**53  # a double holds every whole number up to this


def holds_text(own: xarray.Variable) -> bool:
    if own.dtype.kind != "O":
        return own.dtype.kind in "SUT"
    return own.size > 0 and isinstance(own[(0,) * own.ndim].values.item(), str | bytes)


def as_name(value: object) -> str:
    """A cell as a name, or "" if it is empty. "NA" is a name here, and not a missing value."""
    if isinstance(value, bytes):
        try:
            return as_name(value.decode())
        except UnicodeDecodeError:
            return as_name(legacy(value))
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return "" if value is None or value is pandas.NA or value != value else str(value).strip("\0 ")


def as_names(values: Array) -> Array:
    codes, distinct = pandas.factorize(values.astype(object))
    return np.array([*map(as_name, distinct), ""], object)[codes]


def _are_letters(own: xarray.Variable) -> bool:
    """Whether it is netCDF's array of characters, not joined yet."""
    return own.dtype == "S1" and own.ndim == 2


def _is_whole(own: xarray.Variable) -> bool:
    if own.dtype.kind not in "fiu" or units.is_declared(own.attrs.get("units")):
        return False
    return own.dtype.kind != "f" or bool((own.values == np.rint(own.values)).all())


def _is_meant(name: str, own: xarray.Variable) -> bool:
    """Whether a variable's attributes, name or text mark it as holding identifiers."""
    is_declared = own.attrs.get("cf_role") in _ROLES or _USUAL.fullmatch(name.lower())
    return bool(is_declared and own.ndim <= 2) or holds_text(own)


def _may_identify(name: str, own: xarray.Variable) -> bool:
    if own.ndim - _are_letters(own) > 1 or has_a_usual_name(name):
        return False
    return holds_text(own) or ((_is_meant(name, own) or own.dims == (name,)) and _is_whole(own))


def read_as_text(dataset: xarray.Dataset) -> set[str]:
    """The bare headings of the table's columns that must be read as text, not as doubles."""
    return {
        bare(str(name))
        for name, own in dataset.variables.items()
        if (holds_text(own) and not has_a_usual_name(name))
        or (own.dtype.kind in "iu" and _may_identify(str(name), own) and own.max() > _EXACT)
    }


class Labels:
    """One variable of identifiers along a dimension. `numbers` is whether they are numeric."""

    def __init__(self, name: str, own: xarray.Variable) -> None:
        self.name, self.numbers, values = name, not holds_text(own), own.values
        if _are_letters(own):
            values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")
        self.values = values.ravel()

    @functools.cached_property
    def texts(self) -> Array:
        return as_names(self.values)

    def find(self, cells: Array) -> Array:
        """Each cell's index, or UNKNOWN or EMPTY. Leading zeros count only if both are text."""
        codes, distinct = pandas.factorize(cells.astype(object))
        texts = as_names(distinct)
        places = np.where(texts == "", EMPTY, self._among(self.texts, texts))
        again = [
            n
            for n in np.flatnonzero(places == UNKNOWN)
            if self.numbers or not isinstance(distinct[n], str | bytes)
        ]
        if again:
            each = (
                np.array([*map(_as_a_number, own)], object) for own in (self.texts, texts[again])
            )
            places[again] = self._among(*each)
        return np.append(places, EMPTY)[codes]

    def _among(self, known: Array, asked: Array) -> Array:
        index = pandas.Index(known)
        for text in set(known[index.duplicated()]) & set(asked) - {""}:
            raise ValueError(f"the state has {self.name} {text!r} more than once")
        first = np.flatnonzero(~index.duplicated())
        return np.append(first, UNKNOWN)[index[first].get_indexer(pandas.Index(asked))]


def _as_a_number(text: str) -> str:
    return str(int(found[1])) if (found := re.fullmatch(r"([-+]?\d+)(\.0*)?", text)) else text


@dataclass(frozen=True, eq=False)
class Names:
    """The variables that identify a dimension's entries. The first of `labels` is preferred.

    `stated` means that the Dataset gives them and that they are certainly names. `usual` means that
    they are of such things as catchments or stations.
    """

    dimension: str
    labels: tuple[Labels, ...]
    stated: bool
    usual: bool

    def in_a_table(self, columns: Collection[str]) -> bool:
        return any(bare(own.name) in columns for own in self.labels)

    @property
    def keys(self) -> Array:
        """A number for each entry that does not depend on the entries' order."""
        own = self.labels[0]
        hashes = pandas.util.hash_array(own.texts) >> np.uint64(11)
        return (own.texts if own.numbers else hashes).astype(float)


def _along(dataset: xarray.Dataset, dimension: str) -> Iterator[tuple[str, xarray.Variable]]:
    for name, own in ((str(n), own) for n, own in dataset.variables.items()):
        if own.dims[1:] == (dimension,) and own.dtype.kind != "f" and _is_meant(name, own):
            # Joining the members' files may have given it their dimension.
            own = own[0] if own.broadcast_equals(own[0]) else own
        if own.dims[:1] == (dimension,) and _may_identify(name, own):
            yield name, own


def names_along(dataset: xarray.Dataset, dimension: str, columns: Collection[str]) -> Names | None:
    """The dimension's names, judged by the Dataset and the table's `columns`; or None."""
    along = dict(_along(dataset, dimension))
    is_usual, own = bool(_USUAL.fullmatch(dimension.lower())), along.get(dimension)
    if own is None and dimension in dataset.variables:  # an axis, with a unit or fractions
        return None
    declared = [name for name in along if along[name].attrs.get("cf_role") in _ROLES]
    certain = [dimension] * (own is not None) + declared
    labels = [Labels(name, along[name]) for name in dict.fromkeys([*certain, *along])]
    labels = [
        n for n in labels if n.name in certain or len(pandas.unique(n.values)) == len(n.values)
    ]
    is_text = own is not None and holds_text(own)
    stated = is_text or bool(declared) or (is_usual and bool(labels))
    is_uneven = own is not None and not is_text and np.diff(own.values.astype(int), 2).any()
    is_asked = any(bare(n.name) in columns for n in labels if n.name != dimension)
    if not (stated or is_usual or is_uneven or is_asked):
        return None
    if own is None:  # a column named after the dimension holds the first labels, or indices
        values = labels[0].values if labels else np.arange(dataset.sizes[dimension])
        labels.append(Labels(dimension, xarray.Variable(dimension, values)))
    return Names(dimension, tuple(labels), stated, is_usual or bool(declared))


def single_names(array: xarray.DataArray) -> list[Labels]:
    """The names that a selection has left as scalar coordinates or dimensions of length one."""
    return [
        Labels(str(name), own)
        for name, own in array.coords.variables.items()
        if own.size == 1 and _is_meant(str(name), own) and _may_identify(str(name), own)
    ]
