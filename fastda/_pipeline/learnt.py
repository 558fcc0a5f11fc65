"""What inflation and the half-widths have learnt, in a file, between single analyses."""

from collections.abc import Callable, MutableMapping
from pathlib import Path

import numpy as np

from fastda_kernels.jit import Array

from .._ensemble.packing import State
from .._formats import npz
from . import relocating

_OF_A_GRID = "in_the_order_of_a_grid"


class LearntState:
    """The file need not exist at first. `most_axes` is for the `StateSpec`.

    A file that does not say `most_axes` is older. It took z for levels; or else, if it `was_plain`,
    it has its points in the order of a `Grid`.
    """

    def __init__(self, path: Path, was_plain: Callable[[], bool]) -> None:
        stored: npz.Stored = npz.read(path) if path.exists() else {"arrays": [], "most_axes": 3}
        of_a_grid = "most_axes" not in stored and was_plain()
        self._path, self.most_axes = path, stored.get("most_axes", 3 if of_a_grid else 0)
        self.memory: dict[str, Array] = {name: stored[name] for name in stored["arrays"]}
        if of_a_grid:
            self.memory[_OF_A_GRID] = np.ones(1)

    def keep(self) -> None:
        """After the analysis is written, so that a failed command can be run again."""
        self.memory.pop(_OF_A_GRID, None)
        npz.write(self._path, {"most_axes": self.most_axes, **self.memory})


def is_older(memory: MutableMapping[str, Array]) -> bool:
    """Whether it is of a release that noted no places, and took every variable for the state."""
    return bool(memory) and relocating.VARIABLES not in memory


def onto_the_mesh(memory: MutableMapping[str, Array], state: State, flat: Array) -> None:
    if not is_older(memory):
        relocating.follow(memory, state, flat)
    if memory.pop(_OF_A_GRID, None) is None:
        return
    order, site = state.arrangement.groups[0].order, state.spec.rules.site
    padding = 0, state.mesh.points[0] - len(order)
    if "log_inflation" in memory and memory["log_inflation"].size % site.count == 0:
        columns = memory["log_inflation"].reshape(-1, site.count).mean(axis=0)
        memory["log_inflation"] = np.pad(columns[order], padding)
    means = memory.pop("means", np.empty(0))
    if means.size == 2 * state.mesh.variables * site.count:
        memory["means"] = np.pad(
            means.reshape(2, -1, site.count)[..., order], [(0, 0), (0, 0), padding]
        )
