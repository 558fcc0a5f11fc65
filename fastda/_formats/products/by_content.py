"""Which format a file or a Dataset is in."""

import contextlib
from collections.abc import Collection
from pathlib import Path

import pandas
import xarray

from ..._system import netcdf_lock
from ..netcdf import opened
from ..stores import is_zarr, open_lazily
from ..tables.columns import Recognizer
from . import argo, cf, ioda


def of_a_dataset(
    dataset: xarray.Dataset, wanted: Collection[str], good: Collection[float] | None, source: object
) -> pandas.DataFrame:
    return (
        argo.read(dataset, good)
        if argo.is_argo(dataset)
        else cf.read(dataset, wanted, good, source)
    )


def of_a_file(
    path: Path, recognize: Recognizer, wanted: Collection[str], good: Collection[float] | None
) -> pandas.DataFrame | None:
    """The observations in a product's file; or None for a plain table, which has a `value`."""
    groups: list[str] = []
    if not is_zarr(path):
        with opened(path) as file:
            groups = [name for name in file.groups if ioda.GROUPS.fullmatch(name)]
            ragged = any(cf.RAGGED & set(own.ncattrs()) for own in file.variables.values())
            if "value" in map(recognize, file.variables) and not ragged:
                return None
    with netcdf_lock.library, contextlib.ExitStack() as stack:
        root = stack.enter_context(open_lazily(path))
        if "ObsValue" in groups:
            each = {name: stack.enter_context(open_lazily(path, group=name)) for name in groups}
            return ioda.read(each | {"": root}, good)
        return of_a_dataset(root, wanted, good, path)
