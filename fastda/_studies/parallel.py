"""An expensive model's members, spread over workers."""

import contextlib
import functools
from concurrent.futures import Executor

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._errors import members_named
from .._grid import member_axis, with_members_first
from .._models.custom import AnyModel, asks_for, stepping_function
from .._models.external import ExternalModel
from .executors import Scheduler, open_executor, worker_count


class ParallelModel:
    """A model whose members are forecast in other processes, inside a ``with`` block.

    It pays when a forecast takes much longer than a millisecond. Outside the block it runs in this
    process.

    Parameters
    ----------
    model : model or callable
        Any model whose members do not affect each other.
    workers, scheduler : optional
        As for `tune`.
    batches : int, optional
        The number of jobs in a forecast. By default there is one for each local worker, or one for
        each member on a scheduler.

    Examples
    --------
    >>> with fastda.ParallelModel(fastda.Lorenz96(8), workers=2) as model:
    ...     model.advance(np.eye(8), steps=5).shape
    (8, 8)
    """

    def __init__(
        self,
        model: AnyModel,
        *,
        workers: int | None = None,
        scheduler: Scheduler | None = None,
        batches: int | None = None,
    ) -> None:
        stepping_function(model)
        if isinstance(model, ExternalModel):
            raise TypeError(
                "an ExternalModel runs its members side by side itself; see its workers"
            )
        self._model, self._where = model, (workers, scheduler)
        if batches is None and scheduler is None:
            batches = worker_count(workers)
        self._batches = None if batches is None else _checks.integer("batches", batches, 1)
        self._executor: Executor | None = None

    def __enter__(self) -> "ParallelModel":
        self._opened = contextlib.ExitStack()
        self._executor = self._opened.enter_context(open_executor(*self._where))
        return self

    def __exit__(self, *error: object) -> None:
        self._executor = None
        self._opened.close()

    def __reduce__(self) -> tuple[object, ...]:
        return functools.partial(ParallelModel, workers=1), (self._model,)

    def __getattr__(self, name: str) -> object:
        if name in ("grid", "size", "dt", "initial_state", "climatological_std"):
            return getattr(self._model, name)
        raise AttributeError(f"ParallelModel has no attribute {name!r}")

    @property
    def _asks(self) -> frozenset[str]:
        return asks_for(self._model)

    def advance(
        self,
        ensemble: Array,
        steps: int,
        *,
        time: float = 0.0,
        rng: np.random.Generator | None = None,
    ) -> Array:
        """Forecast the members on the workers.

        Parameters
        ----------
        ensemble : array_like
            The members, along the first axis.
        steps : int
            The number of time steps.
        time : float, default 0
            The model time at the start.
        rng : Generator, optional
            Seeds a generator for each member, so that results do not depend on the batches.

        Returns
        -------
        ndarray
            The forecast.
        """
        if axis := member_axis(ensemble):
            return with_members_first(
                self.advance, ensemble, axis, None, steps=steps, time=time, rng=rng
            )
        asks, members = self._asks, np.asanyarray(ensemble)
        keywords = {"time": time} if "time" in asks else {}
        generators = np.random.default_rng(rng).spawn(len(members)) if "rng" in asks else []
        if self._executor is None or len(members) == 1:
            return _Batch(self._model, members, steps, keywords, generators)()
        jobs = {}
        for part in np.array_split(
            range(len(members)), min(self._batches or len(members), len(members))
        ):
            own = slice(part[0], part[-1] + 1)
            batch = _Batch(self._model, members[own], steps, keywords, generators[own])
            jobs[self._executor.submit(batch)] = part
        for job, part in jobs.items():
            if error := job.exception():
                error.add_note(f"in the forecast of {members_named(part)}")
                raise error
        return np.concatenate([job.result() for job in jobs])


class _Batch:
    """A job as one opaque callable, so that Dask does not look for tasks among its arguments."""

    def __init__(
        self,
        model: AnyModel,
        members: Array,
        steps: int,
        keywords: dict[str, float],
        generators: list[np.random.Generator],
    ) -> None:
        self._model, self._members, self._steps = model, members, steps
        self._keywords, self._generators = keywords, generators

    def __call__(self) -> Array:
        advance = functools.partial(stepping_function(self._model), **self._keywords)
        members = self._members.copy()
        if not self._generators:
            return advance(members, self._steps)
        each = zip(members[:, None], self._generators)
        return np.concatenate([advance(member, self._steps, rng=rng) for member, rng in each])
