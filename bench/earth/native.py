"""Models in C, compiled when they are first needed."""

import ctypes
import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import numpy as np


@functools.cache
def library(name):
    compiler = shutil.which("cc") or shutil.which("gcc") or shutil.which("clang")
    if compiler is None:
        raise SystemExit("the atmosphere and the ocean need a C compiler")
    with tempfile.TemporaryDirectory() as folder:
        source, built = Path(__file__).with_name(f"{name}.c"), Path(folder, f"{name}.so")
        flags = "-O3", "-march=native", "-shared", "-fPIC"
        subprocess.run([compiler, *flags, source, "-o", built, "-lm"], check=True)
        return ctypes.CDLL(str(built))


def address(array):
    return ctypes.c_void_p(array.ctypes.data)


def aligned(values):
    """A copy in float32 that starts on a cache line."""
    room = np.empty(values.size + 16, np.float32)
    copy = room[-room.ctypes.data % 64 // 4 :][: values.size].reshape(values.shape)
    copy[...] = values
    return copy
