"""Fit an ensemble of parameters to observed values, by ES-MDA."""

import argparse
import io
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from fastda_kernels.jit import Array

from .._api.calibrating import calibrate
from .._ensemble.rules import OTHERS
from .._formats.npy import read_npy
from .._formats.tables.columns import FLAGGED, recognize, texts
from .._formats.tables.encodings import read_utf8
from .._obs.tables.as_a_frame import read_table
from . import building, flags, program_flags
from .assimilate_flags import FILES, NAMES
from .output import DONE, print_json, say

if TYPE_CHECKING:
    import pandas

_EXAMPLES = """
with a function from (members, N) parameters to (members, M) predictions:
  fastda calibrate --prior prior.npy --observations heads.csv \\
      --model aquifer.py:heads --analysis posterior.npy --plot fit.png

with a program, which reads one member and writes M numbers:
  fastda calibrate --prior m*.nc --observations heads.csv --log conductivity \\
      --model-command './model {input} {output}' --out run --analysis posterior

The table has a row for each prediction, in their order. With --out, the same
command goes on where it stopped."""
_AS_THEY_ARE = "iterations", "inflation", "seed", "member_axis", "analysis", "out", "overwrite"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.usage = "%(prog)s --prior FILE... --observations FILE... --analysis FILE [options]"
    parser.description = f"{parser.description}\n{_EXAMPLES}"
    parser.formatter_class = argparse.RawDescriptionHelpFormatter
    add = parser.add_argument_group("the parameters").add_argument
    add("--prior", "--ensemble", **FILES, help=".npy, netCDF or Zarr; or a file for each member")
    add("--adapter", metavar="MODULE:NAME", help="your own reader and writer of the members")
    add("--variables", **NAMES, help="those to calibrate (all along the members)")
    add("--member", metavar="NAME", help="the dimension that counts the members")
    add("--member-axis", type=int, metavar="N", help="or the axis of a .npy file (0)")
    add(
        "--bounds",
        action="append",
        metavar="LOW:HIGH",
        help="an end may be empty, and NAME= before it picks a variable, or an array's index",
    )
    add("--log", **NAMES, help="update the logarithms of these variables or indices; or all")
    add = parser.add_argument_group("the observed values").add_argument
    add("--observations", **FILES, help="a table with the columns value and std; or .npy")
    add("--obs-std", type=flags.number_or_text, metavar="STD", help="the error; or KIND=STD,...")
    add("--obs-std-factor", type=flags.number_or_text, metavar="F", help="or KIND=F,...")
    add("--covariance", metavar="FILE.npy", help="or the covariance of the errors")
    add("--rename", action="append", metavar="OLD=NEW", help="a column")
    add("--missing", action="append", type=float, metavar="VALUE", help="a code, such as -999")
    add("--good-flags", **NAMES, help="the quality flags to accept")
    add("--encoding", metavar="NAME", help="the code page of a table that is not Unicode (cp1252)")
    add = parser.add_argument_group("the method").add_argument
    add("--model", metavar="MODULE:NAME", help="a function of all the members; or file.py:name")
    add("--iterations", type=int, metavar="N", help="(4)")
    add("--localization", type=str.lower, choices=["correlation", "none"], help="(correlation)")
    add("--inflation", type=_factors, metavar="FACTORS", help="of the errors, such as 4,4,4,4")
    add("--seed", type=int, metavar="N", help="(0)")
    add = program_flags.add_options(parser, cycles=False)
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster that can see the files")
    add = parser.add_argument_group("what comes out").add_argument
    add("--analysis", "--posterior", metavar="FILE", help="the posterior; a directory for several")
    add("--plot", metavar="FILE", help="a picture of the prior against the posterior")
    add("--out", metavar="DIR", help="for checkpoints, from which the same command goes on")
    add("--overwrite", action=flags.SWITCH, help="start again, and replace what is there")


def _factors(text: str) -> list[float]:
    return [float(own) for own in text.split(",")]


def _model(options: flags.Options) -> object:
    if "model_command" in options:
        return program_flags.build(options)
    if "model" not in options:
        raise ValueError("give --model, a function; or --model-command, a program")
    for name in flags.pick(options, *program_flags.OPTIONS, "scheduler"):
        raise ValueError(f"--{name.replace('_', '-')} is for --model-command")
    if ":" not in options["model"]:
        raise ValueError(f"--model must be module:name or file.py:name, got {options['model']!r}")
    return building.load("model", options["model"], ".")


