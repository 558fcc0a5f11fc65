"""An analysis as far as its first pass over the state, which changes nothing."""

import contextlib
import warnings

import numpy as np
import pandas
import xarray

from .._analysis.config import FilterConfig
from .._analysis.report import TOO_LARGE
from .._checks import Paths
from .._ensemble.stores.base import Blocks, EnsembleStore, Need
from .._ensemble.stores.in_a_dataset import InDataset
from .._ensemble.stores.in_files import Opening, opened
from .._errors import warn
from .._obs.operators.observing import Observed
from .._obs.statuses import WITHHELD
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from . import one_time, single, understood
from .first_pass import FirstPass
from .inspection import Inspection
from .learnt import Learnt


def inspect(
    forecast: xarray.Dataset | xarray.DataArray | Paths,
    given: "Sources | None",
    config: FilterConfig,
    opening: Opening,
    reading: Reading,
    observed: Observed | None,
    static: xarray.Dataset | xarray.DataArray | Paths | None,
) -> Inspection:
    with contextlib.ExitStack() as stack:
        said = stack.enter_context(warnings.catch_warnings(record=True, action="always"))
        warnings.filterwarnings("ignore", "Duplicate dimension")
        store: EnsembleStore
        if isinstance(forecast, xarray.Dataset | xarray.DataArray):
            store = InDataset(forecast, opening.layout, static)
        elif isinstance(static, xarray.Dataset | xarray.DataArray):
            raise TypeError("static must be given as files when the forecast is")
        else:
            store = stack.enter_context(opened(forecast, opening, static))
        rows = pandas.DataFrame({"value": [np.nan], "std": 1}) if given is None else given
        own_operator = given is None or observed is not None
        table = single.read_table(store.state, rows, reading, own_operator)
        spec = single.understand(config, store.state, table, Learnt(), table.kind_names)
        if given is None:
            observed = np.zeros((len(spec.members), 1))
        try:
            one_time.settle(table, spec.timeline, opening.layout)
        except ValueError as error:
            warn(f"a single analysis would refuse this: {error}")

        def look(blocks: Blocks) -> FirstPass:
            return FirstPass(spec, table, observed, blocks)

        first_pass = store.read(Need(spec, len(table.values)), look)
        first_pass.located.set_aside(table.withheld, WITHHELD)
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
        if own.get("innovation_ratio", 0) > max(TOO_LARGE, 1 + 3 / own.get("used", 1) ** 0.5):
            warn(
                f"the observations of {kind} are far from the forecast; check their units, "
                "positions and errors, and the ensemble's spread"
            )
