import gc
import json
import os
import sys

import numpy as np
import pytest

import fastda
from fastda._cli.main import main


def pytest_configure(config):
    gc.set_threshold(50_000)  # compiling makes many objects, and little garbage
    if getattr(config.option, "numprocesses", None):  # the workers fill the cores between them
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.fixture
def rng():
    return np.random.default_rng(20240401)


@pytest.fixture(autouse=True)
def default_threads():
    yield
    fastda.set_threads(None)


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in a scratch folder. Gives its JSON, stdout, or its error."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", sys.path.copy())

    def run(line, status=0):
        returned = main(line.split())
        printed = capsys.readouterr()
        assert returned == status, printed.err
        if "--json" in line and status in (0, 3):
            return json.loads(printed.out, parse_constant=pytest.fail)
        return printed.err if status else printed.out

    return run
