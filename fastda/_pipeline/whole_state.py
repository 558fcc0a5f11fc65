"""A filter at work on all of a state at once, for the options that cannot go a block at a time."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from .._analysis.analysis import built
from .._analysis.context import Context
from .._ensemble.fields import Field
from .._ensemble.packing import State
from .._errors import MethodError
from .._geometry.network import Window
from .._obs.batch import Batch
from .._obs.operators.observing import Observing
from .account import Account
from .request import Request


class WholeState:
    """`flat` is the packed ensemble, and `forecast` its observed ensemble for the whole table."""

    def __init__(
        self, request: Request, account: Account, fields: list[Field], forecast: Array
    ) -> None:
        spec, observed, located = request.spec, request.observed, account.located
        self._request, self._account = request, account
        self.state = state = State(spec, fields)
        self.observing = Observing(state, located, observed)
        self.batch = batch = Batch(located, np.arange(len(located.status)))
        self.sites, self.flat = self.observing.sites(batch), state.pack(state.sources())
        if observed is None or callable(observed):
            self.sites.operator = self.observing.operator(batch)
        else:
            self.sites.observed = np.array(list(batch.combined(forecast)))
        if account.offsets is not None:
            self.sites.window = Window([], np.array(list(batch.combined(account.offsets))))
        config = spec.rules.on_a_mesh(state.arrangement.unit, state.mesh.spacing.extent)
        if config.function:
            config = dataclasses.replace(config, function=self._on_a_dataset(config.function))
        else:
            request.learnt.onto(state, self.flat)
        context = Context(request.seed, request.learnt.memory)
        context.static = state.pack_static()
        self.analysis = built(config, len(self.flat), state.banded(), self.flat.dtype, context)
        self.analysis.watchful = request.watchful
        if request.noise is not None and self.analysis.inflator:
            self.analysis.inflator.note_noise(request.noise)
        if request.smoother:
            request.smoother(self.analysis, state)

    def _on_a_dataset(self, function: Callable[..., object]) -> Callable[..., Array]:
        """Wrap the user's method, which gets the Dataset and the usable observations."""

        @functools.wraps(function)
        def method(flat: Array, observations: object, **supplied: object) -> Array:
            rows = self._request.table.frame.iloc[self.batch.rows]
            returned = function(self.observing.as_dataset(flat), rows, **supplied)
            try:
                return self.state.pack(self.state.sources(returned, "the method's result"))
            except (ValueError, TypeError) as error:
                raise MethodError(str(error)) from None

        return method

    def finish(self) -> None:
        """Record the innovations and what was learnt, once the analysis has been made."""
        if not self._request.spec.rules.config.function:
            self._request.learnt.note_places(self.state)
        if self.analysis.view:
            self._account.note_innovations(self.batch, self.analysis.view)
        self._account.chosen = self.state.as_options(self.analysis.chosen_halfwidths)
