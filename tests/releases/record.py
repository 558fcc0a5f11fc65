"""Record what a release promises: run ``python record.py FOLDER`` with that release installed.

A folder is written once, by its own release, and never again.
"""

import dataclasses
import functools
import inspect
import json
import os
import pickle
import shutil
import sys
import tempfile
from pathlib import Path
from unittest import mock

import numba
import numpy as np
import pandas

import fastda
from fastda._cli.main import _parsers

CONFIG = """\
size = 30
cycles = 9
obs-every = 1
[run]
method = "eakf"
halfwidth = 3
inflation = "adaptive"
rotate = true
[tune]
grid = { halfwidth = [3, 5], inflation = "1:1.1:0.1" }
"""
ENSEMBLE = np.sin(np.arange(72.0) ** 2).reshape(6, 12)


def decay(x):
    return -x


def own_model(ensemble, steps):
    return np.roll(ensemble, steps, axis=1)


def parameters(function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception with no __init__ of its own
        return []
    return [[p.name, p.kind.name, "" if p.default is p.empty else repr(p.default)] for p in found]


def interface():
    """Each public name, method and property, with its parameters."""
    names = {}
    for name in fastda.__all__:
        thing = getattr(fastda, name)
        names[name] = parameters(thing) if callable(thing) else []
        if inspect.isclass(thing):
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            names |= {f"{name}.{field.name}": [] for field in fields if field.name[0] != "_"}
            for part, value in inspect.getmembers(thing):
                if not part.startswith("_"):
                    names[f"{name}.{part}"] = parameters(value) if callable(value) else []
    return names


def flags():
    """Each command's flags, with their choices."""
    return {
        command: {
            flag: list(action.choices or [])
            for action in parser._actions
            for flag in action.option_strings or [action.dest]
        }
        for command, parser in _parsers()[1].items()
    }


def objects():
    """One of each public class, by name."""
    smoothing = fastda.SpectrumSmoothing(kernel=[1, 4, 1], variant="literal")
    grid = fastda.Grid((2, 3), periodic=(True, False), variables=2)
    assert grid.size == 12  # fills its cached properties, which are pickled too
    return {
        "etkf": fastda.ETKF(halfwidth=3, inflation=1.1, smoothing=0.3),
        "letkf": fastda.LETKF(halfwidth=2, smoothing=smoothing, relaxation=0.2),
        "eakf": fastda.EAKF(halfwidth=3, inflation=fastda.AdaptiveInflation(rate=0.1)),
        "enkf": fastda.EnKF(additive_inflation=0.01, outlier_threshold=9, rotate=True),
        "iterative": fastda.IterativeEAKF(passes=2),
        "lorenz96": fastda.Lorenz96(12, 7.0, 0.02),
        "kuramoto": fastda.KuramotoSivashinsky(12, length=10.0),
        "rk4": fastda.RK4Model(numba.njit(decay), 12, dt=0.1),
        "parallel": fastda.ParallelModel(fastda.Lorenz96(12)),
        "grid": grid,
        "indices": fastda.Observations([1, np.nan, 2], indices=[0, 3, 7], std=[1, 2, 3], steps=2),
        "positions": fastda.Observations([1, 2], positions=[0.5, 9], covariance=[[2, 1], [1, 2]]),
        "operator": fastda.Observations([1], operator=np.ones((1, 12)), positions=[4], std=1),
    }


def searches(folder):
    """Two small searches, of a built-in model and of a function, that share a journal."""
    options = {"members": 6, "cycles": 5, "seeds": 2, "fresh_seeds": 1, "workers": 1, "out": folder}
    space = {"halfwidth": [2, 4]}
    own = {"truth": np.arange(12.0), "obs_std": 0.5}
    fastda.tune(own_model, fastda.LETKF(), space, **options, **own)
    return fastda.tune(fastda.Lorenz96(12), fastda.EAKF(inflation=1.1), space, **options)


def outcomes():
    """What runs leave behind. The stored one is reached by a relative path, as `run`."""
    twin = functools.partial(fastda.twin_experiment, fastda.Lorenz96(12), fastda.EAKF(), cycles=4)
    with (
        mock.patch.object(Path, "absolute", lambda path: path),
        mock.patch("fastda._cycling.stored._SEGMENT_CYCLES", 2),  # so that its series stay on disk
    ):
        stored, opened = twin(out="run"), fastda.open_run("run")
    result = twin()
    return {
        "result": result,
        "stored_result": stored,
        "opened_run": opened,
        "error": fastda.DivergenceError("it blew up", 5, result),
        "tuning": searches("search"),
        "functions": [
            f for name in fastda.__all__ if inspect.isfunction(f := getattr(fastda, name))
        ],
    }


def main(folder):
    pandas.set_option("future.infer_string", False)  # or the table's pickle would need Arrow
    for name, content in (("interface", interface()), ("flags", flags())):
        lines = ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in content.items())
        (folder / f"{name}.json").write_text(f"{{\n{lines}\n}}\n")
    (folder / "options.toml").write_text(CONFIG)
    (folder / "pickles").mkdir()
    os.chdir(tempfile.mkdtemp())
    for name, thing in (objects() | outcomes()).items():
        (folder / "pickles" / f"{name}.pickle").write_bytes(pickle.dumps(thing))
    shutil.copy("search/trials.jsonl", folder)
    shutil.copytree("run", folder / "run", ignore=shutil.ignore_patterns(".lock"))


if __name__ == "__main__":
    sys.path.insert(0, str(Path(__file__).absolute().parent.parent))
    # Imported, so that pickles name the functions as the tests do.
    from releases import record, record_datasets, record_programs

    target = Path(sys.argv[1]).absolute()
    record.main(target)
    record_datasets.main(target / "datasets")
    record_programs.main(target / "programs")
