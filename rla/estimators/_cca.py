"""Canonical correlation analysis as a scikit-learn transformer."""

import dataclasses
from typing import Any, Self

from sklearn.base import ClassNamePrefixFeaturesOutMixin, MultiOutputMixin, TransformerMixin
from sklearn.utils.validation import check_array, check_is_fitted

from rla._decompositions.supervised.canonical import rcca
from rla._support import checks
from rla.estimators import _parameters
from rla.estimators._base import Estimator, keeping_the_earlier_fit


class CCA(ClassNamePrefixFeaturesOutMixin, MultiOutputMixin, TransformerMixin, Estimator):
    """Canonical correlation analysis by `rla.rcca`. The variates have unit variance.

    Parameters
    ----------
    n_components : int, default 2
    shrinkage : float, default 0
        As in `rla.rcca`.
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    x_weights_, y_weights_ : arrays of shape (features, n_components)
        They take the centred views to their variates, and so are also `x_rotations_` and
        `y_rotations_`.
    correlations_ : array of shape (n_components,)
    result_ : rla.CCAResult

    Examples
    --------
    >>> from rla.estimators import CCA
    >>> CCA(1).fit([[0], [1], [2], [3]], [1, 3, 2, 4]).correlations_.round(6)
    array([0.8])
    """

    def __init__(
        self, n_components: int = 2, *, shrinkage: float = 0.0, random_state: Any = None
    ) -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.random_state = random_state

    @keeping_the_earlier_fit
    def fit(self, X: Any, y: Any) -> Self:
        """Fit the two views X and y."""
        names = tuple(y.columns) if hasattr(type(y), "columns") else None
        X, y = self._validated_pair(X, y, multi_output=True, y_numeric=True)
        targets = 1 if y.ndim == 1 else y.shape[1]
        why = f" for n_features={X.shape[1]} and {targets} targets"
        k = checks.integer("n_components", self.n_components, 1, min(X.shape[1], targets), why)
        rng = _parameters.as_rng(self.random_state)
        with self._explaining_nan(X):
            fit = rcca(X, y, k, shrinkage=self.shrinkage, rng=rng)
        # scikit-learn checks the names of X alone, so the result matches those of y.
        self.result_ = dataclasses.replace(fit, _y=(names, *fit._y[1:]))
        self.x_weights_ = self.x_rotations_ = fit.x_weights
        self.y_weights_ = self.y_rotations_ = fit.y_weights
        self.correlations_ = fit.correlations
        return self

    def transform(self, X: Any, y: Any = None) -> Any:
        """Return the variates of X, or with y the pair of both views' variates."""
        check_is_fitted(self, "result_")
        if y is not None and not hasattr(type(y), "columns"):
            y = check_array(y, input_name="y", ensure_2d=False, accept_sparse=True)
        with self._explaining_nan(X := self._validated(X, reset=False)):
            return self.result_.transform(X, y)

    def fit_transform(self, X: Any, y: Any = None) -> Any:
        """Fit the two views, and return the pair of their variates."""
        return self.fit(X, y).transform(X, y)

    @property
    def _n_features_out(self) -> int:
        return int(self.x_weights_.shape[1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        return tags
