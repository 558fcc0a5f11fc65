"""An ensemble or a single state that is only read: a Dataset, or files."""

import contextlib
import dataclasses
from collections.abc import Iterator
from typing import TypeAlias

import xarray

from .._checks import Paths
from .._ensemble.roles import members_in
from .._ensemble.spec import as_dataset
from .._ensemble.stores.base import EnsembleStore
from .._ensemble.stores.in_a_dataset import InDataset
from .._ensemble.stores.in_files import Opening, opened

Given: TypeAlias = xarray.Dataset | xarray.DataArray | Paths


@contextlib.contextmanager
def open_given(given: Given, opening: Opening) -> Iterator[EnsembleStore]:
    """Open a store. A single state counts as one member, of the variables that are asked for."""
    if not isinstance(given, xarray.Dataset | xarray.DataArray):
        with opened(given, opening._replace(may_be_one=True)) as store:
            yield store
        return
    dataset, layout, spare = as_dataset(given), opening.layout, {}
    if layout.member is not None and not members_in(dataset, layout):
        layout = dataclasses.replace(layout, member=None)  # it names an ensemble's dimension
    members = members_in(dataset, layout)
    sizes = {name: dataset.sizes[name] for name in members[:1]} or {"member": 1}
    for name, own in dataset.data_vars.variables.items():
        if own.dtype.kind == "f" and not set(members) & set(own.dims):
            spare[str(name)] = own.set_dims(sizes | dict(own.sizes))
    yield InDataset(dataset, layout, spare=spare)
