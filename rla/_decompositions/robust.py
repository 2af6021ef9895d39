"""Robust PCA by the inexact augmented Lagrange multiplier method (Lin, Chen and Ma 2010)."""

import dataclasses
import math
from typing import Any

from rla._decompositions.results import describe
from rla._engine.leading import leading_triplets
from rla._engine.settings import Settings
from rla._engine.thresholding import Thresholder
from rla._inputs.gaps import opened_with_gaps
from rla._operators.observed import Masked
from rla._operators.tiles import SMALL_TILE, spans
from rla._support import checks
from rla._support.common import Array, public, warn
from rla._support.progress import iteration_meter
from rla.backends import scope_of

# The penalty μ starts at this over ‖A‖₂, grows by a factor each step, and stops at a cap.
# Gaps fill in at the rate of the share observed, so the growth slows to match.
_FIRST_PENALTY = 1.25
_PENALTY_GROWTH = 1.5
_PENALTY_CAP = 1e7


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


def rrpca(
    A: Any,
    *,
    lam: float | None = None,
    mask: Any = None,
    maxiter: int = 50,
    tol: float = 1e-5,
    p: int = 10,
    q: int = 2,
    rand: bool = True,
    rng: Any = None,
    progress: bool = False,
) -> RobustPCAResult:
    """Split a matrix into a low-rank part L and sparse outliers S.

    Minimises ``‖L‖_* + lam ‖S‖₁`` subject to ``L + S = A`` on the observed entries.

    Parameters
    ----------
    A : matrix of shape (m, n)
        Anything that `rsvd` takes, but no batch and no Dask array. NaN and masked entries
        are missing. The zeros of a sparse matrix are observed.
    lam : float, optional
        The weight of the outliers; a larger one finds fewer. The default is
        ``1 / sqrt(max(m, n))``, over the root of the share of entries observed.
    mask : boolean array of shape (m, n), optional
        True where A is observed.
    maxiter : int, default 50
    tol : float, default 1e-5
        Stop once ``‖A − L − S‖_F ≤ tol ‖A‖_F``.
    p, q, rng
        As in `rsvd`. Each SVD starts from the one before, which stands in for two of the
        q iterations.
    rand : bool, default True
        If False, use a full SVD in every iteration.
    progress : bool, default False
        Show the iterations, with the rank and the residual.

    Returns
    -------
    RobustPCAResult
        L and S are dense. No gradient flows back.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is reached first.

    Examples
    --------
    >>> import numpy as np, rla
    >>> A = np.ones((40, 40))
    >>> A[3, 5], A[7, 7] = 100, np.nan
    >>> result = rla.rrpca(A, rng=0)
    >>> result.rank, round(float(result.S[3, 5])), round(float(result.L[7, 7]))
    (1, 99, 1)
    """
    maxiter = checks.integer("maxiter", maxiter, 1)
    tol = checks.positive("tol", tol, below=1)
    lam = None if lam is None else checks.positive("lam", lam)
    checks.flags(rand=rand, progress=progress)
    with (
        opened_with_gaps(A, mask, sparse_is_observed=False) as original,
        iteration_meter(progress, "rrpca", maxiter) as report,
    ):
        settings = Settings.checked(original, p, checks.integer("q", q, 0), rng)
        M, unit = original.balanced()
        assert isinstance(M, Masked)
        backend, (m, n) = M.backend, M.shape
        backend.require_memory(3 * m * n, M.dtype, f"Robust PCA of a {m}x{n} matrix", "Use rpca.")
        share = M.observed_share()
        lam, growth = lam or 1 / math.sqrt(max(m, n) * share), _PENALTY_GROWTH**share
        size, state = M.norm(), _Iterates(M)
        if size == 0:
            return RobustPCAResult(state.L, state.S, 0, 0, True, ())

        leading = leading_triplets(M, 1, settings)
        spectral = float(leading.S[0])
        mu = first_mu = _FIRST_PENALTY / spectral
        state.start(1 / max(spectral, M.magnitude().item() / lam) / mu)
        shrink_singular_values, residuals = Thresholder(settings, rand, leading), []
        for _ in range(maxiter):
            W = state.update_outliers(lam / mu)
            left, right = shrink_singular_values(W, 1 / mu)
            next_mu = min(growth * mu, _PENALTY_CAP * first_mu)
            residuals.append(state.update_low_rank(left, right, mu / next_mu) / size)
            mu = next_mu
            report(rank=right.shape[0], residual=residuals[-1])
            if residuals[-1] <= tol:
                break
        else:
            warn(
                f"rrpca stopped at maxiter={maxiter} with a residual of {residuals[-1]:.2g}, "
                f"above tol={tol:g}. Raise maxiter or tol."
            )
        L, S = state.finish(unit)
        converged = residuals[-1] <= tol
        return RobustPCAResult(L, S, right.shape[0], len(residuals), converged, tuple(residuals))


class _Iterates:
    """L, S and the multiplier Y = Z / μ, updated a few rows at a time while those are in cache."""

    def __init__(self, A: Masked) -> None:
        self._A, self._put = A, A.backend.put_rows
        line = A.shape[1] * A.backend.itemsize(A.dtype)
        self._spans = list(spans(A.shape[0], max(A.backend.tile_bytes(SMALL_TILE) // line, 1)))
        self.L, self.S, self._Y = (A.backend.zeros(A.shape, A.dtype) for _ in range(3))

    def start(self, weight: float) -> None:
        for rows in self._spans:
            self._Y = self._put(self._Y, rows, self._A.piece(rows)[0] * weight)

    def update_outliers(self, threshold: float) -> Array:
        """Set ``S = soft(A − L + Y)``, and return ``A − S + Y``, which takes L's memory."""
        backend = self._A.backend
        for rows in self._spans:
            (A, seen), L = self._A.piece(rows), self.L[rows, :]
            T = A - L
            T += self._Y[rows, :]
            if seen is not None:  # A missing entry takes whatever value L gives it.
                T = backend.xp.where(seen, T, 0.0)
            within = backend.clamp(T, threshold)
            T -= within
            within += L
            self.S, self.L = self._put(self.S, rows, T), self._put(self.L, rows, within)
        return self.L

    def update_low_rank(self, left: Array, right: Array, rescale: float) -> float:
        """Set L from its factors, add the residual to Y, and return the residual's norm."""
        backend = self._A.backend
        self.L, energy = backend.product_into(self.L, left, right), 0
        for rows in self._spans:
            A, seen = self._A.piece(rows)
            residual = A - self.L[rows, :]
            residual -= self.S[rows, :]
            if seen is not None:
                residual = backend.xp.where(seen, residual, 0.0)
            energy += backend.energy(residual)
            residual += self._Y[rows, :]
            residual *= rescale
            self._Y = self._put(self._Y, rows, residual)
        return math.sqrt(float(energy))

    def finish(self, unit: Array | None) -> tuple[Array, Array]:
        if unit is not None:
            self.L *= unit
            self.S *= unit
        return self.L, self.S
