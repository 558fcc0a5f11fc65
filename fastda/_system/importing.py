"""Loading the package."""

import contextlib
import gc
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Some dependencies add warning filters as they load; and looking for garbage finds none."""
    collects = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings():
            yield
    finally:
        if collects:
            gc.enable()
