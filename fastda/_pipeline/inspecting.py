"""An analysis as far as its first pass over the state, which changes nothing."""

import contextlib
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas
import xarray

from .._analysis.config import FilterConfig
from .._checks import Paths
from .._ensemble.layout import Layout
from .._ensemble.numbered import numbered
from .._ensemble.spec import StateSpec, as_dataset
from .._errors import warn
from .._obs.operators.observing import Observed
from .._obs.table import ObsTable
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from . import file_state, one_time, single, understood
from .budget import Budget
from .engine import Engine
from .first_pass import FirstPass
from .inspection import Inspection
from .on_disk import OnDisk
from .options import Resources
from .runners import open_runner


def inspect(
    forecast: xarray.Dataset | xarray.DataArray | Paths,
    given: "Sources | None",
    config: FilterConfig,
    layout: Layout,
    layered: bool,
    reading: Reading,
    observed: Observed | None,
    static: xarray.Dataset | xarray.DataArray | Paths | None,
    resources: Resources,
) -> Inspection:
    with contextlib.ExitStack() as stack:
        said = stack.enter_context(warnings.catch_warnings(record=True, action="always"))
        warnings.filterwarnings("ignore", "Duplicate dimension")
        if isinstance(forecast, xarray.Dataset | xarray.DataArray):
            state, files = numbered(as_dataset(forecast), layout, None, static), False
        else:
            if isinstance(static, xarray.Dataset | xarray.DataArray):
                raise TypeError("static must be files, as the forecast is")
            opened = file_state.opened(
                forecast, layout, layered, reading.codes, Path("any.nc"), static
            )
            state, files = stack.enter_context(opened).numbered, True
        rows = pandas.DataFrame({"value": [np.nan], "std": 1}) if given is None else given
        own_operator = given is None or observed is not None
        spec, table = single.understand(config, state, rows, reading, own_operator)
        if given is None:
            observed = np.zeros((len(spec.members), 1))
        try:
            one_time.settle(table, spec.timeline, layout)
        except ValueError as error:
            warn(f"a single analysis would refuse this: {error}")
        engine = stack.enter_context(_engine(spec, table, resources, files))
        first_pass = FirstPass(spec, table, observed, engine)
        found, errors = Inspection(understood.of_the_state(first_pass)), []
        if given is not None:
            found |= understood.of_the_table(first_pass)
            _warn_of_the_table(first_pass, found)
            try:
                first_pass.located.refuse_if_none_is_left()
            except ValueError as error:
                errors.append(str(error))
    ours = (own for own in said if issubclass(own.category, UserWarning | RuntimeWarning))
    found |= {"warnings": list(dict.fromkeys(str(own.message) for own in ours)), "errors": errors}
    return found


def _warn_of_the_table(first_pass: FirstPass, found: Inspection) -> None:
    first_pass.located.warn_of_doubts()
    for kind, own in found["observations"].items():
        if own.get("innovation_ratio", 0) > max(1.7, 1 + 3 / own.get("used", 1) ** 0.5):
            warn(
                f"the observations of {kind} are far from the forecast; check their units, places "
                "and errors, and the ensemble's spread"
            )


@contextlib.contextmanager
def _engine(
    spec: StateSpec, table: ObsTable, resources: Resources, files: bool
) -> Iterator[Engine]:
    budget = Budget(spec, table, resources.memory, 0) if files else None
    if budget is None or budget.holds_the_state:
        yield single.engine_for(spec)
        return
    block, threads = budget.blocks()
    with (
        tempfile.TemporaryDirectory() as scratch,
        open_runner(None, threads, resources.progress) as run,
    ):
        yield OnDisk(spec, Path(scratch), run, block)
