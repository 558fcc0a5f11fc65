"""The output of a stretch of cycles, as one netCDF file that is never opened for writing again.

docs/format.md lists the variables. Those that are tables have these columns:

`feedback`, (row, figure), and `feedback_status`, (row)
    One row for each observation of the segment's cycles, cycle by cycle. The figures are the
    background mean and spread, and the analysis mean and spread; with adaptive quality control also
    the bias and the error that was used. The status is an index into `_obs.statuses.STATUSES`.
`scores`, (score, score_figure)
    group, withheld, kind, cycle, lead in steps, free; the six sums; then the rank histogram, if
    any. `free` is 1 for the free run's scores at the same observations.
`station_scores`, (station, station_figure)
    group, withheld, kind, the station's key, x, y; the six sums, over the segment's cycles.
`score_labels`, (label_byte)
    JSON: `groups`, which the group column indexes, each as [variable, type, level, unit, heading of
    the level's column]; `names`, of the stations by their keys; and `axes`, the names of x and y.

The kind is 0 for the background, 1 for the analysis and 2 for a longer forecast. The sums are of 1,
the error (ensemble mean less observed value), its square, the ensemble variance, the CRPS, and the
observation error variance.
"""

import contextlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from fastda_kernels.jit import Array

from ..._formats.npz import Stored
from ..._formats.slabs import SLAB, merged, slices
from ..._grid import Grid
from ..._obs.verification.scores import Scores
from ..._system import netcdf_lock
from . import named_fields
from .directory import Directory
from .settings import Settings, field_shape

if TYPE_CHECKING:
    import netCDF4

_SERIES = {
    "time": "model time since the start of the run",
    "date": "date of the analysis",
    "rmse": "root-mean-square error of the posterior mean",
    "spread": "root of the mean posterior variance",
    "innovation": "root-mean-square innovation, in units of the errors",
    "expected_innovation": "what the forecast spread and the errors predict for the innovation",
    "used": "observations assimilated",
    "rejected": "observations rejected as outliers",
    "crps": "continuous ranked probability score",
    "smoothed_rmse": "root-mean-square error of the smoothed mean",
    "smoothed_spread": "root of the mean smoothed variance",
}
_FIELDS = {
    "mean": ("state_mean", "posterior mean"),
    "spread": ("state_spread", "posterior standard deviation"),
    "truth": ("truth", "true state"),
    "ensemble": ("ensemble", "posterior ensemble"),
    "smoothed_mean": ("state_smoothed_mean", "smoothed mean"),
    "smoothed_spread": ("state_smoothed_spread", "smoothed standard deviation"),
}


class Variable(NamedTuple):
    name: str
    source: str  # the table's column, or the saved field
    dimensions: tuple[str, ...]
    shape: tuple[int, ...]  # without the first dimension
    dtype: str
    title: str

    @property
    def is_smoothed(self) -> bool:
        """If so, each segment starts it `lag` cycles early and supersedes the segment before."""
        return self.source.startswith("smoothed")


CYCLE = Variable("cycle", "", ("cycle",), (), "int64", "cycle, counted from 1")
SAVED = Variable("saved_cycle", "", ("saved_cycle",), (), "int64", "cycle of the saved fields")
RANKS = Variable("rank_histogram", "", ("rank",), (), "int64", "ranks of the truth, since cycle 1")
FIGURES = Variable("feedback", "", ("row", "figure"), (), "float64", "of each row of the table")
STATUS = Variable("feedback_status", "", ("row",), (), "int8", "what became of each row")
SCORES = (  # as `Scores.taken` gives them
    Variable("scores", "", ("score", "score_figure"), (), "float64", "sums of errors, by cycle"),
    Variable("station_scores", "", ("station", "station_figure"), (), "float64", "by station"),
    Variable("score_labels", "", ("label_byte",), (), "uint8", "of the scores' groups, as JSON"),
)
Contents: TypeAlias = list[tuple[Variable, Array]]


def state_dimensions(grid: Grid) -> tuple[str, ...]:
    axes = ("z", "y", "x")[-len(grid.points) :]
    return axes if grid.variables == 1 else ("variable", *axes)


