"""Independent jobs on this machine's threads, or on a Dask cluster."""

import contextlib
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TYPE_CHECKING, Generic

from ..._formats import sources
from ..._formats.copies import Runner, T
from ..._system.cluster import open_client
from ..._system.progress import Progress

if TYPE_CHECKING:
    from distributed import Client

_AHEAD = 4  # jobs on a cluster for each of its threads


@contextlib.contextmanager
def open_runner(address: str | None, threads: int, shown: bool) -> Iterator[Runner]:
    with contextlib.ExitStack() as stack:
        if address:
            client = stack.enter_context(open_client(address))
            stack.callback(client.run, sources.close_sources, on_error="ignore")
        else:  # a pool of our own, to know that no thread still writes after an error
            pool = stack.enter_context(ThreadPoolExecutor(threads))

        def run(jobs: Sequence[Callable[[], T]], what: str) -> list[T]:
            with contextlib.closing(Progress(shown and bool(jobs), len(jobs), what)) as meter:
                return (
                    _on_a_cluster(client, jobs, meter)
                    if address
                    else _on_threads(pool, jobs, meter)
                )

        yield run


class _Opaque(Generic[T]):
    """Wraps a job, so that Dask does not look for tasks among its arguments."""

    def __init__(self, job: Callable[[], T]) -> None:
        self._job = job

    def __call__(self) -> T:
        return self._job()


def _on_threads(
    pool: ThreadPoolExecutor, jobs: Sequence[Callable[[], T]], meter: Progress
) -> list[T]:
    from dask import threaded
    from dask.callbacks import Callback

    graph = {("job", number): (_Opaque(job),) for number, job in enumerate(jobs)}
    with Callback(posttask=lambda *details: meter.add(1)):
        return list(threaded.get(graph, list(graph), pool=pool)) if jobs else []


def _on_a_cluster(client: "Client", jobs: Sequence[Callable[[], T]], meter: Progress) -> list[T]:
    """Submit a few jobs at a time, so that the scheduler never holds all the observations."""
    from distributed import as_completed

    results: dict[int, T] = {}
    numbers, running = dict[object, int](), as_completed(loop=client.loop)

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
    return [results[number] for number in range(len(jobs))]
