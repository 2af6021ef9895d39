"""Adding the rows of a matrix into fewer, with signs."""

import functools

from rla._operators.base import Adjoint, Operator
from rla._support.common import Array


@functools.singledispatch
def folded(A: Operator, signs: Array, axis: int = 0) -> Array:
    """Return the rows added into ``signs.shape[1]`` rows, if `A.costs` puts a price on that."""
    raise NotImplementedError


@folded.register
def _(A: Adjoint, signs: Array, axis: int = 0) -> Array:
    return A.backend.conj(folded(A.base, signs, 1 - axis))
