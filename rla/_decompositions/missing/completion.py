"""Matrix completion: exact where the data allows it, and otherwise with a penalty."""

import math
from typing import Any, Literal

import numpy as np

from rla._decompositions.missing.em import MAX_COLUMNS, HeldOutErrors, suits_em
from rla._decompositions.missing.imputation import best_components
from rla._decompositions.missing.row_fits import determines_every_row, scores_with_missing
from rla._decompositions.missing.solver import CompletionSolver, Solution
from rla._decompositions.missing.table import IncompleteTable
from rla._decompositions.missing.truncation import best_where_observed, truncated
from rla._decompositions.missing.units import ColumnStatistics
from rla._decompositions.results import in_c_order
from rla._decompositions.robust.scales import sampled_rows, warn_of_mixed_units
from rla._decompositions.svd.svd import SVDResult, signed_result
from rla._engine.settings import Settings
from rla._inputs.missing import (
    has_missing,
    observed_counts,
    observed_rows_and_columns,
    opened_with_missing,
)
from rla._inputs.opening import Input
from rla._linalg.basics import side_by_side
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.missing.held_out import (
    MIN_TO_HOLD_OUT,
    is_connected,
    observed_mean,
    shift_and_scale,
)
from rla._operators.missing.observed import Masked
from rla._operators.reductions.scale import unit_scaled
from rla._operators.tiles import EVERYTHING
from rla._support import checks
from rla._support.common import warn
from rla._support.progress import iteration_meter

# Observations whose mean is this many times their deviation are fitted in double precision.
_FAR_FROM_ZERO = 16
# Warn if, with this probability, the imputation error exceeds the column means' by this factor.
_CHANCE, _WORSE = 0.01, 1.1
# It is estimated by a bootstrap of the held-out errors: this many resamples, of at most this size.
_DRAWS, _MAX_DRAWN = 1000, 1000


