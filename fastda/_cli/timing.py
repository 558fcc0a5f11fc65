"""The clock and the model noise that the flags stand for."""

import datetime
from pathlib import Path
from typing import Any

from .._files.ensembles import read_npy
from .._files.reading import Reading, unit_of_time
from .._models.custom import time_step
from .._noise import ModelNoise
from .._time.dates import one_date
from .._time.spelling import Spelling
from .options import Options, pick

TIME_OPTIONS = "analyze_every", "start", "calendar", "time_unit", "dt", "dayfirst", "timezone"
NOISE_OPTIONS = "model_noise", "noise_length", "noise_covariance", "noise_factor", "noise_sampler"


def own_step(options: Options) -> float | None:
    """What --dt says of the model's own time."""
    if isinstance(dt := options.get("dt"), str):
        if "time_unit" in options:
            raise ValueError("--dt is a duration, which leaves nothing for --time-unit to say")
        return None
    return dt


def spelling(options: Options) -> Spelling:
    return Spelling(**pick(options, "dayfirst", "timezone", "calendar"))


def reading(options: Options) -> Reading:
    names = "missing", "time_unit"
    return Reading(options.get("obs_std"), **pick(options, *names), spelling=spelling(options))


def timing(options: Options, model: Any) -> Options:
    """The keywords of a run."""
    chosen = pick(options, "analyze_every", "lag", "start", "calendar")
    if own_step(options) is None and "dt" in options:
        chosen["dt"] = options["dt"]
    elif "time_unit" in options:
        seconds = (time_step(model) or 1.0) * unit_of_time(options["time_unit"])
        chosen["dt"] = datetime.timedelta(seconds=seconds)
    if "start" in options and pick(options, "dayfirst", "timezone"):
        start = spelling(options).one("--start", options["start"])
        chosen["start"] = one_date(float(start.seconds[0]), start.calendar)
        if isinstance(chosen["start"], datetime.datetime):
            chosen["start"] = chosen["start"].replace(tzinfo=datetime.UTC)
    return chosen


def noise(options: Options, sampler: Any) -> Options:
    """`sampler` is that of --noise-sampler, loaded."""
    given = pick(options, *NOISE_OPTIONS)
    if len(given.keys() - {"noise_length"}) > 1 or (
        "noise_length" in given and "model_noise" not in given
    ):
        raise ValueError(
            "give one of --model-noise, with --noise-length if you like, --noise-covariance, "
            "--noise-factor and --noise-sampler"
        )
    for name in given.keys() & {"noise_covariance", "noise_factor"}:
        matrix = {name.removeprefix("noise_"): read_npy(Path(given[name]))}
        return {"model_noise": ModelNoise(**matrix)}  # type: ignore[arg-type]
    if "noise_length" in given:
        return {"model_noise": ModelNoise(std=given["model_noise"], length=given["noise_length"])}
    return {"model_noise": sampler} if sampler else given