def series(settings: Settings) -> Iterator[Variable]:
    absent = {"rmse": not settings.has_truth, "crps": not settings.scores}
    absent |= {"date": not settings.start_date, "smoothed_spread": not settings.lag}
    absent |= {"smoothed_rmse": not (settings.lag and settings.has_truth)}
    for name, title in _SERIES.items():
        if not absent.get(name):
            dtype = "int64" if name in ("used", "rejected") else "float64"
            yield Variable(name, name, ("cycle",), (), dtype, title)


def fields(settings: Settings, grid: Grid) -> Iterator[Variable]:
    for source in settings.save:
        name, title = _FIELDS[source]
        leading = ("saved_cycle", "member") if source == "ensemble" else ("saved_cycle",)
        shape = field_shape(source, settings.members, grid.shape)
        dtype = "float64" if source == "truth" else settings.dtype
        yield Variable(name, source, (*leading, *state_dimensions(grid)), shape, dtype, title)


def attributes(manifest: Stored) -> Stored:
    return {
        "format_version": manifest["format_version"],
        "seed": manifest["settings"]["seed"],
        "versions": json.dumps(manifest["versions"]),
        "manifest": json.dumps(manifest),
    }


def write(
    path: Path,
    manifest: Stored,
    contents: Contents,
    named: named_fields.Snapshots | None = None,
    is_large: bool = False,
) -> None:
    """Write a segment. One that `is_large` is built on disk, reading one slab at a time."""
    with netcdf_lock.writing(path, in_memory=not is_large) as file:
        with netcdf_lock.using():
            _fill(file, manifest, contents)
        named_fields.write(file, named or {})


def _fill(file: "netCDF4.Dataset", manifest: Stored, contents: Contents) -> None:
    file.setncatts(attributes(manifest))
    for variable, values in contents:
        first, *others = variable.dimensions
        dimensions = f"smoothed_{first}" if variable.is_smoothed else first, *others
        for name, length in zip(dimensions, values.shape):
            if name not in file.dimensions:
                file.createDimension(name, length)
        stored = file.createVariable(
            variable.name, variable.dtype, dimensions, fletcher32=True, fill_value=False
        )
        stored.long_name = variable.title
        if variable.name == "date":
            stored.units = f"seconds since {manifest['settings']['start_date']}"
            stored.calendar = manifest["settings"]["calendar"]
        if values.size:
            stored[...] = values


@contextlib.contextmanager
def _opened(path: Path) -> Iterator["netCDF4.Dataset"]:
    try:
        with netcdf_lock.opening(path) as file:
            file.set_auto_mask(False)
            yield file
    except (OSError, RuntimeError, IndexError) as error:
        raise ValueError(f"segment {path} cannot be read ({error})") from None


def read(path: Path, name: str, key: slice | tuple[int | slice, ...] = slice(None)) -> Array:
    with _opened(path) as file:
        return np.asarray(file[name][key])


def has(path: Path, name: str) -> bool:
    with _opened(path) as file:
        return name in file.variables


def named_in(path: Path, source: str) -> dict[str, dict[str, int]]:
    """The sizes of each variable of a field of a Dataset."""
    with _opened(path) as file:
        group = file.groups["fields"].groups.get(source) if "fields" in file.groups else None
        each = group.variables.items() if group else ()
        return {n: dict(zip(v.dimensions[1:], v.shape[1:])) for n, v in each}


def verify(path: Path) -> None:
    """Read everything, which tests the checksums."""
    with _opened(path) as file:
        groups = file.groups["fields"].groups.values() if "fields" in file.groups else ()
        for own in (own for group in (file, *groups) for own in group.variables.values()):
            for slab in slices(merged(own.shape, [1] * own.ndim, SLAB)):
                own[slab]


def read_scores(directory: Directory, cycles: float = math.inf) -> Scores:
    scores = Scores()
    for path in (own.path for own in directory.segments() if own.last <= cycles):
        with _opened(path) as file:
            if SCORES[0].name in file.variables:
                scores.add_stored([np.asarray(file[own.name][...]) for own in SCORES])
    return scores


def read_series(directory: Directory, cycles: int, name: str) -> Array:
    """The first `cycles` of one series, with NaN where a segment has been taken away."""
    series = np.full(cycles, np.nan)
    for _, last, path in directory.segments():
        if last <= cycles:
            values = read(path, name)
            series[last - len(values) : last] = values
    return series
