"""An ensemble's files, opened as a state; and copies of them with new values."""

import contextlib
import dataclasses
import functools
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.config import FilterConfig
from .._ensemble.layout import Layout
from .._ensemble.numbered import numbered
from .._ensemble.roles import member_dimension, members_in
from .._ensemble.spec import StateSpec
from .._formats.member_arrays import Plain
from .._formats.member_files import ModelFiles
from .._formats.slabs import Index
from .._formats.staging import Changes, Runner, Staging, in_turn


class FileState:
    """`analysis` is where the copies will go."""

    def __init__(
        self, files: ModelFiles, layout: Layout, analysis: Path | None, static: ModelFiles | None
    ) -> None:
        self.inputs = [*files.paths, *(static.paths if static else ())]
        self.files, self.analysis, dataset = files, analysis, files.dataset
        self.given_layout, layout = layout, dataclasses.replace(layout, member=files.member)
        if files.is_array:
            if layout.variables or layout.dimensions:
                raise ValueError(
                    f"{files.paths[0]} has no names, for --variables or --dimensions to choose"
                )
            layout = dataclasses.replace(layout, dimensions=list(map(str, dataset["0"].dims[1:])))
        elif (analysis is None or analysis.suffix.lower() == ".npy") and not static:
            dataset = _as_floats(dataset, layout)
        theirs = (static.dataset, static.spare) if static else (None, None)
        self.numbered = numbered(dataset, layout, files.spare, *theirs)
        self.array_layout = self.numbered.layout  # of what a .npy file would hold

    def check_targets(
        self, others: Mapping[str, Path], inputs: Sequence[Path], overwrite: bool
    ) -> None:
        """Before any work is done. `others` are more outputs, by flag; `inputs` are the tables."""
        copies = self.files.targets(self.analysis) if self.analysis else []
        outputs = [*(("analysis", path) for path in copies), *others.items()]
        inputs = [*inputs, *self.inputs[len(self.files.paths) :]]
        places = [path.resolve() for _, path in outputs]
        tables, members = ({p.resolve() for p in own} for own in (inputs, self.files.paths))
        for (flag, path), place in zip(outputs, places):
            kept = tables if path == self.analysis else tables | members
            if not kept.isdisjoint((place, *place.parents)):
                raise ValueError(f"{path} is an input; choose another name for the output")
            for (other, _), rival in zip(outputs, places) if flag != "analysis" else ():
                if other not in (flag, "maps") and place.is_relative_to(rival):
                    raise ValueError(f"--{flag} and --{other} would both write {path}")
            if (
                flag not in ("analysis", "increments")
                and path.exists()
                and path.is_dir() != (flag == "maps")
            ):
                raise ValueError(f"--{flag}: {path} is {'no' if flag == 'maps' else 'a'} directory")
            replaced = flag in ("analysis", "feedback", "influence") and path.exists()
            if replaced and not _checks.flag("overwrite", overwrite):
                raise ValueError(f"{path} exists; pass --overwrite to replace it")
            made = self.analysis and place.parent == self.analysis.resolve()
            if flag not in ("analysis", "maps", "increments") and not (
                made or path.parent.is_dir()
            ):
                raise ValueError(f"--{flag}: there is no directory {path.parent}")

    def plain(self, names: Iterable[str], exact: bool = False) -> dict[str, Plain]:
        """Those of the state that the files hold as they are; if `exact`, found so when read."""
        arrays = {} if self.numbered.parts else self.files.arrays
        return {
            name: own.plain
            for name in names
            if (own := arrays.get(name)) and own.plain and (own.exact or not exact)
        }

    def write(self, staging: Staging, changes: Mapping[str, Changes], run: Runner = in_turn) -> int:
        """Returns how many values the packing clipped."""
        if staging.is_array:
            layout = dataclasses.replace(self.array_layout, variables=list(changes))
            spec = StateSpec(self.numbered.dataset, layout, FilterConfig(), ())
            count = spec.dataset.sizes[spec.member]
            staging.write_array(count, (_member(spec, changes, k) for k in range(count)))
            return 0
        changes = dict(changes)
        for name, parts in self.numbered.parts.items():
            each = [changes.pop(part) for part in parts]
            changes[name] = functools.partial(_stacked, self.numbered.dimension, each)
        return staging.write(changes, run)


@contextlib.contextmanager
def opened(
    ensemble: _checks.Paths,
    layout: Layout,
    layered: bool,
    codes: Sequence[float],
    analysis: _checks.PathLike | None,
    static: _checks.Paths | None = None,
) -> Iterator[FileState]:
    paths = _checks.distinct_paths(ensemble)
    with contextlib.ExitStack() as stack:

        def open_all(given: _checks.Paths, may_be_one: bool) -> ModelFiles:
            own = ModelFiles(
                _checks.distinct_paths(given),
                layout.member,
                layered,
                codes,
                lambda dataset: not may_be_one or members_in(dataset, layout),
            )
            return stack.enter_context(contextlib.closing(own))

        files = open_all(paths, static is not None)
        others = None if static is None else open_all(static, False)
        try:
            yield FileState(files, layout, None if analysis is None else Path(analysis), others)
        except ValueError as error:
            if len(paths) > 1 and "counted from 0" in str(error):
                error.add_note(
                    f"the members are counted in this order: {', '.join(map(str, paths))}"
                )
            raise


def _as_floats(dataset: xarray.Dataset, layout: Layout) -> xarray.Dataset:
    """Whole numbers can be a state, if the analysis need not be stored as such."""
    member = member_dimension(dataset, layout)
    along = {
        str(n): own for n, own in dataset.data_vars.items() if member in own.dims and own.ndim > 1
    }
    names = layout.variables or (list(along) if len(along) == 1 else [])
    return dataset.assign(
        {n: along[n].astype(float) for n in names if n in along and along[n].dtype.kind in "iu"}
    )


def _stacked(dimension: Hashable, parts: list[Changes], index: Index) -> xarray.Variable:
    rest = {name: own for name, own in index.items() if name != dimension}
    return xarray.Variable.concat([part(rest) for part in parts[index[dimension]]], dimension)


def _member(spec: StateSpec, changes: Mapping[str, Changes], k: int) -> Array:
    """(variables, *points)"""
    layers, index = [], Index({spec.member: slice(k, k + 1)})
    for own in (own for own in spec.variables if own.site):
        assert own.site
        order = *own.upright, *own.site.dimensions
        values = changes[own.name](index).fillna(spec.dataset[own.name].variable.isel(index))
        layers.append(values.transpose(..., *order).values.reshape([own.sizes[d] for d in order]))
    if len({layer.shape for layer in layers}) != 1 or not 1 <= layers[0].ndim <= 3:
        raise ValueError(
            "an array cannot hold variables of several shapes; let --analysis end in .nc"
        )
    return np.stack(layers)
