"""The automatic half-widths, chosen between the two passes from a sample of the state."""

import math
from collections.abc import Callable

import numpy as np

from .._analysis.adaptation.radius import Radius
from .._analysis.context import Context
from .._analysis.hybrid import Joining
from .._analysis.view import Sight
from .._analysis.workspace import Workspace
from .._ensemble.rules import Rules
from .first_pass import FirstPass
from .request import Request


class Halfwidths:
    """`look(unit)` gives the current innovations, with positions in that unit of distance."""

    def __init__(
        self, request: Request, first_pass: FirstPass, look: Callable[[float], Sight]
    ) -> None:
        spec, count = request.spec, len(request.spec.members)
        assert first_pass.sample
        mesh, flat, self._unit = first_pass.sample.as_a_mesh(first_pass.sampled, first_pass.columns)
        if spec.static:  # the joined ensemble is the one that is localized
            joining = Joining.of(request.config, count, spec.static.count)
            own = (flat[:count] - flat[:count].mean(axis=0)) / math.sqrt(max(count - 1, 1))
            flat = np.vstack([own[: joining.kept], joining.root(flat[count:])])
        (work := Workspace(len(flat), mesh)).split(1.0, flat)
        self._rules, self._look = spec.rules, look
        given = spec.rules.on_a_mesh(self._unit), work, Context(None, request.learnt.memory)
        self._radius = Radius(*given, int(first_pass.counts[0].sum()))

    def choose(self, observations: int) -> tuple[Rules, dict[str, float | str]]:
        """The rules with the chosen half-widths, and those half-widths as option values."""
        halfwidth, vertical = self._radius.choose(observations, lambda: self._look(self._unit))
        chosen = self._rules.as_options(self._radius.chosen, self._unit)
        own = halfwidth * self._unit if self._radius.horizontal else None
        return self._rules.with_halfwidths(own, vertical), chosen

    def learn(self) -> None:
        """Adapt the half-width for later analyses, from the inflated forecast."""
        if self._radius.horizontal:
            self._radius.bind(self._look(self._unit))()
