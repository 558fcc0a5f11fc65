"""Pictures of a stored run."""

import dataclasses
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._cycling.storage import labels, segments
from .._cycling.storage.checkpoint import last_good_state, memory_in
from .._cycling.storage.describe import rebuild
from .._cycling.storage.directory import Directory
from .._cycling.storage.opening import open_run
from .._ensemble.vertical.levels import surface
from .._formats.npz import Stored
from .._grid import Grid
from .._smoothing import mean_power_spectrum
from . import canvas

if TYPE_CHECKING:
    import xarray
    from matplotlib.figure import Figure

    from .._ensemble.variables import Variable

_MOST_POINTS_IN_TIME, _MOST_ROWS, _MOST_COLUMNS = 2000, 200, 512
_SPECTRUM_VALUES = 2**22


def plot_run(
    directory: str | os.PathLike[str], *, out: str | os.PathLike[str] | None = None
) -> list[Path]:
    """Draw a stored run's errors, spread, fields, spectra and scores.

    Of a grid it draws the first variable along the last axis, and of a Dataset the surface in the
    last saved cycle.

    Parameters
    ----------
    directory : path
        The stored run.
    out : path, optional
        A directory for the pictures. By default it is the run's ``plots``.

    Returns
    -------
    list of Path
        The pictures.

    Examples
    --------
    >>> _ = fastda.twin_experiment(fastda.Lorenz96(10), fastda.ETKF(), cycles=5, out="run")
    >>> "errors.png" in [path.name for path in fastda.plot_run("run")]
    True
    """
    run = open_run(directory)
    if not run.sizes["cycle"]:
        raise ValueError(f"{directory} has no finished cycle to plot yet")
    folder = Path(directory, "plots") if out is None else Path(out)
    folder.mkdir(parents=True, exist_ok=True)
    manifest = Directory(directory).read_manifest()
    described = manifest["grid"]
    figures = {"errors": _errors(run, _has_one_unit(Directory(directory), described))}
    shown = {"state_mean", "state_smoothed_mean", "truth", "ensemble"} & set(run)
    if run.sizes["saved_cycle"] and shown and described["type"] != labels.TYPE:
        grid = rebuild(described)
        figures |= {"fields": _fields(run, grid), "spectra": _spectra(run, grid)}
    if "rank_histogram" in run:
        figures["ranks"] = _ranks(run.rank_histogram.values)
    files = [canvas.save(figure, folder / f"{name}.png") for name, figure in figures.items()]
    if (scores := segments.read_scores(Directory(directory))).is_more_than_a_fit:
        from . import verification

        files += verification.draw(scores, folder, manifest["settings"].get("step_seconds"))
    if manifest["method"].keys() & {"obs_errors", "obs_bias"}:
        files += _learnt(Directory(directory), folder)
    if run.sizes["saved_cycle"] and described["type"] == labels.TYPE:
        for name, figure in _maps(run, Directory(directory)):
            files.append(canvas.save(figure, canvas.free_name(folder, name, files)))
    return files


def _learnt(directory: Directory, folder: Path) -> list[Path]:
    from .._obs.quality import stations_table
    from . import learnt

    stations = stations_table.table(memory_in(last_good_state(directory)))
    return [learnt.draw(stations, folder / "learnt.png")] if len(stations) else []


def _maps(run: "xarray.Dataset", directory: Directory) -> Iterator[tuple[str, "Figure"]]:
    from .._analysis.config import FilterConfig
    from .._ensemble.spec import StateSpec
    from .map_figure import coast_of, draw, title_of

    last, layout = (
        run.isel(saved_cycle=-1),
        labels.read_layout(directory, directory.read_manifest()),
    )
    date = str(last.saved_date.values).partition(".")[0] if "saved_date" in last else ""
    known = labels.Labels.read(directory, directory.read_manifest()["grid"]["member"])
    with known.first as first, warnings.catch_warnings(action="ignore"):
        first = first.drop_dims(known.member, errors="ignore")
        names = [n for n in first.data_vars if n in known.orders or f"{n}_mean" in run]
        first = first.assign({name: first[name].expand_dims(known.member) for name in names})
        layout = dataclasses.replace(layout, member=known.member)
        spec = StateSpec(first, layout, FilterConfig(), (), most_axes=2)
        for own in spec.variables:
            if not own.site or not 1 <= len(own.site.axes) <= 2:
                continue
            saved = {what: last.get(f"{own.name}_{what}") for what in ("mean", "spread", "truth")}
            if (members := last.get(own.name)) is not None:
                saved |= {
                    "mean": members.mean(members.dims[:1]),
                    "spread": members.std(members.dims[:1], ddof=1),
                }
            shown = {
                what: _at_the_surface(own, one.values)
                for what, one in saved.items()
                if one is not None
            }
            if {"mean", "truth"} <= shown.keys():
                shown["error"] = shown["mean"] - shown.pop("truth")
            if shown:
                figure = draw(own, shown, None, coast_of(spec, own))
                figure.suptitle(
                    canvas.as_text(
                        title_of(
                            own, surface(own.vertical), date or f"cycle {int(last.saved_cycle)}"
                        )
                    )
                )
                yield own.name, figure


def _at_the_surface(own: "Variable", values: Array) -> Array:
    assert own.site
    names = [name for name in own.sizes if name != own.member]
    across = [names.index(name) for name in own.site.dimensions]
    if own.vertical and own.vertical.dimension in names:
        values = values.take([surface(own.vertical)], names.index(own.vertical.dimension))
    return np.moveaxis(values, across, range(-len(across), 0)).reshape(-1, own.site.count)[0]


