"""Whether files are for a plain grid, or for a state with coordinates and names."""

import re
from pathlib import Path

from .columns import PLACES, bare, recognize
from .netcdf import is_netcdf, opened
from .table import first_rows


def is_zarr(path: Path) -> bool:
    return any((path / name).is_file() for name in ("zarr.json", ".zgroup"))


def speaks_of_labels(path: Path) -> bool:
    """It does if it names its variables, or has a place that a plain grid does not."""
    if is_netcdf(path):
        with opened(path) as file:
            headings = list(file.variables)
            named = any(
                recognize(n) == "variable" and (v.dtype is str or v.dtype.kind == "S")
                for n, v in file.variables.items()
            )
    else:
        headings, rows = first_rows(
            path, lambda heading: PLACES.get(bare(heading)) or recognize(heading)
        )
        places = [
            place for place, heading in enumerate(headings) if recognize(heading) == "variable"
        ]
        named = any(
            re.match(r"[^\W\d]", cell)
            for row in rows[-1:]
            for p in places
            for cell in row[p : p + 1]
        )
    known = {PLACES.get(bare(heading)) or recognize(heading) for heading in headings}
    return named or (bool(known & {"lat", "lon"}) and not known & {"index", "x"})
