"""Searching options for the lowest error, and scoring the winner on seeds that did not pick it.

The default search is that of Choi and Lee (2025). It runs on one seed, and so on one truth:

1. Inflation 1 to 1.2 by 0.01 and half-width 1 to 15, without smoothing.
2. Sigma 0.1 to 1 by 0.1, and 0.25 to 0.4 by 0.025, at the best of those. If even that run diverged,
   sigma is also tried at ten fixed pairs across the range.
3. Inflation and half-width again, at the best sigma; then sigma again, at the best four pairs.

Hopeless runs of this screening stop early: see `trial.py`. The best 24 candidates, and the best
with each value of each option, then race on the other seeds.
"""

import dataclasses
import functools
import itertools
import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeAlias, cast

import numpy as np

from .._cycling.options import TwinOptions
from .._errors import suggestion
from .._filters.base import Filter
from .._filters.function import Method, own_options
from .._models.custom import AnyModel
from .._smoothing import SpectrumSmoothing
from .._system.signatures import takes_any_keyword
from .sweep import Sweep
from .trial import TWIN_OPTIONS, Score, Trial

Candidate: TypeAlias = dict[str, Any]

INFLATIONS = [round(1 + 0.01 * step, 2) for step in range(21)]
HALFWIDTHS = [float(halfwidth) for halfwidth in range(1, 16)]
# The paper's steps of 0.1, and finer ones where the error changes fastest.
SIGMAS = sorted({step / 10 for step in range(1, 11)} | {step / 40 for step in range(10, 17)})
_ANCHORS = {"halfwidth": [1.0, 2.0, 4.0, 7.0, 11.0], "inflation": [1.05, 1.15]}
_LEADERS = 24
_FEWEST_FINALISTS = 4


def seeds(base: int, count: int, fresh: bool) -> list[int]:
    """Odd seeds for tuning and even ones for judging, so that no `base` can make the two meet."""
    return [2 * (1000 * (base + 1000) + i) + (not fresh) for i in range(count)]


def product(space: Mapping[str, Iterable[object]]) -> list[Candidate]:
    return [dict(zip(space, values)) for values in itertools.product(*space.values())]


