"""One analysis of a plain array: by one matrix of weights, a block at a time, or in a workspace."""

from collections.abc import Callable, Hashable
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis import influence
from .._analysis.analysis import built
from .._analysis.config import FilterConfig
from .._analysis.context import Context
from .._analysis.report import Report, counts, spreads, summary
from .._analysis.steps.bounds import clip_each, limits
from .._analysis.tile_by_tile import Part, Strip, digest, stream
from .._analysis.unlocalized import Unlocalized
from .._analysis.view import Sight
from .._geometry import placement
from .._geometry.network import Network
from .._grid import SMALL, Grid, flat
from .._obs.quality.of_arrays import ArrayScreening
from .._observations import Observations
from .._system import cache

# From these sizes on, blocks are faster, although they search for neighbours in every call.
_STREAMED_LAYERS, _STREAMED_VALUES = 4, 2**21


_Given: TypeAlias = tuple[Array, Array, Network, Array]  # flat forecast and result, and values


class Method(NamedTuple):
    """A filter, with its config made on demand: that takes longer than a small analysis does."""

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
    """The arguments have been checked. `out` may be the forecast itself."""
    others, static = slice(method.has_control, None), context.static
    before = None if report is None else spreads(forecast[others], grid.variables)
    given = flat(forecast), flat(out), observations._network, observations._values
    screening = ArrayScreening(method.config(), grid, context) if method.screens else None
    if screening:
        given = given[0], given[1], *screening(given[0], *given[2:])
    more: Report = {}
    size = forecast.size + (0 if static is None else static.size)
    found = size > SMALL and not with_influence and _without_a_copy(method, grid, context, given)
    view, clipped = found or _in_a_workspace(method, grid, context, given, more, with_influence)
    if screening:
        screening.learn(given[1], view)
    if report is not None and before is not None:
        after = spreads(out[others], grid.variables)
        report.update(summary(counts(view, grid.variables), before, after, clipped) | more)
        if screening:
            screening.add_to(report)


def _without_a_copy(
    method: Method, grid: Grid, context: Context, given: _Given
) -> tuple[Sight | None, int] | None:
    """The observed ensemble and the count of clipped values; None if a workspace is needed."""
    (forecast, out, network, _), static, config = given, context.static, _config(method)
    # An operator function would have to see whole ensembles that are never made.
    linear = (config.inflation == 1 and static is None) or not (
        callable(network.operator) or (static is not None and network.observed is not None)
    )
    if not (network.layout[0] and linear):
        return None
    if config.is_one_matrix and static is None and network.window is None:
        key = Unlocalized, method.key, len(forecast), grid
        analysis = cache.take(key) or Unlocalized(config, len(forecast), grid, context)
        analysis.context.become(context)
        clipped = analysis.run(*given)
        weights = 32 * len(forecast) * (network.layout[0] + 2 * len(forecast))
        cache.keep(key, analysis, weights + 2**18)  # in bytes, with the kernel's scratch
        return analysis.sight, clipped
    size = forecast.size + (0 if static is None else static.size)
    is_faster = grid.variables >= _STREAMED_LAYERS and size >= _STREAMED_VALUES
    if not is_faster or config.needs_the_whole_state or config.learns:
        return None
    result = np.empty_like(out) if np.may_share_memory(forecast, out) else out
    found = _stream(config, grid, static, forecast, result, *given[2:])
    _checks.deliver(result, out)
    return found


def _config(method: Method) -> FilterConfig:
    config = cache.take(method.key) or method.config()
    cache.keep(method.key, config, 0)
    return cast(FilterConfig, config)


def _in_a_workspace(
    method: Method, grid: Grid, context: Context, given: _Given, more: Report, with_influence: bool
) -> tuple[Sight | None, int]:
    """Analyse a working copy. The chosen half-widths and the influence go into `more`."""
    (forecast, out, *observations), static = given, context.static
    key = method.key, len(forecast), grid, forecast.dtype, static is None or static.shape
    if (analysis := cache.take(key)) is None:
        analysis = built(method.config(), len(forecast), grid, forecast.dtype, context)
    analysis.context.become(context)
    analysis.clipped, analysis.watchful = 0, True
    in_columns = not forecast.flags.c_contiguous
    if np.may_share_memory(forecast, out):  # a failure must leave the forecast as it was
        result = np.empty(out.shape, out.dtype)
    else:  # members in columns are first put in rows, in the memory of the result
        result = out.T.reshape(out.shape) if in_columns else out
    if in_columns:
        result[...] = forecast
    analysis.run(result if in_columns else forecast, result, *observations)
    more.update(analysis.chosen_halfwidths)
    if with_influence:
        found = influence.of_an_analysis(analysis.view, analysis.work.points)
        more["influence"] = dict(zip(influence.NAMES, found.reshape(2, *grid.points)))
    if result is not out:
        layers = result.reshape(len(out), grid.variables, -1)
        if np.may_share_memory(result, out):
            analysis.work.fields[: len(out)], layers = layers, analysis.work.fields[: len(out)]
        out.reshape(layers.shape)[...] = layers
    analysis.context.static = None  # the cache must not keep the user's static members alive
    held = 0 if static is None else 8 * static.size
    cache.keep(key, analysis, 6 * (analysis.work.rows.nbytes + held))
    return analysis.view, analysis.clipped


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
        down, along = (step // source.itemsize for step in source.strides)
        return Strip(
            source.ravel("K"),
            target.ravel("K"),
            down * np.arange(len(source)),
            along * points * np.arange(grid.variables),
            along * np.arange(points),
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
