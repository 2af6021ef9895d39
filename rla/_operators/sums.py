"""Sums of a term over the tiles of a matrix, which threads share out."""

import functools
from collections.abc import Callable, Iterable
from typing import TypeVar

from rla._kernels.basics import in_double
from rla._operators.tiles import WHOLE, Share
from rla._support.common import Array
from rla.backends import Backend, cores_taken, map_threads

T = TypeVar("T")

# Single-precision terms are added this many at a time, and those sums in double precision.
_RUN = 16


def shared_out(work: Callable[[Share], T], threads: int, backend: Backend) -> list[T]:
    """Return what each thread makes of its share."""

    def run(share: Share) -> T:
        with backend.scope():
            return work(share)

    if threads == 1:
        return [work(WHOLE)]
    with cores_taken():
        return map_threads(run, [Share(number, threads) for number in range(threads)])


def added_up(terms: Callable[[Share], Iterable[Array]], threads: int, backend: Backend) -> Array:
    """Return the sum of the terms of every share, in an order that no race can change."""

    def add_up(share: Share) -> Array:
        total, run, count = None, None, 0
        for term in terms(share):
            run, count = _plus(run, term), count + 1
            del term  # It may be a Gram matrix, which `enumerate` would keep alive too.
            if count % _RUN == 0 and run.dtype != backend.double(run.dtype):
                total, run = _plus(total, in_double(run)), None
        return _plus(total, run)

    return functools.reduce(_plus, shared_out(add_up, threads, backend))


def _plus(total: Array | None, term: Array | None) -> Array:
    if total is None or term is None:
        return term if total is None else total
    total += term
    return total
