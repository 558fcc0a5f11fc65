"""Connecting to a Dask cluster."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import distributed


@contextlib.contextmanager
def scheduled(scheduler: object) -> Iterator[None]:
    """Make Dask use this scheduler: an address, a Client, or a name such as "threads"."""
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, str) and ":" in scheduler:
            scheduler = stack.enter_context(open_client(scheduler))
        if scheduler is not None:
            import dask

            stack.enter_context(dask.config.set(scheduler=scheduler))
        yield


def open_client(address: str) -> "distributed.Client":
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "scheduler needs Dask's distributed: install fastda's 'dask' extra"
        ) from None
    return Client(address, set_as_default=False)
