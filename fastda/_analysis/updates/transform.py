"""One transform of all the perturbations: the ETKF, and the LETKF without localization."""

from collections.abc import Callable

from ..view import View
from .gain import LocalizedGain
from .weights import bind_symmetric, bind_update


def bind_transform(view: View) -> Callable[[], None]:
    transform = bind_update(view, view.work, bind_symmetric(view, move_mean=not view.neighbours))
    if not view.neighbours:
        return transform
    gain = LocalizedGain(view, view.neighbours, view.seen[view.members : view.members + 1])

    def update() -> None:
        gain.apply()
        transform()

    return update
