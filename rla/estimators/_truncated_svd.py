"""scikit-learn's TruncatedSVD, on the engine of `rsvd`."""

import math
from typing import Any, Self

import numpy as np

from rla._engine.adaptive import share_problem, triplets_leaving
from rla._engine.planner import plan_svd
from rla._engine.stopping.share import Remainder
from rla._engine.svd import leading_triplets
from rla._inputs.opening import opened_matrix
from rla._linalg.basics import canonical_signs, require_finite
from rla._linalg.svd import Triplets
from rla._operators.base import Operator
from rla._operators.reductions.moments import Moments, moments_of
from rla._support import checks
from rla._support.common import Array
from rla.estimators import _parameters
from rla.estimators._base import Projection, keeping_the_earlier_fit, product


class TruncatedSVD(Projection):
    """Projection on the leading right singular vectors, in place of scikit-learn's.

    The data is neither centred nor scaled.

    Parameters
    ----------
    n_components : int or float, default 2
        The number of components; or, between 0 and 1, the proportion of the variance that they
        must explain.
    algorithm : {"randomized", "arpack"}, default "randomized"
        "arpack" converges to machine precision, by rla's own iteration.
    n_iter : int, default 5
        The power iterations, `q` in `rla.rsvd`.
    n_oversamples : int, default 10
        `p` in `rla.rsvd`.
    power_iteration_normalizer : {"auto", "QR", "LU", "none"}, default "auto"
        Has no effect: the iteration is always as accurate as with "QR".
    random_state : int, RandomState, Generator or None, default None
    tol : float, default 0.0
        Lets "arpack" stop sooner, but not before every singular value is within a relative 1e-3.

    Attributes
    ----------
    components_ : array of shape (k, n_features)
    explained_variance_, explained_variance_ratio_ : arrays of shape (k,)
        The variance of each score, and the proportion of the total variance that this is.
    singular_values_ : array of shape (k,)
    n_features_in_ : int
    feature_names_in_ : array of str
        Only after a fit on a data frame.

    Examples
    --------
    >>> from rla.estimators import TruncatedSVD
    >>> svd = TruncatedSVD(1)
    >>> svd.fit_transform([[3, 4], [6, 8]]).round(3)
    array([[ 5.],
           [10.]])
    >>> svd.components_.round(3)
    array([[0.6, 0.8]])
    """

    def __init__(
        self,
        n_components: int | float = 2,
        *,
        algorithm: str = "randomized",
        n_iter: int = 5,
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
        tol: float = 0.0,
    ) -> None:
        self.n_components = n_components
        self.algorithm = algorithm
        self.n_iter = n_iter
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state
        self.tol = tol

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X. `y` is ignored."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit X and return its scores, which the fit yields at no cost. `y` is ignored."""
        return self._fit(X)

    def transform(self, X: Any) -> Array:
        """Return ``X @ components_.T``."""
        X = self._new_rows(X)
        with self._explaining_nan(X):
            return product(X, self.components_.T)

    def inverse_transform(self, X: Any) -> Array:
        """Return ``X @ components_``, the dense rows that have the scores X."""
        return self._scores(X) @ self.components_

    @keeping_the_earlier_fit
    def _fit(self, X: Any) -> Array:
        checks.choice("algorithm", self.algorithm, ("randomized", "arpack"))
        checks.integer("n_iter", self.n_iter, 0)
        _parameters.check_shared(self)
        X = self._validated(X, reset=True)
        n = X.shape[1]
        wanted = _parameters.count_or_share(self.n_components, n, f" for n_features={n}")
        with self._explaining_nan(X), opened_matrix(X, "X") as M:
            moments = moments_of(M)
            require_finite(moments.deviation[None, :])
            _, S, V = self._triplets(M, wanted, moments)
        Vh = canonical_signs(V)[0].T.copy()
        # This is exactly what `transform` computes, whereas U S would only approximate it.
        scores = product(X, Vh.T)
        variances = scores.var(axis=0, dtype=float)
        total = np.sum(moments.deviation**2) / moments.n_rows
        ratios = variances / total if total else np.zeros_like(variances)
        k = len(S)
        if isinstance(wanted, float):
            k = min(int(np.searchsorted(np.cumsum(ratios), wanted)) + 1, k) if total else 1
        self.components_, self.singular_values_ = Vh[:k].copy(), S[:k]
        self.explained_variance_ = variances[:k].astype(S.dtype)
        self.explained_variance_ratio_ = ratios[:k].astype(S.dtype)
        return scores if k == len(S) else product(X, self.components_.T)

    def _triplets(self, X: Operator, wanted: int | float, moments: Moments) -> Triplets:
        settings = _parameters.settings_for(self.algorithm, X, self, self.n_iter)
        if isinstance(wanted, int):
            return leading_triplets(X, min(wanted, *X.shape), settings, "none")
        # The variance that a projection leaves is at most its squared error.
        scatter, means = (math.hypot(*x) for x in (moments.deviation, moments.away_from(0)))
        norm = math.hypot(scatter, means)
        share = (1 - wanted) * (scatter / norm) ** 2 if scatter else 1.0
        plan = plan_svd(share_problem(X, share, settings, "none"))
        return triplets_leaving(X, Remainder(share, norm, X.backend.eps(X.dtype)), plan, settings)
