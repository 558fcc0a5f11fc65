"""Every public name has a whole numpydoc docstring, whose example runs."""

import ast
import dataclasses
import doctest
import functools
import importlib.util
import inspect
import re
import runpy
import sys
import warnings

import numpy as np
import pandas
import pytest
import xarray

import fastda
from fastda._docstrings import shares
from helpers import ROOT, python

PUBLIC = {name: getattr(fastda, name) for name in fastda.__all__ if name != "__version__"}
if importlib.util.find_spec("dapper"):
    import fastda.dapper

    PUBLIC |= {f"dapper.{name}": getattr(fastda.dapper, name) for name in fastda.dapper.__all__}
RESULTS = fastda.Result, fastda.Calibration, fastda.Tuning  # users read these, and make none
MEMBERS = {
    f"{owner}.{name}": member
    for owner, public in PUBLIC.items()
    if inspect.isclass(public) and "." not in owner
    for name, member in inspect.getmembers(public)
    if name[0] != "_"
    and (inspect.isfunction(member) or isinstance(member, property | functools.cached_property))
    and (owner, name) != ("IterativeEAKF", "analyze")  # it only refuses
}
CALLABLES = PUBLIC | {name: own for name, own in MEMBERS.items() if inspect.isfunction(own)}
EXAMPLES = {own: name for name, own in CALLABLES.items() if ">>>" in (own.__doc__ or "")}


def faults(public):
    """What the docstring of a function or a class lacks, or has wrong."""
    doc = pytest.importorskip("numpydoc.docscrape").NumpyDocString(public.__doc__ or "")
    is_a_warning = inspect.isclass(public) and issubclass(public, Warning)
    taken = {} if is_a_warning else dict(inspect.signature(public).parameters)
    taken = {name: own for name, own in taken.items() if name != "self" and name[0] != "_"}
    entries = doc["Attributes" if public in RESULTS else "Parameters"]
    described = {name.lstrip("*"): own for own in entries for name in own.name.split(", ")}
    found = [] if any(doc["Summary"]) else ["no summary"]
    found += [f"{name} is no parameter" for name in described.keys() - taken.keys()]
    for name, parameter in taken.items():
        if name not in described or not described[name].desc or not described[name].type:
            found.append(f"{name} is not described")
        elif public not in RESULTS and not states_the_default(described[name].type, parameter):
            found.append(f"{name} has another default")
    returns = inspect.isfunction(public) and public.__annotations__.get("return") is not None
    return found + ["no Returns"] * (returns and not doc["Returns"])


def states_the_default(kind, parameter):
    stated = re.search(r"default (.*)$", kind)
    if parameter.default is parameter.empty:
        return not stated and "optional" not in kind
    if not stated:
        return parameter.default is None and kind.endswith("optional")
    try:
        return ast.literal_eval(stated[1]) == parameter.default
    except (ValueError, SyntaxError):  # such as 32π
        return parameter.default is not None


@pytest.mark.parametrize("name", CALLABLES)
def test_a_docstring_is_whole(name):
    assert faults(CALLABLES[name]) == []


def test_the_check_finds_each_kind_of_fault():
    def function(size, step=1, rate=2) -> int:
        """Do it.

        Parameters
        ----------
        step : int, default 3
            Wrong.
        rate : int, default 2
            Right.
        old : int
            Gone.
        """

    wanted = ["old is no parameter", "size is not described", "step has another default"]
    assert faults(function) == [*wanted, "no Returns"]


def test_each_name_has_an_example_and_each_member_a_docstring():
    assert [name for name, own in PUBLIC.items() if own not in EXAMPLES] == []
    assert [name for name, own in MEMBERS.items() if not own.__doc__] == []


@pytest.mark.parametrize("public", EXAMPLES, ids=EXAMPLES.get)
@pytest.mark.slow
def test_an_example_runs(public, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "displayhook", sys.displayhook)
    names = {"np": np, "pandas": pandas, "xarray": xarray, "fastda": fastda}
    example = doctest.DocTestParser().get_doctest(public.__doc__, names, EXAMPLES[public], None, 0)
    with warnings.catch_warnings():
        failed, tried = doctest.DocTestRunner(verbose=False).run(example)
    assert tried and not failed


def test_the_reference_pages_are_those_of_the_docstrings():
    pytest.importorskip("numpydoc")
    script = runpy.run_path(str(ROOT / "docs" / "make_reference.py"))
    listed = {name for *_, names in script["PAGES"].values() for name in names.split()}
    assert set(fastda.__all__) - listed == {"__version__"}
    written = {path: path.read_text("utf-8") for path in script["FOLDER"].glob("*.md")}
    assert written == script["pages"](), "run python docs/make_reference.py"


def test_a_shared_parameter_is_added_only_where_it_is_taken_and_not_described():
    @shares("a : int\n    Shared.\nb : int\n    Shared.\nc : int\n    Shared.")
    @dataclasses.dataclass
    class Options:
        """Summary.

        Parameters
        ----------
        b : int
            Own.
        """

        a: int
        b: int

    assert Options.__doc__.endswith("-\na : int\n    Shared.\nb : int\n    Own.")


@pytest.mark.slow
def test_it_imports_with_docstrings_stripped():
    assert python("-OO", "-c", "import fastda; print(fastda.verify.__doc__)").stdout == "None\n"
