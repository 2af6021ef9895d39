"""Matrix completion by alternating least squares, started from a randomized SVD."""

import math
from typing import Any

import numpy as np

from rla._decompositions.svd import SVDResult, signed_result
from rla._engine.leading import leading_triplets
from rla._engine.settings import Settings
from rla._inputs.gaps import opened_with_gaps
from rla._kernels.basics import combine, norm, or_one
from rla._kernels.svd import Triplets, thin_svd
from rla._operators.base import Operator
from rla._operators.observed import NOTHING_OBSERVED, Observations, observations
from rla._operators.tiles import spans
from rla._support import checks
from rla._support.common import Array, listed, warn
from rla._support.progress import iteration_meter

# A penalty on the nuclear norm steers the first steps past poor local minima. It starts at
# this share of the first singular value and fades by this factor, so the end is unbiased.
_FIRST_PENALTY = 0.25
_PENALTY_DECAY = 0.7
# Each row is tied to its last value by this share of an average row's weight, which keeps
# rows with fewer than k observations solvable and does not move the solution.
_DAMPING = 1e-3
# Entries of the normal equations, or of the products that build them, held at once.
_ENTRIES_AT_ONCE = 2**22


def complete(
    A: Any,
    k: int,
    *,
    mask: Any = None,
    maxiter: int = 200,
    tol: float = 1e-5,
    rng: Any = None,
    progress: bool = False,
) -> SVDResult:
    """Find the matrix of rank k that best fits the observed entries, in least squares.

    Parameters
    ----------
    A : matrix of shape (m, n)
        A dense array in which NaN and masked entries are missing, or a sparse matrix whose
        stored entries, explicit zeros included, are the observations. It stays sparse.
    k : int
        The rank. Recovery needs several times ``k (m + n)`` observations, spread evenly.
    mask : boolean array of shape (m, n), optional
        True where a dense A is observed.
    maxiter : int, default 200
    tol : float, default 1e-5
        Stop once an iteration changes the completed matrix by this share of its norm.
    rng : optional
        As in `rsvd`.
    progress : bool, default False
        Show the iterations, with the change.

    Returns
    -------
    SVDResult
        The SVD of the completed matrix. No gradient flows back.

    Warns
    -----
    UserWarning
        If a row or column has no observation. It is completed with zeros.
    ConvergenceWarning
        If `maxiter` is reached first.

    Examples
    --------
    >>> import numpy as np, rla
    >>> A = np.outer([1.0, 2, 3], [1, 2, 3])
    >>> A[1, 2] = np.nan
    >>> rla.complete(A, 1, rng=0).reconstruct().round(2)[1]
    array([2., 4., 6.])
    """
    maxiter = checks.integer("maxiter", maxiter, 1)
    tol = checks.positive("tol", tol, below=1)
    checks.flags(progress=progress)
    with (
        opened_with_gaps(A, mask, sparse_is_observed=True) as original,
        iteration_meter(progress, "complete", maxiter) as report,
    ):
        k = checks.rank(k, original.shape)
        settings = Settings.checked(original, 10, 2, rng)
        M, unit = original.balanced()
        share = _observed_share(M)
        by_rows, by_columns = _Regressions(M, 0, k, share), _Regressions(M, 1, k, share)

        U, S, V = leading_triplets(M, k, settings)
        fit, penalty = Triplets(U, S / share, V), _FIRST_PENALTY * float(S[0])
        for _ in range(maxiter):
            fit, first = by_rows.refit(fit, penalty)
            fit, second = by_columns.refit(fit.swapped(), penalty)
            fit, size = fit.swapped(), norm(fit.S[:, None])
            # While the penalty still shrinks the answer, that bias counts as change.
            change = size and max(first + second, penalty / share) / size
            penalty *= _PENALTY_DECAY
            report(change=change)
            if change <= tol:
                break
        else:
            warn(
                f"complete stopped at maxiter={maxiter} with a change of {change:.2g}, above "
                f"tol={tol:g}. Raise maxiter or tol, or lower k."
            )
        return signed_result(fit if unit is None else fit._replace(S=fit.S * unit[0, :]))


def _observed_share(A: Operator) -> float:
    """Return the share of entries that are observed, and warn of empty rows and columns."""
    backend, (m, n) = A.backend, A.shape
    pattern = observations(A, slice(0, m), 0).pattern
    for name, lines in (("rows", pattern), ("columns", pattern.H)):
        counts = backend.to_host(lines @ backend.ones((lines.shape[1], 1), A.dtype)).real
        if not counts.any():
            raise ValueError(NOTHING_OBSERVED)
        if empty := np.flatnonzero(counts == 0).tolist():
            names = A.column_names if name == "columns" else None
            shown = listed([names[column] for column in empty] if names else empty)
            message = f"A has no observation in {name} {shown}, which are left as zeros."
            warn(message, UserWarning)
    return float(counts.sum(dtype=float)) / (m * n)


class _Regressions:
    """The least-squares problems of all rows, or all columns, against the other side's basis."""

    def __init__(self, A: Operator, axis: int, k: int, share: float) -> None:
        self._backend, self._k, self._damping = A.backend, k, _DAMPING * share
        self._parts: list[tuple[slice, Observations]] = []
        for span in spans(A.shape[axis], max(_ENTRIES_AT_ONCE // k**2, 1)):
            part = observations(A, span, axis)
            self._parts.append((span, part.H if axis else part))
        # Normal matrices are Hermitian, so only the products of pairs i ≤ j are formed.
        first, second = np.triu_indices(k)
        position = np.zeros((k, k), int)
        position[first, second] = position[second, first] = np.arange(len(first))
        self._first, self._second, self._position, self._upper = map(
            A.backend.from_host, (first, second, position.ravel(), np.triu(np.ones((k, k), bool)))
        )

    def refit(self, fit: Triplets, penalty: float) -> tuple[Triplets, float]:
        """Return the best fit with the same right vectors, and how far it moved."""
        backend, xp = self._backend, self._backend.xp
        old, V = fit.U * fit.S, fit.V
        ridge = penalty / or_one(fit.S + self._damping * penalty) + self._damping
        ridge = xp.eye(self._k, dtype=V.dtype, device=backend.device) * ridge
        solutions = []
        for span, (values, pattern) in self._parts:
            targets = values @ V + self._damping * old[span, :]
            normal = self._normal_matrices(pattern, V) + ridge
            solutions.append(backend.solve(normal, targets[..., None])[..., 0])
        new = xp.concat(solutions)
        U, S, W = thin_svd(new)
        return Triplets(U, S, combine(V, W)), norm(new - old)

    def _normal_matrices(self, pattern: Operator, V: Array) -> Array:
        backend, xp, k = self._backend, self._backend.xp, self._k
        packed = [
            pattern
            @ (
                backend.take(V, self._first[pairs], 1)
                * backend.conj(backend.take(V, self._second[pairs], 1))
            )
            for pairs in spans(math.comb(k + 1, 2), max(_ENTRIES_AT_ONCE // V.shape[0], 1))
        ]
        normal = xp.reshape(backend.take(xp.concat(packed, axis=1), self._position, 1), (-1, k, k))
        if backend.is_complex(V.dtype):
            normal = xp.where(self._upper, normal, backend.conj(normal))
        return normal
