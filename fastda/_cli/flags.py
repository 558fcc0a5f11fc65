"""The flags that several commands share."""

import argparse
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

from .._filters.eakf import EAKF
from .._filters.enkf import EnKF
from .._filters.etkf import ETKF
from .._filters.inflation import AdaptiveInflation
from .._filters.iterative import IterativeEAKF
from .._filters.letkf import LETKF
from .._filters.rank_histogram import RankHistogramFilter
from .._smoothing import VARIANTS

Options = dict[str, Any]
SWITCH = argparse.BooleanOptionalAction
METHODS = {
    "etkf": ETKF,
    "letkf": LETKF,
    "eakf": EAKF,
    "enkf": EnKF,
    "iterative": IterativeEAKF,
    "rhf": RankHistogramFilter,
}
_WORDS = {"none": None, "true": True, "false": False, "adaptive": AdaptiveInflation()}
_OUTPUT_OPTIONS = "out", "overwrite", "save", "save_every", "checkpoint_every", "keep_every"


def pick(options: Options, *names: str) -> Options:
    return {name: options[name] for name in names if name in options}


def directory(options: Options) -> str:
    if "directory" not in options:
        raise ValueError("DIR is required: the directory of a stored run")
    return options["directory"]


def notes(options: Options, *names: str) -> Options:
    """What `fastda resume` needs in order to find the user's files and model again."""
    return {"fastda": {"command": pick(options, *names), "folder": str(Path.cwd())}}


def number_or(*words: str) -> Callable[[str], float | str]:
    def convert(text: str) -> float | str:
        return text.lower() if text.lower() in words else float(text)

    convert.__name__ = f"number or {' or '.join(words)}"
    return convert


def number_or_text(text: str) -> float | str:
    """A number, a word, or text with a unit, which is checked where it is used."""
    try:
        return float(text)
    except ValueError:
        return text.lower() if text.lower() in ("none", "auto") else text


def names(text: str) -> list[str]:
    return [name.strip() for name in text.split(",") if name.strip().lower() not in ("", "none")]


def literal(text: str) -> object:
    for convert in (int, float):
        try:
            return convert(text)
        except ValueError:
            continue
    return _WORDS.get(text.strip().lower(), text.strip())


def _method(text: str) -> str:
    if ":" in text:
        return text
    if text.lower() not in METHODS:
        raise argparse.ArgumentTypeError(
            f"invalid choice: {text!r} (choose from {', '.join(METHODS)}, or module:function)"
        )
    return text.lower()


