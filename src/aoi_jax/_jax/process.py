"""Guards for programs that run for long, or that fork."""

import contextlib
import gc
import mmap
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import jax

from aoi_jax._jax.devices import release_heap

_MOST_MAPS = 24_000  # Linux ends a process at 65,530 by default, and one call can add thousands
_MOST_GROWTH = 2**31  # bytes
_MANY_MAPS = 1000  # even a tiny program keeps a megabyte and three maps
_SECONDS_BETWEEN_COUNTS = 0.5  # it takes longer than this to compile code for so many maps


class _Usage(NamedTuple):
    maps: int
    bytes: int  # resident


_started_in: dict[str, int] = {}  # the process in which each library started its threads
_caches: list[Callable[[], None]] = [jax.clear_caches]
_last_count = 0.0
_least: _Usage | None = None  # at the first call, or just after the code was last dropped


def claim_threads(library: str) -> None:
    """Refuse to wait for a library's threads in a forked process, which has none of them."""
    if _started_in.setdefault(library, os.getpid()) != os.getpid():
        raise RuntimeError(
            f"this process was forked after its parent had used {library}, whose threads do not "
            "survive a fork, so the call would hang. Start workers by spawn, as in "
            "multiprocessing.get_context('spawn').Pool()."
        )


def holds_code(clear: Callable[[], None]) -> None:
    """Name a function that empties a cache of compiled code."""
    _caches.append(clear)


def bound_compiled_code() -> None:
    """Drop all compiled code once it takes too many maps or too much memory.

    What is needed compiles again. Memory is blamed on code only if the maps have grown with it.
    """
    global _last_count, _least
    if time.monotonic() - _last_count < _SECONDS_BETWEEN_COUNTS:
        return
    now = _usage()
    _least = _least or now
    grown = now.bytes - _least.bytes > _MOST_GROWTH and now.maps - _least.maps > _MANY_MAPS
    if now.maps > _MOST_MAPS or grown:
        for clear in _caches:
            clear()
        gc.collect()
        release_heap()
        _least = _usage()
    _last_count = time.monotonic()


@contextlib.contextmanager
def collecting_later() -> Iterator[None]:
    """Pause the search for garbage. A trace keeps nearly all of the many objects that it makes."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _usage() -> _Usage:
    try:
        maps = Path("/proc/self/maps").read_bytes().count(b"\n")
        pages = int(Path("/proc/self/statm").read_bytes().split()[1])
    except OSError:  # only Linux tells, and only it limits the maps
        return _Usage(0, 0)
    return _Usage(maps, pages * mmap.PAGESIZE)
