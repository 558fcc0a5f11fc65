"""What the commands print. Results go to stdout, and everything else to stderr."""

import json
import math
import os
import statistics
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TextIO, cast

from .._analysis.report import Report
from .._cycling.result import Result
from .._errors import DivergenceError
from .._system import atomic
from .flags import Options

if TYPE_CHECKING:
    import pandas

DONE, FAILED, BAD_INPUT, BLEW_UP = 0, 1, 2, 3
_RADII = "halfwidth", "vertical_halfwidth"
_SMOOTHED = {"smoothed_rmse": "smoothed RMSE", "smoothed_spread": "smoothed spread"}


def show(text: object, stream: TextIO | None = None) -> None:
    """Print on stdout. If the reader has gone, as `head` does, drop this and all later output."""
    stream = stream or sys.stdout
    try:
        print(text, file=stream, flush=True)
    except BrokenPipeError:
        with open(os.devnull, "wb") as nowhere:  # or Python's own flush at exit would fail too
            os.dup2(nowhere.fileno(), stream.fileno())


def say(message: str) -> None:
    show(f"fastda: {message}", sys.stderr)


def _strict(value: object) -> object:
    if isinstance(value, dict):
        return {name: _strict(item) for name, item in value.items()}
    if isinstance(value, list):
        return [_strict(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(report: Report) -> None:
    """Strict JSON: what is not finite is null."""
    show(json.dumps(_strict(report), allow_nan=False, default=str))


def as_records(scores: "pandas.DataFrame") -> list[Report]:
    return cast(list[Report], scores.to_dict("records"))


def as_text(scores: "pandas.DataFrame") -> str:
    """Format a table of scores, without the rank histograms and empty or repeated columns."""
    shown = scores.drop(columns=["ranks", "obs_std"], errors="ignore").dropna(axis=1, how="all")
    idle = [name for name in shown if (shown[name] == "").all()]
    idle += ["obs_type"] * ("obs_type" in shown and shown.obs_type.equals(shown.variable))
    return str(
        shown.drop(columns=idle).to_string(index=False, na_rep="", float_format="{:.4g}".format)
    )


def write_table(path: Path, table: "pandas.DataFrame") -> None:
    from .._formats.tables.feedback_csv import write_feedback

    with atomic.staging(path) as staged:
        write_feedback(staged, table)


def _chosen(report: Report) -> str:
    """The half-widths that the filter chose, as the flags that would fix them."""
    flags = [
        f"--{name.replace('_', '-')} "
        + (own.replace(" ", "") if isinstance(own, str) else f"{own:.3g}")
        for name in _RADII
        if (own := report.get(name))
    ]
    return f"; chose {' '.join(flags)}" if flags else ""


def _where_they_apply(result: Result) -> Report:
    """The figures that only some runs have."""
    figures: Report = {"before_start": result.before_start, "after_end": result.after_end}
    figures |= {name: own for name in _RADII if (own := getattr(result, name))}
    if result.mean_smoothed_spread is not None:
        figures["smoothed_rmse"] = result.mean_smoothed_rmse
        figures["smoothed_spread"] = result.mean_smoothed_spread
    if result.cycles and (dates := result.date) is not None:
        figures["date"] = str(dates[-1]).removesuffix(".000000").replace(" ", "T")
    return figures


def summary(result: Result | None, blew_up: bool = False) -> Report:
    return {
        "rmse": result and result.mean_rmse,
        "spread": result and result.mean_spread,
        "diverged": result.diverged if result else True,
        "blew_up": blew_up,
        "cycles": result.cycles if result else 0,
        "seconds": result.seconds if result else 0.0,
        "model_steps": result.model_steps if result else 0,
        "seed": result and result.seed,
        "clipped": result.clipped if result else 0,
    } | (_where_they_apply(result) if result else {})


def verdict(report: Report) -> str:
    if report["blew_up"]:
        return f"blew up in cycle {report['cycles'] + 1}"
    error = "" if report["rmse"] is None else f"RMSE {report['rmse']:.3g}, "
    followed = "the observations" if report["rmse"] is None else "the truth"
    health = f"filter divergence, lost {followed}" if report["diverged"] else f"follows {followed}"
    smoothed = [
        f"{label} {report[name]:.3g}"
        for name, label in _SMOOTHED.items()
        if report.get(name) is not None
    ]
    clipped = f"; {report['clipped']} values clipped" if report["clipped"] else ""
    return (
        f"{error}spread {report['spread']:.3g}{''.join(f', {own}' for own in smoothed)}: {health} "
        f"({report['cycles']} cycles{' to ' + report['date'] if 'date' in report else ''} in "
        f"{report['seconds']:.2f} s){clipped}{_chosen(report)}"
    )


def report_run(run: Callable[[], Result], options: Options, directory: str | None) -> int:
    """Do a run, print its summary, and return the exit status."""
    skill = None
    try:
        result = run()
        report = summary(result)
        if result.rank_histogram is not None and result.crps is not None:
            report["crps"] = float(result.crps[-result.window :].mean())
            report["rank_histogram"] = result.rank_histogram.tolist()
        if result._scores and result._scores.is_more_than_a_fit:
            skill = result.skill
    except DivergenceError as error:
        say(f"error: {error}")
        report = summary(error.result, blew_up=True)
    except (KeyboardInterrupt, SystemExit, ChildProcessError):
        if directory and Path(directory, "run.json").exists():
            say(f"stopped; continue with: fastda resume {directory}")
        raise
    if options.get("json"):
        print_json(report | ({} if skill is None else {"verification": as_records(skill)}))
    elif not report["blew_up"]:
        show(verdict(report) + (f"; CRPS {report['crps']:.3g}" if "crps" in report else ""))
        if skill is not None:
            show(as_text(skill))
    return BLEW_UP if report["blew_up"] else DONE


def _counts(figures: Report) -> str:
    ratio = f", innovation ratio {figures['innovation_ratio']:.3g}" if figures["used"] else ""
    return f"{figures['used']} used, {figures['rejected']} rejected{ratio}"


def tell_of_losses(report: Report) -> None:
    counted = "used", "rejected as an outlier", "rejected by the buddy check", "withheld"
    if aside := [f"{n} {why}" for why, n in report.get("status", {}).items() if why not in counted]:
        say(f"observations not used: {', '.join(aside)}")
    if report.get("flags"):
        counts = ", ".join(f"{n} in {name}" for name, n in report["flags"].items())
        say(f"bad quality flags: {counts}")
    if report.get("partly_missing"):
        say(f"{report['partly_missing']} values are missing in some members, and are not analysed")
    if report.get("dropped_members"):
        say(f"members left out, counted from 0: {report['dropped_members']}")


def report_analysis(report: Report, options: Options) -> int:
    """Print what `analyze` reported, with its variables by name, and return the exit status."""
    variables = report["variables"]
    if report["clipped"]:
        say(f"warning: {report['clipped']} values were clipped to their valid range or bounds")
    if report["diverged"]:
        which = ", ".join(name for name, own in variables.items() if own["diverged"])
        say(
            f"warning: the observations{which and f' of {which}'} are far from the background "
            f"({_counts(report)}); check their units, positions and errors, and the ensemble spread"
        )
    count, scores = report["used"] + report["rejected"], report.pop("verification", None)
    if options.get("json"):
        pooled = {
            name: math.sqrt(statistics.fmean(own[name] ** 2 for own in variables.values()))
            for name in ("spread", "prior_spread")
        }
        report.pop("influence", None)
        report |= {} if scores is None else {"verification": as_records(scores)}
        if report.pop("feedback", None) is not None:
            report["summary"] = report["summary"].to_dict("index")
        print_json({"rmse": None, "cycles": 1, "observations": count} | pooled | report)
        return DONE
    spreads = {
        name: f"spread {own['prior_spread']:.3g} to {own['spread']:.3g}"
        + (f", DFS {own['dfs']:.3g}, SRF {own['srf']:.3g}" if "dfs" in own else "")
        for name, own in variables.items()
    }
    only = f"; {next(iter(spreads.values()))}" if len(variables) == 1 else ""
    done = f"{count} observations, {_counts(report)}{only}{_chosen(report)}"
    show(f"{done}; wrote {options.get('analysis') or options['increments']}")
    for name, own in {} if only else variables.items():
        show(f"  {name}: {_counts(own)}; {spreads[name]}")
    if scores is not None and len(scores):
        show("verification against the withheld observations:")
        show(as_text(scores.drop(columns="withheld")))
    return DONE
