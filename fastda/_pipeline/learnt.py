"""A filter's adaptive state: its inflation and half-widths, from one analysis to the next.

The file of `inflation_state` is the same container as a run's checkpoint (see
fastda._cycling.storage.checkpoint). It has the arrays of `learnt=` under their own names, less a
smoother's past, and `most_axes` in its JSON. These arrays say where the values belong:

    variables  the CRC-32 of each variable's name
    points.N   the coordinates of the N-th variable's points
    levels.N   its levels
    indices.N  the position of each of its values in the flat state, or -1

A file without them is taken to be of the same grid and mask.

An analysis in blocks has no `indices.N`. It keeps the adaptive inflation of the N-th variable in
`values.N`, of shape (points, 7, layers). The seven are the log inflation, the last background mean,
the last analysis mean, the reduction of the variance, and the climate's first variance, mean and
variance. The two means are NaN for a dry value. `by_variable` converts each form to the other when
it is needed.

fastda._cycling.storage specifies the arrays `observations.*`, which do not depend on the grid.
"""

from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.context import Context, Memory, of_the_state
from .._ensemble.packing import State
from .._ensemble.spec import StateSpec
from .._formats import npz
from .._formats.file_array import Rows
from . import by_variable, relocating


class Learnt:
    """`memory` is the user's dict, an inflation state's arrays, or those of a checkpoint.

    `most_axes` and `whole_columns` are the rules by which the state was interpreted when it was
    learnt. Files and runs of older releases had other rules than the defaults.
    """

    def __init__(
        self, memory: Memory | None = None, most_axes: int = 3, whole_columns: bool = False
    ) -> None:
        self.memory, self.most_axes = Context(None, memory).memory, most_axes
        self.whole_columns, self.of_a_grid = whole_columns, False
        self.is_kept = memory is not None  # by the user, for the next single analysis

    @classmethod
    def read(cls, path: Path | None, was_plain: Callable[[], bool]) -> "Learnt":
        """Read an inflation state. The file need not exist.

        An older file has no `most_axes`. If the state `was_plain`, its points are in the order of a
        `Grid`; otherwise it took z for levels.
        """
        if path is None or not path.exists():
            return cls(None if path is None else {})
        stored = npz.read(path)
        of_a_grid = "most_axes" not in stored and was_plain()
        memory = {name: stored[name] for name in stored["arrays"]}
        learnt = cls(memory, stored.get("most_axes", 3 if of_a_grid else 0))
        learnt.of_a_grid = of_a_grid
        return learnt

    def write(self, path: Path) -> None:
        kept = {
            name: own for name, own in self.memory.items() if name not in relocating.OF_THE_PAST
        }
        npz.write(path, kept if self.of_a_grid else {"most_axes": self.most_axes, **kept})

    @property
    def is_older(self) -> bool:
        """Whether it is from a release that stored no coordinates, and analysed every variable."""
        return bool(of_the_state(self.memory)) and relocating.VARIABLES not in self.memory

    def in_blocks(self, spec: StateSpec, allocate: Callable[[tuple[int, ...]], Rows]) -> None:
        """Rearrange the memory for an analysis of this state in blocks."""
        by_variable.follow(self.memory, spec.variables, allocate)

    def of_values(self, label: int) -> Rows | None:
        return self.memory.get(f"{by_variable.VALUES}.{label}")

    def note_values(self, label: int, values: Rows) -> None:
        self.memory[f"{by_variable.VALUES}.{label}"] = cast(Array, values)

    def note_places(self, state: State) -> None:
        relocating.note_places(self.memory, state)

    def onto(self, state: State, flat: Array) -> None:
        """Rearrange the memory for this state's mesh. `flat` is the forecast."""
        memory = self.memory
        if not self.is_older:
            by_variable.as_flat(memory)
            relocating.follow(memory, state, flat)
        if not self.of_a_grid:
            return
        self.of_a_grid = False
        order, site = state.arrangement.groups[0].order, state.spec.rules.site
        padding = 0, state.mesh.points[0] - len(order)
        if "log_inflation" in memory and memory["log_inflation"].size % site.count == 0:
            columns = memory["log_inflation"].reshape(-1, site.count).mean(axis=0)
            memory["log_inflation"] = np.pad(columns[order], padding)
        means = memory.pop("means", np.empty(0))
        if means.size == 2 * state.mesh.variables * site.count:
            in_order = means.reshape(2, -1, site.count)[..., order]
            memory["means"] = np.pad(in_order, [(0, 0), (0, 0), padding])
