"""A cycle of the iterative filter, which updates the window's start and runs the model again."""

import dataclasses
import functools
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._analysis.forecast import Forecast, Moment, Stepper
from .._analysis.noise import Noise
from .._analysis.view import View
from .._ensemble.fields import fields_of
from .._ensemble.stores.base import Blocks, EnsembleStore
from .._geometry.network import Network, Stop
from .._obs.feedback import moments
from .._pipeline import footprint
from .._pipeline.account import Account
from .._pipeline.first_pass import FirstPass
from .._pipeline.request import Request
from .._pipeline.screening import TableScreening
from .._pipeline.whole_state import WholeState
from .forecasting import Forecaster, state_of
from .noise import DatasetNoise


class Iterating:
    """Presents the model to the iterative filter as a function of flat ensembles.

    The filter has the values that all members had at the start. A value that then falls dry is
    shown to it with no spread, and keeps what the model gave. `scratch` gives a new path for
    members' files.
    """

    _is_ours = False

    def __init__(
        self,
        start: EnsembleStore,
        request: Request,
        forecaster: Forecaster,
        scratch: Callable[[], Path | None],
    ) -> None:
        self._request, self._forecaster, self._scratch = request, forecaster, scratch
        self._spec, self._asks = request.spec, forecaster.model._asks
        self._start = self._latest = self.first_forecast = start
        self._dry: Array | None = None

        def look(blocks: Blocks) -> None:
            fields = blocks.whole_state("IterativeEAKF")
            first_pass = FirstPass(request.spec, request.table, request.observed, blocks)
            self.account = Account(first_pass)
            self._whole = WholeState(request, self.account, fields, first_pass.take_forecast())

        footprint.check(start, request)
        start.read(request.need, look)
        self._whole.observing.as_dataset = lambda flat: state_of(self._latest, self._spec).assign(
            self._variables(flat)
        )

    def _variables(self, flat: Array) -> dict[str, xarray.Variable]:
        """The latest forecast's variables, with the values of a flat ensemble."""
        state, base = self._whole.state, state_of(self._latest, self._spec)
        sources = state.sources(base)
        flat = flat if self._dry is None else np.where(self._dry, state.pack(sources), flat)
        new = {}
        for own, values in zip(state.fields, state.unpack(flat, sources)):
            own.clear_of_fills(values)
            old = base.variables[own.name]
            new[own.name] = old.copy(deep=False, data=values.reshape(old.shape))
        return new

    def _changed(self, flat: Array, into: Path | None) -> EnsembleStore:
        store = self._latest.changed(self._variables(flat), into)
        store.key = zlib.crc32(flat.data, self._latest.key) if into else 0
        return store

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper:
        batch, observing = self._whole.batch, self._whole.observing

        def step(states: Array, out: Array, steps: int) -> int:
            if not moment.piece:
                self._latest, self._dry = self._start, None
            out[...] = states
            if not steps:
                return 0
            begun = self._changed(states, self._scratch())
            self._latest.close()
            self._latest = self._forecaster(begun, self._spec, steps, moment)
            begun.close()
            self._whole.state.pack_blanked(state_of(self._latest, self._spec), out)
            self._dry = np.asarray(np.isnan(out).any(axis=0)) if np.isnan(out.min()) else None
            if self._dry is not None:
                out[:, self._dry] = states[:, self._dry].mean(axis=0)
                on_dry = observing.leaning_on(batch.rows, self._dry)
                batch.values[batch.groups[on_dry]] = np.nan
                self.account.feedback.note_dry(batch.rows[on_dry])
            return 0

        return step

    def _stops(self, steps: int) -> Iterator[Stop]:
        batch = self._whole.batch
        each = steps + self._request.table.steps[batch.first]
        for step in np.unique(each).tolist():
            groups = np.flatnonzero(each == step)
            operator, layout = self._whole.observing.operator(batch, groups), (len(groups), True)
            empty = Network(np.empty(0), None, None, None, None, operator, None, layout)
            yield Stop(step, groups, empty)

    def _seen(self, flat: Array) -> Array:
        batch, window = self._whole.batch, self._whole.sites.window
        seen = self._whole.observing.read(batch.rows, flat)
        if window and window.offsets is not None:
            seen += window.offsets[:, batch.groups]
        return seen

    def _note(self, stage: str, flat: Array) -> None:
        if len(rows := self._whole.batch.rows):
            self.account.feedback.note(stage, rows, moments(self._seen(flat)))

    def _screen(
        self, screening: TableScreening, forecast: Array, network: Network, values: Array
    ) -> tuple[Network, Array]:
        """Apply quality control. Superobs are already formed, so one rejected part rejects all."""
        batch, seen = self._whole.batch, np.full((len(forecast), len(self.account.rows)), np.nan)
        if not len(values):
            return network, values
        seen[:, batch.rows] = self._seen(forecast)
        found = screening.before(seen, None)
        values = values - batch.averaging @ np.where(found.rejected, np.nan, found.bias)[batch.rows]
        std = np.sqrt(batch.averaging.power(2) @ found.std[batch.rows] ** 2)
        return dataclasses.replace(network, std=std), values

    def run(
        self, steps: int, moment: Moment, noise: DatasetNoise | None, into: Path | None
    ) -> tuple[EnsembleStore, int]:
        """The analysis, and the steps that the model took for it."""
        whole, spec = self._whole, self._spec

        def draw(states: Array, steps: int, rng: np.random.Generator) -> Array:
            assert noise
            drawn, old = noise.draw(self._start, spec, steps, False)[0], spec.dataset
            each = {n: drawn.get(n, xarray.zeros_like(old[n].variable)) for n in spec.names}
            return whole.state.pack(whole.state.sources(old.assign(each)))

        def witness(view: View, forecast: Array) -> None:
            self._note("forecast", forecast)
            self.first_forecast = self._latest

        bound = Noise(draw, None) if noise and steps else None
        model = Forecast(self, len(whole.flat), whole.flat.dtype, moment, bound, moment.rng)
        model.window = whole.sites.over(list(self._stops(steps)), steps).window
        whole.analysis.witnesses, out = [witness], np.empty_like(whole.flat)
        screening = TableScreening(self._request, self.account)
        if self._request.config.screens:
            whole.analysis.screen = functools.partial(self._screen, screening)
        whole.analysis.cycle(model, whole.flat, out, steps, whole.sites, whole.batch.values)
        whole.finish()
        self._note("analysis", out)
        screening.after()
        if self.first_forecast is self._start:  # the window had no observations
            self.first_forecast = self._latest
        posterior = self._changed(out, into)
        dataset = state_of(posterior, spec)
        for label, own in enumerate(fields_of(spec.variables, (dataset[n] for n in spec.names))):
            own.keep(spec.members)
            self.account.variances[1, label] = own.variance(own.source)
        self.account.clipped += whole.analysis.clipped + posterior.clipped
        return posterior, model.steps
