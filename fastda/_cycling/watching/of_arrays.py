"""The `Recorder` of a run on arrays, which reads the filter's own workspace."""

from pathlib import Path

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.report import Innovations
from ..._analysis.view import View
from ..._formats.npz import Stored
from ..._geometry.mesh import Bands
from ..._obs.quality.symptoms import Symptoms
from ..._obs.verification.rows import of_a_network
from ..loop import Loop
from ..storage import segments
from ..storage.settings import SMOOTHED, Settings, field_shape
from .recorder import Recorder
from .smoothed import Smoothed
from .watch import Watch


class ArrayRecorder(Recorder[dict[str, Array]]):
    """Adds only the observers that are needed, since a cycle may take microseconds."""

    def __init__(self, loop: Loop, settings: Settings, warn: bool = True) -> None:
        super().__init__(loop, settings)
        self._loop, self._work, self._bands = loop, loop.analysis.work, Bands.of(loop.grid)
        self._fields = {name: list[Array]() for name in settings.save if name not in SMOOTHED}
        if settings.scores:
            loop.observers.append(
                lambda cycle, members, truth, row: self.score(members - truth, row)
            )
        if settings.save:
            loop.observers.append(self._save)
        several, work = loop.grid.variables > 1, self._work
        first = _moments(loop.ensemble) if warn or several else None
        given = warn, several, self._bands.of_values if several and warn else None
        self.watch = Watch(self._bands, first, lambda: (work.mean, work.variance), *given)
        if several:
            loop.analysis.witnesses.append(self._note_forecast)
            loop.observers.append(self._judge)
        if warn and not settings.start:  # a twin's observations are as they are stated
            self.symptoms = Symptoms(loop.analysis.config)
            loop.analysis.witnesses.append(self._note_symptoms)
        self._labelled: View | None = None
        self._smoothed = Smoothed[Array](settings) if settings.lag else None
        if self._smoothed:
            self._smoothed.follow(loop.analysis, lambda source, values: values)
            loop.observers.append(self._smoothed)

    def _note_symptoms(self, view: View, forecast: Array) -> None:
        if not (self.symptoms and self.symptoms.wants(self._loop.moment.cycle + 1)):
            return
        if (network := view.network).names is not None or view is not self._labelled:
            rows = of_a_network(network, network.std, self._loop.grid, None, 0)
            some, *self._labels = self.symptoms.labels(rows)
            self._labelled, self._columns = view, view.sequence[some]
        innovation, _, variance, used = view.seen[view.members : view.members + 4, self._columns]
        self.symptoms.add(self._labels, np.where(used, innovation, np.nan), variance)

    def _note_forecast(self, view: View, forecast: Array) -> None:
        self._forecast = self._work.mean.copy()

    def _judge(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        view, bands = self._loop.analysis.view, self._bands.of_values
        seen = Innovations.of(view) if view else None
        self.watch.note(
            cycle, seen, seen.variables if seen else None, bands, truth, row, lambda: self._forecast
        )

    def _save(self, cycle: int, ensemble: Array, truth: Array | None, row: Array) -> None:
        if not self.settings.saves(cycle):
            return
        for name, held in self._fields.items():
            if name == "truth":
                held.append(np.array(truth))
            elif name == "spread":
                held.append(np.sqrt(self._work.variance))
            else:
                held.append((ensemble if name == "ensemble" else self._work.mean).copy())
        self.held += 1

    def collect(self, table: Array, saved: int) -> tuple[dict[str, Array], dict[str, Array]]:
        each, figures = (
            {name: held[:saved] for name, held in self._fields.items()},
            dict[str, Array](),
        )
        self._fields, self.held = {name: [] for name in each}, 0
        if self._smoothed:
            figures, smoothed = self._smoothed.collect(table, self.loop.cycle)
            each |= {name: [own[name] for own in smoothed] for name in self._smoothed.sources}
        fields = {}
        for name, held in each.items():
            shape = field_shape(name, self.settings.members, self._loop.grid.shape)
            dtype = "float64" if name == "truth" else self.settings.dtype
            fields[name] = np.array(held, dtype).reshape(len(held), *shape)
        return figures, fields

    def as_saved(self, fields: dict[str, Array], cycles: Array, dates: Array | None) -> Stored:
        return fields

    def write(
        self, path: Path, manifest: Stored, contents: segments.Contents, fields: dict[str, Array]
    ) -> None:
        each = segments.fields(self.settings, self._loop.grid)
        segments.write(path, manifest, [*contents, *((own, fields[own.source]) for own in each)])

    def broken(self) -> Array:
        return (~np.isfinite(self._loop.spare)).sum(axis=0)

    def state(self) -> Stored:
        return super().state() | (self._smoothed.state() if self._smoothed else {})

    def restore(self, state: Stored) -> None:
        super().restore(state)
        if self._smoothed:
            self._smoothed.restore(state)


def _moments(ensemble: Array) -> tuple[Array, Array]:
    mean = ensemble.mean(axis=0, dtype=float)
    variance = np.zeros_like(mean)
    for member in ensemble:
        variance += np.square(member - mean) / max(len(ensemble) - 1, 1)
    return mean, variance
