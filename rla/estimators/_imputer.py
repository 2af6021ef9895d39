"""Filling gaps from a few principal components."""

from typing import Any, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import check_is_fitted

from rla._decompositions.pca.pca import rpca
from rla._support import checks
from rla._support.common import Array
from rla.backends import NUMPY
from rla.estimators import _parameters
from rla.estimators._base import Estimator, keeping_the_earlier_fit


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Fill each NaN from the rest of its row, by a PCA of the observed entries.

    Observed entries are returned as they are. A feature that `fit` never saw is filled with 0.

    Parameters
    ----------
    n_components : int or float, default 2
        The number of components; or, between 0 and 1, the share of the variance that they
        must explain. Each is shrunk by the noise in it, so too many do little harm.
    scale : bool, default True
        Give every feature the same say, whatever its unit.
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    pca_ : rla.PCAResult
    n_features_in_ : int
    feature_names_in_ : array of str
        Only after a fit on a data frame.

    Examples
    --------
    >>> import numpy as np
    >>> from rla.estimators import LowRankImputer
    >>> imputer = LowRankImputer(1).fit([[1, 10], [2, 20], [3, 30], [4, 40]])
    >>> imputer.transform([[5, np.nan]]).round(3)
    array([[ 5., 50.]])
    """

    def __init__(
        self, n_components: int | float = 2, *, scale: bool = True, random_state: Any = None
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.random_state = random_state

    @keeping_the_earlier_fit
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the observed entries of X. `y` is ignored."""
        checks.flags(scale=self.scale)
        X = self._dense(X, reset=True, ensure_min_samples=2)
        why = f" for n_samples={X.shape[0]} and n_features={X.shape[1]}"
        k = _parameters.count_or_share(self.n_components, min(X.shape), why)
        rng = _parameters.as_rng(self.random_state)
        self.pca_ = rpca(X, k, scale=bool(self.scale), retx=False, missing="impute", rng=rng)
        return self

    def transform(self, X: Any) -> Array:
        """Return a dense copy of X with its gaps filled."""
        check_is_fitted(self, "pca_")
        X, pca = self._dense(X, reset=False), self.pca_
        filled = X.astype(NUMPY.working_dtype(X.dtype))
        if (rows := np.flatnonzero(np.isnan(filled).any(axis=1))).size:
            fitted = np.nan_to_num(pca.inverse_transform(pca.transform(X[rows]) * pca._shrinkage))
            filled[rows] = np.where(np.isnan(X[rows]), fitted, X[rows])
        return filled

    def _dense(self, X: Any, **options: Any) -> np.ndarray:
        X = self._validated(X, **options)
        X = X if isinstance(X, np.ndarray) else X.toarray()
        assert_all_finite(X, allow_nan=True, input_name="X")
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
