"""One analysis of an array without the withheld values, which it is then compared with."""

from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.report import Report
from .._errors import warn
from .._geometry import placement
from .._grid import Grid, flat
from .._obs import stations
from .._obs.verification.rows import of_a_network
from .._obs.verification.scores import ANALYSIS, BACKGROUND, Compared, Scores
from .._observations import Observations, only


def analyze(
    run: Callable[[Observations], None],
    members: tuple[Array, Array],
    grid: Grid,
    observations: Observations,
    withhold: tuple[stations.Withhold, object],
    spreading: slice,
    report: Report | None,
) -> None:
    """`members` is the background, and the array that `run` fills. `withhold` comes with a seed."""
    network, values, scores = observations._network, observations._values, Scores()
    rows = of_a_network(network, values, grid, withhold[0], stations.fixed_seed(withhold[1]))
    if not isinstance(withhold[0], float):
        stations.refuse_unknown(withhold[0], [own.obs_type for own in rows.groups])
    elif not rows.withheld.any():
        warn(stations.none_drawn(withhold[0]))
    apart, rng = rows.withheld & ~np.isnan(values), np.random.default_rng(0)

    def compare(kind: int, ensemble: Array) -> None:
        if report is not None and apart.any():
            seen = placement.read(network, grid, flat(ensemble), values)[spreading, apart]
            own = rows.subset(apart)
            scores.add(1, kind, -1, own, Compared.of_members(seen, own, rng))

    compare(BACKGROUND, members[0])
    run(only(observations, ~rows.withheld, grid))
    if network.observed is None:
        compare(ANALYSIS, members[1])
    if report is not None:
        from .._obs.verification import summary

        report.update(withheld=rows.withheld, verification=summary.table(scores))
