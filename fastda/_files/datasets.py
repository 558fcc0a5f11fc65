"""A model's own files as one Dataset, and an analysis written back in their form."""

import contextlib
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.bounds import clip
from .._grid import MEMBER_NAMES
from .._labelled.ranges import packable_range, valid_range
from .._system import atomic
from .ensembles import SUFFIXES, changed_copy
from .netcdf import attributes, is_netcdf, refuse_if_cut_short


def _load(path: Path) -> xarray.Dataset:
    if not is_netcdf(path):
        raise ValueError(f"{path} is not netCDF; coordinates, names and feedback need netCDF files")
    refuse_if_cut_short(path)
    try:
        dataset = xarray.load_dataset(
            path, engine="netcdf4", decode_times=False, decode_timedelta=False
        )
    except (OSError, RuntimeError) as error:
        raise ValueError(f"{path} cannot be read as netCDF: {error}") from None
    for own in dataset.data_vars.values():  # netCDF's mark for what was never written
        if own.dtype.kind == "f" and own.encoding.get("_FillValue") is None:
            own.values[own.values == own.dtype.type(9.969209968386869e36)] = np.nan
    return dataset


class ModelFiles:
    """One file with all the members, or one for each. `member` is their dimension, if known."""

    def __init__(self, paths: Sequence[Path], member: str | None) -> None:
        self.paths, self.member = list(paths), member
        self.dataset = _load(paths[0])
        if len(paths) > 1:
            self.dataset = self._stacked(self.dataset)

    def _stacked(self, first: xarray.Dataset) -> xarray.Dataset:
        """What is the same in all the files, such as a mask, is no part of the state."""
        own = [str(d) for d in first.sizes if d == self.member or str(d).lower() in MEMBER_NAMES]
        if any(first.sizes[d] > 1 for d in own):
            raise ValueError(
                f"{self.paths[0]} holds several members; give one such file, or one file for "
                "each member"
            )
        self.member = "member"
        first = first.squeeze(own, drop=True).drop_vars("member", errors="ignore")
        stacks: dict[Any, Array] = {}
        for k, path in enumerate(self.paths[1:], start=1):
            other = _load(path)
            other = other.squeeze([d for d in own if other.sizes.get(d) == 1], drop=True)
            for name, variable in first.variables.items():
                fits = name in other.variables and other[name].sizes == variable.sizes
                differs = not fits or not variable.equals(
                    other[name].variable.transpose(*variable.dims)
                )
                if not fits or (differs and name in first.coords and variable.size > 1):
                    raise ValueError(
                        f"the members are on different grids: {name} in {path} differs from that "
                        f"in {self.paths[0]}; regrid them to one"
                    )
                if (
                    differs
                    and name not in stacks
                    and name in first.data_vars
                    and variable.dtype.kind == "f"
                ):
                    stacks[name] = np.repeat(variable.values[None], len(self.paths), axis=0)
                if name in stacks:
                    stacks[name][k] = other[name].transpose(*variable.dims).values
        for name, values in stacks.items():
            # Each file may be packed in its own way, which `write` keeps to.
            attrs = {
                k: v
                for k, v in first[name].attrs.items()
                if not k.startswith("valid_") or np.asarray(v).dtype.kind == "f"
            }
            coordinates = {k: v for k, v in first[name].encoding.items() if k == "coordinates"}
            first[name] = xarray.Variable(("member", *first[name].dims), values, attrs, coordinates)
        if not stacks:
            raise ValueError(f"the members' files are all the same as {self.paths[0]}")
        return first

    def targets(self, out: Path) -> list[Path]:
        """A file, or a directory in which they get their own names."""
        if len(self.paths) == 1 and not out.is_dir() and out.suffix:
            if out.suffix.lower() not in SUFFIXES[1:]:
                raise ValueError(f"--analysis must end in .nc or be a directory, got {out}")
            found = [out]
        elif out.is_file() or out.suffix.lower() in SUFFIXES:
            raise ValueError(f"--analysis must be a directory for the members' files, got {out}")
        elif len({path.name for path in self.paths}) == len(self.paths):
            found = [out / path.name for path in self.paths]
        else:  # a folder for each member
            top = os.path.commonpath([path.absolute().parent for path in self.paths])
            found = [out / path.absolute().relative_to(top) for path in self.paths]
        for path in {path.resolve() for path in found} & {path.resolve() for path in self.paths}:
            raise ValueError(f"--analysis would replace the input {path}; choose another place")
        return found

    def write(self, targets: Sequence[Path], analysis: xarray.Dataset, names: Sequence[str]) -> int:
        """None gets its name before all are whole. Returns how many values the packing clipped."""
        clipped = 0
        with contextlib.ExitStack() as staged:
            for k, (source, target) in enumerate(zip(self.paths, targets)):
                own = {"member": k} if len(self.paths) > 1 else {}
                values = {
                    name: (analysis[name].isel(own).variable, self.dataset[name].isel(own).variable)
                    for name in names
                }
                target.parent.mkdir(parents=True, exist_ok=True)
                with changed_copy(source, staged.enter_context(atomic.staging(target))) as file:
                    clipped += sum(_put(file[name], *pair) for name, pair in values.items())
        return clipped


def _put(stored: Any, new: xarray.Variable, old: xarray.Variable) -> int:
    """Only what has changed is packed again, so the rest keeps its bits."""
    order = [name for name in stored.dimensions if name in new.dims]
    after, before = (
        variable.transpose(*order).values.reshape(stored.shape) for variable in (new, old)
    )
    changed, own = (after != before) & ~np.isnan(after), attributes(stored)
    values = after[changed].astype(float)
    lows, highs = zip(valid_range(own, own), packable_range(own | {"dtype": stored.dtype}))
    clipped = clip(values, max(lows), min(highs))
    values = (values - own.get("add_offset", 0)) / own.get("scale_factor", 1)
    stored.set_auto_maskandscale(False)
    raw = np.array(stored[...])
    raw[changed] = values if raw.dtype.kind == "f" else np.rint(values).astype(np.int64)
    stored[...] = raw
    return clipped
