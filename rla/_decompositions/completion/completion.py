"""Matrix completion: exact where the data allows it, and otherwise with a penalty."""

import math
from collections.abc import Callable
from typing import Any, Literal

from rla._decompositions.completion.alternation import PENALTY_DECAY, Alternation, Penalty
from rla._decompositions.completion.penalties import best_penalty
from rla._decompositions.robust.sizes import sampled_rows, warn_of_mixed_units
from rla._decompositions.svd.svd import SVDResult, signed_result
from rla._engine.settings import Settings
from rla._inputs.gaps import observed_counts, observed_lines, opened_with_gaps
from rla._kernels.svd import Triplets
from rla._operators.base import Operator
from rla._operators.gaps.held_out import Folds, is_connected, less, observed_mean
from rla._operators.gaps.observed import Masked
from rla._operators.reductions.scale import balanced
from rla._support import checks
from rla._support.common import warn
from rla._support.progress import iteration_meter

# A penalty on the nuclear norm steers the first steps past poor local minima. It starts at
# this share of the first singular value, and fades.
_FIRST_PENALTY = 0.25
# With fewer observations than this, none can be spared for choosing a penalty.
_FEWEST_TO_HOLD_OUT = 200
# Noise cannot be fitted this well, with this many observations for each free parameter.
_EXACT_WITHIN, _OVERDETERMINED = 1e-3, 1.1
# Data is noisy if its residual falls by less than this factor while the penalty falls fiftyfold.
_STALLED, _STALL_STEPS = 0.8, 11
# With a chosen penalty, changes under this share of the held-out error are of no use.
_USEFUL_CHANGE = 2e-3
# A fit that another one starts from is good enough at this change.
_AS_A_START = 0.01

Report = Callable[..., None]


