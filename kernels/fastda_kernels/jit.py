"""Compiler options and the on-disk cache, the same for every kernel."""

import contextlib
import functools
import re
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeAlias

import numba
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from .cache import KernelCache
from .compiler import ForHelpers, ForKernels

Array: TypeAlias = NDArray[Any]
Compiled: TypeAlias = Callable[..., Any]

# No fastmath: vectors and fused multiply-adds are spelt out, so NaN checks and summation order
# survive. No reference counting (_nrt): nothing allocates, and counting is an atomic operation
# on every array passed.
_OPTIONS = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


@functools.cache
def _fingerprint(module: str) -> int:
    """Checksum a kernel module together with all the siblings that it imports."""
    try:
        source = Path(__file__).with_name(f"{module}.py").read_bytes()
    except OSError:  # installed without sources, which then cannot change
        return 0
    lines = re.findall(rb"^from \.(\w+) import|^from \. import (.*)", source, flags=re.MULTILINE)
    siblings = re.findall(rb"\w+", b" ".join(b"".join(line) for line in lines))
    return zlib.crc32(source + str([_fingerprint(name.decode()) for name in siblings]).encode())


def _unavailable(*arguments: Any) -> None:
    raise ValueError(
        "NUMBA_DISABLE_JIT is set, and fastda's kernels cannot run as Python: they are written in "
        "vector instructions. Unset it. To debug a compiled model of your own, call its py_func "
        "from a plain function (ensemble, steps)"
    )


def kernel(function: Callable[..., Any]) -> Compiled:
    """Compile a function that Python calls, and keep the machine code on disk."""
    if numba.config.DISABLE_JIT:
        return _unavailable
    # Numba's cache misses edits to a callee in another file; its file names follow this name.
    function.__qualname__ += f"_{_fingerprint(function.__module__.rpartition('.')[2]):08x}"
    compiled = numba.njit(function, nogil=True, pipeline_class=ForKernels, **_OPTIONS)
    with contextlib.suppress(RuntimeError):  # nowhere to write: compile in each process
        compiled._cache = KernelCache(function)
    return compiled


class _Helper(CPUDispatcher):
    def get_call_template(self, arguments: Any, keywords: Any) -> Any:
        """Numba would compile it again for each constant that it is called with."""
        return super().get_call_template(tuple(map(numba.types.unliteral, arguments)), keywords)


def helper(function: Callable[..., Any], **options: bool) -> Compiled:
    """Compile a function that only kernels call."""
    own = _OPTIONS | options | {"nopython": True, "no_cpython_wrapper": True}
    return _Helper(function, targetoptions=own, pipeline_class=ForHelpers)


def inline(function: Callable[..., Any]) -> Compiled:
    """Compile a helper into each of its callers, so that its vectors stay in registers."""
    return helper(function, forceinline=True)
