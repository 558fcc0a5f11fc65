"""The steps on either side of an update, in their order: for a whole state and for a block."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..config import FilterConfig
from .perturbations import Perturbed, bind_blending, bind_relaxation

Step: TypeAlias = Callable[[], object]


class Steps(NamedTuple):
    """The members are split with `config.scale` before these, and are clipped after them."""

    before: list[Step]
    after: list[Step]


def around_the_update(
    config: FilterConfig, work: Perturbed, inflating: Callable[[Step], Step] = lambda step: step
) -> Steps:
    """`inflating` wraps each step that adds spread, which a smoother must follow."""
    steps = Steps([], [])
    if config.perturbation_relaxation:
        remember, blend = bind_blending(work, config.perturbation_relaxation)
        steps.before.append(remember)
        steps.after.append(blend)
    if config.relaxation:
        remember, relax = bind_relaxation(work, config.relaxation)
        steps.before.append(remember)
        steps.after.append(inflating(relax))
    return steps
