"""Block Gram–Schmidt in two rounds that return their coefficients, and need not wait.

Unless it is `checked`, a round reads nothing from the device, and marks a failure by NaN.
"""

import math

from rla._kernels.basics import combine, cross, identity_like, long_gram
from rla._kernels.qr import extend_basis, qr
from rla._support.common import Array
from rla.backends import backend_of

# The shift that keeps a singular Gram matrix positive definite, in roundings per column.
_SHIFT = 8
# One pass makes a block orthonormal if its Gram matrix is this close to the identity.
_NEARLY = 0.5


def first_round(basis: Array, Y: Array, *, checked: bool) -> tuple[Array, Array, Array]:
    """Return (C, Q, R) with ``Y = basis C + Q R``, and Q roughly orthonormal."""
    C = cross(basis, Y)
    return C, *rough_qr(Y - combine(basis, C), checked=checked)


def rough_qr(Y: Array, *, checked: bool) -> tuple[Array, Array]:
    backend, Q, R = backend_of(Y), Y, None
    precise = backend.double(Y.dtype)
    # A Gram matrix in twice the precision of Y has lost nothing, and one pass is enough.
    if not checked or precise != Y.dtype:
        for _ in range(1 if precise != Y.dtype else 2):
            H = backend.gram(Q, precise)
            shift = _SHIFT * H.shape[-1] * backend.eps(precise)
            step = backend.cholesky(H + shift * H * identity_like(H))
            Q, R = backend.divide_upper(Q, step), step if R is None else step @ R
        if not checked or backend.all_finite(R):
            return Q, backend.cast(R, Y.dtype)
    return qr(Y, loose=True)


def second_round(basis: Array, Y: Array, *, checked: bool) -> tuple[Array, Array, Array]:
    """Return (C, Q, R) with ``Y = basis C + Q R`` and Q orthonormal, for Y that nearly is."""
    C = cross(basis, Y)
    rest = Y - combine(basis, C)
    if (found := _one_pass(rest, checked)) is not None:
        return C, *found
    Q = extend_basis(basis, Y)
    return C, Q, cross(Q, rest)


def polished(Y: Array, *, checked: bool) -> Array:
    """Return an orthonormal basis of Y, which nearly is one."""
    return (_one_pass(Y, checked) or qr(Y))[0]


def orthonormal(Y: Array, *, checked: bool) -> Array:
    """Return an orthonormal basis of any Y."""
    return qr(Y)[0] if checked else polished(rough_qr(Y, checked=False)[0], checked=False)


def _one_pass(Y: Array, checked: bool) -> tuple[Array, Array] | None:
    backend, H = backend_of(Y), long_gram(Y)
    near = backend.energy(H - identity_like(H)) <= _NEARLY**2
    if checked and not near:
        return None
    R = backend.cholesky(H if checked else backend.xp.where(near, H, math.nan))
    return backend.divide_upper(Y, R), R
