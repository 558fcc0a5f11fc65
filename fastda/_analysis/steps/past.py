"""The past ensembles of a fixed-lag smoother, which take the same updates as the present one.

Inflation stands for noise that the model lacks, and that has nothing to do with the past. So where
the present is inflated, the past's perturbations are deflated as much, which keeps the covariance
between the two. The variance that this takes from them is recorded, and still counts as spread.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from fastda_kernels import past as kernels
from fastda_kernels.jit import Array

from ..._geometry.mesh import Geometry, Mesh
from ..._grid import Grid
from ..._system import memory
from ..._system.threads import ranged
from ..context import Context
from ..updates.serial import SerialUpdate
from ..view import View
from ..workspace import Workspace


def _repeated(grid: Geometry, count: int) -> Geometry:
    if isinstance(grid, Mesh):
        return dataclasses.replace(grid, labels=np.tile(grid.labels, (count, 1)))
    return Grid(grid.points, periodic=grid.periodic, variables=grid.variables * count)


class Past:
    """The last `lag` ensembles, in slots that are reused. They never affect the present."""

    def __init__(self, present: Workspace, lag: int, context: Context) -> None:
        memory.require(lag * present.rows.nbytes, f"a lag of {lag}", "use a shorter lag")
        self._present, self._context = present, context
        self.work = work = Workspace(present.members, _repeated(present.grid, lag))
        self._columns = present.grid.variables * present.width
        self._shares = np.ones(self._columns)
        self._deflate = ranged(kernels.deflate, work.tiles, work.pass_cost, work.rows, self._shares)
        self.estimate = Workspace(0, present.grid)  # only a mean and a variance
        self._moments = ranged(
            kernels.moments, present.tiles, present.pass_cost, work.rows, self.estimate.rows
        )
        self._insert = ranged(
            kernels.insert, present.tiles, present.pass_cost, work.rows, present.rows
        )
        grid, self._parameters = present.grid, np.empty(0, np.int64)
        if isinstance(grid, Mesh):
            self._parameters = present.columns(
                np.flatnonzero(np.isin(grid.labels, grid.parameters))
            )

    def deflate(self, share: Array | float) -> None:
        self._shares[:] = share
        self._deflate()

    def offsetting(
        self, work: Workspace, inflate: Callable[..., object], *arguments: object
    ) -> None:
        """Call `inflate` on this workspace, and deflate each past value as much as it grew."""
        variance = work.rows[-1, : self._columns]
        work.measure_variance()
        before = variance.copy()
        inflate(*arguments)
        work.measure_variance()
        self.deflate(np.divide(before, variance, np.ones_like(before), where=variance > before))

    def follow(
        self,
        view: View,
        update: Callable[..., object],
        bind: Callable[[View, Context], Callable[..., object]],
    ) -> Callable[..., object]:
        """Extend the present's `update`, which `bind` made, to update the past too."""
        if isinstance(update, SerialUpdate):
            update.lead(self.work)
            return update
        own = view.alongside(self.work)
        update_past = bind(own, self._context)

        def both() -> None:
            own.network = view.network
            np.copyto(own.seen, view.seen)
            self.with_the_next_draws(update_past)
            update()

        return both

    def with_the_next_draws(self, step: Callable[[], object]) -> None:
        """Take a step with the random numbers that the present will draw next."""
        generator = self._context.rng.bit_generator
        state = generator.state
        step()
        generator.state = state

    def measure(self, slot: int) -> Workspace:
        self._moments(slot * self._columns)
        return self.estimate

    def replace(self, slot: int) -> None:
        """Put the present analysis in a slot. Later updates leave its global parameters alone."""
        self._insert(slot * self._columns)
        if len(self._parameters):
            self.work.rows[:-2, slot * self._columns + self._parameters] = 0
            self.work.rows[-1, slot * self._columns + self._parameters] = self._present.rows[
                -1, self._parameters
            ]
