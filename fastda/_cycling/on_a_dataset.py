"""A Dataset and a table through the cycle loop."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray
from numpy.typing import ArrayLike

from fastda_kernels.ensemble import all_finite
from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.forecast import Moment, Stepper
from .._analysis.report import Report
from .._ensemble.asking import asked_for, with_asked
from .._ensemble.layout import Layout, checked_layout, option
from .._ensemble.packing import State
from .._ensemble.roles import member_dimension
from .._ensemble.spec import StateSpec, as_dataset, as_given
from .._ensemble.state_time import Timeline, check_members_times
from .._ensemble.static import Static
from .._errors import DivergenceError, MethodError, warn
from .._filters.function import FunctionFilter, Method, as_filter
from .._formats.npz import Stored
from .._formats.restart import Form
from .._geometry.mesh import Bands
from .._models.base import Model
from .._models.custom import AnyModel, FunctionModel
from .._noise import AnyNoise, ModelNoise
from .._obs.feedback import warn_of_losses
from .._obs.operators.observing import Observed, Observing
from .._obs.statuses import EARLY
from .._obs.table import ObsTable, table_for
from .._obs.tables.reading import Reading
from .._obs.tables.sources import Sources
from .._observations import Observations
from .._system import memory
from .._time.clock import Clock, Times
from .._time.dates import REAL, Dates
from .feeding.run_clock import checked_clock, has_real_time, reading_for, steps_between
from .feeding.table_cycles import Timetable
from .loop import Loop
from .options import Audience, Cycling
from .passthrough import Carried, with_tidal_cells
from .result import Result
from .storage import labels
from .storage.describe import describe, describe_method
from .storage.directory import Directory


class Resumed(NamedTuple):
    """What a stored run had settled."""

    clock: Clock
    orders: Sequence[Array]
    whole_columns: bool
    most_axes: int
    tidal: bool  # whether what only some members have at first is in the state


class _DatasetModel(FunctionModel):
    def __init__(self, model: AnyModel, run: "LabelledRun") -> None:
        if isinstance(model, Model) and type(model).advance is Model.advance:
            raise TypeError(
                "with a Dataset, the model must take and return one; wrap this model in a function"
            )
        super().__init__(model, run.mesh, run.clock.dt, run.clock)  # type: ignore[arg-type]
        self._run = run
        if self._program:
            self._program.member, self._program.state = run.state.member, run.state.spec.names
            self._program.form = Form.of(run.carried.first)

    def _stepper(self, members: int, dtype: np.dtype[np.floating], moment: Moment) -> Stepper:
        run = self._run

        def step(states: Array, out: Array, steps: int) -> int:
            out[...], run.elapsed = states, moment.elapsed
            if not moment.piece:
                run.carried.forget_before(moment.elapsed)
            if steps:
                returned = self._call(run.labelled(states), steps, moment)
                run.carried.take(returned, states, out, run.elapsed, run.elapsed + steps)
            run.elapsed += steps
            if (dry := run.carried.dry_at(run.elapsed)) is not None:
                run.timetable.set_aside_at(dry)
            return not all_finite(out)

        return step


class LabelledRun:
    """What the loop needs in the place of each of the user's things, and the way back."""

    def __init__(
        self,
        ensemble: xarray.Dataset | xarray.DataArray,
        layout: Layout | None,
        model: AnyModel,
        method: Method,
        observations: Sources,
        observed: Observed | None,
        cycling: Cycling,
        reading: Reading | None = None,
        resumed: Resumed | None = None,
        spare: Mapping[str, xarray.Variable] | None = None,
    ) -> None:
        self._given, self._model, self._method, self._observed = ensemble, model, method, observed
        dataset, layout, ours = as_dataset(ensemble), checked_layout(layout), as_filter(method)
        if not (observed is None or callable(observed)):
            raise ValueError(
                "an observed ensemble cannot be known before the forecast; give a function "
                "(dataset, table)"
            )
        if layout.time_window is not None:
            raise ValueError(f"{option('time_window')} is for a single analysis; see analyze_every")
        static = None
        if (given := cycling.static_for(method)) is not None:
            static = given if isinstance(given, Static) else Static(given, dataset, layout)
            dataset, layout = static.with_members(dataset, layout)
        table = self._read(dataset, layout, observations, cycling, reading or Reading(), resumed)
        if spare:
            dataset = with_asked(
                dataset, spare, asked_for(ours._config(), table.kind_names())
            ).load()
        settled = (resumed.most_axes, resumed.whole_columns) if resumed else (3, False)
        rest = layout, ours._config(), table.hints, *settled, None, static
        spec = StateSpec(dataset, *rest)
        orders = resumed.orders if resumed else None
        if spec.is_lazy:
            memory.require(6 * dataset.nbytes, "a run", "only a single analysis works in blocks")
            spec.dataset = dataset = dataset.compute()
        self._tidal = resumed.tidal if resumed else True
        self.state = State(spec, orders=None if self._tidal else orders)
        first, self._partly_missing = dataset, self.state.partly_missing
        if len(spec.dropped):  # no model should have to run it
            first = dataset.isel({spec.member: spec.members})
            self.state = State(StateSpec(first, *rest), orders=None if self._tidal else orders)
        filled = with_tidal_cells(self.state) if self._tidal else None
        if filled is not None or (orders and self._tidal):
            self.state = State(StateSpec(first if filled is None else filled, *rest), orders=orders)
        self.state.spec.dropped = spec.dropped
        self.mesh = self.state.banded()
        self._every, times = steps_between(cycling, self.clock), table.times
        if (
            times.kind is None
            and isinstance(observations, list | tuple)
            and hasattr(observations[0], "columns")
        ):
            times = Times(
                "cycle", np.arange(1.0, len(observations) + 1).repeat(list(map(len, observations)))
            )
        observing = Observing.of(self.state, table, observed, filled is not None)
        self._located, self._indices = observing.located, self.state.indices()
        self.timetable = Timetable(observing, times, self.clock, cycling.steps, self._every)
        fixed = self._timeline.names(dataset) if self._timeline else ()
        self.carried = Carried(self.state, first, Bands.of(self.mesh).of_values, fixed)
        observing.as_dataset = lambda flat: as_dataset(self.labelled(flat))
        self.keeps_feedback = False  # in the checkpoints
        self.model, self.elapsed = _DatasetModel(model, self), 0
        resolved = spec.rules.resolved(self.state.arrangement.unit, self.mesh.spacing.extent)
        self.method: Method = (
            self._adapted(ours.function)
            if isinstance(ours, FunctionFilter)
            else dataclasses.replace(ours, **resolved)
        )

    def _read(
        self,
        dataset: xarray.Dataset,
        layout: Layout,
        observations: Sources,
        cycling: Cycling,
        reading: Reading,
        resumed: Resumed | None,
    ) -> ObsTable:
        """Also sets the `clock`, which may take its calendar from the table."""
        check_members_times(dataset, layout, member := member_dimension(dataset, layout))
        timeline = Timeline.of(dataset, layout, member)
        if timeline and timeline.dimension:
            raise ValueError(
                f"a run starts from one time, but the ensemble has several along "
                f"{timeline.dimension}; select one"
            )
        real = resumed.clock.step if resumed else has_real_time(self._model, cycling)
        valid = timeline.date if timeline and real else None
        self._timeline, spelling = valid and timeline, layout.spelling()
        clock = resumed.clock if resumed else checked_clock(self._model, cycling, spelling, valid)
        table = table_for(
            observations,
            dataset,
            reading_for(self._model, cycling, clock, spelling, reading),
            self._observed is not None,
        )
        if table.times.calendar != REAL and not resumed:
            clock = checked_clock(self._model, cycling, spelling, valid, table.times.calendar)
        self.clock = clock
        return table

    def labelled(
        self, flat: Array, elapsed: int | None = None, to_keep: bool = False
    ) -> xarray.Dataset | xarray.DataArray:
        """By default, of the time that the model has reached."""
        clock, elapsed = self.clock, self.elapsed if elapsed is None else elapsed
        arrays, base = self.carried.arrays(flat, elapsed)
        for field, own in zip(self.state.fields, arrays) if to_keep else ():
            field.clear_of_fills(own)
        dataset = self.state.spec.replaced(arrays, base)
        if self._timeline and clock.start is not None and clock.step:
            seconds = clock.start + clock.step * elapsed
            dataset = self._timeline.at(dataset, Dates(np.array([seconds]), clock.calendar))
        return as_given(dataset, self._given, self.state.member)

    def _adapted(self, function: Callable[..., object]) -> Callable[..., Array]:
        """The user's method gets the Dataset, and the rows of this cycle that can be used."""
        if self._every:
            raise ValueError(
                "on a Dataset, analyze_every needs one of fastda's filters: a function would get "
                "the members of one time, and the rows of many"
            )

        @functools.wraps(function)
        def method(flat: Array, observations: Observations, **supplied: object) -> Array:
            rows = self._located.table.frame.iloc[self.timetable.batch.rows]
            returned = function(self.labelled(flat), rows, **supplied)
            try:
                return self.state.pack(self.state.sources(returned, "the method's result"))
            except (ValueError, TypeError) as error:
                raise MethodError(str(error)) from None

        return method

    def truth(self, given: Iterable[object] | None) -> Iterator[Array] | None:
        if isinstance(given, xarray.Dataset):
            raise TypeError("truth must be an iterable of Datasets, one for each cycle")
        if given is None:
            return None
        return (self.state.pack_truth(one, self._indices) for one in given)

    def noise(self, given: AnyNoise | None) -> AnyNoise | None:
        """In the terms of the mesh."""
        state = self.state
        if callable(given):

            @functools.wraps(given)
            def sampler(flat: Array, steps: int, rng: np.random.Generator) -> Array:
                drawn = given(self.labelled(flat), steps, rng)
                return state.pack(state.sources(drawn, "the result of model_noise"))

            return sampler
        if not isinstance(given, ModelNoise):
            return self._deviations(given)
        if given.root is not None:
            raise ValueError(
                "a Dataset's values have no one order for a covariance or a factor; give std and "
                "length, or a function (dataset, steps, rng) that returns the noise as a Dataset"
            )
        length = given.length and state.spec.rules.metric.measure("length", given.length)
        return ModelNoise(
            std=self._deviations(given.std),
            length=float(length) / state.arrangement.unit if length else None,
        )

    def _deviations(self, given: ArrayLike | Mapping[str, float] | None) -> ArrayLike | None:
        names = self.state.spec.names
        if not isinstance(given, Mapping):
            return given
        for name in sorted(given.keys() - set(names)):
            raise ValueError(
                f"model_noise names {name!r}, but the state's variables are {', '.join(names)}"
            )
        return [_checks.non_negative("model_noise", given.get(name, 0)) for name in names]

    def audience(self, given: Audience) -> Audience:
        if (callback := given.callback) is None:
            return given
        return Audience(
            given.progress, lambda cycle, flat: callback(cycle, self.labelled(flat.copy()))
        )

    def described(self) -> Stored:
        """What the manifest says in the place of the loop's own model, method and grid."""
        layout = self.state.spec.layout
        grid = {
            "type": labels.TYPE,
            "layout": describe(
                dataclasses.replace(layout, grid=None) if self._grid is not None else layout
            ),
            "size": self.state.mesh.size,
            "member": self.state.member,
            "observed": self._observed is not None,
            "tidal": self._tidal,
            **({} if self.state.member in self._given.dims else {"single": True}),
            "plain": self.state.spec.frame is not None,
            "automatic_levels": self.state.spec.rules.own_vertical,
        }
        return {
            "model": describe(self._model),
            "method": describe_method(self._method),
            "grid": grid,
        }

    def store(self, directory: Directory) -> None:
        orders = [group.order for group in self.state.arrangement.groups]
        labels.write(directory, self.carried.first, self._indices, orders, self._grid)

    @property
    def _grid(self) -> xarray.Dataset | None:
        own = self.state.spec.layout.grid
        return own if isinstance(own, xarray.Dataset) else None

    def stored(self, elapsed: int) -> Stored:
        feedback = self.timetable.feedback.stored() if self.keeps_feedback else {}
        return self.carried.stored(elapsed) | feedback

    def restore(self, state: Stored, elapsed: int) -> None:
        self.carried.restore(state, elapsed)
        self.elapsed, self.keeps_feedback = elapsed, self.timetable.feedback.restore(state)

    def run(self, loop: Loop, go: Callable[[], Result], report: Report | None) -> Result:
        if report is None:
            warn_of_losses(self._located, self._partly_missing)
        if report is not None or self.keeps_feedback:
            self.timetable.follow(loop)
        try:
            result = self._dressed(go(), loop)
        except (DivergenceError, MethodError) as error:
            error.result = error.result and self._dressed(error.result, loop)
            raise
        finally:
            if report is not None:
                self.timetable.feedback.note_the_end(self.timetable.after(loop.cycle))
                report.update(self.timetable.feedback.report(self._partly_missing))
        if self._every and result.after_end and report is None:
            warn(f"observations not used: {result.after_end} after the end")
        return result

    def _dressed(self, result: Result, loop: Loop) -> Result:
        template, member = self.state.dataset, self.state.member
        if self._timeline:
            template = template.drop_vars(self._timeline.names(template))
        coordinates: Stored = {"saved_cycle": result.saved_cycles}
        if result.saved and (dates := result.date) is not None:
            coordinates["saved_date"] = "saved_cycle", dates[result.saved_cycles - 1]
        saved = {
            name: labels.unpacked(values, template, member, self._indices).assign_coords(
                coordinates
            )
            for name, values in result.saved.items()
        }
        chosen = self.state.as_options(loop.analysis.chosen_halfwidths)
        return dataclasses.replace(
            result,
            halfwidth=chosen.get("halfwidth"),
            vertical_halfwidth=chosen.get("vertical_halfwidth"),
            ensemble=self.labelled(result.ensemble, loop.elapsed, to_keep=True),
            saved=saved,
            before_start=int(np.count_nonzero(self._located.status == EARLY)),
            after_end=len(self.timetable.after(loop.cycle)),
        )
