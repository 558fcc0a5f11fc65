"""One analysis of a plain array: in a cached `Analysis`, or a block at a time."""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .._analysis import influence
from .._analysis.analysis import built
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.report import Report, counts, spreads, summary
from .._analysis.steps.bounds import clip_each, limits
from .._analysis.tile_by_tile import Part, Strip, digest, stream
from .._analysis.view import Sight
from .._geometry import placement
from .._geometry.network import Network
from .._grid import Grid, flat
from .._obs.quality.of_arrays import ArrayScreening
from .._observations import Observations
from .._system import cache

# From these on, a single analysis is faster a block at a time, though it then searches every time.
_STREAMED_LAYERS, _STREAMED_VALUES = 4, 2**21


class Method(NamedTuple):
    """What is needed of a filter. Its config takes longer to make than a small analysis does."""

    key: Hashable
    config: Callable[[], FilterConfig]
    has_control: bool
    screens: bool


def analyze(
    method: Method,
    grid: Grid,
    forecast: Array,
    out: Array,
    observations: Observations,
    context: Context,
    report: Report | None,
    with_influence: bool,
) -> None:
    """All is checked. `out` may be the forecast."""
    others, static = slice(method.has_control, None), context.static
    before = None if report is None else spreads(forecast[others], grid.variables)
    given = flat(forecast), flat(out), observations._network, observations._values
    screening = ArrayScreening(method.config(), grid, context) if method.screens else None
    if screening:
        given = given[0], given[1], *screening(given[0], *given[2:])
    view: Sight | None
    more: Report = {}
    if (
        grid.variables >= _STREAMED_LAYERS
        and forecast.size + (0 if static is None else static.size) >= _STREAMED_VALUES
        and not with_influence
        and _streams(method.config(), given[2], static is not None)
    ):
        view, clipped = _stream(method.config(), grid, static, *given)
    else:
        key = method.key, len(forecast), grid, forecast.dtype, static is None or static.shape
        if (analysis := cache.take(key)) is None:
            analysis = built(method.config(), len(forecast), grid, forecast.dtype, context)
        analysis.context.become(context)
        analysis.clipped, analysis.watchful = 0, True
        analysis.run(*given)
        view, clipped, more = analysis.view, analysis.clipped, Report(analysis.chosen_halfwidths)
        if with_influence:
            found = influence.of_an_analysis(analysis.view, analysis.work.points)
            more["influence"] = dict(zip(influence.NAMES, found.reshape(2, *grid.points)))
        analysis.context.static = None  # they are the user's
        held = 0 if static is None else 8 * static.size
        cache.keep(key, analysis, 6 * (analysis.work.rows.nbytes + held))
    if screening:
        screening.learn(given[1], view)
    if report is not None and before is not None:
        after = spreads(out[others], grid.variables)
        report.update(summary(counts(view, grid.variables), before, after, clipped) | more)
        if screening:
            screening.add_to(report)


def _streams(config: FilterConfig, network: Network, has_static: bool) -> bool:
    """An operator function would have to see whole ensembles that are never made."""
    as_given = config.inflation == 1 and not has_static
    linear = as_given or not (
        callable(network.operator) or (has_static and network.observed is not None)
    )
    return bool(network.layout[0] and linear and not config.needs_the_whole_state)


def _stream(
    config: FilterConfig,
    grid: Grid,
    static: Array | None,
    forecast: Array,
    out: Array,
    network: Network,
    values: Array,
) -> tuple[Sight, int]:
    points = grid.size // grid.variables
    ends = limits(config.bounds or (None, None), grid.variables)

    def strip(source: Array, target: Array) -> Strip:
        return Strip(
            source.ravel(),
            target.ravel(),
            grid.size * np.arange(len(source)),
            points * np.arange(grid.variables),
            np.arange(points),
            np.broadcast_to(True, (grid.variables, points)),
        )

    whole, static_observed = strip(forecast, out), None
    if static is not None:
        whole = whole._replace(static=strip(static, static))
        static_observed = placement.read(network, grid, static, values)
    observed = placement.predict(network, grid, forecast, values)
    sight = Sight(len(forecast), grid, network, config)
    if digested := digest(config, grid, sight, observed, values, static_observed):
        stream(config, grid, digested, [Part(0, [whole])])
    else:
        out[...] = forecast
    return sight, clip_each(out, grid, ends)
