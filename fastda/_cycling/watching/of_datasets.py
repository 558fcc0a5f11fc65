"""The `Recorder` of a run on a Dataset or on files, which reads the members in slabs."""

import copy
from collections.abc import Iterable, Iterator
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from ... import _checks
from ..._analysis.analysis import Analysis
from ..._ensemble.packing import State
from ..._ensemble.slab_by_slab import members_in_a_slab, moments, single_sizes
from ..._ensemble.spec import StateSpec
from ..._formats.npz import Stored
from ..._formats.stores import indices_of
from ..._obs.quality.symptoms import Symptoms
from ..._obs.statuses import USED
from ..._pipeline.account import Account
from ..columns import COLUMNS
from ..cycle import Cycle
from ..forecasting import state_of
from ..storage import named_fields, segments
from ..storage.labels import Labels, picked
from ..storage.named_fields import Slab, Snapshots
from ..storage.settings import SMOOTHED, Settings
from .recorder import Recorder
from .sample import Sample
from .smoothed import Smoothed
from .watch import Watch

_AT_ONCE = 2**18  # values of a member


class DatasetRecorder(Recorder[Snapshots]):
    def __init__(self, cycle: Cycle, settings: Settings, labels: Labels) -> None:
        super().__init__(cycle, settings)
        self._cycle, self._labels, self._saved = cycle, labels, list[Iterable[Slab]]()
        self.begin_to_watch()
        self.symptoms = Symptoms(cycle.setup.config)
        self._smoothed = Smoothed[list[Slab]](settings) if settings.lag else None
        cycle.observer, cycle.smoother = self._observe, self._smooth if settings.lag else None

    def begin_to_watch(self) -> None:
        self._sample = Sample(self._cycle.spec, whole=self.settings.has_truth)
        self._moments = self._sample.moments(self._cycle.spec)
        self.watch = Watch(
            self._sample.bands,
            self._moments,
            lambda: self._moments,
            True,
            True,
            self._sample.variables,
        )

    def _observe(self, account: Account, truth: xarray.Dataset | None, row: Array) -> None:
        spec, cycle = self._cycle.spec, self._cycle.cycle + 1
        if spec.names != self._sample.names:
            self.begin_to_watch()
        self._moments, true = self._sample.moments(spec), None
        if truth is not None:
            true, real = self._sample.members(spec, truth)[0], ~np.isnan(self._moments[0])
            errors = self._moments[0][real] - _checks.finite("truth", true[real])
            row[COLUMNS.index("rmse")] = np.sqrt(np.square(errors).mean())
            if self.settings.scores:
                self.score((self._sample.members(spec, spec.dataset) - true)[:, real], row)
        rows, seen = account.innovations or (np.empty(0, int), None)
        bands = self._sample.bands_of(account.located, rows)
        self.watch.note(cycle, seen, bands, self._sample.variables, true, row, self._forecast)
        if self.symptoms and self.symptoms.wants(cycle):
            self._note_symptoms(self.symptoms, account)
        if set(self.settings.save) - set(SMOOTHED) and self.settings.saves(cycle):
            slabs = _slabs(copy.copy(spec), truth, self.settings.save)
            self._saved.append(slabs if self.streams else list(slabs))
        self.held += bool(self.settings.save) and self.settings.saves(cycle)
        if self._smoothed:
            self._smoothed(cycle, np.empty(0), None if truth is None else self._packed(truth), row)
            self._remember_the_past()

    def _note_symptoms(self, symptoms: Symptoms, account: Account) -> None:
        table, (mean, spread) = account.located.table, account.feedback.figures[:2]
        some, *labels = symptoms.labels(self._cycle.setup.rows.subset(table.rows))
        innovation = np.where(account.feedback.status == USED, table.values - mean, np.nan)
        symptoms.add(labels, (innovation / table.std)[some], np.square(spread / table.std)[some])

    def _forecast(self) -> Array:
        assert self._cycle.forecast
        spec = copy.copy(self._cycle.spec)
        spec.dataset = state_of(self._cycle.forecast, spec)
        return self._sample.moments(spec)[0]

    def _smooth(self, analysis: Analysis, state: State) -> None:
        """Attach the smoother. Its past is kept in `Learnt`, so it follows changes of the mesh."""
        assert self._smoothed
        self._state, self._indices = state, state.indices()

        def slabs(source: str, flat: Array) -> list[Slab]:
            each = zip(state.spec.variables, self._indices.values())
            return [
                Slab(
                    source,
                    own.name,
                    single_sizes(own),
                    (),
                    picked(flat.ravel(), at).astype(own.dtype),
                )
                for own, at in each
            ]

        self._smoothed.follow(analysis, slabs)
        if "past" in (memory := analysis.context.memory):
            self._smoothed.restore(dict(memory))

    def _remember_the_past(self) -> None:
        assert self._smoothed and self.settings.lag
        learnt, shape = self._cycle.setup.problem.learnt, self._state.mesh.labels.shape
        past, truths = self._smoothed.state().values()
        learnt.memory["past"] = past.reshape(len(past), self.settings.lag, *shape)
        learnt.memory["past_truth"] = truths.reshape(*truths.shape[:2], *shape)
        learnt.note_places(self._state)

    def _packed(self, truth: xarray.Dataset) -> Array:
        state = self._state
        each = {
            f.name: truth[f.name].variable.squeeze(state.member).set_dims(f.sizes)
            for f in state.fields
        }
        return state.pack(state.sources(state.dataset.assign(each)))[0].astype(float)

    def collect(self, table: Array, saved: int) -> tuple[dict[str, Array], Snapshots]:
        fields, figures = {"saved_cycle": self._saved[:saved]}, dict[str, Array]()
        self._saved, self.held = [], 0
        if self._smoothed:
            figures, smoothed = self._smoothed.collect(table, self.loop.cycle)
            fields["smoothed_saved_cycle"] = [sum(own.values(), list[Slab]()) for own in smoothed]
        return figures, fields

    def as_saved(self, fields: Snapshots, cycles: Array, dates: Array | None) -> Stored:
        coordinates: Stored = {"saved_cycle": cycles}
        coordinates |= {} if dates is None else {"saved_date": ("saved_cycle", dates)}
        stamps = self._cycle.setup.stamps
        each = named_fields.as_datasets(fields, self._labels, stamps.all if stamps else ())
        return {n: each[n].assign_coords(coordinates) for n in self.settings.save if n in each}

    def write(
        self, path: Path, manifest: Stored, contents: segments.Contents, fields: Snapshots
    ) -> None:
        segments.write(path, manifest, contents, fields, self.streams)

    def broken(self) -> Array:
        if (failed_forecast := self._cycle.forecaster.failed_forecast) is None:
            return np.zeros(len(self._moments[0]))
        gone = ~np.isfinite(self._sample.members(self._cycle.spec, failed_forecast))
        return gone.sum(axis=0) * ~np.isnan(self._moments[0])


def _slabs(spec: StateSpec, truth: xarray.Dataset | None, sources: list[str]) -> Iterator[Slab]:
    for own in spec.variables:
        sizes, one = single_sizes(own), spec.dataset.variables[own.name].isel({own.member: 0})
        for index in indices_of(one, _AT_ONCE):
            place, (mean, variance) = tuple(index.values()), moments(own, spec.dataset, index)
            for source, values in (("mean", mean), ("spread", np.sqrt(variance))):
                if source in sources:
                    yield Slab(source, own.name, sizes, place, np.asarray(values, own.dtype))
            if "truth" in sources and truth is not None:
                true = next(members_in_a_slab(own, truth, index))
                yield Slab(
                    "truth",
                    own.name,
                    sizes,
                    place,
                    np.where(np.isnan(mean), np.nan, true.astype(float)),
                )
            for k, member in enumerate(
                members_in_a_slab(own, spec.dataset, index) if "ensemble" in sources else ()
            ):
                values = np.where(np.isnan(mean), np.nan, member).astype(own.dtype)[None]
                along = {own.member: len(spec.members)} | sizes
                yield Slab("ensemble", own.name, along, (slice(k, k + 1), *place), values)