def _fields(thing: object) -> list[str]:
    return [f.name for f in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []


def _with_options(method: Method, options: Candidate) -> Method:
    if not isinstance(method, Filter):
        return functools.partial(method, **options) if options else method
    template, sigma = method.smoothing, options.get("smoothing")
    if isinstance(template, SpectrumSmoothing) and isinstance(sigma, int | float) and sigma:
        options = options | {"smoothing": SpectrumSmoothing(sigma, variant=template.variant)}
    return dataclasses.replace(method, **options)


class Search:
    """One twin set-up with its candidates so far. `rows` has a line for every run."""

    def __init__(
        self, sweep: Sweep, model: AnyModel, method: Method, twin: TwinOptions, tuning: list[int]
    ) -> None:
        self._sweep, self._model, self._method, self._twin = sweep, model, method, twin
        self._seeds = tuning
        self.rows: list[Candidate] = []

    def configure(self, candidate: Candidate) -> tuple[AnyModel, Method, TwinOptions]:
        """The model, method and twin that a candidate stands for."""
        others = [*_fields(self._model), *TWIN_OPTIONS]
        if isinstance(self._method, Filter):
            own = _fields(self._method)
        else:
            own = own_options(self._method)
            if takes_any_keyword(self._method):
                own += [name for name in candidate if name not in others]
        for name in candidate.keys() - {*own, *others}:
            hint = suggestion(name, own + others) or f"; choose among {', '.join(own + others)}"
            raise ValueError(
                f"{name!r} is not an option of the filter, the model or the twin experiment{hint}"
            )
        method, model, twin = (
            {name: value for name, value in candidate.items() if name in names}
            for names in (own, _fields(self._model), TWIN_OPTIONS)
        )
        return (
            dataclasses.replace(cast(Any, self._model), **model) if model else self._model,
            _with_options(self._method, method),
            dataclasses.replace(self._twin, **twin),
        )

    def run(
        self, stage: str, candidates: Sequence[Candidate], on: Sequence[int], stop_early: bool
    ) -> list[list[Score]]:
        """A score for each candidate on each of the seeds."""
        trials = []
        for candidate in candidates:
            model, method, twin = self.configure(candidate)
            trials += [
                Trial(model, method, dataclasses.replace(twin, seed=seed), stop_early)
                for seed in on
            ]
        scores = self._sweep.score(trials, f"runs ({stage})")
        for (candidate, seed), score in zip(itertools.product(candidates, on), scores):
            flags = {"blew_up": math.isinf(score.rmse)}
            self.rows.append(
                {"stage": stage, **candidate, "seed": seed, **score._asdict(), **flags}
            )
        return [scores[i : i + len(on)] for i in range(0, len(scores), len(on))]

    def screen(self, stage: str, candidates: Sequence[Candidate]) -> list[tuple[Score, Candidate]]:
        """Try each on the first seed, and rank them."""
        scores = self.run(stage, candidates, self._seeds[:1], stop_early=True)
        return _ranked([(score, candidate) for (score,), candidate in zip(scores, candidates)])

    def pick(self, screened: list[tuple[Score, Candidate]]) -> Candidate:
        """Race the finalists on the other seeds.

        The fewest blow-ups win, and then the lowest mean error, so that one diverged run counts.
        """
        field = [(candidate, [score.rmse]) for score, candidate in _finalists(screened)]
        for raced, seed in enumerate(self._seeds[1:], start=1):
            scores = self.run("final", [entry[0] for entry in field], [seed], stop_early=False)
            for (_, errors), (score,) in zip(field, scores):
                errors.append(score.rmse)
            field.sort(key=lambda entry: (sum(map(math.isinf, entry[1])), _finite_mean(entry[1])))
            if raced > 1:  # from the third seed on, each drops a third of the field
                del field[max(_FEWEST_FINALISTS, 2 * len(field) // 3) :]
        return field[0][0]

    def without_smoothing(self) -> list[tuple[Score, Candidate]]:
        """The first stage of the paper's search."""
        space = {"halfwidth": HALFWIDTHS, "inflation": INFLATIONS, "smoothing": [0.0]}
        return self.screen("unsmoothed", product(space))

    def with_smoothing(self, first: list[tuple[Score, Candidate]]) -> list[tuple[Score, Candidate]]:
        """The paper's second and third stages, and a last look at sigma."""
        score, leader = first[0]
        # If even the leader diverged, its radius and inflation say nothing of the good ones.
        anchors = [leader, *product(_ANCHORS)] if score.lost else [leader]
        second = self.screen("sigma", [a | {"smoothing": s} for a in anchors for s in SIGMAS])
        sigma = second[0][1]["smoothing"]
        space = {"halfwidth": HALFWIDTHS, "inflation": INFLATIONS, "smoothing": [sigma]}
        third = self.screen("smoothed", product(space))
        nearby = [leader | {"smoothing": s} for _, leader in third[:4] for s in SIGMAS]
        return second + third + self.screen("sigma again", nearby)


def _ranked(entries: list[tuple[Score, Candidate]]) -> list[tuple[Score, Candidate]]:
    return sorted(entries, key=lambda entry: entry[0].rmse)


def _finalists(screened: list[tuple[Score, Candidate]]) -> list[tuple[Score, Candidate]]:
    """Return the best overall, and the best with each value of each option.

    The leaders on one seed tend to be alike and close to divergence, and may all fail on the next.
    """
    finalists: list[tuple[Score, Candidate]] = []
    values: set[tuple[str, str]] = set()
    for entry in _ranked(screened):
        own = {(name, repr(value)) for name, value in entry[1].items()}
        known = any(_same(entry[1], other) for _, other in finalists)
        if not known and (len(finalists) < _LEADERS or not own <= values):
            finalists.append(entry)
            values |= own
    return finalists


def _same(one: Candidate, other: Candidate) -> bool:
    return all(np.array_equal(value, other[name]) for name, value in one.items())


def _finite_mean(errors: list[float]) -> float:
    return statistics.fmean([error for error in errors if error < math.inf] or [math.inf])
