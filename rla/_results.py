"""What the factorisations return.

The names and the order of the fields are the stored format: pickles depend on them.
"""

import dataclasses
from typing import Any, NamedTuple

from rla._common import Array, public
from rla._kernels.basics import adjoint
from rla._operators.inputs import as_operator
from rla.backends import backend_of, scope_of


def describe(result: Any, **fields: Any) -> str:
    """Return a repr that gives each array's shape and dtype, not its entries."""

    def short(value: Any) -> str:
        if not hasattr(value, "shape"):
            return repr(value)
        shape = "x".join(map(str, value.shape))
        return f"<{shape} {str(value.dtype).rpartition('.')[2]}>"

    listed = ", ".join(f"{name}={short(value)}" for name, value in fields.items())
    return f"{type(result).__name__}({listed})"


def multiply(left: Array, right: Array) -> Array:
    """Return the dense product of two factors, unless it would not fit in memory."""
    backend = backend_of(right)
    m, n = left.shape[-2], right.shape[-1]
    backend_of(left).require_memory(
        m * n, right.dtype, f"A dense {m}x{n} matrix", "Use the factors."
    )
    with backend.scope():
        return left @ right


def dense(factor: Any) -> Array:
    """Return a factor that may be sparse as a dense array."""
    operator = as_operator(factor)
    with operator.backend.scope():
        return operator.to_dense()


def _needs_factors(name: str) -> ValueError:
    return ValueError(f"This result has no {name}, as it was made with idx_only=True. Drop that.")


@public
class SVDResult(NamedTuple):
    """A truncated singular value decomposition, ``A ≈ U @ diag(S) @ Vh``.

    Attributes
    ----------
    U : array of shape (..., m, k), or None
        Orthonormal left singular vectors. None from a stream.
    S : array of shape (..., k)
        Singular values, largest first.
    Vh : array of shape (..., k, n)
        Orthonormal right singular vectors, as rows.
    """

    U: Array
    S: Array
    Vh: Array

    def reconstruct(self) -> Array:
        """Return ``U @ diag(S) @ Vh``, from the vectors that both sides have."""
        if self.U is None:
            raise ValueError(
                "A stream keeps no U. Approximate rows X of real data by X @ Vh.T @ Vh."
            )
        k = min(self.U.shape[-1], self.Vh.shape[-2])
        with scope_of(self.S):
            return multiply(self.U[..., :k], self.S[..., :k, None] * self.Vh[..., :k, :])

    def __repr__(self) -> str:
        return describe(self, **self._asdict())


@public
class QBResult(NamedTuple):
    """A QB factorisation, ``A ≈ Q @ B``.

    Attributes
    ----------
    Q : array of shape (..., m, l)
        An orthonormal basis for most of the range of A.
    B : array of shape (..., l, n)
        ``Qᴴ @ A``.
    """

    Q: Array
    B: Array

    def reconstruct(self) -> Array:
        """Return ``Q @ B``."""
        return multiply(self.Q, self.B)

    def __repr__(self) -> str:
        return describe(self, **self._asdict())


@public
class EighResult(NamedTuple):
    """Leading eigenpairs of a Hermitian matrix.

    Attributes
    ----------
    eigenvalues : array of shape (..., k)
        Real eigenvalues, largest magnitude first.
    eigenvectors : array of shape (..., n, k)
        Orthonormal eigenvectors, as columns.
    """

    eigenvalues: Array
    eigenvectors: Array

    def reconstruct(self) -> Array:
        """Return ``V @ diag(eigenvalues) @ Vᴴ``."""
        V = self.eigenvectors
        with scope_of(V):
            return multiply(V * self.eigenvalues[..., None, :], adjoint(V))

    def __repr__(self) -> str:
        return describe(self, **self._asdict())


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class IDResult:
    """An interpolative decomposition: ``A ≈ C @ Z`` by columns, or ``A ≈ Z @ R`` by rows.

    Attributes
    ----------
    idx : integer array of shape (k,)
        The chosen columns or rows, most informative first.
    Z : array of shape (k, n) or (m, k)
        The coefficients. It holds an exact identity at `idx`.
    C, R : array or sparse matrix, or None
        ``A[:, idx]`` in mode "col", or ``A[idx, :]`` in mode "row". Both are None with
        ``idx_only=True``.
    mode : {"col", "row"}
    """

    idx: Array
    Z: Array
    C: Any
    R: Any
    mode: str

    def reconstruct(self) -> Array:
        """Return ``C @ Z`` or ``Z @ R``, dense."""
        if self.C is not None:
            return multiply(dense(self.C), self.Z)
        if self.R is not None:
            return multiply(self.Z, dense(self.R))
        raise _needs_factors("C" if self.mode == "col" else "R")

    def __repr__(self) -> str:
        skeleton = {"C": self.C} if self.mode == "col" else {"R": self.R}
        return describe(self, idx=self.idx, Z=self.Z, **skeleton)


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CURResult:
    """A CUR decomposition, ``A ≈ C @ U @ R``.

    Attributes
    ----------
    C : array or sparse matrix of shape (m, k), or None
        ``A[:, col_idx]``. None with ``idx_only=True``.
    U : array of shape (k, k)
        The link between them.
    R : array or sparse matrix of shape (k, n), or None
        ``A[row_idx, :]``. None with ``idx_only=True``.
    col_idx, row_idx : integer arrays of shape (k,)
    """

    C: Any
    U: Array
    R: Any
    col_idx: Array
    row_idx: Array

    def reconstruct(self) -> Array:
        """Return ``C @ U @ R``, dense."""
        if self.C is None:
            raise _needs_factors("C and R")
        return multiply(dense(self.C), multiply(self.U, dense(self.R)))

    def __repr__(self) -> str:
        return describe(self, C=self.C, U=self.U, R=self.R)


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RobustPCAResult:
    """A matrix split into a low-rank part and sparse outliers, ``A ≈ L + S``.

    Attributes
    ----------
    L : array of shape (m, n)
        The low-rank part, with any missing entries filled in.
    S : array of shape (m, n)
        The outliers. It is zero at missing entries.
    rank : int
        The rank of L.
    n_iter : int
        The iterations done.
    converged : bool
        Whether the last residual is within the tolerance.
    residuals : tuple of float
        ``‖A − L − S‖_F / ‖A‖_F`` over the observed entries, after each iteration.
    """

    L: Array
    S: Array
    rank: int
    n_iter: int
    converged: bool
    residuals: tuple[float, ...]

    def reconstruct(self) -> Array:
        """Return ``L + S``."""
        with scope_of(self.L):
            return self.L + self.S

    def __repr__(self) -> str:
        figures = {"rank": self.rank, "n_iter": self.n_iter, "converged": self.converged}
        return describe(self, L=self.L, S=self.S, **figures)