def complete(
    A: Any,
    k: int,
    *,
    mask: Any = None,
    penalty: float | Literal["auto"] = "auto",
    maxiter: int = 200,
    tol: float = 1e-5,
    rng: Any = None,
    progress: bool = False,
) -> SVDResult:
    """Find the matrix of rank k that best predicts the entries from those observed.

    Parameters
    ----------
    A : matrix of shape (m, n)
        A dense array in which NaN and masked entries are missing, or a sparse matrix whose
        stored entries, explicit zeros included, are the observations. It stays sparse.
    k : int
        The rank. Recovery needs several times ``k (m + n)`` observations, spread evenly.
    mask : boolean array of shape (m, n), optional
        True where a dense A is observed.
    penalty : float or "auto", default "auto"
        Minimise half the squared error on the observed entries, plus this times the nuclear norm
        of the matrix less their mean. 0 is plain least squares. "auto" is 0 if a matrix of rank k
        fits exactly or there are under 200 observations, and else predicts held-out entries best.
        It also tries a penalty on the values' logarithms, which drops weak components outright.
    maxiter : int, default 200
    tol : float, default 1e-5
        Stop once an iteration changes the completed matrix by this share of its variation. With
        a penalty from "auto", stop too once the change is far below the held-out error.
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
        If a row or column has no observation. It is completed with zeros, or under a penalty
        with the mean. Also if the observations fall into groups that share no row or column, or
        if a few columns dwarf the others in data that cannot be fitted exactly.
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
    if not (isinstance(penalty, str) and penalty == "auto"):
        penalty = checks.non_negative("penalty", penalty, ", or 'auto'")
    checks.flags(progress=progress)
    with (
        opened_with_gaps(A, mask, sparse_is_observed=True) as given,
        iteration_meter(progress, "complete", maxiter) as report,
    ):
        original = given.matrix
        k = checks.rank(k, original.shape)
        settings = Settings.checked(original, 10, 2, rng)
        m, n = map(len, observed_lines(given, "which cannot be completed"))
        if not is_connected(original):
            warn(
                "A's observations fall into groups that share no row or column, so the entries "
                "between those groups are guesses. Complete each group by itself.",
                UserWarning,
            )
        M, unit = balanced(original)
        count, least = float(observed_counts(M)[1].sum(dtype=float)), tol
        fit = None
        if penalty == 0 or (penalty == "auto" and count < _FEWEST_TO_HOLD_OUT):
            fit, change = _descend(Alternation(M, k, count, settings), 0.0, tol, maxiter, report)
        elif penalty == "auto" and count >= _OVERDETERMINED * k * (m + n - k):
            fit, change = _exact(M, k, count, settings, tol, maxiter, report)
        is_exact = fit is not None and penalty == "auto" and count >= _FEWEST_TO_HOLD_OUT
        if isinstance(M, Masked) and penalty == "auto" and not is_exact:
            warn_of_mixed_units(
                sampled_rows(M), given.column_names, "use rpca(A, k, missing='impute')"
            )
        if fit is None:
            # A penalty pulls towards zero, so the mean is taken out. That may add 1 to the rank.
            mean = observed_mean(M, count)
            centered, wider = less(M, mean), min(k + 1, *M.shape)
            if isinstance(penalty, str):
                chosen, error = best_penalty(centered, wider, count, settings, report)
                least = max(tol, _USEFUL_CHANGE * error)
            else:
                chosen = Penalty(penalty if unit is None else penalty / float(unit[0, 0]))
            fitter = Alternation(centered, wider, count, settings)
            fit, change = _regularised(fitter, chosen, least, maxiter, report)
            fit = fitter.plus(fit, mean).first(k)
        if change > least:
            remedy = (
                "If the data is noisy, leave penalty='auto'." if penalty == 0 else "Raise maxiter."
            )
            warn(
                f"complete stopped at maxiter={maxiter} with a change of {change:.2g}, above "
                f"tol={least:.2g}. {remedy}"
            )
        return signed_result(fit if unit is None else fit._replace(S=fit.S * unit[0, :]))


def _descend(
    fitter: Alternation,
    penalty: float,
    tol: float,
    maxiter: int,
    report: Report,
    gives_up: Callable[[Triplets], bool] = lambda fit: False,
) -> tuple[Triplets, float]:
    """Iterate while an extra penalty fades. Return the fit and its last relative change."""
    fit, extra, change = fitter.start, _FIRST_PENALTY * fitter.largest, math.inf
    for _ in range(maxiter):
        fit, moved = fitter.sweep(fit, Penalty(max(extra, penalty)))
        # While the extra penalty still shrinks the answer, that bias counts as change.
        change = max(moved, (extra - penalty) / fitter.share) / fitter.variation(fit, tol)
        extra *= PENALTY_DECAY
        report(change=change)
        if change <= tol or gives_up(fit):
            break
    return fit, change


def _regularised(
    fitter: Alternation, penalty: Penalty, tol: float, maxiter: int, report: Report
) -> tuple[Triplets, float]:
    """Fit with the nuclear penalty, and from there with any logarithmic one in its place."""
    if not penalty.logarithmic:
        return _descend(fitter, penalty.nuclear, tol, maxiter, report)
    fit, change = _descend(fitter, penalty.nuclear, _AS_A_START, maxiter, report)
    for _ in range(maxiter):
        fit, moved = fitter.sweep(fit, Penalty(0.0, penalty.logarithmic))
        report(change=(change := moved / fitter.variation(fit, tol)))
        if change <= tol:
            break
    return fit, change


def _exact(
    A: Operator, k: int, count: float, settings: Settings, tol: float, maxiter: int, report: Report
) -> tuple[Triplets | None, float]:
    """Return the least-squares fit, unless the data turns out to be noisy."""
    fitter = Alternation(A, k, count, settings)
    entries = Folds(A, settings.random.on_host()).entries(0)
    errors: list[float] = []

    def has_stalled(fit: Triplets) -> bool:
        errors.append(entries.error(fit))
        return len(errors) > 2 * _STALL_STEPS and errors[-1] > _STALLED * errors[-_STALL_STEPS]

    fit, change = _descend(fitter, 0.0, tol, maxiter, report, has_stalled)
    # A huge column must not make the errors in the others look small.
    typical = min(fitter.variation(fit, tol) / math.sqrt(math.prod(A.shape)), entries.usual_size)
    is_exact = entries.error(fit) <= max(_EXACT_WITHIN, 10 * tol) * typical
    if change > tol and len(errors) < maxiter:  # It stalled, while the gaps still moved.
        return None, change
    was_cut_short = change > tol and len(errors) == maxiter and maxiter <= 2 * _STALL_STEPS
    return fit if is_exact or was_cut_short else None, change
