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
    add = parser.add_argument_group("a model in Python").add_argument
    add("--model", help="lorenz96, ks (Kuramoto-Sivashinsky), module:name or file.py:name")
    if sized:
        add("--size", type=int, metavar="N", help="grid points (128)")
    add("--forcing", type=float, metavar="F", help="of lorenz96 (8)")
    add("--length", type=float, help="the domain of ks (32 pi)")
    add("--dt", type=number_or_text, help="the time step (0.01; 0.25 for ks), or a duration: 10min")
    add("--steps", type=int, help="model steps in a cycle (for a twin 15; 4 for ks)")
    add("--model-noise", type=float, metavar="STD", help="added in each model step")
    add("--noise-length", type=number_or_text, metavar="L", help="its correlation length")
    add("--noise-covariance", metavar="FILE.npy", help="or its covariance")
    add("--noise-factor", metavar="FILE.npy", help="or a factor of that")
    add("--noise-sampler", metavar="MODULE:NAME", help="or a function (ensemble, steps, rng)")


def add_filter(parser: argparse.ArgumentParser) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("filter").add_argument
    add("--method", type=_method, help=f"{', '.join(METHODS)}, module:name or file.py:name")
    add("--keyword", action="append", type=_keyword, metavar="NAME=VALUE", help="for your method")
    add(
        "--halfwidth",
        type=number_or_text,
        metavar="C",
        help="in grid points, auto or none; with coordinates also 500km, or KIND=C,KIND=C; "
        "one for each point in FILE.npy or FILE.nc:NAME",
    )
    add("--taper", metavar="MODULE:NAME", help="a function of distance over half-width")
    add("--inflation", type=number_or("adaptive"), metavar="RHO", help="of variance, or adaptive")
    add("--sigma", type=float, help="of spectrum smoothing; 0 turns it off")
    add("--variant", type=str.lower, choices=VARIANTS, help="of spectrum smoothing (guarded)")
    add("--additive-inflation", type=float, metavar="VARIANCE")
    add("--relaxation", type=float, metavar="ALPHA", help="to prior spread, from 0 to 1")
    add("--perturbation-relaxation", type=float, metavar="ALPHA", help="to prior perturbations")
    add("--rotate", action=SWITCH, help="mix the members by a random rotation")
    add("--outlier-threshold", type=float, metavar="T", help="in expected innovations")
    add("--k-factor", type=float, metavar="K", help="moderate far observations; 2 is usual")
    add("--obs-errors", choices=["auto"], help="learn a factor on the stated errors")
    add("--obs-bias", choices=["auto"], help="learn a bias for each station and type")
    add("--trusted", action="extend", type=names, metavar="TYPES", help="that have no bias")
    add("--buddy-check", action=SWITCH, help="reject values that their neighbours contradict")
    add("--control", action=SWITCH, help="the first member is a control forecast")
    add("--recenter", action=SWITCH, help="move the others' mean onto the control's analysis")
    add(
        "--bounds",
        action="append",
        metavar="LOW:HIGH",
        help="of the posterior; an end may be empty, and NAME= before it picks a variable",
    )
    add("--passes", type=int, help="of the iterative method (3)")
    add("--stride", type=int, metavar="N", help="letkf: solve at every N-th point, and interpolate")
    add("--static-weight", type=float, metavar="W", help="letkf: on the static covariance (1)")
    return add


def add_cycles(parser: argparse.ArgumentParser) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("time").add_argument
    add("--analyze-every", type=literal, metavar="STEPS", help="or a duration, such as 6h")
    add("--lag", type=int, metavar="CYCLES", help="smooth each cycle by so many later ones")
    add("--start", metavar="DATE", help="of the first ensemble")
    add("--calendar", help="one of CF's, such as noleap")
    add("--time-unit", metavar="UNIT", help="of the model's time, such as hours or 5d")
    add = parser.add_argument_group("cycles").add_argument
    add("--cycles", type=int, metavar="J", help="for a twin 1333")
    add("--window", type=int, help="the last cycles, over which errors are averaged (350)")
    add("--seed", type=int, metavar="N", help="(0)")
    return add


def add_twin(parser: argparse.ArgumentParser) -> None:
    add_model(parser, sized=True)
    add_filter(parser)
    add = add_cycles(parser)
    add("--obs-std", type=number_or_text, help="(a tenth of the climatological deviation)")
    add("--members", type=int, metavar="K", help="(20)")
    add("--obs-every", type=int, metavar="S", help="observe every S-th variable (2)")
    add("--initial-spread", type=float, help="of the first ensemble around the truth (1)")
    add("--from-climatology", action=SWITCH, help="start knowing nothing of the truth")
    add("--truth", metavar="FILE.npy", help="the true state to start from; needed for your model")
    add("--static", metavar="FILE.npy", help="letkf: members whose covariance is added")
    add("--dtype", choices=["float64", "float32"])
    add_withhold(add)


def add_output(parser: argparse.ArgumentParser) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("storing a run").add_argument
    add("--out", metavar="DIR", help="stream the output and checkpoints to this directory")
    add("--overwrite", action=SWITCH, help="replace what is there")
    add(
        "--save",
        action="extend",
        type=names,
        metavar="FIELDS",
        help="of mean,spread,truth,ensemble,smoothed_mean,smoothed_spread; or none",
    )
    add("--save-every", type=int, metavar="CYCLES")
    add("--checkpoint-every", type=int, metavar="CYCLES", help="(default: by the clock)")
    add("--keep-every", type=int, metavar="CYCLES", help="keep such checkpoints, to go back to")
    return add


def _share_or_types(text: str) -> float | list[str]:
    """A type that is a number has no decimal point."""
    return float(text) if re.fullmatch(r"0|\d*\.\d+", text.strip()) else names(text)


def add_withhold(add: Callable[..., argparse.Action]) -> None:
    add(
        "--withhold",
        type=_share_or_types,
        metavar="SHARE",
        help="of the stations, or TYPE,TYPE: only verify with those",
    )


def add_verification(parser: argparse.ArgumentParser) -> Callable[..., argparse.Action]:
    add = parser.add_argument_group("verification").add_argument
    add(
        "--leads",
        action="extend",
        type=lambda text: list(map(literal, names(text))),
        metavar="STEPS",
        help="score forecasts from each analysis, such as 4,12 or 6h,1d",
    )
    add("--free-run", action=SWITCH, help="and a run with no assimilation")
    return add


def new_file(options: Options, inputs: list[str]) -> str | None:
    """That of --out, which is checked before any work is done."""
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
        raise ValueError(f"--out must be a .csv file in a directory that is there, got {out}")
    return out


def add_workers(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("workers").add_argument
    add("--workers", type=int, help="local processes (default: one for each CPU)")
    add("--scheduler", metavar="ADDRESS", help="of a Dask cluster, to use instead")


def worker_options(options: Options) -> Options:
    """With no word on workers, a limit on threads limits them too."""
    chosen = pick(options, "workers", "scheduler")
    return (chosen or {"workers": options.get("threads")}) | {"progress": not options.get("quiet")}


def output_options(options: Options) -> Options:
    chosen = pick(options, *_OUTPUT_OPTIONS)
    for name in chosen.keys() - {"overwrite"} if "out" not in chosen else ():
        raise ValueError(f"--{name.replace('_', '-')} needs --out, a directory to write to")
    return chosen | {"progress": not options.get("quiet")}
