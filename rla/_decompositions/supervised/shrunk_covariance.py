"""The one solve behind discriminant and canonical analysis: with ``(1 − s) Σ + s (tr Σ / n) I``."""

import math
from typing import Any

from rla._decompositions.pca.result import above_noise
from rla._decompositions.pca.standardization import Standardization
from rla._engine.settings import Settings
from rla._engine.solvers.nystrom_cg import RidgeSolver
from rla._inputs.opening import Input
from rla._kernels.basics import (
    adjoint,
    column_norms,
    cross,
    diagonal,
    norm,
    require_finite,
    side_by_side,
)
from rla._kernels.svd import gram_eigenpairs
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.derived.composite import Difference, LowRank, Product
from rla._operators.reductions.entries import as_tall
from rla._operators.reductions.gram import Scatter, gram_of, scatter_of
from rla._operators.reductions.moments import moments_of
from rla._operators.stored.dask import is_distributed
from rla._support import checks
from rla._support.common import Array
from rla.backends import backend_of

#: Up to this many columns, or rows, the solve is direct.
MOST_DIRECT = 4000
# Probes that estimate the squared norm of a covariance that is never formed.
_PROBES = 32


def checked_shrinkage(value: Any, *, auto: bool = False) -> float | str:
    if auto and isinstance(value, str) and value == "auto":
        return value
    if checks.non_negative("shrinkage", value, ", or 'auto'" if auto else "") > 1:
        raise ValueError(f"shrinkage must be from 0 to 1, but got shrinkage={value!r}.")
    return float(value)


class ShrunkCovariance:
    """The covariance of A's standardized columns, in double precision, within any groups.

    `groups` has orthonormal columns, each constant on one group of rows and zero elsewhere.
    `scatter` is A's, if that is known.
    """

    def __init__(
        self,
        given: Input,
        shrinkage: float | str,
        settings: Settings,
        name: str,
        groups: Array = None,
        scatter: Scatter | None = None,
    ) -> None:
        A = given.matrix
        backend, (m, n) = A.backend, A.shape
        self._is_primal = n <= MOST_DIRECT and (n <= m or is_distributed(A))
        self.is_direct = self._is_primal or (m <= MOST_DIRECT and not is_distributed(A))
        if shrinkage == 0 and not self.is_direct:
            raise ValueError(
                f"{name} has over {MOST_DIRECT} rows and columns, so the solve is iterative and "
                "needs shrinkage. Pass shrinkage=0.1, for instance."
            )
        double = A.precisions[-1]
        moments, gram = (
            (scatter or scatter_of(A, double)) if self._is_primal else (moments_of(A), None)
        )
        require_finite(moments.deviation[None, :])
        # A given shrinkage is towards the identity in the data's own units.
        scaled = shrinkage in (0, "auto")
        scale = scaled or backend.xp.full_like(
            moments.deviation, norm(moments.deviation[:, None]) / math.sqrt(m * n) or 1.0
        )
        self.columns = Standardization.of(moments, True, scale, backend.eps(A.dtype))
        #: The standardized data, and the same less the groups' means.
        self.X = self._within = self.columns.applied_to(A.in_precision(double))
        #: ``groupsᴴ X``.
        self.sums = backend.zeros((0, n), double)
        if groups is not None:
            groups = backend.cast(groups, double)
            self.sums = adjoint(self.X.H @ groups)
            self._within = Difference(self.X, LowRank(as_tall(A, groups), adjoint(self.sums)))
        self.divisor = m - max(self.sums.shape[0], 1)
        trace = max(float(self.columns.norm(m)) ** 2 - float(backend.energy(self.sums)), 0.0)

        known = gram and self.columns.gram_from(gram, moments, False, True)
        #: The entries could be squared as they were.
        self.is_in_range = known is not None
        if self.is_direct:
            stored_eps = max(given.stored_eps, backend.eps(A.dtype))
            self._spectrum(known.matrix if known else None, groups, stored_eps, scaled)
        if isinstance(shrinkage, str):
            shrinkage = _oracle_approximating(trace, self._squared_norm(settings), self.divisor, n)
        self.shrinkage, self._ridge = shrinkage, shrinkage * (trace or 1.0) / n
        self._solver = None
        if not self.is_direct and shrinkage < 1:
            self._solver = RidgeSolver(self._within, self._ridge / (1 - shrinkage), settings)

    def _spectrum(self, G: Array | None, groups: Array, stored_eps: float, scaled: bool) -> None:
        """Find the singular values and right vectors that are more than rounding."""
        backend, xp, m = self.X.backend, self.X.backend.xp, self.X.shape[0]
        if self._is_primal:
            G = (gram_of(self.X) if G is None else G) - cross(self.sums, self.sums)
            S, V = _refined_pairs(self._within, G)
            real = above_noise(S / math.sqrt(m), V, self.columns, m, stored_eps)
        else:
            G = gram_of(self.X.H)
            for _ in range(0 if groups is None else 2):
                G = adjoint(G - groups @ cross(groups, G))
            S, V = _refined_pairs(self._within.H, G)
            noise = math.sqrt(m) * max(stored_eps, backend.eps(S.dtype) ** 0.5) * S[0]
            # Unscaled, one column's rounding could hide all others, and shrinkage mutes it anyway.
            real = noise + (_norm_of_roundings(self.columns, m, stored_eps) if scaled else 0) < S
        kept = xp.nonzero(real)[0]
        self._S, V = xp.take(S, kept), backend.take(V, kept, 1)
        self._V: Operator = (
            Dense(V) if self._is_primal else Product(self._within.H, Dense(V / self._S))
        )

    def _squared_norm(self, settings: Settings) -> float:
        if self.is_direct:
            return float(self.X.backend.xp.sum(self._S**4))
        images = self._within.gram_times(settings.test_matrix(self._within, _PROBES))
        return norm(images) ** 2 * self.X.shape[1] / _PROBES

    @property
    def rank(self) -> int:
        return int(self._S.shape[0]) if self.is_direct else min(self.divisor, self.X.shape[1])

    @property
    def _variances(self) -> Array:
        return ((1 - self.shrinkage) * self._S**2 + self._ridge) / self.divisor

    @property
    def condition(self) -> float:
        """The ratio of the largest variance to the least on the data's span, if `is_direct`."""
        xp = self.X.backend.xp
        return float(xp.max(self._variances) / xp.min(self._variances))

    def whitener(self) -> Operator:
        """Return W with ``Wᴴ Σ W = I`` whose columns span the rows of the data, if `is_direct`."""
        if isinstance(self._V, Dense):
            return Dense(self._V.array / self._variances**0.5)
        identity = self.X.backend.xp.eye(
            self.rank, dtype=self.X.dtype, device=self.X.backend.device
        )
        return Product(self._V, Dense(identity / self._variances**0.5))

    def lengths_along(self, W: Array) -> Array:
        """Return the norm of each column of ``X @ W``, with no pass if the spectrum is known."""
        if self._is_primal:
            return column_norms(self._S[:, None] * (self._V.H @ W))
        scores = self._within @ W
        return self.X.backend.xp.abs(diagonal(cross(scores, scores))) ** 0.5

    def times(self, B: Array) -> Array:
        return ((1 - self.shrinkage) * self._within.gram_times(B) + self._ridge * B) / self.divisor

    def outside(self, B: Array) -> Array:
        """Return the part of B in whose directions the data does not vary, if `is_direct`."""
        return B - self._V @ (self._V.H @ B) if self.rank else B

    def solve(self, B: Array) -> Array:
        """Return ``Σ⁻¹ B``. A singular Σ is inverted on its range."""
        if self._solver is not None:
            return self._solver.solve(B) * (self.divisor / (1 - self.shrinkage))
        if not self.is_direct:
            return B * (self.divisor / self._ridge)
        Z = self._V @ (self._V.H @ B / self._variances[:, None]) if self.rank else 0 * B
        return Z + self.outside(B) * (self.divisor / self._ridge) if self._ridge else Z


