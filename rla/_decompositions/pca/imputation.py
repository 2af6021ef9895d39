"""PCA of a table with gaps, by Josse and Husson's regularised iterative PCA (2012).

Fill the gaps, take a PCA, shrink each component by the noise that is left, and fill again.
"""

import dataclasses
import math

import numpy as np

from rla._decompositions.pca.axes import Axes, principal_axes
from rla._decompositions.pca.result import PCAResult, summarize
from rla._decompositions.pca.standardization import Standardization
from rla._engine.settings import Settings
from rla._inputs.gaps import as_masked, observed_lines
from rla._inputs.opening import Input, explaining
from rla._kernels.basics import (
    adjoint,
    canonical_signs,
    column_norms,
    in_double,
    norm,
    or_one,
    side_by_side,
)
from rla._operators.base import lines_per_tile
from rla._operators.dense import Dense
from rla._operators.reductions.entries import to_dense
from rla._operators.reductions.moments import Moments
from rla._operators.reductions.scale import magnitude
from rla._operators.tiles import SMALL_TILE, spans
from rla._support.common import Array, NonFiniteError, warn
from rla.backends import backend_of

# Stop once an iteration moves the filled values by this share of their norm.
_TOLERANCE = 1e-3
_MOST_ITERATIONS = 300
# With nearly as many parameters as observations the residual says little of the noise, so no
# fewer than this share of a full table's degrees of freedom are counted.
_LEAST_FREEDOM = 0.1
# Rounds in which a share of the variance may change the rank.
_MOST_ROUNDS = 4


def shrinkage(axes: Axes, observed: float) -> Array:
    """Return the share of each component that is not noise, if this share of entries was seen."""
    (m, n), S, backend = axes.X.shape, axes.found.S, axes.X.backend
    rows, total = min(m, axes.n_rows), float(axes.columns.norm(axes.n_rows)) or 1.0
    shares = (backend.to_host(S).astype(float) / total) ** 2
    # With every component kept, the last one stands for the noise.
    k = max(min(len(shares), n - 1, math.ceil(rows) - 2), 0)
    freedom = (rows - 1 - k) * (n - k)
    freedom = max(freedom - (1 - observed) * rows * n, _LEAST_FREEDOM * freedom)
    noise = max(1 - shares[:k].sum(), backend.eps(S.dtype)) * max(rows - 1, n) / freedom
    return backend.from_host(1 - noise / np.maximum(shares, noise), S.dtype)


def imputed_pca(
    given: Input,
    k: int | float,
    center: bool | Array,
    scale: bool | Array,
    weights: Array | None,
    settings: Settings,
    exact: bool,
    whiten: bool,
) -> PCAResult:
    """Return the PCA of the observed entries, without scores."""
    masked = as_masked(given.matrix, None)
    backend, xp, n = masked.backend, masked.backend.xp, masked.shape[1]
    given = given._replace(matrix=masked)
    with explaining(given, "A"):
        if not np.isfinite(magnitude(masked)).all():
            raise NonFiniteError
    rows, kept = observed_lines(given, "which are left out of the fit", weights)
    if len(rows) < 2 or (isinstance(k, int) and not exact and k > min(len(rows), len(kept))):
        raise ValueError(
            f"Only {len(rows)} rows and {len(kept)} columns of A have any observation, which is "
            f"too few for k={k}. Ask for fewer components."
        )
    k = min(k, len(rows), len(kept))
    table = _Table(to_dense(masked.base), backend.from_host(rows), backend.from_host(kept), weights)
    center, scale = (x if isinstance(x, bool) else xp.take(x, table.kept) for x in (center, scale))
    first = table.standardize(center, scale)
    if settings.init is not None:
        settings = dataclasses.replace(settings, init=backend.take(settings.init, table.kept, 0))

    def axes_of_table() -> Axes:
        search = None if exact else settings
        return principal_axes(
            Dense(table.Z), k, center is True, False, search, "none", table.weights
        )

    ranks = [k if isinstance(k, int) else axes_of_table().found.S.shape[0]]
    while True:
        table.fill(ranks[-1], center is True, settings)
        axes = axes_of_table()
        if axes.found.S.shape[0] in ranks or len(ranks) == _MOST_ROUNDS:
            break
        ranks.append(axes.found.S.shape[0])

    place = np.full(n, len(kept))
    place[kept] = np.arange(len(kept))

    def widened(values: Array, elsewhere: float) -> Array:
        padded = xp.concat([values, xp.full_like(values[:1, ...], elsewhere)])
        return xp.take(padded, backend.from_host(place), axis=0)

    columns = Standardization(
        widened(first.center + first.scale * axes.columns.center, 0),
        widened(first.scale, 1),
        widened(first.scale * axes.columns.spread, 0),
    )
    rotation = widened(canonical_signs(axes.found.V)[0], 0)
    pca = summarize(
        axes.found.S,
        rotation,
        None,
        columns,
        axes.n_rows,
        whiten,
        given.column_names,
        given.stored_eps,
    )
    center = widened(xp.take(columns.center, table.kept), math.nan)
    return dataclasses.replace(pca, _center=center, _shrinkage=shrinkage(axes, table.observed))


