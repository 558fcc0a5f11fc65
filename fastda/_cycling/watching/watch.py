"""The warnings of a run that is going wrong: what, where, and what to do about it.

A band is one variable at one level. Each of these gives a `LostTrackWarning`, once in a run:

- The innovations are too large: over 1.7 times their expected size, or most observations are
  rejected, in some 30 of 50 cycles or in all the last ten of the run. With several bands the limit
  is at least 1 + 3/sqrt(n) for n observations, and it is 1.5 times as high (2.55) where the
  forecast error is under a third of the band's usual size.
- The spread is too wide: over twice the innovations, in some 30 of 50 cycles.
- The spread has grown: it is 2.5 times its usual size, or 1.5 times and has risen for 40 cycles.
  `spreads` defines the usual size, so that a small first perturbation may grow to the model's
  climate without a warning.
- The increments push an unobserved variable away, by the rule in `drift`.

`verifying.judging` adds one at the end of a run that is worse than its free run. None of these can
see an error that nothing observes and no spread shows, or growth between single analyses.
"""

from collections.abc import Callable

import numpy as np

from fastda_kernels.jit import Array

from ..._analysis.report import Innovations, Tally
from ..._errors import LostTrackWarning, warn
from ..._geometry.mesh import Bands
from . import health
from .drift import Drift
from .spreads import Spreads

_SPAN, _ALARM = 50, 30  # warn when this many of a span of cycles are too large
_AT_THE_END = 10  # or this many in a row, when no more will come
_IF_HARMLESS = 1.5  # times the limit on the innovations
_BETWEEN_LOOKS = 10  # cycles, at least, with one band
_MOST_NAMED = 3

_DIVERGED = (
    "the filter had diverged by cycle {cycle}: its innovations{of} are far larger than the "
    "ensemble spread and the observation errors explain. Try more inflation, a smaller "
    "halfwidth, more members or IterativeEAKF(), and check the observation errors"
)
_WIDE = (
    "by cycle {cycle} the spread{of} had long been over twice the innovations, so the analysis "
    "fits the noise in the observations. Try less inflation, relaxation or model noise, or "
    "AdaptiveInflation()"
)
_GROWN = (
    "by cycle {cycle} the spread{of} had grown too large: {details}. If the observations do not "
    "constrain it, inflate less, or use AdaptiveInflation() or relaxation (RTPS), which do not "
    "inflate what is unobserved. Otherwise try a smaller halfwidth and vertical_halfwidth, and "
    "check that the model is stable there"
)
_PUSHED = (
    "by cycle {cycle} the increments{of}, which is not observed, had kept pushing it out of its "
    "initial range: {details}. They probably come from spurious correlations or from biased "
    "observations. Verify it against a free_run, keep the observations from updating it with "
    "updates=, or give it bounds="
)


