"""The adaptive state of each value, as an analysis in blocks keeps it: `values.n` for variable n.

That is (points, fields, layers), with the fields of `in_blocks`. A filter that holds the whole
state keeps each field in the order of its mesh, with `indices.n`. This converts either form to the
other.
"""

from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.adaptation import in_blocks
from .._analysis.context import Memory, of_the_state
from .._ensemble.variables import Variable
from .._formats.file_array import Rows, pieces
from . import relocating

VALUES = "values"
_FIELDS: dict[str, int | slice] = {
    "means": in_blocks.MEANS,
    "reduction": in_blocks.REDUCTION,
    "local_climate": in_blocks.CLIMATE,
}


def _from_a_mesh(memory: Memory) -> None:
    """Convert the memory from a mesh's order to `values.n`."""
    flat = {name: memory.pop(name) for name in _FIELDS if name in memory}
    of_points = memory.pop("log_inflation", np.zeros(1))
    of_parameters = "parameters", "parameter_spread", "lumped_values"
    for name in ("trouble", *of_parameters, *relocating.OF_THE_PAST):
        memory.pop(name, None)
    for label in range(len(memory[relocating.VARIABLES])) if flat else ():
        indices = memory[f"indices.{label}"].astype(np.int64)
        indices = indices.reshape(-1, indices.shape[-1])
        own, there = in_blocks.without_a_past(*indices.shape), indices >= 0
        own[in_blocks.LOG_INFLATION, there] = of_points[indices[there] % len(of_points)]
        for name, values in flat.items():
            own[_FIELDS[name], there] = values.reshape(*values.shape[:-2], -1)[..., indices[there]]
        memory[f"{VALUES}.{label}"] = own.transpose(2, 0, 1).copy()


def as_flat(memory: Memory) -> None:
    """Convert the memory from `values.n` to the order of a mesh that has each value as a point."""
    if relocating.VARIABLES not in memory or "indices.0" in memory:
        return
    each, start = [], 0
    for label in range(len(memory[relocating.VARIABLES])):
        levels, points = (len(memory[f"{name}.{label}"]) for name in ("levels", "points"))
        given = memory.pop(f"{VALUES}.{label}", None)
        own = in_blocks.without_a_past(levels, points)
        own = own if given is None else given[np.arange(points)].transpose(1, 2, 0)
        each.append(own := own.reshape(in_blocks.FIELDS, -1))
        indices = np.where(
            np.isnan(own[in_blocks.MEANS.start]), -1.0, start + np.arange(own.shape[1])
        )
        memory[f"indices.{label}"], start = (
            indices.reshape(-1, levels, points),
            start + own.shape[1],
        )
    flat = np.hstack(each)[:, None]
    if not np.isnan(flat[in_blocks.MEANS]).all():
        memory["log_inflation"] = flat[in_blocks.LOG_INFLATION, 0]
        memory.update({name: flat[fields] for name, fields in _FIELDS.items()})


def _moved(
    old: Rows,
    level: Array,
    point: Array,
    shape: tuple[int, ...],
    levels: int,
    allocate: Callable[[tuple[int, ...]], Rows],
) -> Rows:
    """`old` at the new levels and points, which index its own or are -1. It had `levels` levels."""
    if len(old.shape) != 3 or old.shape[1] != in_blocks.FIELDS or point.max() >= old.shape[0]:
        raise ValueError(
            f"the inflation state is damaged: its {VALUES} have shape {old.shape}; start again "
            "with an empty one"
        )
    times = np.arange(shape[2] // len(level)).clip(max=old.shape[2] // levels - 1)
    layer = np.where(level >= 0, times[:, None] * levels + level, -1).ravel()
    if old.shape == shape and all((own == np.arange(len(own))).all() for own in (layer, point)):
        return old
    new, fresh = allocate(shape), in_blocks.without_a_past(1, 1)[None, :, 0]
    for rows in pieces(shape):
        known = (point[rows, None, None] >= 0) & (layer >= 0)
        new[rows] = np.where(known, old[point[rows].clip(0)][:, :, layer], fresh)
    return new


def follow(
    memory: Memory, variables: Sequence[Variable], allocate: Callable[[tuple[int, ...]], Rows]
) -> None:
    """Rearrange the memory for these variables. A value that is new starts afresh."""
    new = dict(relocating.places_of(variables))
    if not of_the_state(memory):
        return memory.update(new)
    labels, found = relocating.matches(memory, new, [own.name for own in variables])
    if "indices.0" in memory:
        _from_a_mesh(memory)
    for label, old, level, point in found:
        if (own := memory.get(f"{VALUES}.{old}")) is not None:
            shape = len(point), in_blocks.FIELDS, variables[label].layers
            moved = _moved(own, level, point, shape, len(memory[f"levels.{old}"]), allocate)
            new[f"{VALUES}.{label}"] = cast(Array, moved)
    for name in [name for name in memory if name.startswith(f"{VALUES}.")]:
        del memory[name]
    relocating.relabel(memory, new, labels)