def _refined_pairs(X: Operator, G: Array) -> tuple[Array, Array]:
    """Return X's singular values and right vectors from ``G = XᴴX``.

    Squaring spoils the small ones, so those are measured again by themselves.
    """
    backend, xp = X.backend, X.backend.xp
    # Constant columns are common, and need no work.
    varies = diagonal(G) != 0
    varying = xp.nonzero(varies)[0]
    if not varying.shape[0]:
        return gram_eigenpairs(G)
    S, V = gram_eigenpairs(backend.take(backend.take(G, varying, 0), varying, 1))
    place = xp.cumulative_sum(xp.astype(varies, varying.dtype)) - 1
    V = xp.where(varies[:, None], backend.take(V, xp.abs(place), 0), 0.0)
    spoiled_below = backend.eps(S.dtype) ** 0.25 * max(float(S[0]), math.sqrt(max(X.shape)))
    count = int(xp.count_nonzero(spoiled_below < S))
    if count == S.shape[0]:
        return S, V
    images = X @ V[:, count:]
    small, turn = gram_eigenpairs(backend_of(images).gram(images, X.dtype))
    return xp.concat([S[:count], small]), side_by_side(V[:, :count], V[:, count:] @ turn)


def _norm_of_roundings(columns: Standardization, m: int, stored_eps: float) -> Array:
    """Return about the 2-norm of what rounding adds to m standardized rows far from zero."""
    backend = backend_of(columns.spread)
    xp, eps = backend.xp, backend.eps(columns.spread.dtype)
    halves = xp.where(columns.spread > 0, xp.abs(columns.center) / columns.scale / 2, 0.0)
    # The entries' errors are independent, but the centre's is the same in every row.
    of_a_row = norm(halves[:, None])
    return stored_eps * (of_a_row + math.sqrt(m) * xp.max(halves)) + eps * math.sqrt(m) * of_a_row


def _oracle_approximating(trace: float, squared_norm: float, m: int, n: int) -> float:
    """Return the shrinkage of Chen, Wiesel, Eldar and Hero (2010), for m degrees of freedom."""
    spread = (m + 1) * (squared_norm - trace**2 / n)
    return min((squared_norm + trace**2) / spread, 1.0) if spread > 0 else 1.0