class Watch:
    """Warns once in a run of each kind of trouble.

    With several bands it `observes` every cycle. With one, a cycle may take only microseconds, so
    it reads the innovations from the loop's table, and checks the spread between blocks of cycles.
    `first` is the initial mean and variance, and `moments` gives the present ones.
    """

    def __init__(
        self,
        bands: Bands,
        first: tuple[Array, Array] | None,
        moments: Callable[[], tuple[Array, Array]],
        warns: bool,
        observes: bool,
        variables: Array | None = None,
    ) -> None:
        """Given the `variables` of the state's values, it also watches for drift."""
        self._drift = Drift(variables, *first) if first and variables is not None else None
        self._bands, self._moments, self.observes = bands, moments, observes
        self._spreads = Spreads(bands, *first) if first else None
        # Whole variables are checked too, since each level alone may have too few observations.
        self._names = (*bands.names, *bands.variables)
        # For each name: the running shares of cycles with too large innovations and with too wide a
        # spread, the present streak of the former, and whether it has been observed.
        self._misfits = np.zeros((4, len(self._names)))
        self._large, self._wide, self._streak, self._observed = self._misfits
        self._flags, self._looked = np.zeros((2, _SPAN - 1)), 0
        self._found: dict[str, str] = {}
        self._told = set() if warns else {_DIVERGED, _WIDE, _GROWN, _PUSHED}

    def note(
        self,
        cycle: int,
        seen: Innovations | None,
        bands: Array | None,
        variables: Array,
        truth: Array | None,
        row: Array,
        forecast: Callable[[], Array],
    ) -> None:
        """Check one analysis, and fill in the column "worst" of its `row`.

        `bands` are those of the observations, and `variables` those of the state's values.
        `forecast` gives the background mean.
        """
        tally = Tally.of(seen, len(self._bands.variables))
        row[health.WORST] = health.worst(tally, variables, *self._moments(), truth)
        if seen and seen.variables is not None and bands is not None:
            self._note_innovations(seen, seen.variables, bands)
            self._look_for_drift(cycle, tally.used, forecast)
        large, wide = (own > _ALARM / _SPAN for own in (self._large, self._wide))
        for kind, ailing, shares in ((_DIVERGED, large, self._large), (_WIDE, wide, self._wide)):
            if ailing.any():
                self._find(kind, cycle, [n for n in np.argsort(-shares).tolist() if ailing[n]])
        if (self._look(cycle) or large.any()) and truth is None:
            row[health.WORST] = max(row[health.WORST], 2)

    def _look_for_drift(self, cycle: int, used: Array, forecast: Callable[[], Array]) -> None:
        if self._drift and _PUSHED not in self._found and used.any():
            for pushed in self._drift.look(used, *self._moments(), forecast)[:1]:
                details = self._drift.details(pushed, self._moments()[0])
                self._find(_PUSHED, cycle, [len(self._bands.names) + pushed], details)

    def _note_innovations(self, own: Innovations, variables: Array, each: Array) -> None:
        bands, spreads = self._bands, self._spreads
        assert spreads
        rows = *own[:4], own.used * np.square(own.precision * spreads.usual.take(each, mode="clip"))
        both = (each, len(bands.names)), (variables, len(bands.variables))
        sums = [[np.bincount(kinds, row, n)[:n] for kinds, n in both] for row in rows]
        used, rejected, misfit, variance, usual = map(np.concatenate, sums)
        seen, trouble = used + rejected > 0, Tally(used, rejected, misfit, variance, used).trouble
        # Even a well tuned filter may be a little overconfident where its errors are small.
        harmful = misfit - used > health.OF_THE_TRUTH**2 * usual
        large = trouble > np.where(harmful, 1, _IF_HARMLESS)
        self._large += seen * (large - self._large) / _ALARM
        self._wide += seen * (health.too_wide(variance, misfit, used) - self._wide) / _ALARM
        self._streak[seen] = ((self._streak + 1) * large)[seen]
        self._observed[seen] = 1

    def _look(self, cycle: int) -> bool:
        """Check the spread, and return whether it is growing in any band."""
        if (spreads := self._spreads) is None:
            return False
        observed = self._observed[: len(self._bands.names)] > 0
        spreads.look(cycle, self._looked, *self._moments(), observed)
        self._looked = cycle
        if not (growing := spreads.growing).any():
            return False
        first, *others = spreads.in_turn(growing)
        details = f"{'the first' if others else 'it'} {spreads.details(first)}"
        self._find(_GROWN, cycle, [first, *others], details)
        return True

    def _listed(self, places: list[int]) -> str:
        levels = [n for n in places if n < len(self._bands.names)]
        names = list(dict.fromkeys(self._names[n] for n in levels or places))
        more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
        return "; ".join(names[:_MOST_NAMED]) + more

    def _find(self, kind: str, cycle: int, places: list[int], details: str = "") -> None:
        if kind not in self._found:
            of = f" of {self._listed(places)}" if places and self.observes else ""
            self._found[kind] = kind.format(cycle=cycle, of=of, details=details)

    def add(self, table: Array, cycle: int) -> None:
        """After a block of cycles."""
        if len(self._told) == 4:
            return
        if not (self.observes and self._observed.any()):
            self._judge_the_whole(table, cycle)
        if not self.observes and cycle - self._looked >= min(self._looked, _BETWEEN_LOOKS):
            self._observed[:] = self._observed.any() or health.column(table, "used").any()
            self._look(cycle)
        self._tell()

    def _judge_the_whole(self, table: Array, cycle: int) -> None:
        """Check all innovations together: with one band, or a user's operator, which has none."""
        flags = np.hstack([self._flags, health.misfits(table)])
        self._flags = flags[:, 1 - _SPAN :]
        for kind, own in zip((_DIVERGED, _WIDE), flags):
            if own.sum() >= _ALARM and np.convolve(own, np.ones(_SPAN)).max() >= _ALARM:
                self._find(kind, cycle, [])

    def finish(self, cycle: int) -> None:
        lost = np.flatnonzero(self._streak >= _AT_THE_END).tolist()
        if lost or self._flags[0, -_AT_THE_END:].all():
            self._find(_DIVERGED, cycle, lost)
        self._tell()

    def _tell(self) -> None:
        for kind, message in self._found.items():
            if kind not in self._told:
                self._told.add(kind)
                warn(message, LostTrackWarning)

    def before_the_blow_up(self, broken: Array) -> str:
        """The end of a `DivergenceError`'s message. `broken` is above 0 for non-finite values."""
        if not self.observes or not (spreads := self._spreads):
            return ""
        everywhere = np.ones(len(self._bands.names), bool)
        if raised := spreads.in_turn(everywhere):
            name = self._names[raised[0]]
            return f". The spread of {name} grew first: it {spreads.details(raised[0])}"
        broken = self._bands.averages(broken) > 0
        which = self._listed(np.flatnonzero(broken).tolist())
        only = f"; only {which} turned non-finite" if broken.any() and not broken.all() else ""
        return f". No spread had grown before it{only}"

    def state(self) -> dict[str, Array]:
        """For a checkpoint. With one band the checks depend on timing, so nothing is stored."""
        if not self.observes or not (spreads := self._spreads):
            return {}
        own = {"misfits": self._misfits, "spreads": spreads.state, "origin": spreads.origin}
        own |= {"drift": self._drift.state} if self._drift else {}
        return {f"health.{name}": array for name, array in own.items()}

    def restore(self, state: dict[str, Array], cycle: int) -> None:
        for name, array in self.state().items():
            if name in state and state[name].shape == array.shape:
                array[...], self._looked = state[name], cycle
