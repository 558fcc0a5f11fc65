"""Keeps the adaptive state with its variable, level and position when the mesh changes.

For that the memory has `points.n`, `levels.n` and `indices.n` of the n-th variable.
"""

import zlib
from collections.abc import Iterator, Sequence

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.context import Memory, of_the_state
from .._ensemble.packing import State
from .._ensemble.variables import Variable
from .._ensemble.vertical import levels
from .._geometry import trees
from .._geometry.interpolation import on_sphere

VARIABLES = "variables"  # the checksums of their names
_OF_POINTS = "log_inflation", "trouble"
OF_THE_PAST = "past", "past_truth"  # a smoother's
_OF_VALUES = "means", "reduction", "local_climate", "lumped_values", *OF_THE_PAST
_OF_VARIABLES = "amplification", "first_variance", "climate_cycles", "changed_by_the_model"


def places_of(variables: Sequence[Variable]) -> Iterator[tuple[str, Array]]:
    yield VARIABLES, np.array([zlib.crc32(own.name.encode()) for own in variables], float)
    for label, own in enumerate(variables):
        points = own.site.points if own.site and own.site.axes else np.zeros((1, 1))
        if own.site and own.site.names and not own.site.has_space:
            points = own.site.names.keys[:, None]
        spherical = own.site and own.site.spherical
        yield f"points.{label}", on_sphere(*points.T) if spherical else points.astype(float)
        heights = levels.in_any_unit(own.vertical) if own.vertical else np.zeros(1)
        yield f"levels.{label}", heights[:, None]


def _whereabouts(state: State) -> dict[str, Array]:
    found = dict(places_of([own.variable for own in state.fields]))
    for label in range(len(state.fields)):
        shape = -1, len(found[f"levels.{label}"]), len(found[f"points.{label}"])
        found[f"indices.{label}"] = state.arrangement.indices(label).reshape(shape).astype(float)
    return found | {"parameters": np.array(state.mesh.parameters, float)}


def is_of_the_past(key: str) -> bool:
    """Whether a memory's entry is a smoother's past, or says where the values of that belong."""
    places = VARIABLES, "parameters", "points", "levels", "indices"
    return key.partition(".")[0] in (*OF_THE_PAST, *places)


def note_places(memory: Memory, state: State) -> None:
    if of_the_state(memory):
        memory.update(_whereabouts(state))


def _nearest(new: Array, old: Array, what: str) -> Array:
    """For each new position, the index of the same old position, or -1."""
    if np.array_equal(new, old, equal_nan=True):
        return np.arange(len(new))
    known, asked = (np.flatnonzero(np.isfinite(own).all(axis=1)) for own in (old, new))
    found = np.full(len(new), -1)
    if new.shape[1] == old.shape[1] and len(known):
        tree = trees.tree(old[known])
        gaps, nearest = tree.query(new[asked])
        spacing = tree.query(old[known][nearest], [2])[0][:, 0]
        same = gaps <= 0.3 * spacing + 1e-6 * abs(old[known]).max()
        found[asked[same]] = known[nearest[same]]
    if np.count_nonzero(found >= 0) < min(len(known), len(asked)) / 2:
        raise ValueError(
            f"the inflation state comes from a run on another grid: {what} differ; start again "
            "with an empty one"
        )
    return found


def matches(
    memory: Memory, new: Memory, names: Sequence[str]
) -> tuple[Array, list[tuple[int, int, Array, Array]]]:
    """Each variable's old label or -1; and of those that have one, their old levels and points."""
    before = list(memory[VARIABLES])
    labels = np.array([before.index(own) if own in before else -1 for own in new[VARIABLES]])
    if (labels < 0).all():
        raise ValueError(
            "the inflation state comes from a run on another grid: its variables differ; start "
            "again with an empty one"
        )
    found = []
    for label, old in ((label, old) for label, old in enumerate(labels) if old >= 0):
        level, point = (
            _nearest(new[f"{n}.{label}"], memory[f"{n}.{old}"], f"the {n} of {names[label]}")
            for n in ("levels", "points")
        )
        found.append((label, old, level, point))
    return labels, found


def relabel(memory: Memory, new: Memory, labels: Array) -> None:
    """Reorder what the memory has of whole variables, and add the `new` positions."""
    for name in memory.keys() & set(_OF_VARIABLES):
        own = memory[name]
        kept = np.where(labels >= 0, own[..., labels], 0)
        rest = own[..., len(memory[VARIABLES]) :]
        memory[name] = np.ascontiguousarray(np.concatenate([kept, rest], axis=-1))
    for name in [n for n in memory if n.partition(".")[0] in ("points", "levels", "indices")]:
        del memory[name]
    memory.update(new)


def follow(memory: Memory, state: State, flat: Array) -> None:
    """Rearrange the memory for this state. A new value starts afresh, from the forecast `flat`."""
    new = _whereabouts(state) if of_the_state(memory) else {}
    if all(np.array_equal(own, memory.get(name, ()), equal_nan=True) for name, own in new.items()):
        return
    (labels, found), pairs = matches(memory, new, state.spec.names), []
    for label, old, level, point in found:
        here, there = new[f"indices.{label}"], memory[f"indices.{old}"]
        there = there[np.minimum(np.arange(len(here)), len(there) - 1)][:, level][:, :, point]
        both = (here >= 0) & (there >= 0) & (level[:, None] >= 0) & (point >= 0)
        pairs.append(np.array([here[both], there[both]], np.int64))
    here, there = np.hstack(pairs)
    _move(memory, here, there, state.mesh.labels.shape, flat)
    if "parameter_spread" in memory:
        spreads = dict(zip(memory["parameters"], memory["parameter_spread"]))
        memory["parameter_spread"] = np.array(
            [spreads.get(labels[n], 0.0) for n in state.mesh.parameters]
        )
    relabel(memory, new, labels)


def _move(memory: Memory, here: Array, there: Array, shape: tuple[int, ...], flat: Array) -> None:
    for name in memory.keys() & set(_OF_POINTS):
        old, memory[name] = memory[name], np.zeros(shape[1])
        memory[name][here % shape[1]] = old[there % len(old)]
    for name in memory.keys() & set(_OF_VALUES):
        old, lead = memory[name], memory[name].shape[:-2]
        moved = np.zeros((*lead, shape[0] * shape[1]))
        if name == "means":  # or the model would seem to have moved a new value from 0
            moved[:] = flat.mean(axis=0)
        elif name == "local_climate":
            moved[:2] = flat.var(axis=0, ddof=1), flat.mean(axis=0)
        elif name == "past":
            moved[-2] = np.nan  # its mean
        moved[..., here] = old.reshape(*lead, -1)[..., there]
        memory[name] = moved.reshape(*lead, *shape)
