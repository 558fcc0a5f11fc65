"""A Dataset and a table through one analysis, or through the cycle loop."""

import dataclasses
import functools
from collections.abc import Callable, Iterator, MutableMapping, Sequence
from typing import Any

import numpy as np
import xarray

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.context import Context
from .._analysis.forecast import Moment, Stepper
from .._analysis.view import View
from .._errors import DivergenceError, MethodError
from .._files.observations import Reading, schedule
from .._files.stations import read_stations
from .._filters.base import Filter
from .._filters.function import FunctionFilter, Method, as_filter
from .._labelled import analysis
from .._labelled.batch import Batch
from .._labelled.feedback import Feedback
from .._labelled.layout import Layout
from .._labelled.locating import Located
from .._labelled.state import State
from .._models.base import Model
from .._models.custom import FunctionModel, time_step
from .._observations import Observations, assembled
from .._storage import labels
from .._storage.describe import describe, describe_method
from .._storage.directory import Directory
from .loop import Loop
from .options import Audience
from .result import Result


def _as_dataset(given: Any) -> tuple[xarray.Dataset, Callable[[xarray.Dataset], Any]]:
    """A Dataset, and the way back to the kind that was given."""
    if isinstance(given, xarray.Dataset):
        return given, lambda dataset: dataset
    name = "state" if given.name is None else given.name
    return given.to_dataset(name=name), lambda dataset: dataset[name].rename(given.name)


def _checked_layout(layout: Any) -> Layout:
    if not isinstance(layout, Layout | None):
        raise TypeError(f"layout must be a fastda.Layout, got {layout!r}")
    return layout or Layout()


def analyze(
    method: Filter,
    ensemble: Any,
    observations: Any,
    layout: Any,
    observed: Any,
    context: Context,
    report: MutableMapping[str, Any] | None,
    reading: Reading | None = None,
) -> Any:
    dataset, restore = _as_dataset(ensemble)
    # A single analysis only asks whether the times differ, in whatever unit.
    table, _, moments = read_stations(observations, dataset, reading or Reading(time_unit="s"))
    if (count := len(np.unique(moments[~np.isnan(table.values)]))) > 1:
        raise ValueError(
            f"the observations have {count} times, and a single analysis takes one; select it, "
            "or run cycles with a model"
        )
    if isinstance(method, FunctionFilter):
        raise ValueError(
            "a single analysis of a Dataset takes one of fastda's filters; call your function "
            "yourself"
        )
    state = State(dataset, _checked_layout(layout), method, table.numbers)
    return restore(
        analysis.analyze(Located(state, table, observed is not None), observed, context, report)
    )


class _DatasetModel(FunctionModel):
    def __init__(self, model: Any, run: "LabelledRun") -> None:
        if isinstance(model, Model) and type(model).advance is Model.advance:
            raise TypeError(
                "with a Dataset, the model must take and return one; wrap this model in a function"
            )
        super().__init__(model, run.state.mesh, time_step(model))  # type: ignore[arg-type]
        self._run = run

    def _stepper(self, members: int, dtype: Any, moment: Moment) -> Stepper:
        state = self._run.state

        def step(states: Array, out: Array, steps: int) -> int:
            out[...] = states
            if steps:
                returned = self._call(self._run.labelled(states), steps, moment)
                state.pack(state.sources(returned, "the model's result"), out)
            return not all_finite(out)

        return step


