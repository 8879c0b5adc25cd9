"""Run one task for each archive, here or on any executor, with results in input order."""

from __future__ import annotations

import ctypes
import os
import signal
import sys
import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import contextmanager
from itertools import takewhile
from typing import TYPE_CHECKING, Any, Protocol, TypeVar

import numpy as np
from threadpoolctl import threadpool_limits

from pint_jitter.common.errors import FileError, JitterError, unforeseen

if TYPE_CHECKING:
    from concurrent.futures import Executor, Future


class Named(Protocol):
    """What a task works on: an archive, or several under the name of the first."""

    @property
    def name(self) -> str: ...


Item = TypeVar("Item", bound=Named)
Result = TypeVar("Result")
Task = Callable[[Item], Iterable[Result]]

_CHUNK = 32  # archives in one message, at most
_LOOKAHEAD = 256  # messages in flight, where the executor does not say how large it is
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # in glibc's malloc.h


def _keep_freed_memory() -> None:
    """Free one large block, after which glibc reuses smaller ones instead of unmapping them.

    Otherwise every batch's arrays are faulted in afresh, which takes a third of a run's time.
    """
    np.empty(30 * 2**20, np.uint8)


def _keep_all_freed_memory() -> None:
    """A worker holds nothing between tasks, so glibc would return its whole heap after each.

    This cannot be undone, so it is only for processes of our own.
    """
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_TRIM_THRESHOLD, 2**30)
        mallopt(_M_MMAP_MAX, 0)


class _OneThread:
    """Holds BLAS to one thread, so that sums round alike in every mode. Tasks may overlap."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(1, "blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


ONE_THREAD = _OneThread()


def failures_as_values(task: Task[Item, Result], source: Item) -> Iterator[Result | FileError]:
    """The task's results. A failure comes back as a value, so that the batch goes on."""
    try:
        yield from task(source)
    except FileError as error:
        yield error
    except Exception as error:
        yield FileError(source.name, unforeseen(error))


# Set, in the processes of our own pool, when their results are no longer wanted. Killing a
# worker instead could cut a message short, and the pool would wait for its end for ever.
_stop: Any = threading.Event()


def _run_chunk(task: Task[Item, Result], sources: Sequence[Item]) -> list[list[Result | FileError]]:
    def wanted(_: object) -> bool:
        return not _stop.is_set()

    _keep_freed_memory()
    with ONE_THREAD:
        return [
            list(takewhile(wanted, failures_as_values(task, s))) for s in takewhile(wanted, sources)
        ]


def run_tasks(
    task: Task[Item, Result],
    sources: Sequence[Item],
    executor: Executor | None,
    *,
    bulky: bool = False,
) -> Generator[tuple[Item, Iterable[Result | FileError]], None, None]:
    """Each source with its results. Without an executor, those are computed as they are read.

    Of `bulky` results, only as many are asked for ahead of their use as keep the workers busy.
    """
    _keep_freed_memory()
    if executor is None:
        with ONE_THREAD:
            for source in sources:
                yield source, failures_as_values(task, source)
        return
    from concurrent.futures import BrokenExecutor

    workers = getattr(executor, "_max_workers", None)
    lookahead = 3 * workers if workers else _LOOKAHEAD
    size = max(1, min(_CHUNK, len(sources) // (4 * lookahead)))
    if bulky:
        lookahead, size = min(workers or lookahead, 16), 1
    chunks = deque(sources[start : start + size] for start in range(0, len(sources), size))
    pending: deque[tuple[Sequence[Item], Future[Any]]] = deque()
    try:
        while pending or chunks:
            try:
                while chunks and len(pending) < lookahead:
                    chunk = chunks.popleft()
                    pending.append((chunk, executor.submit(_run_chunk, task, chunk)))
                chunk, future = pending.popleft()
                results = future.result()
            except Exception as error:
                cause = "a worker died" if isinstance(error, BrokenExecutor) else f"{error!r:.200}"
                raise JitterError(
                    f"the run stopped near {chunk[0].name} ({cause}); check the workers' memory, "
                    "and that they have this release of pint-jitter"
                ) from None
            yield from zip(chunk, results, strict=True)
    finally:
        for _, future in pending:
            future.cancel()


def _start_worker(stop: Any) -> None:
    """Leave interrupts to the parent, and do not outlive it."""
    import multiprocessing

    global _stop
    _stop = stop
    _keep_all_freed_memory()
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if callable(signal.getsignal(signal.SIGHUP)):
        signal.signal(signal.SIGHUP, signal.SIG_DFL)

    def watch() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


@contextmanager
def open_executor(workers: int, scheduler: str | None) -> Iterator[Executor | None]:
    """A pool of processes, a Dask cluster's executor, or None to work in this process."""
    if scheduler:
        try:
            from distributed import Client
        except ImportError:
            raise JitterError("--scheduler needs Dask; install pint-jitter[dask]") from None
        try:
            client = Client(scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise JitterError(f"cannot reach the Dask scheduler {scheduler} ({error})") from None
        with client:
            # Files can change between runs, so Dask must not reuse an earlier result.
            yield client.get_executor(pure=False)
    elif workers > 1:
        import multiprocessing
        from concurrent.futures import ProcessPoolExecutor

        stop = multiprocessing.Event()
        pool = ProcessPoolExecutor(workers, initializer=_start_worker, initargs=(stop,))
        try:
            yield pool
        finally:
            stop.set()
            pool.shutdown(cancel_futures=True)
    else:
        yield None
