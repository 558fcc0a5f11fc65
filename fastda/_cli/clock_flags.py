"""The clock and the model noise that the flags stand for."""

import datetime
from pathlib import Path

from .._cycling.feeding.run_clock import in_unit
from .._formats.npy import read_npy
from .._models.custom import AnyModel
from .._noise import ModelNoise, Sampler
from .._time.dates import one_date
from .._time.spelling import Spelling
from .flags import Options, pick

NOISE_OPTIONS = "model_noise", "noise_length", "noise_covariance", "noise_factor", "noise_sampler"


def own_step(options: Options) -> float | None:
    """Return --dt if it is a number in the model's own time, and None if it is a duration."""
    if isinstance(dt := options.get("dt"), str):
        if "time_unit" in options:
            raise ValueError("--dt is a duration with its own unit, so leave out --time-unit")
        return None
    return dt


def spelling(options: Options) -> Spelling:
    return Spelling(**pick(options, "dayfirst", "timezone", "calendar"))


def timing(options: Options, model: AnyModel) -> Options:
    """The keywords that set a run's clock."""
    chosen = pick(options, "analyze_every", "lag", "start", "calendar")
    if own_step(options) is None and "dt" in options:
        chosen["dt"] = options["dt"]
    elif "time_unit" in options:
        chosen["dt"] = in_unit(model, options["time_unit"])
    if "start" in options and pick(options, "dayfirst", "timezone"):
        start = spelling(options).one("--start", options["start"])
        chosen["start"] = one_date(float(start.seconds[0]), start.calendar)
        if isinstance(chosen["start"], datetime.datetime):
            chosen["start"] = chosen["start"].replace(tzinfo=datetime.UTC)
    return chosen


def noise(options: Options, sampler: Sampler | None) -> Options:
    """The keyword `model_noise` of a run. `sampler` is the function of --noise-sampler."""
    given = pick(options, *NOISE_OPTIONS)
    if len(given.keys() - {"noise_length"}) > 1 or (
        "noise_length" in given and "model_noise" not in given
    ):
        raise ValueError(
            "give one of --model-noise, --noise-covariance, --noise-factor and --noise-sampler; "
            "--noise-length goes only with --model-noise"
        )
    for name in given.keys() & {"noise_covariance", "noise_factor"}:
        matrix = {name.removeprefix("noise_"): read_npy(Path(given[name]))}
        return {"model_noise": ModelNoise(**matrix)}  # type: ignore[arg-type]
    if "noise_length" in given:
        return {"model_noise": ModelNoise(std=given["model_noise"], length=given["noise_length"])}
    return {"model_noise": sampler} if sampler else given
