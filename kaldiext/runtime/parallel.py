"""Threads. The kernels and NumPy release the GIL, so plain Python threads use every core."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from queue import SimpleQueue
from typing import TypeVar

from threadpoolctl import threadpool_limits

from kaldiext.runtime import replacing
from kaldiext.runtime.limits import available_cores

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class _Pool:
    """A thread pool and its number of threads."""

    executor: ThreadPoolExecutor
    size: int


class _Abandoned(Exception):
    """The exception that ends a task after another task has failed or the user has interrupted."""


# Worker threads do not inherit it, so work that they start runs in place and cannot deadlock.
_pool: ContextVar[_Pool | None] = ContextVar("pool", default=None)
_worker = threading.local()


def _executor(size: int, name: str, closing: threading.Event | None = None) -> ThreadPoolExecutor:
    """Make threads whose files count as those of the command that is running here."""
    replacement = replacing.current.get()

    def start() -> None:
        _worker.closing = closing
        replacing.current.set(replacement)

    return ThreadPoolExecutor(size, name, start)


def one_blas_thread() -> AbstractContextManager[object]:
    """Return a context that limits the BLAS libraries loaded so far to one thread.

    Their own threads would compete with the pool's.
    """
    return threadpool_limits(1, user_api="blas")


@contextmanager
def threads(count: int) -> Iterator[None]:
    """Run this module's functions on `count` threads inside the block; 0 means every core."""
    size = count or available_cores()
    closing = threading.Event()
    executor = _executor(size, "kaldiext", closing)
    token = _pool.set(_Pool(executor, size))
    with one_blas_thread():
        try:
            yield
        finally:
            _pool.reset(token)
            closing.set()
            executor.shutdown(cancel_futures=True)


def num_threads() -> int:
    """Return the size of the current thread pool, or 1 if the calling thread has none."""
    pool = _pool.get()
    return pool.size if pool else 1


def check_cancelled() -> None:
    """End the calling task if its results are no longer wanted. Long tasks call this often."""
    for name in ("stop", "closing"):
        if (event := getattr(_worker, name, None)) is not None and event.is_set():
            raise _Abandoned


def each(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply `function` to every item on the thread pool, and return the results in order.

    The first failure stops the rest.
    """
    pool = _pool.get()
    if pool is None:
        return [function(item) for item in items]
    # concurrent.futures.wait will not do: an interrupt can leave it holding the futures' locks, and
    # the threads then never finish. A SimpleQueue and plain locks cannot be caught half-way.
    stop, work = threading.Event(), [(item, threading.Lock()) for item in items]
    failures: SimpleQueue[BaseException | None] = SimpleQueue()
    results: dict[int, R] = {}

    def task(index: int) -> None:
        item, running = work[index]
        with running:
            _worker.stop = stop
            try:
                check_cancelled()
                results[index] = function(item)
                failures.put(None)
            except BaseException as error:
                failures.put(error)
            finally:
                _worker.stop = None

    try:
        for index in range(len(work)):
            pool.executor.submit(task, index)
        for _ in work:
            if (failure := failures.get()) is not None:
                raise failure
        return [results.pop(index) for index in range(len(work))]
    finally:
        stop.set()
        for _, running in work:  # A task that has not begun will see `stop`, and do nothing.
            with running:
                pass


def blocks(function: Callable[[slice], R], size: int, step: int) -> list[R]:
    """Apply `function` on the thread pool to each slice of `step` indices in range(size).

    The results are in order. Small blocks keep NumPy's work in the CPU cache.
    """
    return each(function, (slice(i, min(i + step, size)) for i in range(0, size, step)))


def stream(function: Callable[[T], R], items: Iterable[T], ahead: int = 1) -> Iterator[R]:
    """Yield `function` of each item in order, computed on the pool `ahead` items a thread early."""
    pool = _pool.get()
    if pool is None or pool.size == 1:
        yield from map(function, items)
        return
    pending: deque[Future[R]] = deque()
    for item in items:
        pending.append(pool.executor.submit(function, item))
        if len(pending) > ahead * pool.size:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


class Background:
    """Runs one task at a time on a thread outside the pool, for work that waits or writes."""

    def __init__(self) -> None:
        self._executor = _executor(1, "kaldiext-background")
        self._pending: Future[None] | None = None

    def start(self, task: Callable[[], None]) -> None:
        """Wait for the previous task, and then start this one."""
        self.wait()
        self._pending = self._executor.submit(task)

    def wait(self) -> None:
        """Wait for the last task to finish, and raise its error if it failed."""
        pending, self._pending = self._pending, None
        if pending:
            pending.result()

    def close(self) -> None:
        """Stop the thread. The last task runs to its end first, whatever else has failed."""
        self._executor.shutdown()


def batches(items: Iterable[T], size: Callable[[T], int], limit: int) -> Iterator[list[T]]:
    """Yield lists of consecutive items, ending each list when its total size reaches `limit`."""
    batch: list[T] = []
    total = 0
    for item in items:
        batch.append(item)
        total += size(item)
        if total >= limit:
            yield batch
            batch, total = [], 0
    if batch:
        yield batch
