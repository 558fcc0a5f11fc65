"""Imports, layout and installs."""

import ast
import dataclasses
import graphlib
import importlib.util
import inspect
import re
import shutil

import pytest

import fastda
from fastda._cycling.options import TwinOptions
from helpers import ROOT, python

# From the top down. A room may import those on later lines, and no others.
ROOMS = [
    {"__init__", "__main__", "dapper"},
    {"_cli", "_dapper", "_moved"},
    {"_studies"},
    {"_api"},
    {"_plots"},
    {"_cycling", "_calibration"},
    {"_filters", "_models"},
    {"_pipeline"},
    {"_obs"},
    {"_ensemble"},
    {"_formats"},
    {"_smoothing", "_observations", "_noise"},
    {"_time"},
    {"_analysis"},
    {"_geometry"},
    {"_system", "_grid"},
    {"_checks"},
    {"_errors", "_version", "_docstrings"},
]


def test_import_loads_little_and_changes_nothing():
    code = """
import os, random, signal, sys, warnings, numpy as np
def state():
    seeds = random.getstate(), np.random.get_state()[1].tolist()
    return seeds, list(warnings.filters), dict(os.environ), np.geterr(), signal.getsignal(2)
before = state()
import fastda
assert state() == before
print(*{name.partition(".")[0] for name in sys.modules})
"""
    heavy = "matplotlib pandas xarray netCDF4 h5py dask distributed loky dapper tqdm threadpoolctl"
    heavy += " cftime zarr"
    assert not set(python("-c", code).stdout.split()) & set(heavy.split())


def test_nothing_is_public_by_accident():
    assert {name for name in dir(fastda) if not name.startswith("_")} - {"dapper"} == (
        set(fastda.__all__) - {"__version__"}
    )


@pytest.mark.slow
def test_an_install_with_nowhere_to_cache(tmp_path):
    """Files where the directories would go make them unwritable even for root."""
    for package in (ROOT / "fastda", ROOT / "kernels" / "fastda_kernels"):
        shutil.copytree(
            package, tmp_path / package.name, ignore=shutil.ignore_patterns("__pycache__")
        )
    (tmp_path / "fastda_kernels" / "__pycache__").touch()
    (tmp_path / "home").touch()
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    code = "import fastda; print(fastda.__file__, fastda.Lorenz96(4).advance([8] * 4))"
    printed = python("-B", "-c", code, cwd=tmp_path, env=homes).stdout
    assert printed == f"{tmp_path / 'fastda' / '__init__.py'} [8. 8. 8. 8.]\n"
    assert not list(tmp_path.rglob("*.nbi"))


def imports():
    """The package's own modules that each of them imports, inside functions and for typing too."""
    paths = {
        ".".join(p.relative_to(ROOT).with_suffix("").parts): p for p in ROOT.glob("fastda/**/*.py")
    }
    graph = {module: set() for module in paths}
    for module, path in paths.items():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ImportFrom):
                relative = "." * node.level + (node.module or "")
                base = importlib.util.resolve_name(relative, module.rpartition(".")[0])
                graph[module] |= {base, *(f"{base}.{name.name}" for name in node.names)} & set(
                    paths
                )
            elif isinstance(node, ast.Import):
                graph[module] |= {name.name for name in node.names} & set(paths)
    return graph


def test_imports_run_down_the_rooms():
    floor = {room: level for level, rooms in enumerate(ROOMS) for room in rooms}
    graph = imports()
    assert {module.split(".")[1] for module in graph} == set(floor)
    for module, imported in graph.items():
        own = module.split(".")[1]
        for room in {name.split(".")[1] for name in imported} - {own}:
            assert floor[room] > floor[own], f"{module} imports {room}"
    for path in (ROOT / "kernels").rglob("*.py"):
        assert not re.search(r"(from|import) fastda\b", path.read_text("utf-8")), path


def test_no_import_runs_in_a_circle():
    graph = imports()
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


def test_a_search_and_a_twin_have_the_same_defaults():
    public = inspect.signature(fastda.twin_experiment).parameters
    for field in dataclasses.fields(TwinOptions):
        assert public[field.name].default == field.default