def _keyword(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals:
        raise argparse.ArgumentTypeError(f"{text!r} is not NAME=VALUE")
    return name.strip().replace("-", "_"), value


def add_model(parser: argparse.ArgumentParser, sized: bool) -> None:
    add = parser.add_argument_group("model in Python, and model error").add_argument
    add("--model", metavar="NAME")
    if sized:
        add("--size", type=int, metavar="N")
    add("--forcing", type=float, metavar="F")
    add("--length", type=float, metavar="L")
    add("--dt", type=number_or_text)
    add("--steps", type=int, metavar="N")
    add("--model-noise", type=float, metavar="STD")
    add("--noise-length", type=number_or_text, metavar="L")
    add("--noise-covariance", metavar="FILE.npy")
    add("--noise-factor", metavar="FILE.npy")
    add("--noise-sampler", metavar="MODULE:NAME")


def add_filter(
    parser: argparse.ArgumentParser, has_levels: bool = False, note: str | None = None
) -> None:
    """`has_levels` adds the flags that only a Dataset can use. `note` heads the group's help."""
    add = parser.add_argument_group("filter, localization and inflation", note).add_argument
    add("--method", type=_method, metavar="NAME")
    add("--keyword", action="append", type=_keyword, metavar="NAME=VALUE")
    add("--halfwidth", type=number_or_text, metavar="C")
    if has_levels:
        add("--vertical-halfwidth", type=number_or_text, metavar="C")
        add("--updates", action="append", metavar="OBSERVED=NAMES")
    add("--taper", metavar="MODULE:NAME")
    add("--inflation", type=number_or("adaptive"), metavar="RHO")
    add("--additive-inflation", type=float, metavar="VARIANCE")
    add("--relaxation", type=float, metavar="ALPHA")
    add("--perturbation-relaxation", type=float, metavar="ALPHA")
    add("--sigma", type=float)
    add("--variant", type=str.lower, choices=VARIANTS)
    add("--rotate", action=SWITCH)
    add("--control", action=SWITCH)
    add("--recenter", action=SWITCH)
    add("--bounds", action="append", metavar="LOW:HIGH")
    add("--passes", type=int, metavar="N")
    add("--stride", type=int, metavar="N")
    add("--static-weight", type=float, metavar="W")
    add = parser.add_argument_group("quality control and bias correction", note).add_argument
    add("--outlier-threshold", type=float, metavar="T")
    add("--k-factor", type=float, metavar="K")
    add("--obs-errors", choices=["auto"])
    add("--obs-bias", choices=["auto"])
    add("--trusted", action="extend", type=names, metavar="TYPES")
    add("--buddy-check", action=SWITCH)


def add_cycles(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("time").add_argument
    add("--analyze-every", type=literal, metavar="STEPS")
    add("--lag", type=int, metavar="CYCLES")
    add("--start", metavar="DATE")
    add("--calendar", metavar="NAME")
    add("--time-unit", metavar="UNIT")
    add = parser.add_argument_group("cycles").add_argument
    add("--cycles", type=int, metavar="J")
    add("--window", type=int, metavar="CYCLES")
    add("--seed", type=int, metavar="N")


def add_twin(parser: argparse.ArgumentParser) -> None:
    add_model(parser, sized=True)
    add_filter(parser)
    add_cycles(parser)
    add = parser.add_argument_group("twin experiment").add_argument
    add("--obs-std", type=number_or_text, metavar="STD")
    add("--members", type=int, metavar="K")
    add("--obs-every", type=int, metavar="S")
    add("--initial-spread", type=float, metavar="STD")
    add("--from-climatology", action=SWITCH)
    add("--truth", metavar="FILE.npy")
    add("--static", metavar="FILE.npy")
    add("--dtype", choices=["float64", "float32"])
    add_withhold(add)


def add_output(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("storing a run").add_argument
    add("--out", metavar="DIR")
    add("--overwrite", action=SWITCH)
    add("--save", action="extend", type=names, metavar="FIELDS")
    add("--save-every", type=int, metavar="N")
    add("--checkpoint-every", type=int, metavar="N")
    add("--keep-every", type=int, metavar="N")


def _share_or_types(text: str) -> float | list[str]:
    """0 or a number with a decimal point is a share. Anything else lists observation types."""
    return float(text) if re.fullmatch(r"0|\d*\.\d+", text.strip()) else names(text)


def add_withhold(add: Callable[..., argparse.Action]) -> None:
    add("--withhold", type=_share_or_types, metavar="SHARE")


def add_verification(parser: argparse.ArgumentParser) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("verification").add_argument
    add(
        "--leads",
        action="extend",
        type=lambda text: list(map(literal, names(text))),
        metavar="STEPS",
    )
    add("--free-run", action=SWITCH)
    return add


def new_file(options: Options, inputs: list[str]) -> str | None:
    """Return the CSV file of --out, if any, having checked it before any work is done."""
    if (out := options.get("out")) and (path := Path(out)).exists():
        if any(Path(own).exists() and path.samefile(own) for own in inputs):
            raise ValueError(f"--out would replace the input {out}; choose another name")
        if not options.get("overwrite") or path.is_dir():
            raise ValueError(
                f"{out} exists; choose another name, or replace a file with --overwrite"
            )
    if out and (
        Path(out).suffix.lower() not in ("", ".csv", ".txt") or not Path(out).parent.is_dir()
    ):
        raise ValueError(f"--out must be a .csv file in an existing directory, got {out}")
    return out


def add_workers(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("workers").add_argument
    add("--workers", type=int, metavar="N")
    add("--scheduler", metavar="ADDRESS")


def worker_options(options: Options) -> Options:
    """Without --workers or --scheduler, --threads also limits the number of workers."""
    chosen = pick(options, "workers", "scheduler")
    return (chosen or {"workers": options.get("threads")}) | {"progress": not options.get("quiet")}


def output_options(options: Options) -> Options:
    chosen = pick(options, *_OUTPUT_OPTIONS)
    for name in chosen.keys() - {"overwrite"} if "out" not in chosen else ():
        raise ValueError(f"--{name.replace('_', '-')} needs --out, a directory to write to")
    return chosen | {"progress": not options.get("quiet")}
