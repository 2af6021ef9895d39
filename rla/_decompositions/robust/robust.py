"""Robust PCA by the inexact augmented Lagrange multiplier method (Lin, Chen and Ma 2010)."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from rla._decompositions.results import Stored, describe, in_c_order, stored_under
from rla._decompositions.robust.iterates import Iterates
from rla._decompositions.robust.new_rows import PENALTY_GROWTH, RowModel, Split, split_rows
from rla._decompositions.robust.scales import (
    clipping_limit,
    medians_and_spreads,
    sampled_rows,
    warn_of_mixed_units,
)
from rla._decompositions.robust.thresholding import Thresholder
from rla._engine.settings import Settings
from rla._engine.svd import leading_triplets
from rla._inputs.missing import observed_counts, observed_rows_and_columns, opened_with_missing
from rla._inputs.opening import Input
from rla._inputs.request import Names
from rla._linalg.basics import adjoint, column_norms, column_norms_on_host
from rla._operators.dense import Dense
from rla._operators.derived.composite import Difference, LowRank
from rla._operators.missing.observed import Masked
from rla._operators.reductions.norms import frobenius_norm
from rla._operators.reductions.scale import magnitude, unit_scaled
from rla._operators.tiles import SMALL_TILE
from rla._support import checks
from rla._support.common import Array, NonFiniteError, public, warn
from rla._support.progress import iteration_meter
from rla.backends import backend_of, scope_of

# The penalty μ starts at this over ‖A‖₂, grows by a factor each step, and stops at a cap.
_FIRST_PENALTY = 1.25
_PENALTY_CAP = 1e7
# For complete data of one sign, L = 0 is the minimum once lam ≤ 1/√(mn). L is far too small up to
# this multiple of that.
_MIN_LAM = 2
# The relative error of L is up to this multiple of the tolerance, or this one of machine epsilon.
_ERROR_PER_TOL, _ERROR_IN_EPS = 30, 16
# Clipping an entry may have changed the answer if L there reaches this fraction of the limit.
_NEAR_THE_LIMIT = 0.8
_ENTRIES_FROM_A_TILE = 1024


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RobustPCAResult(Stored):
    """A matrix split into a low-rank part and sparse outliers, ``A ≈ L + S``.

    Attributes
    ----------
    L : array of shape (m, n)
        The low-rank part, with any missing entries filled in.
    S : array of shape (m, n)
        The outliers, as a dense array. It is zero at missing entries. It also takes up any noise in
        A, so apply a threshold to find the large outliers.
    rank : int
        The rank of L.
    n_iter : int
        The number of iterations.
    converged : bool
        Whether the last residual is within the tolerance, so that L and S add up to A. It does
        not guarantee that they minimise the objective. The method stops near the minimum if A
        really is a low-rank matrix plus a sparse one, and may stop further from it otherwise.
    residuals : tuple of float
        ``‖A − L − S‖_F / ‖A‖_F`` over the observed entries, after each iteration. With
        `scale`, it is that of the scaled matrix with its gross outliers clipped.
    """

    L: Array
    S: Array
    rank: int
    n_iter: int
    converged: bool
    residuals: tuple[float, ...]
    #: The fields of a `RowModel`. A result that release 0.4 or earlier stored has none.
    _model: tuple[Any, ...] | None = None

    def split(self, X: Any) -> Split:
        """Split new rows into a low-rank part and outliers, without fitting again.

        Parameters
        ----------
        X : matrix of shape (rows, n)
            Anything that `rrpca` takes. NaN and masked entries are missing. If both X and the
            fitted data have column names, the columns are matched by name and returned in the
            fitted order. A Series is one row. Pass a single image as ``image.reshape(1, -1)``.

        Returns
        -------
        L, S : arrays of shape (rows, n)
            A named tuple, in the library, device and precision of X. L has the missing entries
            imputed, and S is zero there. They are not differentiable.

        Notes
        -----
        With the fit's ``L = U diag(σ) Vᴴ``, the low-rank part of a row x is ``c Vᴴ`` for the c that
        minimises ``½ Σ |cⱼ|² / σⱼ + lam ‖x − c Vᴴ‖₁`` over its observed entries. That is the fit's
        objective with V held fixed, and the fit's `lam`, `scale` and `tol` apply. For a row with
        fewer observed entries than the fit's rows had on average, `lam` is raised in proportion.
        The solution is approximate, as the fit's is. Each row is split independently.

        References
        ----------
        Feng, Xu and Yan (2013). Online robust PCA via stochastic optimization. Advances in Neural
        Information Processing Systems 26.

        Examples
        --------
        >>> import numpy as np, rla
        >>> fit = rla.rrpca(np.ones((40, 6)), rng=0)
        >>> L, S = fit.split([[2, 2, 100, 2, np.nan, 2]])
        >>> L.round(2), S.round(2) + 0
        (array([[2., 2., 2., 2., 2., 2.]]), array([[ 0.,  0., 98.,  0.,  0.,  0.]]))
        """
        if self._model is None:
            raise ValueError(
                "This result was stored by an earlier release of rla, which did not save the lam "
                "and the scaling that split needs. Fit it again, with the same options."
            )
        return split_rows(RowModel(*self._model), X)

    def reconstruct(self) -> Array:
        """Return ``L + S``."""
        with scope_of(self.L):
            return self.L + self.S

    def __repr__(self) -> str:
        figures = {"rank": self.rank, "n_iter": self.n_iter, "converged": self.converged}
        return describe(self, L=self.L, S=self.S, **figures)


stored_under(RobustPCAResult, Split)


@in_c_order
def rrpca(
    A: Any,
    *,
    lam: float | None = None,
    mask: Any = None,
    scale: bool = False,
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
        Anything that `rsvd` takes, except a batch or a Dask array. NaN and masked entries are
        missing. The zeros of a sparse matrix count as observed values. For a video, flatten each
        frame into a row.
    lam : float, optional
        The weight of S in the objective. A larger value finds fewer outliers. The default is
        ``1 / sqrt(f * max(m, n))``, where f is the fraction of the entries that are observed.
    mask : boolean array of shape (m, n), optional
        True where A is observed.
    scale : bool, default False
        Centre each column on its median, and divide it by its median absolute deviation. L and S
        are returned in A's units, with the medians added back to L.
    maxiter : int, default 50
        The maximum number of iterations.
    tol : float, default 1e-5
        Stop once ``‖A − L − S‖_F ≤ tol ‖A‖_F``. Extreme entries are first clipped, at a
        threshold above L's entries, so their size affects neither this test nor L.
    p, q, rng
        As in `rsvd`. Each SVD is warm-started from the previous one, and so runs up to two fewer
        than q power iterations.
    rand : bool, default True
        If False, use a full SVD in every iteration.
    progress : bool, default False
        Show the iterations, with the rank and the residual.

    Returns
    -------
    RobustPCAResult
        L and S are dense, and are not differentiable.

    Warns
    -----
    ConvergenceWarning
        If `maxiter` is reached first.
    UserWarning
        If a row or column has no observed entry; if `lam` is so small that L nearly vanishes; or if
        `scale` is False and a few columns are so large that they dominate the fit.

    Notes
    -----
    This is principal component pursuit, solved by the inexact augmented Lagrange multiplier method
    with a randomized SVD. Each iteration soft-thresholds the entries of ``A − L + Z/μ`` at
    ``lam/μ`` for S, and the singular values of ``A − S + Z/μ`` at ``1/μ`` for L. It then adds
    ``μ (A − L − S)`` to the multiplier Z, and raises μ.

    References
    ----------
    Candès, Li, Ma and Wright (2011). Robust principal component analysis? Journal of the ACM 58(3).

    Lin, Chen and Ma (2010). The augmented Lagrange multiplier method for exact recovery of
    corrupted low-rank matrices. arXiv 1009.5055.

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
    checks.flags(scale=scale, rand=rand, progress=progress)
    with (
        opened_with_missing(A, mask, sparse_is_observed=False) as given,
        iteration_meter(progress, "rrpca", maxiter) as report,
    ):
        original = given.matrix
        settings = Settings.checked(original, p, checks.integer("q", q, 0), rng)
        assert isinstance(original, Masked)
        backend, (m, n) = original.backend, original.shape
        backend.require_memory(
            3 * m * n, original.dtype, f"Robust PCA of a {m}x{n} matrix", "Use rpca."
        )
        if not np.isfinite(peak := magnitude(original).item()):
            raise NonFiniteError
        share, shape = _observed_share(given)
        solve = functools.partial(
            _inexact_alm,
            lam=_checked_lam(lam, share, shape),
            share=share,
            observed_shape=shape,
            maxiter=maxiter,
            tol=tol,
            settings=settings,
            rand=rand,
            report=report,
            names=given.column_names,
        )

        M = original
        if scale:
            medians, spreads = medians_and_spreads(M)
            unit = backend.from_host(spreads, backend.real(M.dtype))
            M = M.changed(offset=backend.from_host(medians, M.dtype), unit=unit)
            peak = math.inf
        sample = sampled_rows(M)
        if not scale:
            warn_of_mixed_units(sample, given.column_names, "pass scale=True")
        # An outlier's size does not enter the conditions for the minimum, only its sign. So gross
        # outliers are clipped to a limit, which is raised if L comes near it at any of them.
        limit = clipping_limit(sample)
        if limit == math.inf:
            limit = clipping_limit(_some_entries(M, lambda values, _: values != 0))
        while limit < peak:
            result = solve(M.changed(limit=limit))
            reached = _some_entries(M, functools.partial(_is_reached, result.L, limit))
            if not reached.size:
                break
            limit = clipping_limit(reached)
        else:
            result = solve(M)
        if not result.converged:
            warn(
                f"rrpca stopped at maxiter={maxiter} with a residual of "
                f"{result.residuals[-1]:.2g}, above tol={tol:g}. Raise maxiter or tol."
            )
        if scale:
            result = _unscaled(result, M, tol, settings)
        return _with_unclipped_outliers(result, M, limit) if limit < peak else result


def _inexact_alm(
    A: Masked,
    *,
    lam: float,
    share: float,
    observed_shape: tuple[int, int],
    maxiter: int,
    tol: float,
    settings: Settings,
    rand: bool,
    report: Callable[..., None],
    names: Names | None,
) -> RobustPCAResult:
    """The inexact augmented Lagrange multiplier method."""
    M, unit = unit_scaled(A)
    assert isinstance(M, Masked)
    size, state = frobenius_norm(M), Iterates(M)
    (m, n), backend = observed_shape, M.backend
    nothing = np.zeros(0), backend.zeros((0, M.shape[1]), M.dtype)
    tolerance = tol * size / math.sqrt(share * m * n)
    model = RowModel(*nothing, lam, share * n, tolerance, M.offset, M.unit, names)
    if size == 0:
        return RobustPCAResult(state.L, state.S, 0, 0, True, (), tuple(model))

    leading = leading_triplets(M, 1, settings)
    spectral = float(leading.S[0])
    mu = first_mu = _FIRST_PENALTY / spectral
    state.start(1 / max(spectral, magnitude(M).item() / lam) / mu)
    shrink_singular_values, residuals = Thresholder(settings, rand, leading), []
    for _ in range(maxiter):
        W = state.update_outliers(lam / mu)
        left, right = shrink_singular_values(W, 1 / mu)
        next_mu = min(PENALTY_GROWTH**share * mu, _PENALTY_CAP * first_mu)
        residuals.append(state.update_low_rank(left, right, mu / next_mu) / size)
        mu = next_mu
        report(rank=right.shape[0], residual=residuals[-1])
        if residuals[-1] <= tol:
            break
    L, S = state.finish(unit)
    if rank := right.shape[0]:  # One factor is orthonormal, and the other has the values.
        values = column_norms_on_host(left) * column_norms_on_host(right.mT)
        Vh = backend.in_c_order(right / column_norms(right.mT)[:, None])
        model = model._replace(values=values, Vh=Vh)
    return RobustPCAResult(
        L, S, rank, len(residuals), residuals[-1] <= tol, tuple(residuals), tuple(model)
    )


def _checked_lam(lam: float | None, share: float, shape: tuple[int, int]) -> float:
    """Return `lam` or its default, and warn if it is so small that S takes nearly all the data."""
    default = 1 / math.sqrt(max(shape) * share)
    minimum = min(_MIN_LAM / (share * math.sqrt(math.prod(shape))), default)
    if lam and lam < minimum:
        warn(
            f"lam={lam:g} is so small for a {shape[0]}x{shape[1]} matrix that S may take most of "
            f"the data, and leave L too small. Pass a lam above {minimum:.2g}, or leave the "
            f"default of {default:.2g}.",
            UserWarning,
        )
    return lam or default


def _observed_share(given: Input) -> tuple[float, tuple[int, int]]:
    """Return the fraction of entries observed and the shape, without empty rows and columns."""
    A = given.matrix
    assert isinstance(A, Masked)
    if A.is_complete:
        return 1.0, A.shape
    m, n = map(len, observed_rows_and_columns(given, "so L is zero there"))
    return float(observed_counts(A)[1].sum(dtype=float)) / (m * n), (m, n)


def _is_reached(L: Array, limit: float, values: Array, rows: slice) -> Array:
    return (abs(values) > limit) & (abs(L[rows, :]) > _NEAR_THE_LIMIT * limit)


def _some_entries(A: Masked, chosen: Callable[[Array, slice], Array]) -> np.ndarray:
    """Return on the host some of the entries for which a condition holds."""
    found = []
    for rows, _, values in A.tiles(axis=0):
        entries = values[chosen(values, rows)]
        found.append(A.backend.to_host(entries[:: entries.shape[0] // _ENTRIES_FROM_A_TILE + 1]))
    return np.concat(found)


def _unscaled(
    result: RobustPCAResult, scaled: Masked, tol: float, settings: Settings
) -> RobustPCAResult:
    """Undo the scaling. The medians may add one to the rank of L, or take one away."""
    backend, L, S = scaled.backend, result.L, result.S
    assert scaled.offset is not None
    observed = backend.from_host(observed_counts(scaled)[0] > 0)
    medians = backend.cast(observed, L.dtype)[:, None], (scaled.offset / scaled.unit)[None, :]
    rank = _rank_of_sum(L, result.rank, *medians, tol, settings)
    L *= scaled.unit
    S *= scaled.unit
    for rows, _ in scaled.base.cuts(0, 2 * SMALL_TILE):
        L = backend.put_rows(L, rows, L[rows, :] + medians[0][rows, :] * scaled.offset)
    return dataclasses.replace(result, L=L, S=S, rank=rank)


def _rank_of_sum(
    L: Array, rank: int, column: Array, row: Array, tol: float, settings: Settings
) -> int:
    """Return the rank of ``L + column @ row``, without values that are within L's own error."""
    backend, A = backend_of(L), Dense(L)
    total = Difference(A, LowRank(-column, adjoint(row)))
    sketch = dataclasses.replace(settings, q=0, method="subspace")
    values = backend.to_host(leading_triplets(total, min(rank + 1, *A.shape), sketch).S)
    noise = max(
        _ERROR_PER_TOL * tol * frobenius_norm(A), _ERROR_IN_EPS * backend.eps(A.dtype) * values[0]
    )
    return max(int(np.count_nonzero(values > noise)), rank - 1)


def _with_unclipped_outliers(result: RobustPCAResult, A: Masked, limit: float) -> RobustPCAResult:
    """Add back to S what was clipped from the gross outliers, in the data's units."""
    backend, S, clipped = A.backend, result.S, A.changed(limit=limit)
    unit = 1.0 if A.unit is None else A.unit
    for rows, _, values in A.changed(unit=None).tiles(0, 2 * SMALL_TILE):
        rest = backend.xp.where(
            abs(values) > limit * unit, values - clipped.piece(rows)[0] * unit, 0.0
        )
        S = backend.put_rows(S, rows, S[rows, :] + rest)
    factor = frobenius_norm(clipped) / frobenius_norm(A) if A.unit is None else 1.0
    residuals = tuple(factor * residual for residual in result.residuals)
    return dataclasses.replace(result, S=S, residuals=residuals)
