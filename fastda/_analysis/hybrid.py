"""A static covariance beside the forecast's: the hybrid, and for a single forecast EnOI.

The two sets of perturbations are analysed as one ensemble, each scaled so that the covariances add.
What becomes of the static ones is thrown away.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fastda_kernels.innovations import MISFIT
from fastda_kernels.jit import Array

from .._geometry import placement
from .config import FilterConfig
from .context import Context
from .view import Sight, View
from .workspace import Workspace


@dataclass(frozen=True)
class Joining:
    """How the forecast's `members` and the `static` ones make one ensemble."""

    members: int
    static: int
    weight: float

    @classmethod
    def of(cls, config: FilterConfig, members: int, static: int) -> "Joining":
        return cls(members, static, config.weight_of_static)

    @property
    def kept(self) -> int:
        """How many of the forecast's perturbations come first. A single forecast has none."""
        return self.members if self.members > 1 else 0

    @property
    def count(self) -> int:
        return self.kept + self.static

    @property
    def static_scale(self) -> float:
        return math.sqrt(self.weight * (self.count - 1) / (self.static - 1))

    def root(self, observed: Array) -> Array:
        """A square root of the weighted static covariance, from the observed static members."""
        centred = observed - observed[0]
        centred -= centred.mean(axis=0)
        centred *= math.sqrt(self.weight / (self.static - 1))
        return centred

    def look(self, own: Sight, joined: Sight) -> None:
        """Fill the joined ensemble's sight from the forecast's `own`."""
        joined.seen[: self.kept] = own.seen[: self.kept]
        joined.seen[self.kept : self.count] = own.static_seen
        joined.seen[self.count :] = own.seen[self.members :]

    def update(self, rows: Array, joined: Array, update: Callable[[], object]) -> None:
        """Update the forecast's `rows` by way of `joined`, which holds the static perturbations."""
        kept, scale = self.kept, math.sqrt((self.count - 1) / max(self.members - 1, 1))
        np.multiply(rows[:kept], scale, out=joined[:kept])
        joined[-2] = rows[-2]
        update()
        np.divide(joined[:kept], scale, out=rows[:kept])
        rows[-2] = joined[-2]


def refuse_if_alone(config: FilterConfig, members: int, has_parameters: bool = False) -> None:
    """Raise if there is a single forecast, and an option needs an ensemble."""
    asked = {
        "inflation": config.inflation != 1 or config.adaptation,
        "smoothing": config.smoothing,
        "additive_inflation": config.additive_inflation,
        "relaxation": config.relaxation,
        "perturbation_relaxation": config.perturbation_relaxation,
        "rotate": config.rotate,
        "a global parameter": has_parameters,
    }
    for name in (name for name, own in asked.items() if own and members == 1):
        raise ValueError(
            f"{name} needs an ensemble, but the background is a single forecast (EnOI). Leave it "
            "out; to scale the background covariance, use static_weight"
        )


def bind_hybrid(
    config: FilterConfig,
    bind: Callable[[View, Context], Callable[..., object]],
    view: View,
    context: Context,
) -> Callable[[], None]:
    """Bind the update `bind` to the view's ensemble joined with the context's static members."""
    assert context.static is not None
    work, grid = view.work, view.work.grid
    joining = Joining.of(config, work.members, len(context.static))
    both = Workspace(joining.count, grid)
    others = Workspace(joining.static, grid, both.rows[joining.kept :])
    joined = view.solved = view.alongside(both)
    solve, view.touched = bind(joined, context), joined.touched

    def observe(values: Array) -> Array:
        members, network = context.static, view.network
        assert members is not None
        if network.observed is not None:
            raise ValueError(
                "a precomputed observed ensemble has no values for the static members; give the "
                "observation operator as a function instead"
            )
        if callable(network.operator):  # they may be anomalies, or of another season
            members = members + (work.mean.ravel() - members.mean(axis=0, dtype=float))
        return joining.root(placement.read(network, grid, members, values))

    def update() -> None:
        joined.network = view.network
        joining.look(view, joined)
        others.split(joining.static_scale, context.static)
        joining.update(work.rows, both.rows, solve)
        view.seen[view.members + MISFIT :] = joined.seen[joined.members + MISFIT :]

    view.observe_static = observe
    return update
