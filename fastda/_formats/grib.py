"""An ensemble in GRIB, through cfgrib."""

import warnings
from pathlib import Path

import xarray

# A control differs from the perturbed members in its dataType.
_READING = {"indexpath": "", "errors": "raise", "ignore_keys": ["dataType"]}


def is_grib(path: Path) -> bool:
    if not path.is_file():
        return False
    with path.open("rb") as stream:
        return stream.read(4) == b"GRIB"


def open_lazily(path: Path) -> xarray.Dataset:
    """Open all the file's kinds of levels as one Dataset, leaving no index file beside it."""
    try:
        import cfgrib
    except (ImportError, RuntimeError) as error:
        raise ValueError(f"{path} is GRIB, which needs fastda's extra 'grib' ({error})") from None
    options = {"decode_times": False, "decode_timedelta": False, "cache": False}
    try:
        with warnings.catch_warnings(action="ignore", category=FutureWarning):
            parts = cfgrib.open_datasets(str(path), dict(_READING), **options)
        for name in {name for part in parts for name in part.coords}:
            own = [part.variables[name] for part in parts if name in part.coords]
            if not all(one.equals(own[0]) for one in own) and "positive" in own[0].attrs:  # levels
                parts = [_apart(part, str(name)) for part in parts]
        names = [name for part in parts for name in part.data_vars]
        if len(set(names)) < len(names):
            raise ValueError("one name stands for fields on several kinds of levels")
        return xarray.merge(parts, join="exact", compat="no_conflicts", combine_attrs="override")
    except (ValueError, EOFError, KeyError, cfgrib.messages.eccodes.GribInternalError) as error:
        raise ValueError(f"{path} cannot be read as one ensemble in GRIB: {error}") from None


def _apart(part: xarray.Dataset, name: str) -> xarray.Dataset:
    """Rename a part's level coordinate, whose values differ from those in other parts."""
    if name not in part.coords:
        return part
    part = part.rename({name: f"{name}_{next(iter(part.data_vars))}"})
    for own in part.variables.values():
        own.encoding.pop("coordinates", None)
    return part
