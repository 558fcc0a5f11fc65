"""From checked options to a running session."""

import dataclasses
import json
import zlib
from collections.abc import Callable, Iterable
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from fastda_kernels.jit import Array

from .. import _checks
from .._analysis.suspects import screened
from .._ensemble.layout import checked_withhold
from .._errors import warn
from .._filters.function import Method, as_filter
from .._filters.plain_method import weighed
from .._formats import npz
from .._formats.npz import Stored
from .._grid import Grid, flat, with_static
from .._models.custom import AnyModel, as_model, own_grid, time_step
from .._noise import ModelNoise, bound_noise
from .._system import atomic
from .._time.clock import Clock
from .._time.spelling import Spelling
from . import footprint
from .feeding.listed_cycles import Schedule
from .feeding.run_clock import calendar_of, checked_clock, steps_between
from .feeding.sources import Feed, Source, Twin
from .loop import Loop
from .options import Audience, Cycling, Leads, Output
from .result import Result
from .session import Session
from .storage.describe import describe, describe_method
from .storage.directory import Directory, versions
from .storage.settings import Settings
from .stored import StoredSession
from .verifying import judging
from .watching.of_arrays import ArrayRecorder
from .watching.recorder import Fields, Recorder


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
        leads=checked_leads(output.leads, clock),
        free_run=_checks.flag("free_run", output.free_run) or None,
        withhold=checked_withhold(cycling.withhold),
        keep_every=output.keep_every,
    )


def checked_leads(given: Leads | None, clock: Clock) -> list[int] | None:
    """The distinct leads in model steps, sorted."""
    is_one = isinstance(given, str) or not isinstance(given, Iterable)
    each = [] if given is None else [given] if is_one else cast(Iterable[object], given)
    return sorted({clock.count("leads", own) for own in each}) or None


@dataclasses.dataclass
class Plan:
    """A checked run on arrays that has not started. `given` is the model as the user gave it."""

    given: AnyModel
    method: Method
    grid: Grid
    settings: Settings
    output: Output = dataclasses.field(default_factory=Output)
    static: Array | None = None

    @classmethod
    def checked(
        cls,
        model: AnyModel,
        method: Method,
        grid: Grid,
        settings: Settings,
        output: Output,
        static: Array | None,
    ) -> "Plan":
        """For a new run, whose settings are still as the user gave them."""
        settings.static = _checksum(static)
        settings.check(grid, stored=output.out is not None)
        return cls(model, method, grid, settings, output, static)

    def with_the_same_static(self, static: Array | None) -> "Plan":
        """Give a resumed run its static members again, since it stored only their checksum."""
        check_static(self.settings, _checksum(static))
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
        given = self.grid, source, self.noise, self.settings, self.static
        return Loop(self.model, self.filter, ensemble, *given)

    def twin(self, truth: Array) -> Twin:
        settings = self.settings
        network = settings.twin_network(self.grid, settings.obs_std)
        return Twin(self.model, self.grid, truth, network, self.noise, settings)

    def feed(self, observations: object, truth: Iterable[object] | None) -> Feed:
        own = self.settings.steps, self.settings.analyze_every, self.clock
        return Feed(Schedule(observations, self.grid, *own), truth)

    def run(self, loop: Loop, audience: Audience) -> Result:
        described = {
            "model": describe(self.given),
            "method": describe_method(self.method),
            "grid": describe(self.grid),
        }

        def begin(directory: Directory | None) -> None:
            noise = self.settings.model_noise
            if directory and isinstance(noise, ModelNoise) and noise.root is not None:
                npz.write(directory.noise, {"factor": noise.root})

        version, recorder = self.settings.oldest_format, ArrayRecorder(loop, self.settings)
        return run(recorder, self.output, audience, described, version, begin)


def of_arrays(
    model: AnyModel,
    method: Method,
    ensemble: object,
    observations: object,
    truth: Iterable[object] | None,
    grid: Grid | None,
    cycling: Cycling,
    output: Output,
) -> tuple[Plan, Loop]:
    """Plan a run on arrays with the user's own observations."""
    given = cast(ArrayLike, ensemble), own_grid(model, grid), weighed(method, cycling.static)
    members, grid, fixed = with_static(*given, screened)
    clock = checked_clock(model, cycling, Spelling(), observed=calendar_of(observations))
    settings = raw_settings(cycling, output, len(members), members.dtype, truth is not None, clock)
    plan = Plan.checked(model, method, grid, settings, output, fixed)
    feed = plan.feed(observations, truth)
    footprint.require(plan.filter, grid, settings, 0, output.out is not None)
    return plan, plan.loop(flat(members).copy(), feed)


def run(
    recorder: Recorder[Fields],
    output: Output,
    audience: Audience,
    described: Stored,
    version: int,
    begin: Callable[[Directory | None], None],
) -> Result:
    """Run from cycle 0.

    `begin` gets the run's directory, if any, to store what the manifest cannot.
    """
    if audience.writer:
        audience.writer.prepare(recorder.loop)
    if output.out is None:
        begin(None)
        return _finish(Session(recorder), audience)
    manifest = {"format_version": version, "versions": versions(), **described}
    manifest |= {"settings": recorder.settings.described(), "notes": checked_notes(output.notes)}
    stored = StoredSession(recorder, directory := Directory(output.out), manifest)
    if not _checks.flag("overwrite", output.overwrite):
        directory.refuse_if_used()
    directory.path.mkdir(parents=True, exist_ok=True)
    with atomic.sole_writer(directory.path):
        if not output.overwrite:
            directory.refuse_if_used()  # again, now that nobody else can start one
        stored.begin(begin)
        try:
            return _finish(stored, audience)
        except (ValueError, TypeError):
            if not recorder.loop.cycle:  # bad input from the start should not occupy the directory
                directory.clear()
            raise


def resume_from(
    recorder: Recorder[Fields],
    directory: Directory,
    manifest: Stored,
    state: Stored,
    audience: Audience,
) -> Result:
    """Resume from a checkpoint. The caller holds the directory's lock."""
    manifest = manifest | {"settings": manifest["settings"] | {"cycles": recorder.settings.cycles}}
    if audience.writer:
        audience.writer.prepare(recorder.loop)
    (stored := StoredSession(recorder, directory, manifest)).restore(state)
    if manifest != directory.read_manifest():
        directory.write_manifest(manifest)
    return _finish(stored, audience)


def _finish(session: Session[Fields], audience: Audience) -> Result:
    result, is_of_arrays = session.finish(audience), isinstance(session.loop, Loop)
    if (
        is_of_arrays
        and session.settings.analyze_every
        and (result.before_start or result.after_end)
    ):
        warn(
            f"observations not used: {result.before_start} before the start, {result.after_end} "
            "after the end"
        )
    if result._scores is not None:
        judging.warn_of(result._scores, session.settings)
    return result


def check_static(settings: Settings, checksum: int | None) -> None:
    """Refuse static members that differ from those whose checksum the run stored."""
    if checksum != settings.static:
        raise ValueError(
            "this run has no static members, so it cannot be resumed with any"
            if settings.static is None
            else "this run can only be resumed with the same static members that it started with"
        )


def _checksum(static: Array | None) -> int | None:
    return None if static is None else zlib.crc32(static.data)


def checked_notes(notes: object) -> object:
    try:
        return json.loads(json.dumps(notes, allow_nan=False))
    except (TypeError, ValueError) as error:
        raise TypeError(f"notes must be something that JSON can hold: {error}") from None
