"""Advances the date in a member's restart file, if the model has not done so."""

import contextlib
from pathlib import Path

import numpy as np
import xarray

from ..._errors import warn
from ..._formats import adapters, changing
from ..._formats.member_files import ModelFiles
from ..._formats.sources import Source
from ..._time.dates import Dates, is_dated, one_date
from ..state_time import Stamps


def move_on(path: Path, like: ModelFiles, stamps: Stamps, date: Dates) -> None:
    """Set the date in `path`, a file like those of `like`. An unexpected date is an error."""
    if adapter := like.decoding.adapter:
        with adapters.changing(adapter, path) as dataset:
            dataset.update(stamps.moved(dataset, date))
        return
    with contextlib.closing(Source.of(path, like.sources[0].places)) as source:
        old = source.dataset.variables
        moved = {
            n: (old[n].compute(), own) for n, own in stamps.moved(source.dataset, date).items()
        }
    if moved:
        with changing.opened(path, moved, source.places) as each:
            for own in each:
                _write(own, *moved[own.name])


def _write(stored: changing.Stored, old: xarray.Variable, new: xarray.Variable) -> None:
    if new.dtype.kind in "SUO":
        changing.put_text(stored, str(new.values.astype(str).flat[0]))
    elif stored.packing["dtype"].kind == "f" or not (new.values % 1).any():
        stored.put(tuple(map(slice, stored.shape)), new.values.astype(float).reshape(stored.shape))
    elif is_dated(old.attrs):  # no integer can hold the date, so move the unit's origin instead
        units, gap = old.attrs["units"], np.ravel(new.values - old.values)[:1]
        origin = Dates.from_cf(gap, units, old.attrs.get("calendar"))
        since = one_date(round(origin.seconds[0]), origin.calendar).isoformat(" ")
        stored.describe("units", f"{units.split()[0]} since {since}")
    else:
        warn(
            f"{stored.name} is stored as an integer and cannot hold the new date, so it keeps the "
            "old one"
        )
