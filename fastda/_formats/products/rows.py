"""The rows of one kind of observation, from variables along any of its dimensions."""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import pandas
import xarray

from fastda_kernels.jit import Array

from ..._geometry import units
from ..._time.dates import Dates
from ..._time.moments import times_of
from ..missing import Missing
from ..tables import flags
from ..tables.columns import DATUM, FLAGGED, FLAGGED_BY, STANDARD_NAME
from ..tables.encodings import legacy


def numbers(own: xarray.Variable) -> xarray.Variable:
    """The variable as floats, with NaN for missing values."""
    values = Missing.declared(own.attrs, own.encoding, {}).blanked(own.values.astype(float))
    return xarray.Variable(own.dims, values, own.attrs)


def words(own: xarray.Variable) -> xarray.Variable:
    """The variable with bytes decoded to text. One of numbers is returned unchanged."""
    if own.dtype.kind not in "SO":
        return own
    codes, distinct = pandas.factorize(own.values.astype(object).ravel())
    each = [legacy(one).strip(" \0") if isinstance(one, bytes) else one for one in distinct]
    return xarray.Variable(own.dims, np.array([*each, ""], object)[codes].reshape(own.shape))


def dates(own: xarray.Variable, later: xarray.Variable | None = None) -> xarray.Variable:
    """The variable decoded to dates, plus `later` seconds; unchanged if it holds no dates."""
    kind, values, calendar = times_of(numbers(own) if own.dtype.kind in "fiu" else own)
    moments = xarray.Variable(own.dims, values.reshape(own.shape))
    if kind != "date":
        return own
    moments = moments if later is None else moments + later.fillna(0)
    with np.errstate(invalid="ignore"):
        found = Dates(moments.values.ravel(), calendar).values()
    return xarray.Variable(moments.dims, found.reshape(moments.shape))


def is_bad(own: xarray.Variable, good: Collection[float]) -> xarray.Variable:
    return xarray.Variable(own.dims, ~np.isin(own.values, list(good)))


def rows_of(
    kind: str | None,
    values: xarray.Variable,
    others: Mapping[str, xarray.Variable | str],
    bad: Mapping[str, xarray.Variable],
) -> pandas.DataFrame:
    """A row for each value that is present. `bad` maps each flag to where it is bad."""
    there = ~np.isnan(values.values)

    def spread(own: xarray.Variable) -> Array:
        own = own.squeeze([d for d in own.dims if d not in values.dims])
        return own.set_dims(dict(values.sizes)).transpose(*values.dims).values[there]

    own: dict[str, object] = {"variable": kind} if kind else {}
    own |= {"value": values.values[there], "unit": units.stated(values.attrs)}
    others = {STANDARD_NAME: str(values.attrs.get(STANDARD_NAME, "")).strip(), **others}
    for name, one in others.items():
        if name not in own and (not isinstance(one, str) or one):
            own[name] = one if isinstance(one, str) else spread(one)
    if bad:
        own[FLAGGED_BY] = flags.named({name: spread(one) for name, one in bad.items()})
    return pandas.DataFrame(own)


def finished(frame: pandas.DataFrame) -> pandas.DataFrame:
    for name in frame.columns.intersection([FLAGGED_BY, STANDARD_NAME, DATUM]):
        frame[name] = frame[name].fillna("")
    if FLAGGED_BY in frame:
        frame.insert(frame.columns.get_loc(FLAGGED_BY), FLAGGED, frame[FLAGGED_BY] != "")
    frame.attrs["product"] = True
    return frame


def joined(each: Iterable[pandas.DataFrame], source: object) -> pandas.DataFrame:
    if not (frames := list(each)):
        raise ValueError(
            f"{source} has no variable 'value', and no variable with positions that could be read "
            "as observations"
        )
    frames = [own for own in frames if len(own)] or frames
    return finished(pandas.concat(frames, ignore_index=True))
