"""Resuming a run on a Dataset that began in format version 2, whose checkpoints are flat states.

Such a run opens as it is. Resuming converts its last checkpoint, and continues in version 3.
Version 2 differs from that as follows.

Its segments and checkpoints hold flat states of the manifest's `size`, along `x`. `labels/first.nc`
has the whole first ensemble. In `labels/places.npz`, `index.N` is the position of each value of the
N-th variable in a flat state, or -1. `groups` counts the groups of variables that share their
coordinates, and `order.N` has the points of the N-th group.

A checkpoint has `ensemble` and `observations_checksum` as a run on arrays does, and may have:

    carried     a netCDF file as bytes, of what the model has changed besides the state;
                `carried_as` has its exact attributes and encodings
    dry         which values of the flat state are dry
    feedback.*  the `figures` and `status` of each observation so far

The manifest's `grid` may have these flags:

    automatic_levels  the vertical half-width is automatic; a run that lacks this key continues with
                      no vertical localization, as it began
    plain             the state was taken for a plain grid; otherwise `z` is a level
    tidal             the flat states also hold the cells that only some members had at first
    single            the forecast was given with no member dimension
"""

import tempfile
import zlib
from pathlib import Path

import numpy as np
import xarray

from .._ensemble.packing import State
from .._ensemble.spec import StateSpec
from .._errors import warn
from .._formats import exact_dataset, npz
from .._formats.npz import Stored
from .._noise import ModelNoise
from .._obs.batch import Batch
from .._obs.operators.locating import Located
from .._obs.operators.observing import Observing
from .._pipeline.learnt import Learnt
from . import plan
from .feeding.sources import other_observations
from .preparing import Setup
from .storage.checkpoint import memory_in
from .storage.directory import NEWEST_FORMAT, Directory
from .storage.settings import Settings


class Format2Run:
    """Converts a version 2 run. `setup` is that of its first ensemble, which it stored whole."""

    def __init__(self, directory: Directory, manifest: Stored, setup: Setup) -> None:
        self._directory, self._setup, places = directory, setup, npz.read(directory.places)
        spec = setup.spec
        if manifest["grid"].get("tidal"):
            spec = setup.understood(setup.store.changed(_tidal_cells(spec), None))
        self._state = State(spec, orders=[places[f"order.{i}"] for i in range(places["groups"])])

    def migrated(self, manifest: Stored, settings: Settings) -> Stored:
        """The version 3 manifest. Version 2 had static members and noise lengths in mesh terms."""
        state, noise = self._state, settings.model_noise
        static = state.pack_static()
        plan.check_static(settings, None if static is None else zlib.crc32(static.data))
        settings.static = self._setup.static_checksum()
        if isinstance(noise, ModelNoise) and isinstance(noise.length, float):
            length = noise.length * state.arrangement.unit
            in_metres = isinstance(state.spec.rules.metric.spelt(length), str)
            settings.model_noise = ModelNoise(
                std=noise.std, length=f"{length!r} m" if in_metres else length
            )
        return manifest | {"settings": settings.described(), "format_version": NEWEST_FORMAT}

    def checkpoint(self, old: Stored) -> tuple[Stored, xarray.Dataset]:
        """The version 3 checkpoint, and its members as a Dataset."""
        setup, state = self._setup, self._state
        self._check_observations(old)
        self._keep_feedback(old)
        memory = memory_in(old)
        if "past" in old:
            lag, shape = len(old["past_truth"]), state.mesh.labels.shape
            memory["past"] = old["past"].reshape(len(old["past"]), lag, *shape)
            memory["past_truth"] = old["past_truth"].reshape(lag, len(old["past_truth"][0]), *shape)
        if not setup.config.function:
            Learnt(memory).note_places(state)
        new = {name: own for name, own in old.items() if not name.startswith("health.")}
        return new | {f"memory.{name}": own for name, own in memory.items()}, self._members(old)

    def _members(self, old: Stored) -> xarray.Dataset:
        setup, state, base = self._setup, self._state, self._setup.spec.dataset
        if "carried" in old:  # what the model had changed besides the state
            with tempfile.TemporaryDirectory() as folder:
                old["carried"].tofile(path := Path(folder, "carried.nc"))
                with exact_dataset.read(path, old["carried_as"]) as own:
                    base = base.assign_coords(own.load().coords).assign(own.data_vars.variables)
                    base = base.assign_attrs(own.attrs)
        sources, flat = state.sources(base), old["ensemble"]
        if "dry" in old:
            flat = np.where(old["dry"], state.pack(sources), flat)
        dataset = state.spec.replaced(state.unpack(flat, sources), base)
        return (
            setup.stamps.at(dataset, setup.clock.at(old["elapsed_steps"]))
            if setup.stamps
            else dataset
        )

    def _check_observations(self, old: Stored) -> None:
        """Version 2's checksum covers only the observations usable with the first ensemble."""
        setup, state, found = self._setup, self._state, 0
        located = Located(state.spec, setup.table, setup.problem.observed is not None)
        for label, own in located.operators.items():
            located.settle(label, state.fields[label].wet.ravel()[own.corners])
        Observing(state, located, setup.problem.observed)  # finds the cells of a user's operator
        for cycle in range(1, old["cycle"] + 1):
            found = zlib.crc32(Batch(located, setup.windows.rows(cycle, cycle)).values.data, found)
        if found != old["observations_checksum"]:
            raise other_observations(old["cycle"])

    def _keep_feedback(self, old: Stored) -> None:
        """Save the old feedback, unless the table's rows, by which it is indexed, have moved."""
        if "feedback.status" not in old:
            return
        figures, status = old["feedback.figures"], old["feedback.status"]
        rows = self._setup.windows.rows(1, old["cycle"])
        done = np.flatnonzero(~np.isnan(figures[0]))
        if rows.max(initial=0) >= len(status) or not np.isin(done, rows).all():
            warn(
                "the order of the observation table has changed since the run was stored, so the "
                f"feedback of cycles 1 to {old['cycle']} is lost"
            )
            return
        kept = {"cycle": old["cycle"], "figures": figures[:, rows].T, "status": status[rows]}
        npz.write(self._directory.older_feedback, kept)


def _tidal_cells(spec: StateSpec) -> dict[str, xarray.Variable]:
    """The variables with partly missing cells filled by the members' mean, as in version 2."""
    filled = {}
    for variable in (own for own in spec.variables if own.site):
        own = spec.dataset[variable.name].variable
        known = own.copy(data=variable.missing.blanked(own.values))
        known = known.where(np.isfinite(known))
        tidal = known.isnull().any(spec.member) & known.notnull().any(spec.member)
        filled[variable.name] = own.copy(data=own.where(~tidal, known.mean(spec.member)).values)
    return filled
