"""Leading eigenpairs of a Hermitian matrix, by block Lanczos."""

import dataclasses
from typing import Any, Literal, NamedTuple

from rla._decompositions.results import describe, in_c_order, multiply
from rla._engine.eigh import leading_eigenpairs
from rla._engine.settings import Eigenproblem, Settings, fastest_sdist
from rla._inputs.opening import opened
from rla._linalg.basics import adjoint, canonical_signs, require_finite
from rla._support import checks
from rla._support.common import Array, public
from rla.backends import scope_of

# Asymmetry, or a negative eigenvalue, is an error beyond this fraction of the matrix's norm. That
# allows for a matrix that was computed in single precision.
_PLAINLY = 1e-4
_ENDS = {"magnitude": (1, -1), "largest": (1,), "smallest": (-1,)}


@public
class EighResult(NamedTuple):
    """Leading eigenpairs of a Hermitian matrix.

    Attributes
    ----------
    eigenvalues : array of shape (..., k)
        Real eigenvalues, with the most extreme first, in the sense of `which`.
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


@in_c_order
def reigh(
    A: Any,
    k: int,
    *,
    psd: bool = False,
    p: int = 10,
    q: int | Literal["auto"] | None = None,
    which: Literal["magnitude", "largest", "smallest"] = "magnitude",
    init: Any = None,
    rng: Any = None,
    progress: bool = False,
) -> EighResult:
    """Compute k eigenpairs from the ends of the spectrum of a Hermitian matrix.

    Parameters
    ----------
    A : matrix of shape (..., n, n)
        Anything that `rsvd` takes, except a Dask array or `Batches`. It may be indefinite. A
        `LinearOperator` or a `MatrixFree` needs no adjoint.
    k : int
        The number of eigenpairs, from 1 to n.
    psd : bool, default False
        Declare that A is positive semidefinite. The Nyström method then gets more accuracy from
        the same products, about as much as one more would give, and no eigenvalue is negative.
    q : int or "auto", optional
        An integer allows at most 2q + 2 products with A. "auto" iterates until each eigenvalue
        has a relative error under 1e-3 and the vectors have converged. The default is 2 for
        ``which="magnitude"``. Otherwise it is "auto", since a few products are seldom enough.
    which : {"magnitude", "largest", "smallest"}, default "magnitude"
        The eigenvalues farthest from zero, the most positive, or the most negative. Of two
        that differ only in sign, "magnitude" puts the positive first.
    p, init, rng, progress
        As in `rsvd`.

    Returns
    -------
    EighResult
        ``(eigenvalues, eigenvectors)``, with the most extreme first. They are not differentiable.

    Raises
    ------
    ValueError
        If A is not Hermitian, or with ``psd=True`` is indefinite, by more than rounding explains.

    Notes
    -----
    The method is block Lanczos with thick restarts (Golub and Underwood 1977; Wu and Simon 2000).
    A large sparse matrix converges by subspace iteration with a Chebyshev filter (Rutishauser
    1970), mostly in float32. The residuals ``‖A v − λ v‖`` are then checked in the precision of A.

    Examples
    --------
    >>> import numpy as np, rla
    >>> A = np.diag((-0.5) ** np.arange(200))
    >>> rla.reigh(A, 3, rng=0).eigenvalues.round(6)
    array([ 1.  , -0.5 ,  0.25])
    >>> rla.reigh(A, 2, which="smallest", rng=0).eigenvalues.round(6)
    array([-0.5  , -0.125])
    """
    checks.flags(psd=psd)
    checks.choice("which", which, _ENDS)
    if q is None:
        q = 2 if which == "magnitude" else "auto"
    with opened(A, batches=True, dask=False, progress=progress) as given:
        M = given.matrix
        if M.shape[0] != M.shape[1]:
            raise ValueError(f"A must be square, but has shape {M.shape}. Use rsvd.")
        k = checks.rank(k, M.shape)
        settings = Settings.checked(M, p, q, rng, sdist=fastest_sdist(q)).for_input(given, init)
        problem = Eigenproblem(_ENDS[which], bool(psd), max(_PLAINLY, given.stored_eps))
        values, vectors = leading_eigenpairs(
            M, k, dataclasses.replace(settings, eigenproblem=problem)
        )
        require_finite(values[..., None])
        return EighResult(values, canonical_signs(vectors)[0])
