"""A power iteration in one pass, as stable as with a QR between its two products."""

import contextlib
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from rla._common import Array, NonFiniteError
from rla._kernels.basics import combine, cross
from rla._kernels.qr import qr
from rla.backends._numpy import NUMPY

# Trips wait to be merged at once, up to this many or this many bytes.
_FAN_IN = 8
_MOST_WAITING = 2**22
# Single precision pays for tiles of at least this many entries ...
_FEWEST_LOWERED = 2**18
# ... and keeps its digits for sketches whose size is in this range.
_SINGLE_RANGE = (1e-20, 1e20)


class Trip(NamedTuple):
    """A round trip over some rows P of a matrix: ``P X = Q R`` and ``Z = Pᴴ Q``.

    Trips merge without their Q, which is never kept.
    """

    R: Array
    Z: Array


def trip_over(rows: Array, X: Array, lowered_within: float) -> Trip:
    """Return the trip over a tile, in single precision if its σ₁/σₗ is `lowered_within`."""
    single = NUMPY.single(rows.dtype)
    # With fewer rows than X has columns, R could not show how small σₗ is.
    large = rows.size >= _FEWEST_LOWERED and len(rows) > X.shape[1]
    if lowered_within and large and rows.dtype != single:
        with contextlib.suppress(NonFiniteError):
            low = rows.astype(single)
            Q, R = qr(NUMPY.matmul(low, X.astype(single)))
            sizes = np.abs(np.diagonal(R)).astype(float)  # Rough singular values.
            in_range = _SINGLE_RANGE[0] < sizes.max() < _SINGLE_RANGE[1]
            if in_range and sizes.max() <= lowered_within * sizes.min():
                return Trip(R.astype(rows.dtype), cross(low, Q).astype(rows.dtype))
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
