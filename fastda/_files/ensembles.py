"""An ensemble in a netCDF or .npy file."""

import contextlib
import dataclasses
import shutil
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.bounds import clip
from .._grid import MEMBER_NAMES, Grid
from .._labelled.ranges import valid_range
from .._system import atomic, netcdf
from .columns import AXES
from .frame import Frame
from .netcdf import arranged, attributes, is_netcdf, is_time, opened, read_values, units_of

SUFFIXES = (".npy", ".nc", ".nc4", ".cdf")


class NoPlainGrid(ValueError):
    """The file has land, or variables of several shapes; it may be read as a Dataset."""


def read_npy(path: Path) -> Array:
    try:
        with path.open("rb") as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
            if stream.read(1):
                raise ValueError("more follows its first array; save the members as one")
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as a .npy array of numbers: {error}") from None
    return _checks.floats(str(path), values)


@contextlib.contextmanager
def changed_copy(source: Path, copy: Path) -> Iterator[Any]:
    """A copy of a netCDF file, open for writing."""
    shutil.copyfile(source, copy)
    try:
        with netcdf.opening(copy, "r+"):
            pass
    except OSError:  # it was built in memory, or by HDF5 alone
        import xarray

        xarray.load_dataset(source, decode_cf=False).to_netcdf(copy)
    with netcdf.opening(copy, "r+") as file:
        yield file


def _attributes_of(file: Any, name: str) -> dict[str, Any]:
    return attributes(file[name]) if name in file.variables else {}