def _has_one_unit(directory: Directory, described: Stored) -> bool:
    """Variables that state none are taken to have different ones."""
    if described["type"] != labels.TYPE:
        return bool(rebuild(described).variables == 1)
    known = labels.Labels.read(directory, described["member"])
    with known.first as first:
        each = {first[n].attrs.get("units", n) if n in first else n for n in known.names}
    return len(each) == 1


def _errors(run: "xarray.Dataset", has_one_unit: bool) -> "Figure":
    """The error and the spread are of all the variables together, so they need `has_one_unit`."""
    of_the_state = {"rmse": "RMSE", "spread": "spread"}
    of_the_state |= {"smoothed_rmse": "smoothed RMSE", "smoothed_spread": "smoothed spread"}
    groups = [of_the_state] * has_one_unit
    groups.append({"innovation": "innovation", "expected_innovation": "expected"})
    figure, panels = canvas.panels(len(groups), 1, 9, 2.8, sharex=True)
    span, top, bottom = -(-run.sizes["cycle"] // _MOST_POINTS_IN_TIME), panels[0], panels[-1]
    for axes, series in zip(panels, groups):
        for name, label in series.items():
            if name in run:
                means = run[name].reset_coords(drop=True).coarsen(cycle=span, boundary="pad").mean()
                known = means.dropna("cycle")
                axes.plot(known.cycle, known, label=label, lw=0.8, marker="." * (len(known) < 50))
        if any((line.get_ydata() > 0).any() for line in axes.lines):
            axes.set_yscale("log")
        axes.legend(loc="upper right")
    top.set(ylabel="posterior", title=f"Means over {span} cycles" if span > 1 else "")
    span_of = f", from {run.date.values[0]} to {run.date.values[-1]}" if "date" in run else ""
    bottom.set(
        xlabel="cycle" + span_of.replace(".000000", "").replace("T", " "),
        ylabel="in observation errors",
    )
    return figure


def _read(run: "xarray.Dataset", grid: Grid, rows: slice, **where: int | slice) -> dict[str, Array]:
    """The truth, estimate and error, as far as they were saved."""
    part = run.isel({"saved_cycle": rows} | where | ({"variable": 0} if grid.variables > 1 else {}))
    fields = {"truth": part.truth.values} if "truth" in part else {}
    if "state_mean" in part:
        fields["estimate"] = part.state_mean.values
    elif "ensemble" in part:
        fields["estimate"] = part.ensemble.values.mean(axis=1)
    if len(fields) == 2:
        fields["error"] = fields["estimate"] - fields["truth"]
    elif "state_spread" in part:
        fields["spread"] = part.state_spread.values
    if "state_smoothed_mean" in part:
        smoothed = part.state_smoothed_mean.values
        if "truth" in fields:
            fields["smoothed error"] = smoothed - fields["truth"]
        else:
            fields["smoothed estimate"] = smoothed
    if "state_smoothed_spread" in part and "truth" not in fields:
        fields["smoothed spread"] = part.state_smoothed_spread.values
    return fields


def _fields(run: "xarray.Dataset", grid: Grid) -> "Figure":
    cycles = run.saved_cycle.values
    gaps = np.diff(cycles)
    even = 1 + np.argmax(np.append(gaps != gaps[:1], True))  # the evenly spaced opening
    rows = slice(max(0, even - _MOST_ROWS), even)
    middle = {axis: n // 2 for axis, n in zip("yz", grid.points[-2::-1])}
    fields = _read(run, grid, rows, x=slice(_MOST_COLUMNS), **middle)
    figure, panels = canvas.panels(1, len(fields), 4, 5, sharey=True)
    state = next(iter(fields.values()))
    for axes, (name, values) in zip(panels, fields.items()):
        kind = name.removeprefix("smoothed ")
        like = state if kind in ("truth", "estimate") else fields.get(kind, values)
        figure.colorbar(canvas.space_time(axes, values, cycles[rows], like, kind == "error"))
        axes.set_title(name)
    panels[0].set_ylabel("cycle")
    return figure


def _spectra(run: "xarray.Dataset", grid: Grid) -> "Figure":
    saved = run.sizes["saved_cycle"]
    count = max(1, min(_MOST_ROWS, saved // 2, _SPECTRUM_VALUES // grid.size))
    line = Grid(grid.points[-1], periodic=grid.periodic[-1])
    figure, (axes,) = canvas.panels(1, 1, 7, 4)
    for name, values in _read(run, grid, slice(saved - count, saved)).items():
        if not name.endswith("spread"):
            power = mean_power_spectrum(values.reshape(-1, line.size), grid=line)
            axes.semilogy(
                power + np.finfo(float).tiny, "--" if name == "estimate" else "-", label=name
            )
    axes.set(xlabel="wavenumber", ylabel="power", title=f"Mean of the last {count} saved cycles")
    axes.legend()
    return figure


def _ranks(counts: Array) -> "Figure":
    figure, (axes,) = canvas.panels(1, 1, 6, 3.5)
    axes.bar(np.arange(len(counts)), counts / counts.sum())
    axes.axhline(1 / len(counts), color="black", lw=0.8, label="reliable ensemble")
    axes.set(xlabel="members below the truth", ylabel="frequency")
    axes.legend()
    return figure
