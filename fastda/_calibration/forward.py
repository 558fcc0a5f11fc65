"""Running the model for the members that are left, and telling which have failed."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import cast

import numpy as np

from fastda_kernels.jit import Array

from .. import _checks
from .._errors import DivergenceError, members_named, note_origin, warn
from .._formats.npz import Stored
from .._grid import members_first
from .._models.program.forecasts import Forecasts
from .._models.program.members import checksum_of
from .._models.program.options import Program
from .._models.program.predictions import Predictions
from .._system.progress import Progress
from .._system.signatures import name_of
from .ensembles import Ensemble
from .observed import Observed

_BLOWN_UP = 1e12  # times the median member's misfit, so a million times as far from the values


class Forward:
    """A function of the ensemble, or a program. A program's directories go to its `home`."""

    def __init__(self, model: object, home: Path | None, progress: bool) -> None:
        self._forecasts: Forecasts | None = None
        if isinstance(model, Program):
            for name in sorted(model._used & {"steps", "start", "end"}):
                raise ValueError(
                    f"the model's command uses {{{name}}}, but a calibration has no forecast "
                    "times to fill in; remove that placeholder"
                )
            self.name, self._forecasts = " ".join(model._as_given), Forecasts(model)
            self._forecasts.home = home
        elif callable(model):
            self.name = name_of(model)
        else:
            raise TypeError(f"forward must be a function or an ExternalModel, got {model!r}")
        self._model, self._progress, self._why = model, progress, ""

    def stored(self) -> Stored:
        return self._forecasts.stored() if self._forecasts else {}

    def restore(self, state: Stored) -> None:
        if self._forecasts:
            self._forecasts.restore(state)

    def tidy(self) -> None:
        """Remove the program's working directories, once the predictions are stored."""
        if self._forecasts:
            self._forecasts.tidy()

    def __call__(
        self, ensemble: Ensemble, observed: Observed, iteration: int, rng: np.random.Generator
    ) -> Array:
        """Run the model, and return the predictions as a new (members, observations) array."""
        if self._forecasts is None:
            return self._of_a_function(ensemble, len(observed.values))
        self._forecasts.elapsed = iteration
        rows = {int(member): row for row, member in enumerate(ensemble.members)}
        with contextlib.closing(Progress(self._progress, len(rows), "members")) as progress:
            members = Predictions(
                ensemble.count,
                list(rows),
                ensemble.suffix,
                ~np.isnan(observed.values),
                checksum_of(part.values for part in ensemble.parts),
                lambda member, path: ensemble.write(rows[member], path),
                progress,
            )
            found = self._forecasts(members, 0, 0.0, 0.0, rng)
        self._why = members.cause
        return cast(Array, found)

    def _of_a_function(self, ensemble: Ensemble, count: int) -> Array:
        try:
            given = cast(Callable[[object], object], self._model)(ensemble.for_a_function())
        except Exception as error:
            note_origin(error, "the model")
            raise
        if given is None:
            raise TypeError("forward must return the members' predictions, and returned None")
        found = _checks.doubles("what forward returns", members_first(given))
        wanted = len(ensemble.members), count
        if found.shape != wanted and (count > 1 or found.shape != wanted[:1]):
            raise ValueError(
                "forward must return a row for each member that it is given, with a prediction of "
                f"each observation: shape {wanted}, and not {found.shape}"
            )
        return found.reshape(wanted)

    def survivors(
        self, predictions: Array, members: Array, observed: Observed, iteration: int, fewest: int
    ) -> Array:
        """The rows of the members that did not fail. Warns of failures, or raises if many."""
        with np.errstate(all="ignore"):
            misfits = (observed.innovations(predictions) ** 2).mean(axis=1)
            good = np.isfinite(misfits)
            if good.any():
                usual = np.quantile(misfits[good], 0.5, method="lower")
                good &= misfits <= _BLOWN_UP * max(usual, 1)
        if good.all():
            return np.arange(len(good))
        when = f"after iteration {iteration}" if iteration else "on the prior"
        failure = f"the model failed for {members_named(members[~good])} {when}"
        why = self._why or (
            "Their predictions are not finite, or a million times as far from the observations as "
            "the median member's"
        )
        if good.sum() >= max(fewest, len(good) / 2):
            warn(f"{failure}, so the calibration continues with the other {good.sum()}. {why}")
            return np.flatnonzero(good)
        lacking = ~np.isfinite(predictions[:, observed.present])
        if not lacking.all() and (never := observed.present[lacking.all(axis=0)]).size:
            why = f"No member predicts value {never[0]}; set that observation to NaN to omit it"
        kind = ChildProcessError if self._forecasts else DivergenceError
        raise kind(f"{failure}, which leaves too few: {good.sum()} of {len(good)}. {why}")
