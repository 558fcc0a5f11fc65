"""Whether an analysis of files goes in blocks, in how much memory, and on which scheduler."""

import contextlib
import functools
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from .._files import stores, streaming
from .._files.writing import Runner, Staging
from .._filters.base import Filter
from .._labelled.blockwise import needs_the_whole_state
from .._labelled.outline import Outline
from .._labelled.table import Table
from .._studies.executors import open_client
from .._system import memory
from .._system.progress import Progress
from .._system.threads import get_threads
from .options import Options

# Measured, in bytes: the process at its start; a column; a row of the table, less its members; and
# what a row takes beyond that, with a second copy of them, until the blocks are analysed.
_AT_REST, _EACH_COLUMN, _EACH_ROW, _AT_FIRST = 400e6, 100, 480, 280
_LARGEST_BLOCK, _SMALLEST_BLOCK, _COPIES = 2**26, 2**21, 3  # a thread holds so many of its block
_AHEAD = 4  # jobs on a cluster for each of its threads


def _limit(options: Options) -> float:
    if "memory" not in options:
        return 0.8 * memory.available() + _AT_REST
    from dask.utils import parse_bytes

    try:
        return parse_bytes(options["memory"])
    except ValueError:
        raise ValueError(
            f"--memory must be a size such as 4GB, got {options['memory']!r}"
        ) from None


def _fixed(outline: Outline, table: Table) -> tuple[float, float]:
    """What is held beside the blocks, and the most that is held before them."""
    columns = sum(site.count for site in {own.site for own in outline.variables} if site)
    rows, observed = len(table.values), 8 * len(outline.members)
    beside = _AT_REST + _EACH_COLUMN * columns + rows * (_EACH_ROW + observed)
    return beside, beside + rows * (_AT_FIRST + observed)


def is_needed(options: Options, outline: Outline, table: Table, method: Filter) -> bool:
    why, limit = needs_the_whole_state(outline, method), _limit(options)
    values = {own: math.prod(own.sizes.values()) for own in outline.variables}
    whole = _fixed(outline, table)[1] + sum(
        n * (3 * own.dtype.itemsize + 16 * bool(why)) for own, n in values.items()
    )
    if why and "scheduler" in options:
        raise ValueError(f"{why} needs the whole state in one place, so it cannot use --scheduler")
    if why and whole > limit:
        raise memory.TooLargeError(
            f"{why} needs the whole state in memory, about {whole / 1e9:,.1f} GB of "
            f"{limit / 1e9:,.1f}; letkf or eakf with a halfwidth and a fixed inflation go a block "
            "at a time"
        )
    return not why and (whole > limit or "memory" in options or "scheduler" in options)


def analyze(options: Options, outline: Outline, table: Table, staging: Staging) -> dict[str, Any]:
    (fixed, before), limit = _fixed(outline, table), _limit(options)
    # The blocks depend on the limit alone, so that the number of threads changes no bit.
    block = min(2 ** math.floor(math.log2(max(limit - fixed, 1) / (2 * _COPIES))), _LARGEST_BLOCK)
    if limit < (least := max(before, fixed + 2 * _COPIES * _SMALLEST_BLOCK)):
        raise memory.TooLargeError(
            f"with {len(table.values):,} observations of {len(outline.members)} members, this "
            f"needs {least / 1e9 + 0.005:.2f} GB of memory, and "
            f"may have {limit / 1e9:.2f}; see --memory, or thin the observations"
        )
    threads = min(get_threads(), int((limit - fixed) / (_COPIES * block)))
    with _runner(options.get("scheduler"), threads, not options.get("quiet")) as run:
        return streaming.analyze(outline, table, staging, run, block)


@contextlib.contextmanager
def _runner(address: str | None, threads: int, shown: bool) -> Iterator[Runner]:
    with contextlib.ExitStack() as stack:
        if address:
            client = stack.enter_context(open_client(address))
            stack.callback(client.run, stores.close_sources, on_error="ignore")
            each = functools.partial(_on_a_cluster, client)
        else:  # a pool of our own, to know that no thread still writes after an error
            each = functools.partial(_on_threads, stack.enter_context(ThreadPoolExecutor(threads)))

        def run(jobs: Sequence[Callable[[], Any]], what: str) -> list[Any]:
            with contextlib.closing(Progress(shown and bool(jobs), len(jobs), what)) as meter:
                return each(jobs, meter)

        yield run


class _Opaque:
    """So that Dask does not look for tasks among a job's arguments."""

    def __init__(self, job: Callable[[], Any]) -> None:
        self._job = job

    def __call__(self) -> Any:
        return self._job()


def _on_threads(pool: Any, jobs: Sequence[Callable[[], Any]], meter: Progress) -> list[Any]:
    from dask import threaded
    from dask.callbacks import Callback

    graph = {("job", number): (_Opaque(job),) for number, job in enumerate(jobs)}
    with Callback(posttask=lambda *details: meter.add(1)):
        return list(threaded.get(graph, list(graph), pool=pool)) if jobs else []


def _on_a_cluster(client: Any, jobs: Sequence[Callable[[], Any]], meter: Progress) -> list[Any]:
    """Only a few are out at a time, so that the scheduler never holds all the observations."""
    from distributed import as_completed

    results, numbers, running = [None] * len(jobs), dict[Any, int](), as_completed(loop=client.loop)

    def collect() -> None:
        future = next(running)
        results[numbers.pop(future)] = future.result()
        meter.add(1)

    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Sending large graph")
            for number, job in enumerate(jobs):
                while len(numbers) >= _AHEAD and len(numbers) >= _AHEAD * sum(
                    client.nthreads().values()
                ):
                    collect()
                numbers[future := client.submit(_Opaque(job), pure=False)] = number
                running.add(future)
        while numbers:
            collect()
    finally:
        client.cancel(list(numbers))
    return results
