"""The most informative columns of a matrix, chosen on a sketch."""

import contextlib

from rla._engine import costs
from rla._engine.fixed_rank import qb_factors
from rla._engine.settings import Settings
from rla._kernels.basics import column_norms
from rla._kernels.pivoted_qr import pivoted_qr
from rla._kernels.svd import TRUSTED_ANGLE, condition
from rla._operators.base import Operator
from rla._support.common import Array, NonFiniteError


def sketched_pivots(A: Operator, k: int, settings: Settings) -> Array:
    """Return k pivots of B in a QB factorisation.

    Only indices come out, so single precision will do while the last pivot is above its noise.
    """
    if costs.can_lower(A, settings.q) and not A.out_of_core:
        with contextlib.suppress(NonFiniteError):
            low = A.lowered()
            pivots, R = pivoted_qr(qb_factors(low, k, settings)[1], k)
            if condition(column_norms(R.mT), k) <= TRUSTED_ANGLE / A.backend.eps(low.dtype):
                return pivots
    return pivoted_qr(qb_factors(A, k, settings)[1], k)[0]
