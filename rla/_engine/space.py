"""A QB factorisation that grows block by block, and forgets nothing it has paid for."""

import math

from rla._kernels.basics import adjoint, combine, cross, norm, side_by_side
from rla._kernels.qr import extend_basis, is_small, orthonormalize, recondition
from rla._kernels.svd import Triplets, right_singular_pairs, thin_svd
from rla._operators.base import Operator
from rla._operators.structured import written_out
from rla._support.common import Array

# Roundings of a product with AᴴA by which it is shifted.
_SHIFT = 2


class SearchSpace:
    """An orthonormal basis Q on the left of A, and ``Z = Aᴴ Q``, which is Bᴴ.

    Feeding each new block of Z back into `grow` is block Lanczos bidiagonalisation: a
    block Krylov space for no more products than subspace iteration takes. A `loose`
    space is orthonormal to half the digits, which is enough to choose directions from.
    """

    Q: Array = None
    Z: Array = None

    def __init__(self, A: Operator, *, loose: bool = False) -> None:
        self.A, self._loose = A, loose
        # Turning the vectors by this angle moves the values by less than a rounding.
        self._angle = math.sqrt(A.backend.eps(A.dtype)) / 10

    @property
    def width(self) -> int:
        return 0 if self.Q is None else int(self.Q.shape[-1])

    def new_directions(self, Y: Array) -> Array:
        """Return an orthonormal basis of what Y adds to the space."""
        if self.Q is not None:
            return extend_basis(self.Q, Y, loose=self._loose)
        return recondition(Y) if self._loose else orthonormalize(Y)

    def add(self, Y: Array) -> Array:
        """Add the span of Y to the space, and return the new block of Z."""
        Q = self.new_directions(Y)
        Z = self.A.H @ Q
        if self.Q is None:
            self.Q, self.Z = Q, Z
        else:
            self.Q, self.Z = side_by_side(self.Q, Q), side_by_side(self.Z, Z)
        return Z

    def grow(self, X: Array) -> Array:
        """Add the span of ``A @ X`` to the space, and return the new block of Z."""
        return self.add(self.A @ X)

    def keep(self, C: Array) -> None:
        """Shrink the space to ``Q @ C``, for C with orthonormal columns."""
        self.Q, self.Z = combine(self.Q, C), combine(self.Z, C)

    def restart(self, width: int) -> None:
        """Shrink the space to its best `width` directions."""
        self.keep(right_singular_pairs(self.Z, width, self._angle)[1][..., :width])

    def triplets(self, k: int) -> Triplets:
        """Return the k leading triplets of QB."""
        Z, C = self.Z, None
        if k < self.width and not is_small(Z):
            # The first value left out must be sound too, or what is left out is not least.
            C = right_singular_pairs(Z, k + 1, self._angle)[1][..., :k]
            Z = combine(Z, C)
        V, S, W = thin_svd(Z, k)
        return Triplets(combine(self.Q, W if C is None else combine(C, W)), S, V)


class ShortSideSpace:
    """The Z of a `SearchSpace`, from products with AᴴA alone: nothing of length m is kept.

    With X the blocks so far, ``Xᴴ AᴴA X = Rᴴ R`` gives ``Z = AᴴA X R⁻¹``. That squares the
    condition number, as a Gram matrix does, and needs the same guard.
    """

    Z: Array = None
    _X: Array = None

    def __init__(self, A: Operator) -> None:
        self._A = A

    def grow(self, X: Array) -> Array:
        """Add the span of ``A @ X`` to the space, and return the new block of Z."""
        A, backend = self._A, self._A.backend
        X = written_out(X) if self._X is None else extend_basis(self._X, X, loose=True)
        W = A.gram_times(X)
        # The shift keeps directions that are only rounding from being blown up.
        W = W + _SHIFT * backend.eps(A.dtype) * norm(W) * X
        if self.Z is not None:
            W = W - combine(self.Z, cross(self.Z, X))
        H = backend.cast(cross(X, W), backend.double(A.dtype))
        Z = combine(W, backend.invert_upper(backend.cholesky((H + adjoint(H)) / 2)))
        self._X = X if self._X is None else side_by_side(self._X, X)
        self.Z = Z if self.Z is None else side_by_side(self.Z, Z)
        return Z
