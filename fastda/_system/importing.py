"""Loading the package."""

import contextlib
import gc
import warnings
from collections.abc import Iterator


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Import without the warning filters that dependencies add, and without garbage collection."""
    collects = gc.isenabled()
    gc.disable()
    try:
        with warnings.catch_warnings():
            yield
    finally:
        if not gc.get_freeze_count():  # or the next collection would scan them all
            gc.freeze()
            gc.unfreeze()
        if collects:
            gc.enable()
