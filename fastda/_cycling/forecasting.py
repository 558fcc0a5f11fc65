"""A model's forecast of the members in a store: a function gets a Dataset, and a program files."""

import copy
import zlib
from collections.abc import Callable

import xarray

from .._analysis.forecast import Moment
from .._ensemble.asking import with_asked
from .._ensemble.spec import StateSpec, as_dataset
from .._ensemble.state_time import Stamps
from .._ensemble.stores.base import EnsembleStore
from .._ensemble.stores.in_a_dataset import InDataset
from .._ensemble.stores.in_files import InFiles
from .._errors import forecast_blew_up, warn
from .._formats.restart import Form
from .._grid import Grid
from .._models.base import Model
from .._models.custom import AnyModel, FunctionModel
from .._models.program.checking import Expected
from .._models.program.datasets import Datasets
from .._models.program.restarts import Restarts
from .._system.log import phase
from .._time.clock import Clock
from . import passthrough


def state_of(store: EnsembleStore, spec: StateSpec) -> xarray.Dataset:
    """The store's Dataset, with members for every state variable, even one with no spread."""
    return with_asked(store.state.dataset, store.state.spare, spec.names)


class Forecaster:
    """Calls the model. `stamps` are the variables that hold the date, if the run has dates."""

    def __init__(self, model: AnyModel, clock: Clock, stamps: Stamps | None) -> None:
        if isinstance(model, Model) and type(model).advance is Model.advance:
            raise TypeError(
                "with a Dataset, the model must take and return one; wrap this model in a function"
            )
        self.model, self._clock = FunctionModel(model, Grid(1), clock.dt, clock), clock
        self.program, self.stamps = self.model._program, stamps
        self._masks: dict[tuple[int, str, int], int] = {}
        self.warns_of_drying = True
        self.failed_forecast: xarray.Dataset | None = None  # the state, after a blow-up

    def beside(self) -> "Forecaster":
        """A copy for the verification forecasts, with its own working directories."""
        own = copy.copy(self)
        own.model, own.warns_of_drying = copy.copy(self.model), False
        own.program = own.model._program = self.program and self.program.beside()
        return own

    def __call__(
        self, store: EnsembleStore, spec: StateSpec, steps: int, moment: Moment
    ) -> EnsembleStore:
        stamps = self.stamps and self.stamps.as_in(store.state.dataset)
        date = self._clock.at(moment.elapsed + steps) if stamps else None
        may_dry = bool(self.program and self.program.model.may_dry)
        names = store.state.stored_names(spec.names)
        expected = Expected(names, may_dry, spec.placing_names, stamps, date, self._masks)

        def call(members: object) -> object:
            with phase("the forecast"):
                return self.model._call(members, steps, moment)

        if isinstance(store, InDataset):
            return self._in_memory(store, spec, expected, call)
        assert isinstance(store, InFiles)
        forecast = call(Restarts(store, expected))
        assert isinstance(forecast, InFiles)
        forecast.key = zlib.crc32(forecast.paths[0].parent.parent.name.encode(), store.key)
        return forecast

    def _in_memory(
        self,
        store: InDataset,
        spec: StateSpec,
        expected: Expected,
        call: Callable[[object], object],
    ) -> InDataset:
        given = store.as_given()
        base = as_dataset(given)
        if self.program:
            form = self.program.main.form or Form()
            returned = call(Datasets(base.compute(), spec.member, expected, form))
        else:
            returned = call(given.copy(deep=True))  # many models work in place
        if isinstance(returned, xarray.DataArray) and len(expected.state) > 1:
            raise TypeError("the model's result must be an xarray Dataset, got DataArray")
        stamps, date = expected.stamps, expected.date
        new = passthrough.merged(
            base, returned, expected.state, spec.member, stamps.all if stamps else ()
        )
        new = stamps.at(new, date) if stamps and date else new
        if store.stays_on_dask:
            new = new.assign(
                {n: new[n].chunk(base[n].chunksizes) for n in expected.state}
            ).persist()
        elif new.chunks:
            new = new.compute()
        forecast = store.holding(
            new if isinstance(given, xarray.Dataset) else new[expected.state[0]].rename(given.name)
        )
        failed, dried = passthrough.losses(spec, store.state.dataset, forecast.state.dataset)
        if failed.any():
            self.failed_forecast = forecast.state.dataset
            raise forecast_blew_up(failed=failed)
        if dried and self.warns_of_drying:
            self.warns_of_drying = False
            warn(
                f"the model has left {dried} values missing in some members. They are treated as "
                "dry cells, and are not analysed until every member has a value there again"
            )
        return forecast
