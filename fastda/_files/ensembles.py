"""An ensemble in a netCDF or .npy file."""

import shutil
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._system import atomic, netcdf
from .columns import AXES
from .netcdf import arranged, is_netcdf, opened

_MEMBER_NAMES = ("member", "members", "ensemble", "ens", "realization", "number")
SUFFIXES = (".npy", ".nc", ".nc4", ".cdf")


def read_npy(path: Path) -> Array:
    try:
        with path.open("rb") as stream:
            values = np.lib.format.read_array(stream, allow_pickle=False)
    except (ValueError, EOFError) as error:
        raise ValueError(f"{path} cannot be read as a .npy array of numbers: {error}") from None
    return _checks.finite(str(path), _checks.floats(str(path), values))


class EnsembleFile:
    """`values` is (members, variables, *points).

    In netCDF, `names` picks the variables and `dimensions` says which are z, y and x. A .npy file
    has no names, so `layered` says whether its second axis counts variables.
    """

    def __init__(
        self, path: Path, names: Sequence[str], dimensions: Sequence[str], layered: bool
    ) -> None:
        self._path, self._names = path, list(names)
        self._order: tuple[str, ...] = ()
        if is_netcdf(path):
            with opened(path) as file:
                values = self._read_netcdf(file, tuple(dimensions))
        else:
            values = read_npy(path)
            values = values if layered or values.ndim < 2 else values[:, None]
        if not 3 <= values.ndim <= 5 or len(values) < 2 or not values.size:
            raise ValueError(
                f"{path} must hold at least 2 members, first, on one to three axes; got shape "
                f"{values.shape[:1] + values.shape[2:]}"
            )
        self.values = values

    def _read_netcdf(self, file: Any, dimensions: tuple[str, ...]) -> Array:
        path = self._path
        members = [name for name in file.dimensions if name.lower() in _MEMBER_NAMES]
        if len(members) != 1:
            raise ValueError(
                f"{path} needs a dimension 'member', but has {', '.join(file.dimensions)}"
            )
        fields = [k for k, v in file.variables.items() if members[0] in v.dimensions and v.ndim > 1]
        self._names = self._names or (fields if len(fields) == 1 else [])
        if not self._names or not set(self._names) <= set(fields):
            raise ValueError(
                f"{path}: choose the state with --variables, among those along {members[0]}: "
                f"{', '.join(fields) or 'there are none'}"
            )
        own = file[self._names[0]].dimensions
        layers = [name for name in own if name.lower() == "variable"] or ["variable"]
        others = [name for name in own if name not in (members[0], layers[0])]
        spatial = [name for name in others if len(file.dimensions[name]) > 1] or others[-1:]
        if not dimensions:
            dimensions = tuple(d for axis in AXES for d in spatial if d.lower() == axis)
            dimensions = tuple(spatial) if len(spatial) == 1 else dimensions
        if not set(spatial) <= set(dimensions) <= set(others):
            raise ValueError(
                f"{path}: {self._names[0]} has dimensions {', '.join(spatial)}; list them with "
                "--dimensions, in the order z, y, x"
            )
        self._order = (members[0], layers[0], *dimensions)
        parts = []
        for name in self._names:
            variable, label = file[name], f"{path}: {name}"
            if sorted(variable.dimensions) != sorted(own):
                raise ValueError(f"{label} has dimensions {variable.dimensions}, and not {own}")
            values = _checks.finite(
                f"{label} (a fill value is NaN)", _checks.floats(label, variable[...])
            )
            parts.append(arranged(values, variable.dimensions, self._order))
        return np.concatenate(parts, axis=1)

    def write_like(self, path: Path, ensemble: Array) -> None:
        """From netCDF to netCDF, everything but the state is kept as it was."""
        if path.suffix.lower() == ".npy":
            with atomic.replacing(path) as stream:
                np.save(stream, ensemble)
        elif self._order:
            self._write_copy(path, ensemble.reshape(self.values.shape))
        else:
            layers = ("variable",) * (self.values.shape[1] > 1)
            dimensions = ("member", *layers, *AXES[2 - self.values.ndim :])
            with netcdf.writing(path) as file:
                for name, length in zip(dimensions, ensemble.shape):
                    file.createDimension(name, length)
                file.createVariable("ensemble", ensemble.dtype, dimensions)[...] = ensemble

    def _write_copy(self, path: Path, values: Array) -> None:
        with tempfile.TemporaryDirectory(dir=path.parent) as folder:
            copy = Path(shutil.copyfile(self._path, Path(folder, "copy.nc")))
            with netcdf.opening(copy, "r+") as file:
                for name, part in zip(self._names, np.split(values, len(self._names), axis=1)):
                    if file[name].dtype.kind != "f":
                        raise ValueError(
                            f"{self._path}: {name} is stored as integers, which cannot hold the "
                            "analysis; store it as floats, or write a .npy file"
                        )
                    file[name][...] = arranged(part, self._order, file[name].dimensions)
            with copy.open("rb") as source, atomic.replacing(path) as stream:
                shutil.copyfileobj(source, stream)
