"""Files for code that takes plain arrays: a model, or a method of the user's own.

This decides only the form in which that code gets the state. `StateSpec` still interprets it.
"""

import dataclasses
import warnings

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.config import FilterConfig
from .._analysis.steps.bounds import clip_each
from .._ensemble.grid.names import names_along, read_as_text
from .._ensemble.layout import Layout
from .._ensemble.roles import grid_dimensions, is_time, member_dimension, members_in
from .._ensemble.spec import StateSpec
from .._ensemble.stores.in_files import InFiles
from .._ensemble.variables import Variable
from .._formats.tables.columns import bare
from .._grid import AXES
from .._obs.table import names_in
from .._obs.tables import sources
from .._obs.tables.reading import Reading

_PLAIN_OPTIONS = (
    *("variables", "dimensions", "bounded", "dayfirst", "timezone", "units", "encoding"),
    *("obs_type", "station", "withhold"),
)


def plain_layout(
    store: InFiles, config: FilterConfig, observations: sources.Sources, reading: Reading
) -> Layout | None:
    """A layout that names the grid's dimensions; None if the options or files need a Dataset."""
    files, dataset, layout = store.files, store.state.dataset, store.state.layout
    if len(files.paths) == 1 and store.opening.layout.member is None:  # maybe a single forecast
        layout = dataclasses.replace(layout, member=None)
    if layout.grids or layout != Layout(**{name: getattr(layout, name) for name in _PLAIN_OPTIONS}):
        return None
    is_foreign = files.decoding.adapter or any(path.is_dir() for path in files.paths)
    if not config.counts_points or config.updates or is_foreign or not members_in(dataset, layout):
        return None
    member = member_dimension(dataset, layout)
    along = [str(n) for n, own in dataset.data_vars.items() if member in own.dims and own.ndim > 1]
    names = layout.variables or [name for name in along if dataset[name].dtype.kind == "f"]
    shapes = {frozenset(dataset[name].dims) - {member} for name in names if name in along}
    if len(shapes) != 1 or (not files.is_array and _has_labels(observations, store, reading)):
        return None
    spatial = [str(name) for name in shapes.pop() if dataset.sizes[name] > 1]
    dimensions = layout.dimensions or grid_dimensions(spatial)
    if not dimensions or (not layout.dimensions and is_time(dataset, dimensions[0])):
        return None
    if any(dataset[name].isnull().all(member).any() for name in names if name in along):  # land
        return None
    return dataclasses.replace(layout, variables=names, dimensions=dimensions)


def _has_labels(observations: sources.Sources, store: InFiles, reading: Reading) -> bool:
    """Whether a table names its variables, or has a place that a plain grid does not."""
    with warnings.catch_warnings(action="ignore"):  # they are read again
        dataset = store.state.dataset
        each = sources.opened(
            observations, names_in(dataset), reading, False, read_as_text(dataset)
        )
    for columns in each:
        kinds, headings = columns.kinds, set(map(bare, columns.stated))
        named = (names_along(dataset, str(d), headings) for d in dataset.sizes)
        if not columns.data.keys() & {"index", *AXES} and any(
            own and own.in_a_table(headings) for own in named
        ):
            return True
        if kinds is not None and any(kind[:1].isalpha() and kind != "nan" for kind in set(kinds)):
            return True
        if columns.data.keys() & {"lat", "lon"} and not columns.data.keys() & {"index", "x"}:
            return True
    return False


class PlainState:
    """`values` is (members, *grid.shape), and so is `static`, if there are such members."""

    def __init__(self, store: InFiles, layout: Layout) -> None:
        self._path, state = store.paths[0], store.state
        self.spec = spec = StateSpec(state.dataset, layout, FilterConfig(), (), static=state.static)
        assert spec.frame
        self.frame, self._order = spec.frame, (..., spec.member, *spec.frame.dimensions)
        static = [own.static for own in spec.variables if own.static]
        self.valid = {own.name: own.missing.valid for own in spec.variables}
        self.values = self._stacked(spec.variables)
        self.static = self._stacked(static) if static else None

    def _stacked(self, variables: list[Variable]) -> Array:
        layers = []
        for own in variables:
            values = self.spec.values_of(own).transpose(..., own.member, *self.frame.dimensions)
            floats = _checks.floats(own.name, values.values.reshape(-1, *self.frame.grid.points))
            named = f"{self._path}: {own.name} (a missing value is NaN)"
            layers.append(_checks.finite_members(named, own.missing.blanked(floats)))
        return np.stack(layers, axis=1).reshape(-1, *self.frame.grid.shape)

    def within_valid_ranges(self, ensemble: Array) -> tuple[Array, int]:
        """A copy, and how many of its values had to be clipped."""
        ensemble, ends = ensemble.copy(), np.transpose(list(self.valid.values()))
        return ensemble, clip_each(ensemble, self.frame.grid, ends)

    def as_dataset(self, ensemble: Array) -> xarray.Dataset:
        """The input Dataset, with the values of `ensemble`."""
        layers, new = ensemble.reshape(len(ensemble), len(self.valid), -1).swapaxes(0, 1), {}
        for own, layer in zip(self.spec.variables, layers):
            arranged = self.spec.dataset[own.name].variable.transpose(*self._order)
            new[own.name] = arranged.copy(data=layer.reshape(arranged.shape)).transpose(*own.sizes)
        return self.spec.dataset.assign(new)
