"""scikit-learn's TruncatedSVD, on `rsvd`."""

import math
from typing import Any, Self

import numpy as np

from rla._decompositions.svd import rsvd
from rla._inputs.opening import opened
from rla._kernels.basics import require_finite
from rla._operators.moments import Moments
from rla._support import checks
from rla._support.common import Array
from rla.estimators import _parameters
from rla.estimators._base import Projection, product


class TruncatedSVD(Projection):
    """Projection on the leading right singular vectors, in place of scikit-learn's.

    The data is neither centred nor scaled.

    Parameters
    ----------
    n_components : int or float, default 2
        The number of components; or, between 0 and 1, the share of the variance that they
        must explain.
    algorithm : {"randomized", "arpack"}, default "randomized"
        "arpack" is exact on tiny data, and otherwise iterates to convergence.
    n_iter : int, default 5
        The power iterations, `q` in `rla.rsvd`.
    n_oversamples : int, default 10
        `p` in `rla.rsvd`.
    power_iteration_normalizer : "auto"
        No other value is supported.
    random_state : int, RandomState, Generator or None, default None
    tol : 0.0
        No other value is supported.

    Attributes
    ----------
    components_ : array of shape (k, n_features_in_)
    explained_variance_, explained_variance_ratio_ : arrays of shape (k,)
        The variance of each score, and its share of that of the data.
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

    def _fit(self, X: Any) -> Array:
        checks.choice("algorithm", self.algorithm, ("randomized", "arpack"))
        checks.integer("n_iter", self.n_iter, 0)
        checks.integer("n_oversamples", self.n_oversamples, 0)
        _parameters.refuse_unsupported(self.tol, self.power_iteration_normalizer)
        X = self._validated(X, reset=True)
        n = X.shape[1]
        wanted = _parameters.count_or_share(self.n_components, n, f" for n_features={n}")
        with self._explaining_nan(X), opened(X, "X") as M:
            moments = M.moments()
            require_finite(moments.deviation[None, :])
        _, S, Vh = rsvd(X, nu=0, **self._options(X, wanted, moments))
        Vh = np.ascontiguousarray(Vh)
        # U S would be only near this, which is the very product that `transform` makes.
        scores = product(X, Vh.T)
        variances = scores.var(axis=0, dtype=float)
        total = np.sum(moments.deviation**2) / moments.n_rows
        ratios = variances / total if total else np.zeros_like(variances)
        k = _parameters.fewest_explaining(wanted, ratios) if isinstance(wanted, float) else len(S)
        self.components_, self.singular_values_ = Vh[:k].copy(), S[:k]
        self.explained_variance_ = variances[:k].astype(S.dtype)
        self.explained_variance_ratio_ = ratios[:k].astype(S.dtype)
        return scores if k == len(S) else product(X, self.components_.T)

    def _options(self, X: Any, wanted: int | float, moments: Moments) -> dict[str, Any]:
        rng, rank = _parameters.as_rng(self.random_state), min(X.shape)
        if _parameters.is_tiny(X) and (self.algorithm == "arpack" or isinstance(wanted, float)):
            # A sketch as wide as the matrix is its exact SVD.
            k = rank if isinstance(wanted, float) else min(wanted, rank)
            return {"k": k, "p": rank, "q": 0, "rng": rng}
        q = "auto" if self.algorithm == "arpack" else self.n_iter
        options = {"p": self.n_oversamples, "q": q, "rng": rng}
        if isinstance(wanted, int):
            return {"k": min(wanted, rank), **options}
        # The variance that a projection leaves is at most its squared error.
        scatter = np.sum(moments.deviation**2)
        if scatter == 0:
            return {"k": 1, **options}
        energy = scatter + moments.n_rows * np.sum(moments.mean**2)
        return {"tol": math.sqrt((1 - wanted) * scatter / energy), **options}
