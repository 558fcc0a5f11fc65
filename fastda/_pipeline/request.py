"""What one analysis is given besides its members."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.config import FilterConfig
from .._ensemble.layout import option
from .._ensemble.spec import StateSpec
from .._ensemble.stores.base import Need
from .._obs.operators.observing import Observed
from .._obs.table import ObsTable
from .learnt import Learnt

if TYPE_CHECKING:
    from .._analysis.analysis import Analysis
    from .._ensemble.packing import State


@dataclass(kw_only=True)
class Request:
    spec: StateSpec
    table: ObsTable
    learnt: Learnt = field(default_factory=Learnt)
    seed: int | np.random.Generator | None = None
    observed: Observed | None = None
    reports: bool = True
    influence: bool = False
    memory: str | int | None = None  # the user's limit
    # The rest is for a run, which has checked its table at the start.
    in_a_run: bool = False
    lag: int = 0
    watchful: bool = True  # whether to warn of gross errors
    # The rows of observations before the window's end, and the observed ensemble at their own
    # times, which is NaN where it is unknown.
    earlier: tuple[Array, Array] | None = None
    noise: Array | None = None  # the variance that the model's noise has added to each variable
    smoother: "Callable[[Analysis, State], None] | None" = None  # called before the update

    @property
    def config(self) -> FilterConfig:
        return self.spec.rules.config

    @property
    def observes_the_analysis(self) -> bool:
        return self.reports or self.config.learns_of_observations

    @property
    def need(self) -> Need:
        spec, observed, config = self.spec, self.observed, self.config
        is_cycled, sites = self.in_a_run or self.learnt.is_kept, [v.site for v in spec.variables]
        is_lumped = len(sites) > 1 and any(site and site.is_lumped for site in sites)
        needs = {
            "an inflation state from an older release": config.learns and self.learnt.is_older,
            "adaptive inflation with an operator of your own": observed is not None
            and config.adaptation,
            "lag": self.lag,
            "a cycled state with named locations or scalars": is_cycled and is_lumped,
            "static with an operator of your own": observed is not None and spec.static,
            "inflation with an operator function": callable(observed) and config.inflation != 1,
            "average with an operator of your own": observed is not None and spec.layout.average,
            **{
                f"the global parameter {own.name} (see {option('variables')})": own.site is None
                for own in spec.variables
            },
        }
        ours = (name for name, needed in needs.items() if needed)
        return Need(spec, len(self.table.values), config.needs_the_whole_state or next(ours, None))
