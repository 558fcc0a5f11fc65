"""The standard logger "fastda", which reports choices and timings at level INFO."""

import contextlib
import logging
import time
from collections.abc import Iterator

log = logging.getLogger("fastda")


@contextlib.contextmanager
def phase(what: str) -> Iterator[None]:
    started = time.perf_counter()
    yield
    log.info("%s took %.3g s", what, time.perf_counter() - started)
