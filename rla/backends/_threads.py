"""Threads for the CPU kernels that have none of their own."""

import contextlib
import functools
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_SPLITTING = threading.Lock()
# The limit that a thread found before it took the cores from BLAS.
_TAKEN = threading.local()


@functools.cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_limit() -> int:
    """Return the threads that this one may use. Users set their limit on BLAS."""
    taken: int = getattr(_TAKEN, "count", 0)
    return taken or min((library.num_threads or 1 for library in _blas_libraries()), default=1)


@contextlib.contextmanager
def cores_taken() -> Iterator[None]:
    """Hold BLAS to one thread, and leave its cores to `map_threads`.

    After a product, BLAS's idle threads spin for a while and would halve the speed of ours.
    """
    before = getattr(_TAKEN, "count", 0)
    _TAKEN.count = thread_limit()
    try:
        with threads_split(_TAKEN.count):
            yield
    finally:
        _TAKEN.count = before


def spinning_blas_parked() -> contextlib.AbstractContextManager[None]:
    """Hold NumPy's own OpenBLAS to one thread, so that it leaves the cores to another library."""
    own = [lib for lib in _blas_libraries() if getattr(lib, "threading_layer", "") == "pthreads"]
    return threads_split(sys.maxsize, own)


@contextlib.contextmanager
def threads_split(ways: int, libraries: Any = None) -> Iterator[None]:
    """Cut BLAS's threads to a share for each of several callers, and restore them after."""
    # The count is global to the process, so of overlapping calls only the first changes it.
    if ways < 2 or not _SPLITTING.acquire(blocking=False):
        yield
        return
    libraries = _blas_libraries() if libraries is None else libraries
    before = [(library, library.num_threads or 1) for library in libraries]
    try:
        for library, count in before:
            library.set_num_threads(max(count // ways, 1))
        yield
    finally:
        for library, count in before:
            library.set_num_threads(count)
        _SPLITTING.release()


def map_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Run `function` on every item at once.

    The threads last for this call only, so a fork never inherits a dead pool.
    """
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = [pool.submit(function, item) for item in items[1:]]
        return [function(items[0]), *(other.result() for other in others)]
