"""Choosing the penalty of matrix completion by cross-validation along a regularisation path.

The benchmark suites `ratings` and `tables` measure the errors that these constants lead to.
"""

import math
from collections.abc import Callable

import numpy as np

from rla._decompositions.missing.als import PENALTY_DECAY, AlternatingLeastSquares, Fit, Penalty
from rla._engine.settings import Settings
from rla._operators.base import Operator
from rla._operators.missing.held_out import FOLDS, Folds

# Folds are held out in turn, up to half of them, until this many entries test each penalty.
_ENOUGH_HELD_OUT = 3000
# The path starts at this share of the first singular value after removing the effects. If that
# is noise, a lower start would fit some of it.
_FIRST = 0.85
# A penalty gets this many sweeps. The path ends after this many penalties worse than the best.
_SWEEPS, _PATIENCE = 3, 2
# With Gaussian factors and noise of deviation σ, the logarithmic penalty is σ² √(m n). The held-out
# error overstates σ, so these shares of that are tried.
_SHARES = (1, 1 / 2, 1 / 4)
# Errors within this factor of the minimum count as a tie.
_TIE = 1.003
# A few sweeps overfit less than a converged fit will, so a later penalty must win by this factor.
_MARGIN = 1.001


def best_penalty(
    A: Operator, k: int, count: float, settings: Settings, report: Callable[..., None]
) -> tuple[Penalty, float]:
    """Return the penalty that predicts the centred observations best, and its relative error."""
    folds, kept = Folds(A, settings.random.on_host()), 1 - 1 / FOLDS
    turns = range(min(math.ceil(FOLDS * _ENOUGH_HELD_OUT / count), FOLDS // 2))
    problems = [
        AlternatingLeastSquares(
            folds.without(t), k, kept * count, settings, has_effects=True, held_out=True
        )
        for t in turns
    ]
    entries = [folds.entries(turn) for turn in turns]

    def tried(fits: list[Fit], penalty: Penalty, sweeps: int) -> tuple[float, list[Fit]]:
        for _ in range(sweeps):
            fits = [als.sweep(fit, penalty)[0] for als, fit in zip(problems, fits, strict=True)]
        error = _root_mean_square(
            [e.error(*fit.factors()) for e, fit in zip(entries, fits, strict=True)]
        )
        report(error=error)
        return error, fits

    nuclear, fits = _FIRST * problems[0].largest, [als.start for als in problems]
    least, worse = A.backend.eps(A.dtype) ** 0.5 * nuclear, 0
    best_error, best, starts = math.inf, Penalty(), fits
    while worse < _PATIENCE and (nuclear > least or best_error == math.inf):
        penalty = Penalty(nuclear, 0.0, min(problems[0].noise, best_error**2))
        error, fits = tried(fits, penalty, _SWEEPS)
        if _MARGIN * error < best_error:
            best_error, best, starts = error, penalty, fits
        # At first everything is shrunk to nearly nothing, and the errors are all alike.
        worse = worse + 1 if best is not penalty and nuclear < problems[0].largest / 4 else 0
        nuclear *= PENALTY_DECAY

    # The nuclear norm shrinks all components alike. A logarithmic one shrinks strong ones less.
    factor = best_error**2 * math.sqrt(math.prod(A.shape))
    errors = [
        tried(starts, Penalty(0.0, share * factor, best.noise), 3 * _SWEEPS)[0] for share in _SHARES
    ]
    if _MARGIN * min(errors) < best_error:
        # A tie goes to the largest penalty, since a smaller one keeps components that are noise.
        best_error = min(errors)
        share = _SHARES[np.argmax(np.array(errors) <= _TIE * best_error)]
        best = best._replace(logarithmic=share * factor)
    # The singular values of noise grow as the root of the number of observations.
    best = best._replace(nuclear=best.nuclear / math.sqrt(kept))
    return best, best_error / (_root_mean_square([e.size for e in entries]) or 1.0)


def _root_mean_square(values: list[float]) -> float:
    return math.hypot(*values) / math.sqrt(len(values))
