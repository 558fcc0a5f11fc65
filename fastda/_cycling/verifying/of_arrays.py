"""The `Verifier` of a run on arrays, which also keeps the withheld values from the filter."""

import copy

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.forecast import Forecast
from ..._analysis.noise import Noise
from ..._errors import forecast_blew_up
from ..._formats.npz import Stored
from ..._geometry import joining, placement
from ..._geometry.network import Network, Stop
from ..._grid import Grid
from ..._models.base import Model
from ..._obs.verification.rows import of_a_network
from ..._observations import Observations
from ..storage.settings import Settings
from .verifier import Verifier, Window


class ArrayVerifier(Verifier[Array]):
    """`spreading` leaves out a control member; `withheld` marks the last window's observations."""

    def __init__(
        self,
        settings: Settings,
        model: Model,
        grid: Grid,
        noise: tuple[Noise | None, np.random.Generator],
        spreading: slice,
    ) -> None:
        super().__init__(settings, model.dt, noise[1])
        if model._program:
            model = copy.copy(model)
            model._program = model._program and model._program.beside()
        shape = settings.members, np.dtype(settings.dtype)
        self._model = Forecast(model, *shape, self._moment, noise[0], self._noise)
        self._grid, self._spreading = grid, spreading
        self._withhold, self._is_windowed = settings.withhold, bool(settings.analyze_every)

    def split(
        self, cycle: int, elapsed: int, steps: int, network: Network, values: Array
    ) -> tuple[Network, Array]:
        """Begin a window, and return the observations that the filter may have."""
        rows = of_a_network(network, values, self._grid, self._withhold, self._seed)
        self._stops = (
            network.window.stops if network.window else [Stop(steps, slice(None), network)]
        )
        stops, self.withheld = np.zeros(len(values), int), rows.withheld
        for stop in self._stops:
            stops[stop.rows] = stop.step
        self.begin(Window(cycle, elapsed, steps, rows, stops))
        if not rows.withheld.any():
            return network, values
        parts = [
            (step, joining.subset((own, values[some]), ~rows.withheld[some], self._grid))
            for step, some, own in self._stops
            if not rows.withheld[some].all()
        ]
        if not parts:
            return Observations([])._network, values[:0]
        return joining.windowed(parts, self._grid, steps) if self._is_windowed else parts[0][1]

    def note(self, step: int, members: Array) -> None:
        super().note(step, members.copy() if step == self._window.steps else members)

    def _advance(self, members: Array, steps: int) -> Array:
        if self._model.advance(members, out := np.empty_like(members), steps):
            raise forecast_blew_up(out)
        return out

    def _observe(self, members: Array, rows: Array) -> Array:
        values = self._window.rows.values
        seen, wanted = np.empty((len(members), len(values))), np.zeros(len(values), bool)
        wanted[rows] = True
        for _, some, network in (stop for stop in self._stops if wanted[stop.rows].any()):
            seen[:, some] = placement.read(network, self._grid, members, values[some])
        return np.where(np.isnan(values[rows]), np.nan, seen[self._spreading, rows])

    def _kept(self, members: Array) -> Array:
        return members

    def _stored(self, name: str, members: Array) -> Stored:
        return {name: members}

    def _restored(self, name: str, state: Stored) -> Array:
        return state[name]
