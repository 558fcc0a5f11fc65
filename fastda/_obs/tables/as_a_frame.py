"""Observations in any format, as a DataFrame."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..._docstrings import FILES, shares
from ..._formats.tables.columns import DATUM, STANDARD_NAME, Columns, bare
from ..._time.dates import Dates, counts_from_a_date
from ..._time.spelling import Spelling
from . import sources
from .errors import checked_errors, warn_of_other_kinds
from .reading import ByKind, Reading

if TYPE_CHECKING:
    import pandas


@shares(FILES)
def read_table(
    path: sources.Sources,
    *,
    rename: Mapping[str, str] | None = None,
    std: ByKind | None = None,
    std_factor: ByKind | None = None,
    good_flags: Sequence[float] | None = None,
    missing: float | Sequence[float] | None = None,
    encoding: str | None = None,
) -> "pandas.DataFrame":
    """Read CSV, CF netCDF, Argo, IODA or DART observations. The content decides the format.

    Parameters
    ----------
    path : path, Dataset or a sequence of those
        The sources to join.
    std, std_factor : float or dict, optional
        As `obs_std` and `obs_std_factor` of `analyze_files`.

    Returns
    -------
    DataFrame
        An observation table. Rows with a bad quality flag are kept, and are `flagged_as_bad`.

    Examples
    --------
    >>> pandas.DataFrame({"lat": [10], "lon": 20, "value": 3}).to_csv("obs.csv", index=False)
    >>> fastda.read_table("obs.csv", std=0.5)["std"].tolist()
    [0.5]
    """
    import pandas

    reading = Reading(
        std,
        missing=missing,
        spelling=Spelling(encoding=encoding),
        rename=rename,
        std_factor=std_factor,
        good_flags=good_flags,
        optional=True,
    )
    each = sources.opened(path, (), reading, placed=False)
    warn_of_other_kinds(each, reading)
    frames = [framed(columns, reading) for columns in each]
    return frames[0] if len(frames) == 1 else pandas.concat(frames, ignore_index=True)


def framed(columns: Columns, reading: Reading) -> "pandas.DataFrame":
    """The table as a DataFrame. Units go into the headings, since pandas drops attributes."""
    from ..._formats.tables.level_names import datum_of, kind_of_level

    assert columns.frame is not None
    frame, values = columns.frame.copy(), reading.values(columns)
    errors = checked_errors(columns, ~np.isnan(values), reading)
    frame[columns.headings["value"]] = values
    stated = {heading: dict(own) for heading, own in columns.stated.items()}
    if not np.isnan(errors).all():
        frame[heading := columns.headings.get("std", "std")] = errors
        stated[heading] = {"units": columns.units["std"]}
    if STANDARD_NAME not in frame and columns.standard_names[0]:
        frame[STANDARD_NAME] = columns.standard_names
    names = {}
    for heading, own in stated.items():
        unit, kind = own["units"], "positive" in own and kind_of_level(heading, own)
        if "standard_name" in own and (level := kind_of_level(heading, own)) in ("depth", "height"):
            kind = level
            if DATUM not in frame and (datum := datum_of(heading, own)) != datum_of(level, {}):
                frame[DATUM] = datum
        if counts_from_a_date(unit) and heading in frame and "calendar" in own:
            frame[heading] = Dates.from_cf(
                frame[heading].to_numpy(float), unit, own["calendar"]
            ).values()
        elif unit:
            ours = next((name for name, its in columns.headings.items() if its == heading), None)
            role = ours if ours in ("lat", "lon") else kind
            plain = heading if bare(heading) == heading.lower() else bare(heading)
            names[heading] = f"{role or plain} ({unit})"
    return frame.rename(columns=names)
