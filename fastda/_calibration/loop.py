"""ES-MDA (Emerick and Reynolds, 2013): run the model, update with inflated errors, and repeat."""

import sys
from typing import NamedTuple

import numpy as np

from fastda_kernels.jit import Array

from .._errors import warn
from .._formats.npz import Stored
from .._system.log import log, phase
from .ensembles import Ensemble, Shown
from .forward import Forward
from .history import History
from .inflation import geometric
from .observed import Observed
from .storage import Store, digest
from .update import FEWEST_TO_LOCALIZE, Update


class Options(NamedTuple):
    iterations: int
    inflation: Array | None
    localized: bool
    entropy: int
    is_seeded: bool
    progress: bool
    overwrite: bool


def run(
    forward: Forward, ensemble: Ensemble, observed: Observed, options: Options, store: Store | None
) -> History:
    """The ensemble is changed in place. There is a checkpoint after each run of the model."""
    fewest, shown = FEWEST_TO_LOCALIZE if options.localized else 2, ensemble.shown()
    if ensemble.count < fewest:
        raise ValueError(f"localization needs at least {fewest} members, got {ensemble.count}")
    labels, logs = [own.label for own in shown], [bool(own.part.log[own.at]) for own in shown]
    history = History(observed.values, observed.std, labels, logs, _sample(shown))
    entropy = options.entropy
    if store:
        entropy = _begin(store, forward, ensemble, observed, options)
        history = _restored(store, ensemble) if store.checkpoint.exists() else history
    for iteration in range(len(history.misfit), options.iterations + 1):
        rng = np.random.default_rng([entropy, iteration])
        if iteration:
            with phase("the update"), np.errstate(all="ignore"):
                _update(ensemble, observed, history, options.localized, rng)
        with phase("the model"):
            predictions = forward(ensemble, observed, iteration, rng)
        rows = forward.survivors(predictions, ensemble.members, observed, iteration, fewest)
        if len(rows) < len(predictions):
            ensemble.keep(rows)
            predictions = predictions[rows]
        history.predictions, history.members = predictions, ensemble.members
        history.sample = _sample(shown)
        with np.errstate(all="ignore"):
            _score(history, observed, options)
        if store:
            each = {f"parameters.{n}": part.values for n, part in enumerate(ensemble.parts)}
            store.write(vars(history) | each)
        forward.tidy()
        _report_progress(history, options)
    return history


def _sample(shown: list[Shown]) -> Array:
    return np.array([own.part.values[:, own.at] for own in shown], float)


def _score(history: History, observed: Observed, options: Options) -> None:
    innovations, given = observed.innovations(history.predictions), options.inflation
    if not history.misfit:
        history.prior_predictions = history.predictions
        history.inflation = geometric(innovations, options.iterations) if given is None else given
    history.misfit.append(float(np.vdot(innovations, innovations) / innovations.size))


def _update(
    ensemble: Ensemble,
    observed: Observed,
    history: History,
    localized: bool,
    rng: np.random.Generator,
) -> None:
    inflation = history.inflation[len(history.misfit) - 1]
    update = Update(observed.innovations(history.predictions), inflation, localized, rng)
    if update.is_idle:
        warn(
            "all members predict the same values, so the parameters are not updated; check that "
            "the model reads the parameters that it is given"
        )
    else:
        history.clipped += sum(part.update(update) for part in ensemble.parts)


def _report_progress(history: History, options: Options) -> None:
    done = len(history.misfit) - 1
    line = f"iteration {done} of {options.iterations}" if done else "prior"
    line += f": misfit {history.misfit[-1]:.4g}, {len(history.members)} members"
    log.info("%s", line)
    if options.progress:
        print(line, file=sys.stderr, flush=True)


def _begin(
    store: Store, forward: Forward, ensemble: Ensemble, observed: Observed, options: Options
) -> int:
    """Start or check the stored calibration, and return the entropy that it is stored with."""
    parts = ensemble.parts
    inputs: Stored = {
        "prior": [[part.name, digest([part.values])] for part in parts],
        "bounds": digest(end for part in parts for end in (part.low, part.high)),
        "log": digest(part.log for part in parts),
        "values": digest([observed.present, observed.values[observed.present]]),
        "errors": digest([observed.std[observed.present], observed.correlation]),
        "iterations": options.iterations,
        "inflation": None if options.inflation is None else options.inflation.tolist(),
        "localization": options.localized,
        "seed": options.entropy if options.is_seeded else None,
    }
    manifest = {"inputs": inputs, "entropy": options.entropy, "model": forward.name}
    stored = store.begin(manifest | forward.stored(), options.overwrite)
    if stored["model"] != forward.name:
        warn(
            f"{store.path} was started with the model {stored['model']}, but goes on with "
            f"{forward.name}; pass overwrite=True to start again if they differ"
        )
    forward.restore(stored)
    return int(stored["entropy"])


def _restored(store: Store, ensemble: Ensemble) -> History:
    for part in ensemble.parts:  # so that there are never two copies
        part.values = np.empty(0)
    state = store.read()
    for number, part in enumerate(ensemble.parts):
        part.values = state[f"parameters.{number}"]
    history = History.of(state)
    ensemble.members = history.members
    return history
