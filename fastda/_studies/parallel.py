"""An expensive model's members, spread over workers."""

import contextlib
import functools
from typing import Any

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._models.custom import stepping_function
from .executors import open_executor, worker_count


class ParallelModel:
    """A model whose members are forecast in other processes. Use it in a ``with`` block.

    It pays when a forecast takes much longer than sending the members, about a millisecond. Outside
    the block, and as a copy sent to a sweep's worker, it runs in place.

    Parameters
    ----------
    model
        Any model whose members do not affect each other.
    workers, scheduler
        As for `tune`.
    batches
        Into how many jobs to cut the ensemble: by default one for each local worker, or one for
        each member on a scheduler.
    """

    def __init__(
        self,
        model: Any,
        *,
        workers: int | None = None,
        scheduler: Any = None,
        batches: int | None = None,
    ) -> None:
        stepping_function(model)
        self._model, self._where = model, (workers, scheduler)
        if batches is None and scheduler is None:
            batches = worker_count(workers)
        self._batches = None if batches is None else _checks.integer("batches", batches, 1)
        self._executor: Any = None

    def __enter__(self) -> "ParallelModel":
        self._opened = contextlib.ExitStack()
        self._executor = self._opened.enter_context(open_executor(*self._where))
        return self

    def __exit__(self, *error: Any) -> None:
        self._executor = None
        self._opened.close()

    def __reduce__(self) -> tuple[Any, ...]:
        return functools.partial(ParallelModel, workers=1), (self._model,)

    def __getattr__(self, name: str) -> Any:
        if name in ("grid", "size", "dt", "initial_state", "climatological_std"):
            return getattr(self._model, name)
        raise AttributeError(f"ParallelModel has no attribute {name!r}")

    def advance(self, ensemble: Array, steps: int) -> Array:
        """The model's own forecast of a (members, ...) array."""
        if self._executor is None or len(ensemble) == 1:
            return stepping_function(self._model)(ensemble, steps)
        parts = np.array_split(ensemble, min(self._batches or len(ensemble), len(ensemble)))
        jobs = [self._executor.submit(_Batch(self._model, part, steps)) for part in parts]
        return np.concatenate([job.result() for job in jobs])


class _Batch:
    """A job as one opaque callable, so that Dask does not look for tasks among its arguments."""

    def __init__(self, model: Any, members: Array, steps: int) -> None:
        self._model, self._members, self._steps = model, members, steps

    def __call__(self) -> Array:
        return stepping_function(self._model)(np.array(self._members), self._steps)