class EnsembleFile:
    """`values` is (members, variables, *points), and `ranges` has each variable's valid one.

    In netCDF, `names` picks the variables and `dimensions` says which are z, y and x. A .npy file
    has no names, so `layered` says whether its second axis counts variables.
    """

    def __init__(
        self, path: Path, names: Sequence[str], dimensions: Sequence[str], layered: bool
    ) -> None:
        self._path, self.names = path, list(names)
        self._frame, self.ranges = Frame(Grid(1)), list[tuple[float, float]]()
        self._order: tuple[str, ...] = ()
        if is_netcdf(path):
            if layered:
                raise ValueError(f"--layered is for a .npy file, and {path} is netCDF")
            with opened(path) as file:
                values = self._read_netcdf(file, tuple(dimensions))
        else:
            values = read_npy(path)
            if names or dimensions:
                raise ValueError(
                    f"--variables and --dimensions are for netCDF, and {path} has no names"
                )
            values = values if layered or values.ndim < 2 else values[:, None]
        if not 3 <= values.ndim <= 5 or len(values) < 2 or not values.size:
            raise ValueError(
                f"{path} must hold at least 2 members, first, on one to three axes; got shape "
                f"{values.shape[:1] + values.shape[2:]}"
            )
        _checks.finite_members(str(path), values if values.shape[1] > 1 else values[:, 0])
        self.values: Array = values

    def frame(self, bounded: Sequence[str]) -> Frame:
        """With the axes of these names bounded, and the others periodic."""
        _, variables, *points = self.values.shape
        frame = dataclasses.replace(self._frame, grid=Grid(points))
        choices = [*frame.axis_names(), frame.dimensions]
        axes = next((names for names in choices if names and set(bounded) <= set(names)), None)
        if axes is None:
            raise ValueError(
                f"--bounded must name some of {','.join(choices[0])}; got {','.join(bounded)}"
            )
        wraps = [axis not in bounded for axis in axes]
        return dataclasses.replace(frame, grid=Grid(points, periodic=wraps, variables=variables))

    def _read_netcdf(self, file: Any, dimensions: tuple[str, ...]) -> Array:
        path = self._path
        members = [name for name in file.dimensions if name.lower() in MEMBER_NAMES]
        if len(members) != 1:
            raise ValueError(
                f"{path} needs a dimension 'member', but has {', '.join(file.dimensions)}"
            )
        fields = [k for k, v in file.variables.items() if members[0] in v.dimensions and v.ndim > 1]
        self.names = self.names or (fields if len(fields) == 1 else [])
        if not self.names or not set(self.names) <= set(fields):
            raise ValueError(
                f"{path}: choose the state with --variables, among those along {members[0]}: "
                f"{', '.join(fields) or 'there are none'}"
            )
        own = file[self.names[0]].dimensions
        layers = [name for name in own if name.lower() == "variable"] or ["variable"]
        others = [name for name in own if name not in (members[0], layers[0])]
        spatial = [name for name in others if len(file.dimensions[name]) > 1] or others[-1:]
        if not dimensions:
            dimensions = tuple(d for axis in AXES for d in spatial if d.lower() == axis)
            if len(spatial) == 1 and not is_time(spatial[0], _attributes_of(file, spatial[0])):
                dimensions = tuple(spatial)
        if not set(spatial) <= set(dimensions) <= set(others):
            raise ValueError(
                f"{path}: {self.names[0]} has dimensions {', '.join(spatial)}; list them with "
                "--dimensions, in the order z, y, x"
            )
        self._order = (members[0], layers[0], *dimensions)
        parts = []
        for name in self.names:
            variable, label = file[name], f"{path}: {name}"
            if sorted(variable.dimensions) != sorted(own):
                raise NoPlainGrid(f"{label} has dimensions {variable.dimensions}, and not {own}")
            values = arranged(read_values(variable, label), variable.dimensions, self._order)
            if np.isnan(values).all(axis=0).any():
                raise NoPlainGrid(f"{label} has values that are missing in every member")
            named = f"{label} (a fill value, or one outside the valid range, is NaN)"
            _checks.finite_members(named, values[:, 0] if values.shape[1] == 1 else values)
            parts.append(values)
            stated = attributes(variable)
            self.ranges += [valid_range(stated, stated)] * values.shape[1]
        coordinates = {
            name: (read_values(file[name], f"{path}: {name}"), units_of(file[name]))
            for name in dimensions
            if name.lower() in AXES and name in file.variables and file[name].dimensions == (name,)
        }
        units = [
            units_of(file[name])
            for name, part in zip(self.names, parts)
            for _ in range(part.shape[1])
        ]
        self._frame = Frame(Grid(1), dimensions, coordinates, tuple(units))
        return np.concatenate(parts, axis=1)

    def write_like(self, path: Path, ensemble: Array) -> int:
        """From netCDF to netCDF, everything but the state is kept as it was.

        Returns how many values had to be clipped to their valid range.
        """
        values: Array = ensemble.reshape(self.values.shape).copy()
        clipped = sum(clip(values[:, v], *ends) for v, ends in enumerate(self.ranges))
        if path.suffix.lower() == ".npy":
            with atomic.replacing(path) as stream:
                np.save(stream, values.reshape(ensemble.shape))
            return clipped
        with atomic.staging(path) as staged:
            if self._order:
                self._write_copy(staged, values)
            else:
                layers = ("variable",) if values.shape[1] > 1 else ()
                dimensions = ("member", *layers, *AXES[2 - values.ndim :])
                with netcdf.opening(staged, "w") as file:
                    for name, length in zip(dimensions, ensemble.shape):
                        file.createDimension(name, length)
                    file.createVariable("ensemble", values.dtype, dimensions)[...] = ensemble
        return clipped

    def _write_copy(self, path: Path, values: Array) -> None:
        with changed_copy(self._path, path) as file:
            parts = np.split(values, len(self.names), axis=1)
            for name, part, ends in zip(self.names, parts, self.ranges[:: parts[0].shape[1]]):
                if file[name].dtype.kind != "f":
                    raise ValueError(
                        f"{self._path}: {name} is stored as integers, which cannot hold the "
                        "analysis; store it as floats, or write a .npy file"
                    )
                stored = arranged(part, self._order, file[name].dimensions).astype(file[name].dtype)
                clip(stored, *ends)  # rounding to this precision may have stepped over an end
                file[name][...] = stored
