"""What a model returns besides the analysed values, from one cycle to the next."""

import tempfile
from collections.abc import Collection
from pathlib import Path

import numpy as np
import xarray

from fastda_kernels.jit import Array

from .._ensemble.packing import State
from .._errors import warn
from .._formats import exact_dataset
from .._formats.npz import Stored


def with_tidal_cells(state: State) -> xarray.Dataset | None:
    """The first Dataset with the members' mean where only some have a value, if anywhere."""
    if not state.partly_missing:
        return None
    filled = {}
    for field in (own for own in state.fields if own.partly_missing and own.site):
        own = state.dataset[field.name].variable
        known = own.copy(data=field.variable.missing.blanked(own.values))
        known = known.where(np.isfinite(known))
        tidal = known.isnull().any(state.member) & known.notnull().any(state.member)
        filled[field.name] = own.copy(data=own.where(~tidal, known.mean(state.member)).values)
    return state.dataset.assign(filled)


def _has_new_attributes(new: xarray.Dataset, old: xarray.Dataset) -> bool:
    """A restart file may keep its step there."""
    return any(repr(own) != repr(old.attrs.get(name)) for name, own in new.attrs.items())


class Carried:
    """The Dataset at each step that a forecast may start from; a filter may repeat one.

    A value that the model leaves missing has dried. The filter sees it with no spread, and every
    member keeps what the model gave. `bands` tell the levels apart, and
    `fixed` are the variables that the run's clock moves.
    """

    def __init__(
        self, state: State, first: xarray.Dataset, bands: Array, fixed: Collection[str]
    ) -> None:
        self._state, self._bands, self._fixed = state, bands, set(fixed)
        self._at: dict[int, tuple[xarray.Dataset, Array | None]] = {}
        self.first = first
        dry = (
            None
            if first is state.dataset
            else np.isnan(self._flat(state.sources(first))).any(axis=0)
        )
        self._at[0] = first, None if dry is None else np.asarray(dry)
        self._whole = {own.name for own in state.fields if own.wet.all()}
        self._warned = dry is not None  # the user hears of those at the start

    def _flat(self, sources: list[Array], out: Array | None = None) -> Array:
        each = zip(self._state.fields, sources)
        return self._state.pack([own.variable.missing.blanked(v) for own, v in each], out)

    def dry_at(self, elapsed: int) -> Array | None:
        return self._latest(elapsed)[1]

    def _latest(self, elapsed: int) -> tuple[xarray.Dataset, Array | None]:
        return self._at[max(step for step in self._at if step <= elapsed)]

    def forget_before(self, elapsed: int) -> None:
        self._at = {elapsed: self._latest(elapsed)}

    def arrays(self, flat: Array, elapsed: int) -> tuple[list[Array], xarray.Dataset]:
        """Those of the state; and a Dataset with the rest, which is the caller's to change."""
        (base, dry), state = self._latest(elapsed), self._state
        sources = state.sources(None if base is state.dataset else base)
        if dry is not None:
            flat = np.where(dry, state.pack(sources), flat)
        others = base.drop_vars(state.spec.names).data_vars.variables
        base = base.assign({name: own.copy() for name, own in others.items()}) if others else base
        return state.unpack(flat, sources), base

    def take(self, returned: object, before: Array, out: Array, start: int, end: int) -> None:
        """Put the state into `out`, and keep the rest."""
        state, base = self._state, self._latest(start)[0]
        sources = state.sources(returned, "the model's result")
        dry = self._dry(self._flat(sources, out), self.dry_at(start))
        if dry is not None:
            out[:, dry] = before[:, dry].mean(axis=0)
        partial = [
            n
            for n, own in enumerate(state.fields)
            if dry is not None or self.dry_at(start) is not None or own.name not in self._whole
        ]
        new = {
            own.name: base[own.name].variable.copy(
                deep=False, data=sources[n].reshape(base[own.name].shape).copy()
            )
            for n, own in ((n, state.fields[n]) for n in partial)
        }
        base = base.assign(new) if new else base
        self._at[end] = (
            self._with_the_rest(base, returned) if isinstance(returned, xarray.Dataset) else base,
            dry,
        )

    def _dry(self, out: Array, before: Array | None) -> Array | None:
        """A model that has lost half of a level, in any member, has blown up instead."""
        if not np.isnan(out.min()):
            return None
        gone, labels = np.isnan(out), self._bands
        sizes, lost = np.bincount(labels), gone if before is None else gone & ~before
        if any(
            (2 * np.bincount(labels[own], minlength=len(sizes)) >= np.maximum(sizes, 1)).any()
            for own in lost
        ):
            return None
        if not self._warned:
            warn(
                f"the model has left {np.count_nonzero(gone.any(axis=0))} values missing in some "
                "members. They count as dry, and are left alone while they are"
            )
        self._warned = True
        return np.asarray(gone.any(axis=0))

    def _with_the_rest(self, base: xarray.Dataset, returned: xarray.Dataset) -> xarray.Dataset:
        passed = {*self._state.spec.names, *self._fixed}
        new = {}
        for name, own in returned.variables.items():
            if name not in passed and (name not in returned.indexes or own.size == 1):
                new[name], old = own.copy(), base.variables.get(name)
                if old is not None:  # arithmetic drops these
                    new[name].attrs, new[name].encoding = (
                        own.attrs or old.attrs,
                        own.encoding or old.encoding,
                    )
        coordinates = {name: new.pop(name) for name in list(new) if name in returned.coords}
        base = base.assign_coords(coordinates) if coordinates else base
        base = base.assign(new) if new else base
        return base.assign_attrs(returned.attrs) if _has_new_attributes(returned, base) else base

    def stored(self, elapsed: int) -> Stored:
        """For a checkpoint: the variables that are not as they were at first, as a netCDF file."""
        (base, dry), first = self._latest(elapsed), self.first
        changed = [
            name
            for name in base.variables
            if name not in first.variables or self._differs(str(name), base, dry)
        ]
        if not changed and not _has_new_attributes(base, first):
            return {}
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, "carried.nc")
            described = exact_dataset.write(
                base.drop_vars(set(base.variables) - set(changed)), path
            )
            image = np.fromfile(path, np.uint8)
        return {"carried": image, "carried_as": described} | ({} if dry is None else {"dry": dry})

    def _differs(self, name: str, base: xarray.Dataset, dry: Array | None) -> bool:
        new, old = base.variables[name], self.first.variables[name]
        field = next((own for own in self._state.fields if own.name == name), None)
        if field is not None and self.first is not self._state.dataset:
            return True
        if field is None or dry is not None:
            return not new.equals(old)
        rest, values = (field.layers[:, None] + field.points)[~field.wet], new.values.reshape(-1)
        each = ((values[k:].take(rest), field.source[k:].take(rest)) for k in field.members)
        return any(
            one.tobytes() != other.tobytes() and not np.array_equal(one, other, True)
            for one, other in each
        )

    def restore(self, state: Stored, elapsed: int) -> None:
        base = self.first
        if "carried" in state:
            with tempfile.TemporaryDirectory() as folder:
                state["carried"].tofile(path := Path(folder, "carried.nc"))
                with exact_dataset.read(path, state["carried_as"]) as own:
                    base = base.assign_coords(own.load().coords).assign(own.data_vars.variables)
                    base = base.assign_attrs(own.attrs)
        self._at = {elapsed: (base, state.get("dry"))}
