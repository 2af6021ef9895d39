"""Regularised iterative PCA, for tables that are too wide for EM.

Fill the missing entries, take a PCA, and fill them again from the reconstruction in which
component j is shrunk by ``1 − σ² / λⱼ``. λⱼ is its variance, and σ² that of the noise.

Josse and Husson (2012), Handling missing values in exploratory multivariate data analysis methods.
"""

import dataclasses
import math

import numpy as np

from rla._decompositions.covariance.axes import Axes, principal_axes
from rla._decompositions.missing.table import Components, IncompleteTable
from rla._engine.settings import Settings
from rla._linalg.basics import adjoint, norm, side_by_side
from rla._operators.dense import Dense
from rla._operators.missing.held_out import FOLDS
from rla._operators.tiles import SMALL_TILE
from rla._support.common import Array, warn

# Stop once an iteration moves the filled values by this share of their norm.
_TOLERANCE = 1e-3
_MAX_ITERATIONS = 300
# With nearly as many parameters as observations the residual says little of the noise, so no
# fewer than this share of a full table's degrees of freedom are counted.
_MIN_FREEDOM = 0.1
# If k is a proportion, imputing may change the rank. At most this many ranks are tried.
_MAX_ROUNDS = 4
# A candidate rank is fitted to this tolerance. It doubles while the error falls by this share.
_LOOSE_TOLERANCE, _MIN_IMPROVEMENT = 1e-2, 0.01


def shrinkage(axes: Axes, observed: float) -> Array:
    """Return the share of each component that is not noise, if this share of entries was seen."""
    (m, n), S, backend = axes.X.shape, axes.found.S, axes.X.backend
    rows, total = min(m, axes.n_rows), float(axes.columns.norm(axes.n_rows)) or 1.0
    shares = (backend.to_host(S).astype(float) / total) ** 2
    # With every component kept, the last one is used to estimate the noise.
    k = max(min(len(shares), n - 1, math.ceil(rows) - 2), 0)
    freedom = (rows - 1 - k) * (n - k)
    freedom = max(freedom - (1 - observed) * rows * n, _MIN_FREEDOM * freedom)
    noise = max(1 - shares[:k].sum(), backend.eps(S.dtype)) * max(rows - 1, n) / freedom
    return backend.from_host(1 - noise / np.maximum(shares, noise), S.dtype)


def iterative_pca(
    table: IncompleteTable, k: int | float, settings: Settings, exact: bool
) -> Components:
    """Return k components, or as many as explain that share, of the table once it is filled."""

    def axes_of_table() -> Axes:
        return _axes(table, k, None if exact else settings)

    ranks = [k if isinstance(k, int) else axes_of_table().found.S.shape[0]]
    while True:
        if not _iterate(table, table.missing, ranks[-1], settings, _TOLERANCE):
            warn(
                f"The imputed values did not converge in {_MAX_ITERATIONS} iterations. "
                "Try a smaller k."
            )
        axes = axes_of_table()
        if axes.found.S.shape[0] in ranks or len(ranks) == _MAX_ROUNDS:
            break
        ranks.append(axes.found.S.shape[0])
    _, (center, _, spread), (_, S, V), n_rows = axes
    return Components(
        S, V, shrinkage(axes, _observed_share(table, table.missing)), center, spread, n_rows
    )


def best_rank(table: IncompleteTable, settings: Settings) -> int:
    """Return the rank that best predicts a tenth of the observations from the others."""
    backend, xp, random = table.backend, table.backend.xp, settings.random.on_host()
    held = backend.from_host(random.integers(FOLDS, size=table.Z.shape, dtype="u1") == 0)
    held = held & ~table.missing
    whole, table.Z = table.Z, xp.where(held, 0.0, table.Z)
    rank, best, least = 1, 1, math.inf
    while 2 * rank <= min(whole.shape):
        _iterate(table, table.missing | held, rank, settings, _LOOSE_TOLERANCE)
        error = norm(xp.where(held, table.Z - whole, 0.0))
        if error < (1 - _MIN_IMPROVEMENT) * least:
            best, least = rank, error
        elif rank > 2 * best:
            break
        rank *= 2
    table.Z = whole
    return best


def _axes(table: IncompleteTable, k: int | float, settings: Settings | None) -> Axes:
    A = Dense(table.Z)
    return principal_axes(A, k, table.is_centered, False, settings, "none", table.weights)


def _observed_share(table: IncompleteTable, missing: Array) -> float:
    return 1 - int(table.backend.xp.count_nonzero(missing)) / math.prod(missing.shape)


def _iterate(
    table: IncompleteTable, missing: Array, k: int, settings: Settings, tolerance: float
) -> bool:
    """Impute from k shrunken components until convergence, and tell whether it was reached."""
    backend, xp, observed = table.backend, table.backend.xp, _observed_share(table, missing)
    ones = backend.ones((table.Z.shape[0], 1), table.Z.dtype)
    earlier, steps, last_change = None, 0, math.inf
    for _ in range(_MAX_ITERATIONS):
        axes = _axes(table, k, settings)
        V, mean = axes.found.V, backend.cast(axes.columns.center[None, :], table.Z.dtype)
        left = side_by_side((Dense(table.Z) @ V - mean @ V) * shrinkage(axes, observed), ones)
        right = xp.concat([adjoint(V), mean])
        # Nesterov's momentum, restarted whenever the change grows.
        momentum, fit = steps / (steps + 3), (left, right)
        if earlier is not None:
            left = side_by_side((1 + momentum) * left, -momentum * earlier[0])
            right = xp.concat([right, earlier[1]])
        change, size = _impute(table, missing, left, right)
        if change <= tolerance * size * math.sqrt(1 - observed):
            return True
        earlier, steps, last_change = fit, steps + 1 if change < last_change else 0, change
        settings = dataclasses.replace(settings, init=V, q=1, until_converged=False)
    return False


def _impute(
    table: IncompleteTable, missing: Array, left: Array, right: Array
) -> tuple[float, float]:
    """Impute from ``left @ right``. Return the norms of the change and of the table."""
    backend, change, size = table.backend, 0.0, 0.0
    for rows, _, old in Dense(table.Z).tiles(0, 4 * SMALL_TILE):
        new = backend.xp.where(missing[rows, :], left[rows, :] @ right, old)
        change, size = math.hypot(change, norm(new - old)), math.hypot(size, norm(new))
        table.Z = backend.put_rows(table.Z, rows, new)
    return change, size
