"""A model that is a program, which reads and writes restart files."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, overload

import numpy as np
from numpy.typing import ArrayLike

from fastda_kernels.jit import Array

from .. import _checks
from .program import placeholders
from .program.options import Program
from .program.placeholders import Time

if TYPE_CHECKING:
    import xarray


@dataclass(frozen=True)
class ExternalModel(Program):
    """A program that takes one member from a restart file to the next. See docs/programs.md.

    For `calibrate` it reads one member's parameters, and writes that member's predictions.

    Parameters
    ----------
    command
        Its words, which no shell sees. It runs in the member's own directory. ``{input}``,
        ``{output}``, ``{member}``, ``{steps}``, ``{start}``, ``{end}``, ``{directory}`` and
        ``{seed}`` are filled in, with a format if you like: ``{member:03}``, ``{end:%Y%m%d%H}``.
    workers, scheduler
        How many members run side by side, by default one for each CPU; or the address or Client
        of a Dask cluster that sees the same files.
    retries, timeout
        How often a member that fails is tried again; and after how many seconds, or what
        duration, it is stopped.
    replace_lost
        Whether a member that still fails gets the others' mean, with a warning. Otherwise the
        run ends with a ``ChildProcessError``, and can be resumed. `calibrate` always goes on
        without such a member.
    may_dry
        Whether the program may leave values missing that were not, as on a tidal flat.
    template, fill
        A directory that is copied into each member's; and those of its files in which the
        placeholders are filled too. For one of each member's own, give a list, or a path with
        ``{member}`` in it.
    input_name, output_name
        Those of the two files in the member's directory. They may have placeholders.
    directory, keep
        Where the members' directories go, by default into the run's `out` or a temporary one; and
        whether they stay there.
    dt
        The time step, in the model's own time or as a duration. A run's `dt` does as well.
    """

    @overload
    def advance(
        self,
        ensemble: "xarray.Dataset",
        steps: int,
        *,
        time: Time = 0.0,
        rng: np.random.Generator | None = None,
    ) -> "xarray.Dataset": ...

    @overload
    def advance(
        self,
        ensemble: ArrayLike,
        steps: int,
        *,
        time: Time = 0.0,
        rng: np.random.Generator | None = None,
    ) -> Array: ...

    def advance(
        self,
        ensemble: object,
        steps: int,
        *,
        time: Time = 0.0,
        rng: np.random.Generator | None = None,
    ) -> object:
        """One forecast of the members, outside a run. `time` is its start: a number or a date."""
        from .program.forecasts import Forecasts

        steps = _checks.integer("steps", steps, 0)
        end = placeholders.later(time, steps, self.dt) if "end" in self._used else time
        return Forecasts(self)(ensemble, steps, time, end, np.random.default_rng(rng))
