"""Keeping within memory, and refusing work that cannot, before the system kills it halfway."""

import contextlib
import ctypes
from pathlib import Path

_NOT_WORTH_ASKING = 256 << 20
_CGROUP_LIMITS = "memory.max", "memory/memory.limit_in_bytes"


class TooLargeError(MemoryError, ValueError):
    """Both a bad request and a lack of memory, so either base class catches it."""


def available() -> int:
    """The free bytes: the least that the machine, the cgroup and the ulimit allow."""
    import psutil

    own = psutil.Process().memory_info()
    room = [psutil.virtual_memory().available]
    folders = {"."}
    with contextlib.suppress(OSError):  # a scheduler puts its limit on any level of the job's group
        for line in Path("/proc/self/cgroup").read_text().splitlines():
            group = Path(line.split(":", 2)[-1].lstrip("/"))
            folders.update(map(str, (group, *group.parents)))
    for folder in folders:
        for limit in map(Path, _CGROUP_LIMITS):
            with contextlib.suppress(OSError, ValueError):
                text = Path("/sys/fs/cgroup", limit.parent, folder, limit.name).read_text()
                room.append(int(text) - own.rss)
    if hasattr(psutil, "RLIMIT_AS"):
        address_space = psutil.Process().rlimit(psutil.RLIMIT_AS)[0]
        if address_space != psutil.RLIM_INFINITY:
            room.append(address_space - own.vms)
    return max(min(room), 0)


def give_back() -> None:
    """Return freed memory to the system: glibc keeps it by thread, where others cannot use it."""
    with contextlib.suppress(AttributeError, OSError, TypeError):  # other C libraries
        ctypes.CDLL(None).malloc_trim(0)


def require(size: float, what: str, remedy: str) -> None:
    if size > _NOT_WORTH_ASKING and size > (free := available()):
        raise TooLargeError(
            f"{what} needs about {size / 1e9:,.1f} GB of memory, and {free / 1e9:,.1f} GB is "
            f"available; {remedy}"
        )
