"""Interpolative and CUR decompositions: approximations made of a matrix's own columns and rows."""

import dataclasses
import math
from collections.abc import Hashable, Iterator
from typing import Any, Literal, NamedTuple

from rla._decompositions.results import dense, describe, in_c_order, multiply
from rla._engine.adaptive import sketches_within
from rla._engine.error_estimator import ErrorEstimator
from rla._engine.settings import Settings
from rla._engine.stopping.tolerance import smallest_rank, warn_if_missed
from rla._engine.svd import qb_factors
from rla._inputs.matching import labels_at
from rla._inputs.opening import opened
from rla._linalg.basics import adjoint, column_norms, norm, or_one, require_finite
from rla._linalg.pivoted_qr import column_pivots
from rla._linalg.qr import orthonormalize
from rla._linalg.svd import pseudo_inverse_parts
from rla._operators.base import Operator
from rla._operators.reductions.entries import columns_of, submatrix_as_held, to_dense
from rla._operators.reductions.scale import unit_scaled
from rla._support import checks
from rla._support.common import Array, public
from rla.backends import backend_of

# Directions of C under this many epsilons are noise, and fitting them would blow up Z.
_NOISE_EPSILONS = 8
# Keeping a direction of R of size s costs a rounding error of eps / s in C U R, and
# dropping it costs s. This multiple of sqrt(eps) is where they meet.
_PSEUDOINVERSE_CUTOFF = 0.1
# If the chosen columns miss the tolerance, the next attempt takes this many times as many.
_GROWTH = 1.1
# Choosing rows as well as columns raises the error by less than this factor, rounding aside.
_ROWS_COST_AT_MOST = 100


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class IDResult:
    """An interpolative decomposition: ``A ≈ C @ Z`` by columns, or ``A ≈ Z @ R`` by rows.

    Attributes
    ----------
    idx : integer array of shape (k,)
        The indices of the chosen columns or rows, in the order in which pivoting chose them.
    Z : array of shape (k, n) or (m, k)
        The interpolation coefficients. Its columns (or rows) at `idx` form an identity matrix.
    C, R : array or sparse matrix, or None
        ``A[:, idx]`` in mode "col", or ``A[idx, :]`` in mode "row". Both are None with
        ``idx_only=True``.
    mode : {"col", "row"}
    labels : list or None
        The labels of the chosen columns or rows, in the order of `idx`, if A had any.
    """

    idx: Array
    Z: Array
    C: Any
    R: Any
    mode: str
    labels: list[Hashable] | None = None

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
        The matrix that links C and R.
    R : array or sparse matrix of shape (k, n), or None
        ``A[row_idx, :]``. None with ``idx_only=True``.
    col_idx, row_idx : integer arrays of shape (k,)
    col_labels, row_labels : lists or None
        The labels of the chosen columns and rows, in the same order, if A had any.
    """

    C: Any
    U: Array
    R: Any
    col_idx: Array
    row_idx: Array
    col_labels: list[Hashable] | None = None
    row_labels: list[Hashable] | None = None

    def reconstruct(self) -> Array:
        """Return ``C @ U @ R``, dense."""
        if self.C is None:
            raise _needs_factors("C and R")
        return multiply(dense(self.C), multiply(self.U, dense(self.R)))

    def __repr__(self) -> str:
        return describe(self, C=self.C, U=self.U, R=self.R)


def _needs_factors(name: str) -> ValueError:
    return ValueError(
        f"This result has no {name}, because it was computed with idx_only=True. Compute it again "
        "without that option."
    )


@in_c_order
def rid(
    A: Any,
    k: int | None = None,
    *,
    tol: float | None = None,
    mode: Literal["col", "row"] = "col",
    p: int = 10,
    q: int = 0,
    idx_only: bool = False,
    rand: bool = True,
    rng: Any = None,
) -> IDResult:
    """Compute an interpolative decomposition: approximate A from k of its columns or rows.

    Parameters
    ----------
    A : matrix of shape (m, n)
        Anything that `rsvd` takes, except a batch or a Dask array.
    k, tol, p, rng
        As in `rsvd`. Meeting a `tol` can take more columns than the rank that `rsvd` needs.
    mode : {"col", "row"}, default "col"
        "col" gives ``A ≈ C @ Z``, and "row" gives ``A ≈ Z @ R``.
    q : int, default 0
        The number of power iterations for the sketch from which the columns are chosen.
    idx_only : bool, default False
        Leave out C or R, and return only `idx` and Z.
    rand : bool, default True
        If False, choose by a pivoted QR of a dense copy of A itself.

    Returns
    -------
    IDResult
        C or R is sparse if A is. The result is not differentiable.

    Notes
    -----
    The columns are the first k pivots in a column-pivoted QR of B, from a randomized
    ``A ≈ Q B`` (Voronin and Martinsson 2017). That paper computes Z from B. Here Z is the
    least-squares fit ``Z = C⁺ A``, which costs one more product and lowers the error.

    If many columns are similar, different seeds choose different ones, with nearly the same error.
    Larger q and p make the choice more stable. With ``rand=False`` it depends only on the data.

    References
    ----------
    Cheng, Gimbutas, Martinsson and Rokhlin (2005). On the compression of low rank matrices. SIAM
    Journal on Scientific Computing 26(4).

    Voronin and Martinsson (2017). Efficient algorithms for CUR and interpolative matrix
    decompositions. Advances in Computational Mathematics.

    Examples
    --------
    >>> import numpy as np, rla
    >>> A = np.array([[1.0, 4, 0], [2, 8, 0], [0, 0, 3]])
    >>> result = rla.rid(A, 2, rng=0)
    >>> result.idx
    array([1, 2])
    >>> bool(np.allclose(result.C @ result.Z, A))
    True
    """
    checks.choice("mode", mode, ("col", "row"))
    checks.flags(idx_only=idx_only, rand=rand)
    with opened(A, dask=False) as given:
        original = given.matrix
        k, tol = checks.rank_or_tolerance(k, tol, original.shape)
        settings = Settings.checked(original, p, q, rng)
        M = unit_scaled(original if mode == "col" else original.H)[0]
        if tol is None:
            idx = _choose_columns(M, k, settings, rand)
            Z = _interpolation(M, columns_of(M, idx), idx)
        else:
            idx, Z = _id_within(M, tol, k, settings, rand)
        if mode == "col":
            C = None if idx_only else submatrix_as_held(original, idx, 1)
            return IDResult(idx, Z, C, None, mode, _chosen_labels(given.column_names, idx))
        R = None if idx_only else submatrix_as_held(original, idx, 0)
        return IDResult(idx, adjoint(Z), None, R, mode, _chosen_labels(given.row_names, idx))


@in_c_order
def rcur(
    A: Any,
    k: int | None = None,
    *,
    tol: float | None = None,
    p: int = 10,
    q: int = 0,
    idx_only: bool = False,
    rand: bool = True,
    rng: Any = None,
) -> CURResult:
    """Compute a CUR decomposition, ``A ≈ C @ U @ R``, from k columns C and k rows R of A.

    Parameters
    ----------
    A, k, tol, p, q, rand, rng
        As in `rid`.
    idx_only : bool, default False
        Leave out C and R, and return only U and the indices.

    Returns
    -------
    CURResult
        C and R are sparse if A is. The result is not differentiable.

    Notes
    -----
    The columns are those of `rid`, the rows are the pivots in a column-pivoted QR of Qᴴ for an
    orthonormal basis Q of C, and ``U = Z R⁺`` (Voronin and Martinsson 2017).

    The entries of U grow as the k-th singular value shrinks, and magnify rounding errors. So if
    the singular values decay smoothly, the relative error cannot go below about 1e-8 in float64,
    or 1e-4 in float32.

    References
    ----------
    Voronin and Martinsson (2017). Efficient algorithms for CUR and interpolative matrix
    decompositions. Advances in Computational Mathematics.

    Examples
    --------
    >>> import numpy as np, rla
    >>> A = np.outer([1.0, 2, 3], [1, 5, 2])
    >>> result = rla.rcur(A, 1, rng=0)
    >>> result.row_idx, result.col_idx
    (array([2]), array([1]))
    >>> bool(np.allclose(result.reconstruct(), A))
    True
    """
    checks.flags(idx_only=idx_only, rand=rand)
    with opened(A, dask=False) as given:
        original = given.matrix
        k, tol = checks.rank_or_tolerance(k, tol, original.shape)
        settings = Settings.checked(original, p, q, rng)
        M, unit = unit_scaled(original)
        if tol is None:
            cols = _choose_columns(M, k, settings, rand)
            _, U, _, rows = _middle_factor(M, cols)
        else:
            cols, U, rows = _cur_within(M, tol, k, settings, rand)
        U = U if unit is None else U / unit
        labels = _chosen_labels(given.column_names, cols), _chosen_labels(given.row_names, rows)
        if idx_only:
            return CURResult(None, U, None, cols, rows, *labels)
        C, R = submatrix_as_held(original, cols, 1), submatrix_as_held(original, rows, 0)
        return CURResult(C, U, R, cols, rows, *labels)


def _chosen_labels(labels: Any, idx: Array) -> list[Hashable] | None:
    return None if labels is None else labels_at(labels, backend_of(idx).to_host(idx).tolist())


def _choose_columns(A: Operator, k: int, settings: Settings, rand: bool) -> Array:
    return column_pivots(qb_factors(A, k, settings)[1] if rand else _densified(A), k)


def _densified(A: Operator) -> Array:
    m, n = A.shape
    step = f"A pivoted QR of a whole {m}x{n} matrix"
    A.backend.require_memory(4 * m * n, A.dtype, step, "Use rand=True, with a k or a larger tol.")
    dense = to_dense(A)
    require_finite(dense)
    return dense


def _interpolation(A: Operator, C: Array, idx: Array) -> Array:
    """Return ``Z = C⁺ A``, with an exact identity in the chosen columns."""
    backend, xp = A.backend, A.backend.xp
    lengths = or_one(column_norms(C))
    W, U = pseudo_inverse_parts(C / lengths, _NOISE_EPSILONS * backend.eps(A.dtype))
    Z = W @ adjoint(A.H @ U) / lengths[:, None]
    identity = idx[:, None] == backend.arange(0, A.shape[1])
    return xp.where(xp.any(identity, axis=0), backend.cast(identity, A.dtype), Z)


def _middle_factor(A: Operator, cols: Array) -> tuple[Array, Array, Array, Array]:
    """Return C, ``U = Z R⁺``, Rᴴ and the rows in R, for the chosen columns."""
    C = columns_of(A, cols)
    rows = column_pivots(adjoint(orthonormalize(C)), cols.shape[0])
    Rh = columns_of(A.H, rows)
    lengths = or_one(column_norms(Rh))
    W, V = pseudo_inverse_parts(
        Rh / lengths, _PSEUDOINVERSE_CUTOFF * math.sqrt(A.backend.eps(A.dtype))
    )
    return C, _interpolation(A, C, cols) @ V @ adjoint(W) / lengths, Rh, rows


class _Choice(NamedTuple):
    """Pivots, and the relative error of projecting A on the columns that they name."""

    pivots: Array
    error: float
    #: The value of ‖A‖_F, possibly an estimate, that the error is relative to.
    norm: float


def _choices_within(
    estimator: ErrorEstimator, cap: int, settings: Settings, rand: bool
) -> Iterator[tuple[_Choice, int]]:
    """Yield ever more pivots, and how many of them meet the tolerance or come nearest."""
    A, tol = estimator.A, estimator.tol

    def attempt(B: Array) -> tuple[_Choice, int]:
        pivots = column_pivots(B, min(cap, *B.shape))
        # Pivots are nested, so one product gives the error of every leading set of them.
        Q = orthonormalize(columns_of(A, pivots))
        residual = estimator.of_qb(Q, Z := A.H @ Q)
        fewest, error = smallest_rank(A, A.backend.to_host(column_norms(Z)), residual, tol, cap)
        return _Choice(pivots, error, residual.norm or 1.0), fewest

    if rand:
        for B, is_last in sketches_within(estimator, cap, settings):
            yield attempt(B)
            if is_last or tol < _NOISE_EPSILONS * A.backend.eps(A.dtype):
                return
    yield attempt(_densified(A))


def _growing_columns(
    estimator: ErrorEstimator, cap: int, settings: Settings, rand: bool
) -> Iterator[_Choice]:
    """Yield ever more columns, from the fewest whose span meets the tolerance."""
    count = 0
    for choice, fewest in _choices_within(estimator, cap, settings, rand):
        available = choice.pivots.shape[0]
        more_will_come = choice.error > estimator.tol and fewest == available < cap
        while count < available and not (more_will_come and count):
            count = min(max(fewest, count + 1, int(count * _GROWTH)), available)
            yield choice._replace(pivots=choice.pivots[:count])


def _id_within(
    A: Operator, tol: float, cap: int, settings: Settings, rand: bool
) -> tuple[Array, Array]:
    """Return the columns and coefficients of an ID within `tol`, or of the best one found."""
    estimator, tries = ErrorEstimator(A, tol, settings.random), []
    for idx, projection_error, total in _growing_columns(estimator, cap, settings, rand):
        C = columns_of(A, idx)
        Z = _interpolation(A, C, idx)
        # Large coefficients magnify rounding, and C Z may then be far worse than the projection.
        rounding = A.backend.eps(A.dtype) * norm(column_norms(C)[:, None] * Z) / total
        error = projection_error + _NOISE_EPSILONS * rounding
        if error > tol:
            error = estimator.distance(C, adjoint(Z)) / total
        tries.append((error, idx, Z))
        if error <= tol or _only_rounding_is_left(tries, projection_error, tol):
            break
    error, idx, Z = min(tries, key=lambda entry: entry[0])
    warn_if_missed(A, error, tol, idx.shape[0], cap)
    return idx, Z


def _cur_within(
    A: Operator, tol: float, cap: int, settings: Settings, rand: bool
) -> tuple[Array, Array, Array]:
    """Return the columns, U and rows of a CUR within `tol`, or of the best one found."""
    estimator, tries = ErrorEstimator(A, tol, settings.random), []
    for cols, projection_error, total in _growing_columns(estimator, cap, settings, rand):
        C, U, Rh, rows = _middle_factor(A, cols)
        tries.append((estimator.distance(C, Rh @ adjoint(U)) / total, cols, U, rows))
        if tries[-1][0] <= tol or _only_rounding_is_left(tries, projection_error, tol):
            break
    error, cols, U, rows = min(tries, key=lambda entry: entry[0])
    warn_if_missed(A, error, tol, cols.shape[0], cap)
    return cols, U, rows


def _only_rounding_is_left(tries: list[Any], projection_error: float, tol: float) -> bool:
    return len(tries) > 1 and tries[-1][0] > _ROWS_COST_AT_MOST * max(projection_error, tol)
