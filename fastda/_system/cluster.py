"""The way to a Dask cluster."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    import distributed


def open_client(address: str) -> "distributed.Client":
    try:
        from distributed import Client
    except ImportError:
        raise ValueError(
            "scheduler needs Dask's distributed: install fastda's 'dask' extra"
        ) from None
    return Client(address, set_as_default=False)
