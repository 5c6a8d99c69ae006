"""Work on several threads, with its results in order."""

import collections
import concurrent.futures
import functools
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

T = TypeVar("T")


def in_order(
    function: Callable[[Any], T],
    items: Sequence[Any],
    threads: int,
    waiting: Callable[[], None] = lambda: None,
    stop: threading.Event | None = None,
) -> Iterator[T]:
    """The results of ``function`` on threads, with few held at once. ``stop`` is set at the end."""
    pending: collections.deque[Any] = collections.deque()
    pool = _pool(threads, os.getpid())
    try:
        for index in range(len(items)):
            while len(pending) < min(2 * threads, len(items) - index):
                pending.append(pool.submit(function, items[index + len(pending)]))
            finished = False
            while not finished:
                finished = bool(concurrent.futures.wait([pending[0]], 0.1).done)
                waiting()
            yield pending.popleft().result()
    finally:
        if stop:
            stop.set()
        concurrent.futures.wait([future for future in pending if not future.cancel()])


@functools.lru_cache(maxsize=4)
def _pool(threads: int, process: int) -> concurrent.futures.ThreadPoolExecutor:
    """Threads that last: with new ones for each run, glibc keeps a heap of freed blocks for each.

    A forked process has none of its parent's threads, so it gets a pool of its own.
    """
    return concurrent.futures.ThreadPoolExecutor(threads, "aoi-jax")
