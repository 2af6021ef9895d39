"""A power iteration in one pass, as stable as with a QR between its two products."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rla._kernels.basics import combine, cross
from rla._kernels.qr import qr
from rla._support.common import Array
from rla.backends._numpy import NUMPY

# Trips wait to be merged at once, up to this many or this many bytes.
_FAN_IN = 8
_MOST_WAITING = 2**22


class Trip(NamedTuple):
    """A round trip over some rows P of a matrix: ``P X = Q R`` and ``Z = Pᴴ Q``.

    Trips merge without their Q, which is never kept.
    """

    R: Array
    Z: Array


def trip_over(rows: Array, X: Array) -> Trip:
    Q, R = qr(NUMPY.matmul(rows, X))
    return Trip(R, cross(rows, Q))


def merged(trips: Iterable[Trip]) -> Trip:
    """Return the trip over all the rows of these trips."""

    def merge(group: list[Trip]) -> Trip:
        if len(group) == 1:
            return group[0]
        Q, R = qr(np.concat([trip.R for trip in group]))
        return Trip(R, combine(np.concat([trip.Z for trip in group], axis=1), Q))

    waiting: list[Trip] = []
    with NUMPY.scope():
        for trip in trips:
            waiting.append(trip)
            if len(waiting) == _FAN_IN or sum(held.Z.nbytes for held in waiting) > _MOST_WAITING:
                waiting = [merge(waiting)]
        return merge(waiting)
