"""From checked options to a running session."""

import dataclasses
import json
import zlib
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import DTypeLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.report import Report
from .._filters.function import Method, as_filter
from .._formats import npz
from .._formats.npz import Stored
from .._geometry.mesh import Geometry
from .._grid import Grid
from .._models.custom import AnyModel, as_model, time_step
from .._noise import ModelNoise, bound_noise
from .._system import atomic
from .._time.clock import Clock
from .feeding.listed_cycles import Schedule
from .feeding.run_clock import steps_between
from .feeding.sources import Feed, Source, Twin
from .loop import Loop
from .options import Audience, Cycling, Output
from .result import Result
from .session import Session
from .storage.describe import describe, describe_method
from .storage.directory import NEWEST_FORMAT, Directory, versions
from .storage.settings import Settings
from .stored import StoredSession

if TYPE_CHECKING:
    from .on_a_dataset import LabelledRun


def raw_settings(
    cycling: Cycling, output: Output, members: int, dtype: DTypeLike, has_truth: bool, clock: Clock
) -> Settings:
    dated = clock.start is not None
    return Settings(
        members=members,
        dtype=np.dtype(dtype).name,
        steps=cycling.steps,
        cycles=cycling.cycles,
        seed=cycling.seed,
        window=cycling.window,
        model_noise=cycling.model_noise,
        has_truth=has_truth,
        scores=output.scores,
        save=output.save,
        save_every=output.save_every,
        checkpoint_every=output.checkpoint_every,
        analyze_every=steps_between(cycling, clock),
        lag=cycling.lag,
        dt=None if cycling.dt is None and clock.step is None else clock.dt,
        step_seconds=clock.step,
        start_date=clock.date(0).isoformat(" ") if dated else None,
        calendar=clock.calendar if dated else None,
    )


@dataclasses.dataclass
class Plan:
    """A checked run that has not started. `given` and `method` are as the user gave them."""

    given: AnyModel
    method: Method
    grid: Any  # a Grid, or the Mesh of a Dataset
    settings: Settings
    output: Output = dataclasses.field(default_factory=Output)
    static: Array | None = None

    @classmethod
    def checked(
        cls,
        model: AnyModel,
        method: Method,
        grid: Geometry,
        settings: Settings,
        output: Output,
        static: Array | None,
    ) -> "Plan":
        """For a new run, whose settings are still as the user gave them."""
        settings.static = _checksum(static)
        settings.check(grid, stored=output.out is not None)
        return cls(model, method, grid, settings, output, static)

    def with_the_same_static(self, static: Array | None) -> "Plan":
        """For a run that goes on. It did not store them."""
        if _checksum(static) != self.settings.static:
            raise ValueError(
                "this run has no static members"
                if self.settings.static is None
                else "this run goes on only with the same static members as it had"
            )
        self.static = static
        return self

    def __post_init__(self) -> None:
        self.filter = as_filter(self.method)
        self.clock = self.settings.clock(time_step(self.given))
        self.model = as_model(self.given, self.grid, self.clock)
        self.noise = bound_noise(self.settings.model_noise, self.grid)
        self.directory = None if self.output.out is None else Directory(self.output.out)
        if self.directory and not _checks.flag("overwrite", self.output.overwrite):
            self.directory.refuse_if_used()

    def loop(self, ensemble: Array, source: Source) -> Loop:
        seed = self.settings.seed
        return Loop(
            self.model, self.filter, ensemble, self.grid, source, self.noise, seed, self.static
        )

    def twin(self, truth: Array) -> Twin:
        settings = self.settings
        network = settings.twin_network(self.grid, settings.obs_std)
        return Twin(self.model, self.grid, truth, network, self.noise, settings)

    def feed(self, observations: object, truth: Iterable[object] | None) -> Feed:
        # A Dataset's table comes in windows already.
        every = self.settings.analyze_every if isinstance(self.grid, Grid) else None
        return Feed(
            Schedule(observations, self.grid, self.settings.steps, every, self.clock), truth
        )

    def _described(self) -> Stored:
        return {
            "model": describe(self.given),
            "method": describe_method(self.method),
            "grid": describe(self.grid),
        }

    def _store(self, directory: Directory, labelled: "LabelledRun | None") -> None:
        """What is too large for the manifest."""
        if labelled:
            labelled.store(directory)
        if isinstance(noise := self.settings.model_noise, ModelNoise) and noise.root is not None:
            npz.write(directory.noise, {"factor": noise.root})

    def run(self, loop: Loop, audience: Audience, labelled: "LabelledRun | None" = None) -> Result:
        if self.directory is None:
            session = Session(loop, self.settings)
            session.run(self.settings.cycles, audience)
            return session.result()
        manifest = {
            "format_version": 1 if self.settings.fits_format_1 and not labelled else NEWEST_FORMAT,
            "versions": versions(),
            **(labelled.described() if labelled else self._described()),
            "settings": self.settings.described(),
            "notes": _checked_notes(self.output.notes),
        }
        stored = StoredSession(loop, self.settings, self.directory, manifest)
        self.directory.path.mkdir(parents=True, exist_ok=True)
        with atomic.sole_writer(self.directory.path):
            if not self.output.overwrite:
                self.directory.refuse_if_used()  # again, now that nobody else can start one
            stored.begin(lambda directory: self._store(directory, labelled))
            try:
                return stored.finish(audience)
            except (ValueError, TypeError):
                if not loop.cycle:  # bad input from the start should not occupy the directory
                    self.directory.clear()
                raise


def _checksum(static: Array | None) -> int | None:
    return None if static is None else zlib.crc32(static.data)


def _checked_notes(notes: object) -> object:
    try:
        return json.loads(json.dumps(notes, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise TypeError(f"notes must be something that JSON can hold: {error}") from None


def start_labelled(
    run: "LabelledRun",
    cycling: Cycling,
    output: Output,
    audience: Audience,
    truth: Iterable[object] | None,
    report: Report | None,
    keeps_feedback: bool = True,
) -> Result:
    first = run.state.pack(run.state.sources())
    cycling = dataclasses.replace(cycling, model_noise=run.noise(cycling.model_noise))
    settings = raw_settings(cycling, output, len(first), first.dtype, truth is not None, run.clock)
    plan = Plan.checked(run.model, run.method, run.mesh, settings, output, run.state.pack_static())
    loop = plan.loop(first, plan.feed(run.timetable.observations(), run.truth(truth)))
    loop.rider, run.keeps_feedback = run, keeps_feedback and report is not None
    return run.run(loop, lambda: plan.run(loop, run.audience(audience), run), report)
