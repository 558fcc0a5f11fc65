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
        if not gc.get_freeze_count():  # make them old objects, or the next look would be at all
            gc.freeze()
            gc.unfreeze()
        if collects:
            gc.enable()
