"""Estimate a model's parameters from observations by ES-MDA."""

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
from .output import DONE, print_json, say, show

if TYPE_CHECKING:
    import pandas

_PASSED_ON = "iterations", "inflation", "seed", "member_axis", "analysis", "out", "overwrite"


def add_options(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("parameters").add_argument
    add("--prior", "--ensemble", **FILES)
    add("--adapter", metavar="MODULE:NAME")
    add("--variables", **NAMES)
    add("--member", metavar="NAME")
    add("--member-axis", type=int, metavar="N")
    add("--bounds", action="append", metavar="LOW:HIGH")
    add("--log", **NAMES)
    add = parser.add_argument_group("observations").add_argument
    add("--observations", **FILES)
    add("--obs-std", type=flags.number_or_text, metavar="STD")
    add("--obs-std-factor", type=flags.number_or_text, metavar="F")
    add("--covariance", metavar="FILE.npy")
    add("--rename", action="append", metavar="OLD=NEW")
    add("--missing", action="append", type=float, metavar="VALUE")
    add("--good-flags", action="extend", type=flags.names, metavar="FLAGS")
    add("--encoding", metavar="NAME")
    add = parser.add_argument_group("forward model and ES-MDA").add_argument
    add("--model", metavar="MODULE:NAME")
    add("--iterations", type=int, metavar="N")
    add("--localization", type=str.lower, choices=["correlation", "none"])
    add("--inflation", type=_factors, metavar="FACTORS")
    add("--seed", type=int, metavar="N")
    add = program_flags.add_options(parser, cycles=False)
    add("--scheduler", metavar="ADDRESS")
    add = parser.add_argument_group("output").add_argument
    add("--analysis", "--posterior", metavar="FILE")
    add("--plot", metavar="FILE")
    add("--out", metavar="DIR")
    add("--overwrite", action=flags.SWITCH)


def _factors(text: str) -> list[float]:
    return [float(own) for own in text.split(",")]


def _model(options: flags.Options) -> object:
    if "model_command" in options:
        return program_flags.build(options)
    if "model" not in options:
        raise ValueError(
            "give a forward model: a function as --model, or a program as --model-command"
        )
    for name in flags.pick(options, *program_flags.OPTIONS, "scheduler"):
        raise ValueError(f"--{name.replace('_', '-')} is for --model-command")
    if ":" not in options["model"]:
        raise ValueError(f"--model must be module:name or file.py:name, got {options['model']!r}")
    return building.load("model", options["model"], ".")


def _table(path: Path, keywords: flags.Options) -> "pandas.DataFrame":
    import pandas

    if path.suffix.lower() == ".npy":
        if (values := np.atleast_1d(read_npy(path).squeeze())).ndim > 1:
            raise ValueError(
                f"{path} must hold a one-dimensional array of values, got shape {values.shape}"
            )
        return read_table(pandas.DataFrame({"value": values}), **keywords)
    try:
        return read_table(path, **keywords)
    except ValueError as error:
        if "no header line" not in str(error):
            raise
    # `read_table` recognizes a header by a position or error column, and this table has neither.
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
            raise ValueError(
                "--covariance does not go with --obs-std or a column std; give only one"
            )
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
            f"--plot must be a .png, .pdf or .svg file in an existing directory, got {path}"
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
            **flags.pick(options, *_PASSED_ON),
        )
    except (KeyboardInterrupt, SystemExit, ChildProcessError):
        if "out" in options:
            unless = ", without --overwrite" * bool(options.get("overwrite"))
            say(f"stopped; to resume, repeat the command{unless}")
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
        *[f"failed members, counted from 0: {result.failed.tolist()}"] * bool(len(result.failed)),
        *[f"{result.clipped} values clipped"] * bool(result.clipped),
        f"wrote {options.get('analysis') or options['out']}",
    ]
    show("; ".join(notes))
    return DONE
