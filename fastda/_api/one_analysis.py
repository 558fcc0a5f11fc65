"""A single analysis of files, by one of our filters or by the user's function."""

import dataclasses
from collections.abc import Callable

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.config import FilterConfig
from .._analysis.report import Report
from .._ensemble.stores.in_files import InFiles
from .._filters.function import Method, as_filter
from .._filters.inflation import AdaptiveInflation
from .._filters.plain_method import config_of, for_arrays
from .._obs.tables.on_a_grid import read_in_frame
from .._observations import only
from .._pipeline import on_files, single
from .._pipeline.as_arrays import PlainState, plain_layout
from .._pipeline.options import Files
from .._pipeline.outputs import Outputs
from .._plots.maps import plot_analysis


def analyze(
    method: Method, files: Files, outputs: Outputs, seed: int | np.random.Generator | None
) -> Report:
    config, keywords = as_filter(method)._config(), getattr(method, "keywords", {})
    if config.iterates:
        raise ValueError(
            "the iterative method runs the model again, so it needs a run, with model="
        )
    if outputs.analysis is None and outputs.increments is None:
        raise ValueError("give analysis= for a single analysis, or model= to run cycles")
    automatic = "auto" in (keywords.get("halfwidth"), keywords.get("vertical_halfwidth"))
    learns = config.learns or automatic or isinstance(keywords.get("inflation"), AdaptiveInflation)
    learns |= config.learns_of_observations
    if learns != (outputs.inflation_state is not None):
        raise ValueError(
            "in a single analysis, adaptive inflation and inflation_state go together; a "
            "half-width of auto, obs_errors and obs_bias need that file too"
        )

    def for_these(store: InFiles) -> FilterConfig:
        layout = config.function and plain_layout(
            store, config_of(method), files.observations, files.reading
        )
        if not layout:
            return config
        withheld = None
        if layout.withhold:
            given = store.state, files.observations, files.reading
            withheld = single.read_table(*given, seed=seed).withheld
        function = _on_arrays(method, PlainState(store, layout), files, withheld)
        return dataclasses.replace(config, function=function)

    return on_files.analyze(for_these, files, outputs, seed, plot_analysis, method)


def _on_arrays(
    method: Method, plain: PlainState, files: Files, withheld: Array | None
) -> Callable[..., xarray.Dataset]:
    """On a plain grid the user's function gets an array and `Observations`."""
    own = as_filter(for_arrays(method, plain.valid))

    def function(
        dataset: xarray.Dataset,
        rows: object,
        rng: np.random.Generator,
        memory: dict[str, np.ndarray],
    ) -> xarray.Dataset:
        reading = dataclasses.replace(files.reading, timeless=True)  # there is only one
        [observations], order = read_in_frame(files.observations, plain.frame, reading)
        if withheld is not None:
            observations = only(observations, ~withheld[order], plain.frame.grid)
        given = {"grid": plain.frame.grid, "seed": rng, "memory": memory}
        new = own.analyze(plain.values, observations, **given)  # type: ignore[call-overload]
        return plain.as_dataset(plain.within_valid_ranges(new)[0])

    return function