@in_c_order
def complete(
    A: Any,
    k: int,
    *,
    mask: Any = None,
    scale: bool | Literal["auto"] = "auto",
    penalty: float | Literal["auto"] = "auto",
    maxiter: int = 200,
    tol: float = 1e-5,
    rng: Any = None,
    progress: bool = False,
) -> SVDResult:
    """Complete a matrix: fit one of rank k to the observed entries, to predict the missing ones.

    Parameters
    ----------
    A : matrix of shape (m, n)
        A dense array in which NaN and masked entries are missing, or a sparse matrix whose
        stored entries, explicit zeros included, are the observations. It stays sparse. Entries
        with the same row and column are averaged.
    k : int
        The rank. Recovery needs several times ``k (m + n)`` observations, spread evenly.
    mask : boolean array of shape (m, n), optional
        True where a dense A is observed.
    scale : bool or "auto", default "auto"
        Standardize each column for the fit. The result is in the original units. "auto" means
        True if `penalty` is "auto", unless the columns appear to have the same unit, as pixels and
        ratings do.
    penalty : float or "auto", default "auto"
        Minimise half the squared error on the observed entries, plus this times the nuclear norm
        of the matrix after subtracting their mean. 0 is plain least squares. "auto" is 0 if a
        matrix of rank k fits exactly, and otherwise chooses the penalty by cross-validation.
    maxiter : int, default 200
        The maximum number of iterations.
    tol : float, default 1e-5
        Stop once an iteration changes the completed matrix by less than this, relative to its
        variation about the mean. With a cross-validated penalty, also stop once the change is far
        below the error on held-out entries.
    rng : optional
        As in `rsvd`.
    progress : bool, default False
        Show the iterations, with the relative change in each.

    Returns
    -------
    SVDResult
        The SVD of the completed matrix. Its method `entries` predicts chosen entries, and
        `reconstruct` all of them. It is not differentiable.

    Warns
    -----
    UserWarning
        If a row or column has no observed entry; if the observations fall into groups that share
        no row or column; if a sparse A has duplicate entries; if the column means might impute a
        table better; or if a few columns dominate unscaled data that cannot be fitted exactly.
    ConvergenceWarning
        If `maxiter` is reached first.

    Notes
    -----
    The method is alternating least squares on ``½ Σ (Aᵢⱼ − Xᵢⱼ)² + penalty ‖X‖_*``, summed over
    the observed entries. With "auto", cross-validation chooses between that nuclear-norm penalty
    and a log-determinant one, and chooses its weight. "auto" also fits an additive effect for each
    row and each column, with far less shrinkage. With scaling, it instead fits a Gaussian by the EM
    algorithm to a noisy dense table of up to 512 columns. In every case the whole fit, with its
    mean, is finally truncated to rank k.

    References
    ----------
    Hastie, Mazumder, Lee and Zadeh (2015). Matrix completion and low-rank SVD via fast alternating
    least squares. Journal of Machine Learning Research 16.

    Koren, Bell and Volinsky (2009). Matrix factorization techniques for recommender systems.
    IEEE Computer.

    Dempster, Laird and Rubin (1977). Maximum likelihood from incomplete data via the EM algorithm.
    Journal of the Royal Statistical Society B 39.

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
    if not (isinstance(penalty, str) and penalty == "auto"):
        penalty = checks.non_negative("penalty", penalty, ", or 'auto'")
    if not (isinstance(scale, str) and scale == "auto"):
        checks.choice(
            "scale", scale.item() if isinstance(scale, np.bool_) else scale, (True, False, "auto")
        )
    checks.flags(progress=progress)
    with (
        opened_with_missing(A, mask, sparse_is_observed=True) as given,
        iteration_meter(progress, "complete", maxiter) as report,
    ):
        original = given.matrix
        k = checks.rank(k, original.shape)
        settings = Settings.checked(original, 10, 2, rng)
        observed_rows_and_columns(given, "so they can only be filled with a mean or with zeros")
        if not is_connected(original):
            warn(
                "A's observations fall into groups that share no row or column, so the entries "
                "between those groups cannot be determined. Complete each group separately.",
                UserWarning,
            )
        M, unit = unit_scaled(original)
        size = 1.0 if unit is None else float(unit[0, 0])
        columns = ColumnStatistics.of(M, observed_counts(M)[1].astype(float))
        solver = CompletionSolver(float(columns.counts.sum()), settings, tol, maxiter, report)
        if scale == "auto":
            scale = penalty == "auto" and columns.differ_in_units(M)
        nuclear = None if isinstance(penalty, str) else penalty / (1 if scale else size)
        if columns.deviations.any() or (nuclear and not scale):
            fitted = _scaled_fit if scale else _unscaled_fit
            fit = fitted(given._replace(matrix=M), k, columns, solver, nuclear)
        else:
            fit = _constant_columns(M, k, columns)
        left, right, change, least = fit
        if change > least:
            remedy = "Raise maxiter or tol."
            if penalty == 0:
                remedy = "If the data is noisy, leave penalty='auto'."
            warn(
                f"complete stopped at maxiter={maxiter} with a change of {change:.2g}, above "
                f"tol={least:.2g}. {remedy}"
            )
        found = truncated(left, right, k)
        return signed_result(found._replace(S=found.S * size).in_precision(original.dtype))


def _constant_columns(A: Operator, k: int, columns: ColumnStatistics) -> Solution:
    means = A.backend.from_host(columns.means.conj()[:, None] * np.eye(1, k))
    return Solution(A.backend.ones((A.shape[0], k), means.dtype), means, 0.0, 0.0)


def _unscaled_fit(
    given: Input, k: int, columns: ColumnStatistics, solver: CompletionSolver, penalty: float | None
) -> Solution:
    A, backend = given.matrix, given.matrix.backend
    rounding = backend.eps(A.dtype) * abs(columns.mean)
    if abs(columns.mean) > _FAR_FROM_ZERO * columns.deviation:
        A = A.in_precision(backend.double(A.dtype))
    is_small = solver.observed < MIN_TO_HOLD_OUT
    if penalty is None and not is_small and (fit := solver.exact(A, k, math.inf, rounding)):
        return fit
    if penalty is None and isinstance(A, Masked):
        warn_of_mixed_units(sampled_rows(A), given.column_names, "pass scale=True")
    if penalty == 0 or (penalty is None and is_small):
        return solver.least_squares(A, k)
    # A penalty pulls towards zero, so the mean is subtracted. That may add 1 to the rank.
    rank = k if penalty is None else min(k + 1, *A.shape)
    fit = solver.penalised(A, rank, penalty, observed_mean(A, solver.observed))
    return _at_rank(fit, k, A, by_counts=penalty is None)


def _scaled_fit(
    given: Input, k: int, columns: ColumnStatistics, solver: CompletionSolver, penalty: float | None
) -> Solution:
    backend = given.matrix.backend
    A = given.matrix.in_precision(backend.double(given.matrix.dtype))
    means, units = map(backend.from_host, (columns.means, columns.units))
    scaled, standardized = shift_and_scale(A, 0 * means, units), shift_and_scale(A, means, units)
    rounding = backend.eps(given.matrix.dtype) * np.abs(columns.means / columns.units).max()
    is_whole = solver.observed == math.prod(A.shape) < MIN_TO_HOLD_OUT
    fit, table = None, _as_a_table(standardized) if penalty is None else None
    if penalty == 0 or (penalty is None and is_whole):
        fit = solver.least_squares(scaled, k)
    elif penalty is None:
        fit = solver.exact(scaled, k, 1.0, rounding)
        # A table with a derived column fits exactly, even where a row is underdetermined.
        if fit and table and not determines_every_row(scaled, fit.right):
            fit = None
    if fit is None:
        fit = _by_em(table, solver) if table else solver.penalised(standardized, k, penalty)
        left = side_by_side(fit.left, backend.xp.ones_like(fit.left[:, :1]))
        right = side_by_side(fit.right, backend.conj(means / units)[:, None])
        by_counts = penalty is None and not table
        fit = _at_rank(fit._replace(left=left, right=right), k, A, by_counts)
    return fit._replace(right=fit.right * units[:, None])


def _at_rank(fit: Solution, k: int, A: Operator, by_counts: bool) -> Solution:
    counts = observed_counts(A) if by_counts else [np.ones(side) for side in A.shape]
    left, right = best_where_observed(fit.left, fit.right, k, counts)
    return fit._replace(left=left, right=right)


def _as_a_table(A: Operator) -> Input | None:
    """Return standardized observations with NaN for the missing entries, if EM suits them."""
    if not isinstance(A, Masked) or min(A.shape) < 2 or A.shape[1] > MAX_COLUMNS:
        return None
    xp, (values, seen) = A.backend.xp, A.piece(EVERYTHING)
    if seen is not None:
        # A row or column with no observation is set to the mean. The caller has warned of it.
        seen = seen | ~xp.any(seen, axis=0) | ~xp.any(seen, axis=1, keepdims=True)
        if not suits_em(A.backend.to_host(~seen)):
            return None
    return Input(Dense(values if seen is None else xp.where(seen, values, math.nan)))


def _by_em(given: Input, solver: CompletionSolver) -> Solution:
    """Return the rows as the cross-validated Gaussian model fits them."""
    table = IncompleteTable(given, True, False, None)
    backend, xp = table.backend, table.backend.xp
    components, held_out = best_components(table, solver.settings)
    assert held_out
    _warn_if_means_may_win(
        held_out, int(xp.count_nonzero(table.missing)), solver.settings.random.on_host()
    )
    rotation, columns, _ = table.on_all_columns(components)
    M, shrinkage, ones = given.matrix, components.shrinkage, xp.ones_like(table.Z[:, :1])
    if has_missing(M):
        scores = scores_with_missing(M, columns.center, columns.scale, rotation, shrinkage)
    else:
        scores = columns.applied_to(M) @ rotation
    left = side_by_side(scores * shrinkage, ones)
    right = side_by_side(rotation, backend.conj(columns.center)[:, None])
    return Solution(left, right, 0.0, solver.tol)


def _warn_if_means_may_win(held_out: HeldOutErrors, missing: int, rng: np.random.Generator) -> None:
    excess = held_out.of_model - _WORSE**2 * held_out.of_means
    # Half as many as are missing, since the held-out entries are themselves a sample.
    drawn = rng.choice(excess, (_DRAWS, min(-(-missing // 2), _MAX_DRAWN)))
    if np.mean(drawn.sum(axis=1) > 0) > _CHANCE:
        ratio = math.sqrt(held_out.of_model.sum() / held_out.of_means.sum())
        warn(
            f"On held-out entries the fit has {ratio:.2f} times the error of the column means, and "
            f"those errors vary so much that the means might impute these {missing} missing values "
            "better. More rows would help.",
            UserWarning,
        )
