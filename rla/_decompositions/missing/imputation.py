"""PCA of the observed entries of a table: by EM where that is cheap, else by iterative PCA."""

import copy
import dataclasses
import math

import numpy as np

from rla._decompositions.missing.em import (
    EM,
    LOOSE_TOLERANCE,
    MILD_RIDGE,
    CovarianceModel,
    HeldOutErrors,
    suits_em,
)
from rla._decompositions.missing.iterative_pca import best_rank, iterative_pca
from rla._decompositions.missing.row_fits import scores_with_missing
from rla._decompositions.missing.table import Components, IncompleteTable
from rla._engine.settings import Settings
from rla._inputs.opening import Input
from rla._linalg.basics import adjoint, or_one
from rla._operators.dense import Dense

# With fewer rows than this for each column, the likelihood alone overfits a covariance.
_ROWS_PER_COLUMN = 2
# Noise of this share of a column's deviation hides the error of a fit that has nearly converged.
_FIT_ERROR = 0.01


def components_at_rank(
    table: IncompleteTable, k: int | float, settings: Settings, exact: bool
) -> Components:
    """Return k components, or the fewest that explain the share k."""
    backend, (m, n) = table.backend, table.Z.shape
    if isinstance(k, int) and not exact and k > min(m, n):
        raise ValueError(
            f"Only {m} rows and {n} columns of A have any observation, which is too few for "
            f"k={k}. Ask for fewer components."
        )
    k = min(k, m, n) if isinstance(k, int) else k
    if m < _ROWS_PER_COLUMN * n or not suits_em(missing := backend.to_host(table.missing)):
        if settings.init is not None:
            start = backend.take(settings.init, table.kept, 0)
            settings = dataclasses.replace(settings, init=start)
        return iterative_pca(table, k, settings, exact)

    em = EM(table.Z, missing, table.weights, table.is_centered)

    def rank() -> int:
        totals = np.cumsum(em.fit.values)
        return k if isinstance(k, int) else int(np.searchsorted(totals, k * totals[-1])) + 1

    # A rough fit gives the start, and the rank if k is a proportion of the variance.
    em.converge(CovarianceModel(n, MILD_RIDGE), LOOSE_TOLERANCE)
    em.converge(CovarianceModel(rank()))
    return _components(table, em, CovarianceModel(rank()))


def best_components(
    table: IncompleteTable, settings: Settings
) -> tuple[Components, HeldOutErrors | None]:
    """Return the components at the rank and shrinkage that predict held-out entries best."""
    if not suits_em(missing := table.backend.to_host(table.missing)):
        return iterative_pca(table, best_rank(table, settings), settings, exact=False), None
    em = EM(table.Z, missing, table.weights, table.is_centered)
    model, held_out = em.cross_validate(settings.random.on_host())
    return _components(table, em, model), held_out


def imputed_with_noise(table: IncompleteTable, settings: Settings, k: int) -> Input:
    """Return a copy filled from k components, plus as much noise as the observed entries have."""
    backend, xp, Z, missing = table.backend, table.backend.xp, table.Z, table.missing
    scratch = copy.copy(table)
    scratch.Z = xp.where(missing, 0.0, Z)
    _, V, shrinkage, center, _, _ = components_at_rank(scratch, k, settings, exact=False)
    incomplete = Dense(xp.where(missing, math.nan, Z))
    scores = scores_with_missing(incomplete, center, xp.ones_like(xp.real(center)), V, shrinkage)
    fitted = backend.cast(scores * shrinkage @ adjoint(V) + center, Z.dtype)
    squares = xp.where(missing, 0.0, xp.abs(Z - fitted) ** 2)
    seen = backend.cast(~missing, squares.dtype)
    # The noise variance is a factor for the column times one for the row. The fit used k of each
    # row's degrees of freedom.
    of_columns = xp.sum(squares, axis=0) / xp.sum(seen, axis=0)
    freedom = xp.maximum(xp.sum(seen, axis=1) - k, xp.zeros_like(seen[:, 0]))
    of_rows = (xp.sum(squares / or_one(of_columns), axis=1) + 1) / (freedom + 1)
    variances = xp.where(missing, of_rows[:, None] * of_columns, 0.0)
    variances = variances + _FIT_ERROR**2 * xp.mean(xp.abs(Z - center) ** 2, axis=0)
    noise = backend.from_host(settings.random.on_host().standard_normal(Z.shape), squares.dtype)
    return Input(
        Dense(backend.cast(xp.where(missing, fitted, Z) + noise * xp.sqrt(variances), Z.dtype))
    )


def _components(table: IncompleteTable, em: EM, model: CovarianceModel) -> Components:
    backend, dtype, (mean, values, vectors, _) = table.backend, table.Z.dtype, em.fit
    count = table.Z.shape[0] if table.weights is None else float(backend.xp.sum(table.weights))
    return Components(
        backend.from_host(np.sqrt(count * values[: model.rank]), backend.real(dtype)),
        backend.from_host(vectors[:, : model.rank], dtype),
        backend.from_host(em.fit.shrinkage(model), backend.real(dtype)),
        backend.from_host(mean, backend.double(dtype)),
        backend.from_host(np.sqrt(np.abs(vectors) ** 2 @ values)),
        count,
    )
