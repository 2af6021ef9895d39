"""Threads for the CPU kernels that have none of their own."""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")


@functools.cache
def _blas_libraries() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas").lib_controllers


def thread_limit() -> int:
    """Return the threads that BLAS may use now, which is where users set their limit."""
    return min((library.num_threads or 1 for library in _blas_libraries()), default=1)


def map_threads(function: Callable[[T], R], items: Sequence[T]) -> list[R]:
    """Run `function` on every item at once.

    The threads last for this call only, so a fork never inherits a dead pool.
    """
    if len(items) == 1:
        return [function(items[0])]
    with ThreadPoolExecutor(len(items) - 1) as pool:
        others = [pool.submit(function, item) for item in items[1:]]
        return [function(items[0]), *(other.result() for other in others)]
