"""Block Gram–Schmidt in two rounds that return their coefficients, and need not wait."""

import math

from rla._kernels.basics import combine, cross, identity_like, long_gram
from rla._kernels.qr import extend_basis, qr, shifted_passes
from rla._support.common import Array
from rla.backends import Backend, backend_of

# One pass makes a block orthonormal if its Gram matrix is this close to the identity.
_NEARLY = 0.5


class Unwaiting:
    """Rounds that read nothing from the device, and mark a failure by NaN."""

    def first_round(self, basis: Array, Y: Array) -> tuple[Array, Array, Array]:
        """Return (C, Q, R) with ``Y = basis C + Q R``, and Q roughly orthonormal."""
        C = cross(basis, Y)
        return C, *self.rough_qr(Y - combine(basis, C))

    def second_round(self, basis: Array, Y: Array) -> tuple[Array, Array, Array]:
        """Return the same with Q orthonormal, for Y that nearly is, if R then `was_enough`."""
        C = cross(basis, Y)
        rest = Y - combine(basis, C)
        R = backend_of(Y).cholesky(long_gram(rest))
        return C, backend_of(Y).divide_upper(rest, R), R

    def was_enough(self, R: Array) -> bool:
        return not _is_far(cross(R, R))

    def rough_qr(self, Y: Array) -> tuple[Array, Array]:
        # A Gram matrix in twice the precision of Y has lost nothing, and one pass is enough.
        Q, R = shifted_passes(Y, 1 if _widens(Y) else 2)
        return Q, backend_of(Y).cast(R, Y.dtype)

    def polished(self, Y: Array) -> Array:
        """Return an orthonormal basis of Y, which nearly is one."""
        backend, H = backend_of(Y), long_gram(Y)
        return backend.divide_upper(Y, backend.cholesky(backend.replaced(H, _is_far(H), math.nan)))

    def orthonormal(self, Y: Array) -> Array:
        """Return an orthonormal basis of any Y."""
        return self.polished(self.rough_qr(Y)[0])


class Guarded(Unwaiting):
    """Rounds that look at each result, and fall back on slower ones that cannot fail."""

    def second_round(self, basis: Array, Y: Array) -> tuple[Array, Array, Array]:
        C = cross(basis, Y)
        rest = Y - combine(basis, C)
        if (found := _one_pass(rest)) is not None:
            return C, *found
        Q = extend_basis(basis, Y)
        return C, Q, cross(Q, rest)

    def was_enough(self, R: Array) -> bool:
        return True

    def rough_qr(self, Y: Array) -> tuple[Array, Array]:
        if _widens(Y) and backend_of(Y).all_finite((found := super().rough_qr(Y))[1]):
            return found
        return qr(Y, loose=True)

    def polished(self, Y: Array) -> Array:
        return (_one_pass(Y) or qr(Y))[0]

    def orthonormal(self, Y: Array) -> Array:
        return qr(Y)[0]


UNWAITING, GUARDED = Unwaiting(), Guarded()


def fastest_rounds(backend: Backend) -> Unwaiting:
    return backend.suited(on_host=GUARDED, on_device=UNWAITING)


def _widens(Y: Array) -> bool:
    return bool(backend_of(Y).double(Y.dtype) != Y.dtype)


def _is_far(H: Array) -> Array:
    return ~(backend_of(H).energy(H - identity_like(H)) <= _NEARLY**2)


def _one_pass(Y: Array) -> tuple[Array, Array] | None:
    backend, H = backend_of(Y), long_gram(Y)
    if _is_far(H):
        return None
    R = backend.cholesky(H)
    return backend.divide_upper(Y, R), R