def _table(path: Path, keywords: flags.Options) -> "pandas.DataFrame":
    import pandas

    if path.suffix.lower() == ".npy":
        if (values := np.atleast_1d(read_npy(path).squeeze())).ndim > 1:
            raise ValueError(f"{path} must hold a row of values, got shape {values.shape}")
        return read_table(pandas.DataFrame({"value": values}), **keywords)
    try:
        return read_table(path, **keywords)
    except ValueError as error:
        if "no header line" not in str(error):
            raise
    # That reader finds the header by a place or an error beside the value, and here is neither.
    text = read_utf8(path, any_code_page=True, stated=keywords.get("encoding")).decode().strip()
    delimiter = next((own for own in ";\t," if own in text.partition("\n")[0]), ";")
    how = {"sep": delimiter, "dtype": str, "index_col": False, "skip_blank_lines": False}
    try:
        return read_table(pandas.read_csv(io.StringIO(text), **how), **keywords)
    except ValueError as error:
        raise ValueError(f"{path}: {str(error).removeprefix('the table').lstrip(',: ')}") from None


def _rows(path: Path, options: flags.Options) -> tuple[Array, Array]:
    """The values and their errors, with NaN for what is missing or flagged as bad."""
    given = building.table_options(options) | flags.pick(options, "encoding")
    table = _table(path, {name.removeprefix("obs_"): own for name, own in given.items()})
    columns = {recognize(str(heading)): table[heading] for heading in table}
    values = columns["value"].to_numpy(float)
    if FLAGGED in table:
        is_good = np.isin(texts(table[FLAGGED].to_numpy()), ["", "0", "False", "false", "FALSE"])
        values = np.where(is_good, values, np.nan)
    return values, columns["std"].to_numpy(float) if "std" in columns else values * np.nan


def _observed(options: flags.Options) -> flags.Options:
    each = [_rows(Path(path), options) for path in options["observations"]]
    values, std = (np.concatenate(own) for own in zip(*each))
    if "covariance" in options:
        if not np.isnan(std).all():
            raise ValueError("--covariance does not go with --obs-std, or with a column std")
        return {"values": values, "covariance": read_npy(Path(options["covariance"]))}
    for row in np.flatnonzero(np.isnan(std) & ~np.isnan(values))[:1]:
        raise ValueError(
            f"value {row} (counted from 0) has no error; give a column std or --obs-std"
        )
    return {"values": values, "std": std}


def _checked_plot(options: flags.Options) -> Path | None:
    if "plot" not in options:
        return None
    path = Path(options["plot"]).absolute()
    has_a_folder = path.parent.is_dir() or path.parent == Path(options.get("out", "")).absolute()
    if path.suffix.lower() not in (".png", ".pdf", ".svg") or path.is_dir() or not has_a_folder:
        raise ValueError(
            f"--plot must be a .png, .pdf or .svg in a directory that is there: {path}"
        )
    return path


def execute(options: flags.Options) -> int:
    for name in (name for name in ("prior", "observations") if name not in options):
        raise ValueError(f"--{name} is required")
    if not flags.pick(options, "analysis", "out"):
        raise ValueError("give --analysis, a file for the posterior; or --out, a directory")
    inputs = [*options["observations"], *flags.pick(options, "covariance").values()]
    if "analysis" in options:
        from .._pipeline.outputs import Outputs

        Outputs(analysis=options["analysis"]).check_places([], map(Path, inputs))
    plot, logs = _checked_plot(options), options.get("log", [])
    ranges = building.ranges(options)
    try:
        result = calibrate(
            _model(options),  # type: ignore[arg-type]
            options["prior"],
            localization=None if options.get("localization") == "none" else "correlation",
            bounds={name or OTHERS: own for name, own in ranges.items()} or None,
            log=True if logs == ["all"] else logs,
            layout=building.build_layout(flags.pick(options, "member", "variables")),
            adapter=building.load_adapter(options),
            progress=not options.get("quiet"),
            **_observed(options),
            **flags.pick(options, *_AS_THEY_ARE),
        )
    except (KeyboardInterrupt, SystemExit, ChildProcessError):
        if "out" in options:
            unless = ", without --overwrite" * bool(options.get("overwrite"))
            say(f"stopped; the same command goes on{unless}")
        raise
    if plot:
        result.plot(plot)
    if options.get("json"):
        lists = {n: getattr(result, n).tolist() for n in ("misfit", "inflation", "failed")}
        print_json(lists | {"members": len(result.members), "clipped": result.clipped})
        return DONE
    notes = [
        f"misfit {', '.join(f'{own:.4g}' for own in result.misfit)}",
        f"{len(result.members)} members",
        *[f"failed, counted from 0: {result.failed.tolist()}"] * bool(len(result.failed)),
        *[f"{result.clipped} values clipped"] * bool(result.clipped),
        f"wrote {options.get('analysis') or options['out']}",
    ]
    print("; ".join(notes))
    return DONE