class _Table:
    """A standardized copy Z of some rows and columns, with its gaps filled."""

    def __init__(self, data: Array, rows: Array, kept: Array, weights: Array | None) -> None:
        self.backend = backend = backend_of(data)
        self.Z, self.kept = backend.take(backend.take(data, rows, 0), kept, 1), kept
        self.weights = None if weights is None else backend.xp.take(weights, rows)
        self._gaps = backend.xp.isnan(self.Z)
        self.observed = 1 - int(backend.xp.count_nonzero(self._gaps)) / math.prod(self.Z.shape)

    def standardize(self, center: bool | Array, scale: bool | Array) -> Standardization:
        """Standardize by the observed entries, and fill the gaps with their means."""
        xp, n = self.backend.xp, self.Z.shape[1]
        step = lines_per_tile(Dense(self.Z), self.Z.shape[0], 8 * SMALL_TILE)
        parts = [self._moments(self.Z[:, span], self._gaps[:, span]) for span in spans(n, step)]
        moments = Moments.side_by_side(parts)
        columns = Standardization.of(moments, center, scale, self.backend.eps(self.Z.dtype))
        for rows, _, block in Dense(self.Z).tiles(0, 2 * SMALL_TILE):
            filled = xp.where(self._gaps[rows, :], moments.mean, in_double(block))
            self.Z = self.backend.put_rows(
                self.Z, rows, self.backend.cast(columns.apply(filled), block.dtype)
            )
        return columns

    def _moments(self, Z: Array, gaps: Array) -> Moments:
        """Return the moments of two rows with the mean and variance of the observed entries."""
        backend, xp, Z = self.backend, self.backend.xp, in_double(Z)
        w = (
            backend.ones(Z.shape[:1], backend.real(Z.dtype))
            if self.weights is None
            else self.weights
        )
        seen = xp.where(gaps, 0.0, w[:, None])
        count = xp.sum(seen, axis=0)
        # Measured from an observed entry, a constant column is exactly zero.
        origin = xp.take_along_axis(Z, xp.argmax(seen, axis=0, keepdims=True), axis=0)[0, :]
        rest = xp.where(gaps, 0.0, Z - origin)
        offset = xp.sum(seen / count * rest, axis=0)
        freedom = or_one(xp.abs(count - backend.column_energy(seen) / count))
        return Moments(
            2, origin + offset, column_norms(xp.sqrt(seen) * (rest - offset)) / xp.sqrt(freedom)
        )

    def fill(self, k: int, centered: bool, settings: Settings) -> None:
        """Refill the gaps from k shrunken components, until they settle."""
        backend, xp = self.backend, self.backend.xp
        ones = backend.ones((self.Z.shape[0], 1), self.Z.dtype)
        earlier, steps, last_change = None, 0, math.inf
        for _ in range(_MOST_ITERATIONS):
            A = Dense(self.Z)
            axes = principal_axes(A, k, centered, False, settings, "none", self.weights)
            V, mean = axes.found.V, backend.cast(axes.columns.center[None, :], A.dtype)
            left = side_by_side((A @ V - mean @ V) * shrinkage(axes, self.observed), ones)
            right = xp.concat([adjoint(V), mean])
            # Nesterov's momentum, which starts afresh whenever it overshoots.
            push, fit = steps / (steps + 3), (left, right)
            if earlier is not None:
                left = side_by_side((1 + push) * left, -push * earlier[0])
                right = xp.concat([right, earlier[1]])
            change, size = self._refill(left, right)
            if change <= _TOLERANCE * size:
                return
            earlier, steps, last_change = fit, steps + 1 if change < last_change else 0, change
            settings = dataclasses.replace(settings, init=V, q=1, until_converged=False)
        warn(f"The gaps still moved after {_MOST_ITERATIONS} iterations. Ask for a smaller k.")

    def _refill(self, left: Array, right: Array) -> tuple[float, float]:
        """Fill the gaps from a product. Return how far they moved, and what that compares with."""
        backend, change, size = self.backend, 0.0, 0.0
        for rows, _, old in Dense(self.Z).tiles(0, 4 * SMALL_TILE):
            new = backend.xp.where(self._gaps[rows, :], left[rows, :] @ right, old)
            change, size = math.hypot(change, norm(new - old)), math.hypot(size, norm(new))
            self.Z = backend.put_rows(self.Z, rows, new)
        return change, size * math.sqrt(1 - self.observed)
