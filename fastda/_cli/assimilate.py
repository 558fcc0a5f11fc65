"""Assimilate observations from a file: in cycles with --model, or else in one analysis."""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

from .._files.columns import AXES
from .._files.ensembles import SUFFIXES, EnsembleFile
from .._files.observations import read_observations
from .._filters.function import as_filter
from .._grid import Grid
from .._models.base import Model
from .._models.custom import FunctionModel, stepping_function
from .._observations import Observations
from .._runs.api import assimilate
from .._runs.result import Result
from .._system import compiling
from . import building
from . import options as flags
from .output import DONE, print_json, report_run

_READING = "observations", "obs_std", "missing", "steps", "model", "forcing", "length", "dt"
_WRITING = "analysis", "ensemble", "variables", "dimensions", "layered"
_NEED_A_MODEL = "out", "cycles", "forcing", "length", "dt", "steps", "model_noise", "window"


def add_options(parser: argparse.ArgumentParser) -> None:
    parser.epilog = (
        "The method defaults to iterative with a model, and to letkf without. Apart from "
        "iterative, a filter has no localization, inflation or smoothing unless you ask."
    )
    add = parser.add_argument_group("files").add_argument
    add("--observations", metavar="FILE", help="CSV or netCDF")
    add("--ensemble", metavar="FILE", help="the first ensemble, netCDF or .npy")
    add("--analysis", metavar="FILE", help="write the last posterior here, .nc or .npy")
    add("--missing", type=float, metavar="VALUE", help="a value that means missing, such as -999")
    add("--variables", type=flags.names, metavar="NAMES", help="the netCDF variables of the state")
    add("--dimensions", type=flags.names, metavar="NAMES", help="the netCDF names of z, y, x")
    add("--layered", action=flags.SWITCH, help="a .npy file's second axis counts variables")
    add("--bounded", type=flags.names, metavar="AXES", help="those of z,y,x that do not wrap")
    flags.add_model(parser, sized=False)
    flags.add_filter(parser)
    flags.add_cycles(parser)
    flags.add_output(parser)


def load_problem(options: flags.Options, grid: Grid, folder: str) -> tuple[Any, list[Observations]]:
    """The model and the observations, for a new run and again for a resumed one."""
    if ":" in options["model"]:
        model = building.build_model({k: v for k, v in options.items() if k != "dt"}, folder)
        if "dt" in options:
            if isinstance(model, Model):
                raise ValueError(f"--dt does not apply to {options['model']}, which has its own")
            model = FunctionModel(stepping_function(model), grid, options["dt"])
    else:
        model = building.build_model(options | {"size": grid.size})
        if model.grid != grid:
            raise ValueError(f"{options['model']} needs one variable on a ring, but got {grid}")
    return model, _read(options, grid, getattr(model, "dt", 1.0), folder)


def _read(options: flags.Options, grid: Grid, dt: float | None, folder: str) -> list[Observations]:
    path, std = Path(folder, options["observations"]), options.get("obs_std")
    return read_observations(path, grid, std=std, dt=dt, **flags.pick(options, "steps", "missing"))


def _grid(options: flags.Options, shape: tuple[int, ...]) -> Grid:
    axes, bounded = AXES[2 - len(shape) :], options.get("bounded", [])
    if not set(bounded) <= set(axes):
        raise ValueError(f"--bounded must name some of {','.join(axes)}; got {','.join(bounded)}")
    return Grid(shape[2:], periodic=[axis not in bounded for axis in axes], variables=shape[1])


def _checked_target(options: flags.Options) -> Path | None:
    if "analysis" not in options:
        return None
    path = Path(options["analysis"])
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"--analysis must end in .nc or .npy, got {path}")
    if not path.parent.is_dir():
        raise ValueError(f"--analysis: there is no directory {path.parent}")
    if path.exists() and not options.get("overwrite"):
        raise ValueError(f"{path} exists; pass --overwrite to replace it")
    return path


def execute(options: flags.Options) -> int:
    for name in sorted({"ensemble", "observations"} - options.keys()):
        raise ValueError(f"--{name} is required")
    target, output = _checked_target(options), flags.output_options(options)
    file = open_ensemble(options, ".")
    grid = _grid(options, file.values.shape)
    if "model" not in options:
        return _analyze_once(options, file, grid, target)
    method = building.build_method({"method": "iterative"} | options)
    model, observations = load_problem(options, grid, ".")
    if any(one.steps is None for one in observations):
        raise ValueError(f"--steps is required: {options['observations']} gives no time or step")
    output |= flags.pick(options, "cycles", "window", "seed", "model_noise")
    notes = flags.notes(options, *_READING, *_WRITING, *building.own_code(options))

    def run() -> Result:
        first = file.values.reshape(-1, *grid.shape)
        result = assimilate(model, method, first, observations, grid=grid, notes=notes, **output)
        if target:
            file.write_like(target, result.ensemble)
        return result

    return report_run(run, options, options.get("out"))


def open_ensemble(options: flags.Options, folder: str) -> EnsembleFile:
    names = options.get("variables", []), options.get("dimensions", [])
    return EnsembleFile(Path(folder, options["ensemble"]), *names, options.get("layered", False))


def _analyze_once(
    options: flags.Options, file: EnsembleFile, grid: Grid, target: Path | None
) -> int:
    for name in flags.pick(options, *_NEED_A_MODEL):
        raise ValueError(f"--{name.replace('_', '-')} needs --model")
    if options.get("method") == "iterative" or options.get("inflation") == "adaptive":
        raise ValueError("the iterative method and adaptive inflation need --model")
    if target is None:
        raise ValueError("give --analysis FILE for a single analysis, or --model to run cycles")
    method = as_filter(building.build_method({"method": "letkf"} | options))
    times = _read(options, grid, None, ".")
    observations, *later = [one for one in times if len(one)] or times[:1]
    if later:
        raise ValueError(
            f"{options['observations']} has {1 + len(later)} times, and a single analysis takes "
            "one; give --model to run cycles"
        )
    started = compiling.clock()
    forecast = file.values.reshape(-1, *grid.shape)
    posterior = method.analyze(forecast, observations, grid=grid, seed=options.get("seed"))
    seconds = compiling.clock() - started
    file.write_like(target, posterior)
    before, after = (float(np.sqrt(e.var(axis=0, ddof=1).mean())) for e in (forecast, posterior))
    if options.get("json"):
        report = {"rmse": None, "spread": after, "diverged": False, "cycles": 1, "seconds": seconds}
        print_json(report | {"prior_spread": before, "observations": len(observations)})
    else:
        print(
            f"{len(observations)} observations, spread {before:.3g} to {after:.3g}; wrote {target}"
        )
    return DONE
