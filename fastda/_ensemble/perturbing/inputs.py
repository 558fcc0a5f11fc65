"""A state and its snapshots as Datasets, in whatever form they were given."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ... import _checks
from ..._formats.adapters import Adapter
from ..._formats.grib import is_grib
from ..._formats.member_files import Decoding, ModelFiles
from ..._formats.netcdf import is_netcdf
from ..._formats.npy import read_npy
from ..._grid import AXES, Grid, checked_grid
from ..layout import Layout, option
from ..spec import as_dataset
from ..stores.in_files import Opening
from .request import Deviation
from .single_state import alone


def paths_in(given: object) -> list[Path]:
    """The paths that `given` consists of, or an empty list if it is anything else."""
    each = given if isinstance(given, list | tuple) else [given]
    paths = [own for own in each if isinstance(own, str | os.PathLike)]
    return _checks.distinct_paths(paths) if paths and len(paths) == len(each) else []


class Inputs(contextlib.ExitStack):
    """Opens the state and the snapshots, and closes their files on exit.

    An array becomes a Dataset on a plain grid.
    """

    files: ModelFiles | None = None  # the state's, if they can be copied
    array: Array | None = None  # the state, if it is one

    def __init__(self, layout: Layout, adapter: Adapter | None, scratch: Path | None) -> None:
        super().__init__()
        self.layout, self._decoding = layout, Decoding(adapter=adapter, scratch=scratch)

    def _open(self, path: Path) -> ModelFiles | Array:
        path.stat()
        if not (self._decoding.adapter or path.is_dir() or is_netcdf(path) or is_grib(path)):
            with path.open("rb") as stream:
                if stream.read(6) != np.lib.format.MAGIC_PREFIX:
                    raise ValueError(
                        f"{path} is not netCDF, Zarr, GRIB or .npy; see adapter= for reading "
                        "other formats"
                    )
            return read_npy(path)
        files = Opening(self.layout, self._decoding).files([path], may_be_one=True)
        self.callback(files.close)
        return files

    def state(self, given: object, grid: Grid | None, layered: bool) -> xarray.Dataset:
        if paths := paths_in(given):
            if len(paths) > 1:
                raise ValueError(f"state must be one member's path, got {len(paths)} paths")
            given = self._open(paths[0])
        if isinstance(given, ModelFiles):
            self.files, given = given, given.sources[0].dataset
        if not isinstance(given, xarray.Dataset | xarray.DataArray):
            self.array = _checks.floats("state", given)
            given = self._on_a_grid(self.array, grid, layered)
        elif grid is not None or layered:
            name = "layered" if layered else "grid"
            raise ValueError(f"{name} is for an array; a Dataset has its coordinates, or a layout")
        self.state_dataset = alone(as_dataset(given), self.layout)
        return self.state_dataset

    def _on_a_grid(self, array: Array, grid: Grid | None, layered: bool) -> xarray.Dataset:
        layout = self.layout
        for name in (n for n in ("variables", "dimensions") if getattr(layout, n)):
            raise ValueError(
                f"{option(name)} does not apply to an array, which has no names; leave it out"
            )
        if grid is None:
            if not 1 <= array.ndim - layered <= 3 or not array.size:
                raise ValueError(
                    f"state must have one to three axes, besides one for variables if it is "
                    f"layered; got shape {array.shape}"
                )
            grid = Grid(array.shape[layered:], variables=len(array) if layered else 1)
        elif layered or layout.periodic is not None or layout.bounded is not None:
            raise ValueError(
                "grid already says which axes are periodic and how many variables there are; "
                "leave out layered, and the layout's periodic and bounded"
            )
        elif array.shape not in (checked_grid(grid).shape, (grid.size,)):
            raise ValueError(f"state must have shape {grid.shape}, got {array.shape}")
        else:
            wraps = [d for d, own in zip(AXES[-len(grid.points) :], grid.periodic) if own]
            layout = dataclasses.replace(layout, periodic=wraps)
        axes = AXES[-len(grid.points) :]
        self.layout = dataclasses.replace(layout, dimensions=axes)
        dimensions = ("variable", *axes)[grid.variables == 1 :]
        name = "0" if grid.variables == 1 else "state"  # its variables are known by their numbers
        return xarray.Dataset({name: (dimensions, array.reshape(grid.shape))})

    def deviations(self, given: object) -> "Deviation | Mapping[str, Deviation]":
        """The checked `std`, as a mapping if it differs among the variables."""
        if isinstance(given, Mapping):
            if not given:
                raise ValueError("std must name at least one variable")
            return {str(name): self._deviation(own) for name, own in given.items()}
        std = self._deviation(given)
        if isinstance(std, xarray.DataArray) and self.array is not None and "variable" in std.dims:
            count = self.state_dataset.sizes["variable"]
            return {str(n): std[n % len(std)] for n in range(count)}
        return std

    def _deviation(self, given: object) -> Deviation:
        if isinstance(given, xarray.DataArray):
            return given
        if not isinstance(given, list | tuple | np.ndarray) or not np.ndim(given):
            return _checks.non_negative("std", given)
        if self.array is None:
            raise TypeError(
                "for a Dataset, std must be a number or a DataArray, or map names to them"
            )
        [own], values = self.state_dataset.data_vars.values(), _checks.doubles("std", given)
        values = values.reshape(own.shape) if values.shape == self.array.shape else values
        fits = all(n in (1, size) for n, size in zip(values.shape[::-1], own.shape[::-1]))
        if values.ndim > own.ndim or not fits:
            raise ValueError(f"std must broadcast to {own.shape}, got {values.shape}")
        return xarray.DataArray(values, dims=own.dims[-values.ndim :])

    def snapshots(self, given: object) -> dict[str, xarray.Dataset]:
        """The snapshots' Datasets, keyed by the labels that messages use."""
        each: Sequence[object] = [given]
        labels = ["snapshots"]
        if paths := paths_in(given):
            each, labels = [self._open(path) for path in paths], list(map(str, paths))
        elif isinstance(given, list | tuple) and self.array is None:
            each, labels = given, [f"snapshots[{n}]" for n in range(len(given))]
        if not each:
            raise ValueError("snapshots must be at least 2, got none")
        return {label: self._like_the_state(label, own) for label, own in zip(labels, each)}

    def _like_the_state(self, label: str, given: object) -> xarray.Dataset:
        names = list(self.state_dataset.data_vars)
        if self.array is not None and not isinstance(given, ModelFiles | xarray.Dataset):
            values, own = _checks.floats(label, given), self.state_dataset[names[0]]
            if not {values.shape, values.shape[1:]} & {own.shape, self.array.shape}:
                raise ValueError(
                    f"{label} must hold states of shape {self.array.shape}, got {values.shape}"
                )
            return xarray.Dataset(
                {own.name: (("member", *own.dims), values.reshape(-1, *own.shape))}
            )
        given = given.sources[0].dataset if isinstance(given, ModelFiles) else given
        if isinstance(given, xarray.DataArray) and given.name is None and len(names) == 1:
            given = given.rename(names[0])
        if self.array is not None or not isinstance(given, xarray.Dataset | xarray.DataArray):
            kind = "a Dataset" if self.array is None else "an array"
            raise TypeError(f"{label} must be {kind} like the state, or files that hold one")
        return as_dataset(given)
