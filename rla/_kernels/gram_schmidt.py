"""Block Gram–Schmidt in two rounds that return their coefficients, and need not wait.

Unless it is `checked`, a round reads nothing from the device, and marks a failure by NaN.
"""

import math

from rla._kernels.basics import combine, cross, identity_like, long_gram
from rla._kernels.qr import extend_basis, qr, shifted_passes
from rla._support.common import Array
from rla.backends import backend_of

# One pass makes a block orthonormal if its Gram matrix is this close to the identity.
_NEARLY = 0.5


def first_round(basis: Array, Y: Array, *, checked: bool) -> tuple[Array, Array, Array]:
    """Return (C, Q, R) with ``Y = basis C + Q R``, and Q roughly orthonormal."""
    C = cross(basis, Y)
    return C, *rough_qr(Y - combine(basis, C), checked=checked)


def rough_qr(Y: Array, *, checked: bool) -> tuple[Array, Array]:
    backend = backend_of(Y)
    # A Gram matrix in twice the precision of Y has lost nothing, and one pass is enough.
    widens = backend.double(Y.dtype) != Y.dtype
    if widens or not checked:
        Q, R = shifted_passes(Y, 1 if widens else 2)
        if not checked or backend.all_finite(R):
            return Q, backend.cast(R, Y.dtype)
    return qr(Y, loose=True)


def second_round(basis: Array, Y: Array, *, checked: bool) -> tuple[Array, Array, Array]:
    """Return (C, Q, R) with ``Y = basis C + Q R`` and Q orthonormal, for Y that nearly is.

    Unless it is `checked`, the caller must see that R `is_near_identity`.
    """
    C = cross(basis, Y)
    rest = Y - combine(basis, C)
    if not checked:
        R = backend_of(Y).cholesky(long_gram(rest))
        return C, backend_of(Y).divide_upper(rest, R), R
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
    far = ~(backend.energy(H - identity_like(H)) <= _NEARLY**2)
    if checked and far:
        return None
    R = backend.cholesky(H if checked else backend.replaced(H, far, math.nan))
    return backend.divide_upper(Y, R), R


def is_near_identity(R: Array) -> bool:
    """Tell whether one pass with this Cholesky factor was enough."""
    return bool(backend_of(R).energy(cross(R, R) - identity_like(R)) <= _NEARLY**2)