class LabelledRun:
    """What the loop needs in the place of each of the user's things, and the way back."""

    def __init__(
        self,
        ensemble: Any,
        layout: Any,
        model: Any,
        method: Method,
        observations: Any,
        observed: Any,
        reading: Reading,
        orders: Sequence[Array] | None = None,
    ) -> None:
        dataset, self._restore = _as_dataset(ensemble)
        self._model, self._method, self._observed = model, method, observed
        if not (observed is None or callable(observed)):
            raise ValueError(
                "an observed ensemble cannot be known before the forecast; give a function "
                "(dataset, table)"
            )
        reading = dataclasses.replace(reading, dt=time_step(model))
        table, clock, moments = read_stations(observations, dataset, reading)
        if (
            clock is None
            and isinstance(observations, list | tuple)
            and hasattr(observations[0], "columns")
        ):
            clock, moments = (
                "cycle",
                np.repeat(np.arange(1.0, len(observations) + 1), list(map(len, observations))),
            )
        ours = as_filter(method)
        self.state = State(dataset, _checked_layout(layout), ours, table.numbers, orders)
        if len(self.state.dropped):  # no model should have to run it
            dropped, kept = (
                self.state.dropped,
                dataset.isel({self.state.member: self.state.members}),
            )
            self.state = State(kept, self.state.layout, ours, table.numbers, orders)
            self.state.dropped = dropped
        self._located = Located(self.state, table, observed is not None)
        self._matrix, self._indices = self._located.operator(), self.state.indices()
        order = np.argsort(moments, kind="stable")[: np.count_nonzero(~np.isnan(moments))]
        times, when = schedule(clock, np.unique(moments[order]), reading)
        self._cycles = list(zip(np.split(order, np.searchsorted(moments[order], times[1:])), when))
        self._feedback = Feedback(self._located)
        self.model = _DatasetModel(model, self)
        self.method: Method = (
            self._adapted(method) if isinstance(ours, FunctionFilter) else self.state.method
        )

    def labelled(self, flat: Array) -> Any:
        return self._restore(self.state.labelled(self.state.unpack(flat)))

    def _adapted(self, function: Any) -> Callable[..., Array]:
        """The user's method gets the Dataset, and the rows of this cycle that can be used."""

        @functools.wraps(function)
        def method(flat: Array, observations: Observations, **supplied: Any) -> Array:
            returned = function(
                self.labelled(flat), self._located.table.frame.iloc[self._batch.rows], **supplied
            )
            try:
                return self.state.pack(self.state.sources(returned, "the method's result"))
            except (ValueError, TypeError) as error:
                raise MethodError(str(error)) from None

        return method

    def observations(self) -> Iterator[Observations]:
        for rows, when in self._cycles:
            self._batch = batch = Batch(self._located, rows)
            if self._observed is None:
                operator = batch.averaging @ self._matrix
            else:
                operator = analysis.as_operator(self._located, batch, self._observed)
            yield assembled(batch.sites(operator), batch.values, **when)

    def truth(self, given: Any) -> Iterator[Array] | None:
        if isinstance(given, xarray.Dataset):
            raise TypeError("truth must be an iterable of Datasets, one for each cycle")
        return (
            None if given is None else (self.state.pack_truth(one, self._indices) for one in given)
        )

    def noise(self, given: Any) -> Any:
        """One for each variable."""
        if not isinstance(given, dict):
            return given
        for name in sorted(given.keys() - set(self.state.names)):
            raise ValueError(
                f"model_noise names {name!r}, but the state's variables are "
                f"{', '.join(self.state.names)}"
            )
        return [
            _checks.non_negative("model_noise", given.get(name, 0)) for name in self.state.names
        ]

    def audience(self, given: Audience) -> Audience:
        if (callback := given.callback) is None:
            return given
        return Audience(
            given.progress, lambda cycle, flat: callback(cycle, self.labelled(flat.copy()))
        )

    def described(self) -> dict[str, Any]:
        """What the manifest says in the place of the loop's own model, method and grid."""
        grid = {
            "type": labels.TYPE,
            "layout": describe(self.state.layout),
            "size": self.state.mesh.size,
        }
        grid |= {"member": self.state.member, "observed": self._observed is not None}
        return {
            "format_version": labels.FORMAT_VERSION,
            "model": describe(self._model),
            "method": describe_method(self._method),
            "grid": grid,
        }

    def store(self, directory: Directory) -> None:
        orders = [group.order for group in self.state.arrangement.groups]
        labels.write(directory, self.state.dataset, self._indices, orders)

    def _follow(self, loop: Loop) -> None:
        """Fill the feedback as the run goes."""

        def note(stage: str, flat: Array) -> None:
            rows = self._batch.rows
            if self._observed is None:
                seen = (self._matrix[rows] @ flat.T).T
            else:
                seen = analysis.own_observed(
                    self._located, rows, self._observed, self.labelled(flat)
                )[:, rows]
            self._feedback.note(stage, rows, seen)

        def witness(view: View, forecast: Array) -> None:
            note("forecast", forecast)
            self._feedback.note_rejections(self._batch, view)

        loop.analysis.witness = witness
        loop.observers.append(
            lambda cycle, flat, truth, row: (
                note("analysis", flat) if len(self._batch.rows) else None
            )
        )

    def run(
        self, loop: Loop, go: Callable[[], Result], report: MutableMapping[str, Any] | None
    ) -> Result:
        if report is None:
            analysis.warn_of_losses(self._located)
        else:
            self._follow(loop)
        try:
            return self._dressed(go())
        except (DivergenceError, MethodError) as error:
            error.result = error.result and self._dressed(error.result)
            raise
        finally:
            if report is not None:
                report.update(self._feedback.report())

    def _dressed(self, result: Result) -> Result:
        template, member = self.state.dataset, self.state.member
        saved = {
            name: labels.unpacked(values, template, member, self._indices).assign_coords(
                saved_cycle=result.saved_cycles
            )
            for name, values in result.saved.items()
        }
        return dataclasses.replace(result, ensemble=self.labelled(result.ensemble), saved=saved)
