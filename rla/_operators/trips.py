"""A power iteration in one pass, as stable as with a QR between its two products."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from rla._kernels.basics import combine, cross
from rla._kernels.qr import qr
from rla._support.common import Array, NonFiniteError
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


def trips_over(tiles: Iterable[Array], X: Array, lowered_within: float) -> Iterator[Trip]:
    """Yield the trip over each tile, in single precision if its σ₁/σₗ is `lowered_within`."""
    low = np.empty(0)
    for rows in tiles:
        single = NUMPY.single(rows.dtype)
        # With fewer rows than X has columns, R could not show how small σₗ is.
        large = rows.size >= _FEWEST_LOWERED and len(rows) > X.shape[1]
        if lowered_within and large and rows.dtype != single:
            # One buffer serves all tiles: fresh memory costs more than the cast.
            low = low if low.shape == rows.shape else np.empty_like(rows, single)
            low[...] = rows
            if trip := _if_well_conditioned(low, X.astype(single), lowered_within):
                yield Trip(trip.R.astype(rows.dtype), trip.Z.astype(rows.dtype))
                continue
        yield _trip(rows, X)


def _trip(rows: Array, X: Array) -> Trip:
    Q, R = qr(NUMPY.matmul(rows, X))
    return Trip(R, cross(rows, Q))


def _if_well_conditioned(rows: Array, X: Array, limit: float) -> Trip | None:
    with contextlib.suppress(NonFiniteError):
        trip = _trip(rows, X)
        sizes = np.abs(np.diagonal(trip.R)).astype(float)  # Rough singular values.
        if _SINGLE_RANGE[0] < sizes.max() < min(_SINGLE_RANGE[1], limit * sizes.min()):
            return trip
    return None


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
