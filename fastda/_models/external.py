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
    """A program that takes one member from a restart file to the next.

    Parameters
    ----------
    command : sequence of str
        Its words, with the placeholders in docs/programs.md. It runs in the member's own directory,
        with no shell.
    workers : int, optional
        How many members run side by side. By default there is one for each CPU.
    scheduler : str or Client, optional
        Run them on this Dask cluster instead, which must see the same files.
    retries : int, default 1
        How often a failed member is tried again.
    timeout : float or duration, optional
        Stop a member after this long, in seconds or such as ``"30min"``.
    replace_lost : bool, default False
        Replace a member that still fails by the others' mean, with a warning, as long as most are
        left. Otherwise the run stops.
    may_dry : bool, default False
        Allow values to become missing, as on a tidal flat.
    template : path or sequence of paths, optional
        A directory to copy into each member's. Links stay links. A list, or ``{member}`` in the
        path, gives each member its own.
    fill : sequence of str, default ()
        The template's files in which to fill placeholders, such as a namelist.
    input_name, output_name : str, optional
        The file names that the program insists on. They may have placeholders.
    directory : path, optional
        Where the members' directories go. By default they are in the run's `out` or a temporary
        directory, which with `keep` or a cluster is in the working directory.
    keep : bool, default False
        Keep those directories after the cycle.
    dt : float or duration, optional
        The length of a model step.

    Examples
    --------
    >>> fastda.ExternalModel(["cp", "{input}", "{output}"]).advance(np.eye(3), steps=1).shape
    (3, 3)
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
        """Run the program once for each member, outside a run.

        Parameters
        ----------
        ensemble : ndarray or Dataset
            The members.
        steps : int
            The number of model steps.
        time : float or date, default 0
            The start of the forecast.
        rng : Generator, optional
            The source of each member's ``{seed}``.

        Returns
        -------
        ndarray or Dataset
            The forecast.
        """
        from .program.forecasts import Forecasts

        steps = _checks.integer("steps", steps, 0)
        end = placeholders.later(time, steps, self.dt) if "end" in self._used else time
        return Forecasts(self)(ensemble, steps, time, end, np.random.default_rng(rng))
