"""Linear discriminant analysis as a scikit-learn classifier and transformer."""

from typing import Any, Self

import numpy as np
import scipy.special
from sklearn.base import ClassifierMixin, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted

from rla._decompositions.supervised.discriminant import rlda
from rla._support import checks
from rla._support.common import Array
from rla.estimators import _parameters
from rla.estimators._base import Estimator, keeping_the_earlier_fit


class LDA(ClassNamePrefixFeaturesOutMixin, ClassifierMixin, TransformerMixin, Estimator):
    """`LinearDiscriminantAnalysis` by `rla.rlda`, for sparse data too.

    Parameters
    ----------
    n_components : int or None, default None
        The columns that `transform` returns. Predictions use all discriminants.
    shrinkage : float, "auto" or None, default None
        As in `rla.rlda`. None is 0.
    priors : array of shape (n_classes,), optional
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    classes_, priors_, means_, xbar_, scalings_, coef_, intercept_, explained_variance_ratio_
        As in scikit-learn.
    result_ : rla.LDAResult

    Examples
    --------
    >>> from rla.estimators import LDA
    >>> LDA().fit([[-1], [1], [9], [11]], [0, 0, 1, 1]).predict([[12]])
    array([1])
    """

    def __init__(
        self,
        n_components: int | None = None,
        *,
        shrinkage: Any = None,
        priors: Any = None,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.shrinkage = shrinkage
        self.priors = priors
        self.random_state = random_state

    @keeping_the_earlier_fit
    def fit(self, X: Any, y: Any) -> Self:
        """Fit the classes y."""
        X, y = self._validated_pair(X, y)
        check_classification_targets(y)
        if (k := self.n_components) is not None:
            most = max(min(len(np.unique(y)) - 1, X.shape[1]), 1)
            k = checks.integer("n_components", k, 1, most, " for these classes and features")
        shrinkage = 0.0 if self.shrinkage is None else self.shrinkage
        rng = _parameters.as_rng(self.random_state)
        with self._explaining_nan(X):
            self.result_ = fit = rlda(X, y, k, shrinkage=shrinkage, priors=self.priors, rng=rng)
        self.classes_, self.priors_, self.means_ = fit.classes, fit.priors, fit.means
        self.xbar_, self.scalings_ = fit._center, fit.scaling
        self.explained_variance_ratio_ = fit.explained_variance_ratio
        self.coef_ = _decisions(fit._coef).reshape(X.shape[1], -1).T
        self.intercept_ = np.ravel(_decisions((fit._intercept - fit._center @ fit._coef)[None]))
        return self

    def transform(self, X: Any) -> Array:
        """Return the discriminant scores of the rows of X."""
        return self._of_result("transform", X)

    def predict(self, X: Any) -> Array:
        """Return the likeliest class of each row."""
        return self._of_result("predict", X)

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each class for each row."""
        return self._of_result("predict_proba", X)

    def predict_log_proba(self, X: Any) -> Array:
        """Return the logarithms of `predict_proba`, without underflow."""
        return scipy.special.log_softmax(self._of_result("_logits", X), axis=1)

    def decision_function(self, X: Any) -> Array:
        """Return a score for each class, or for two classes the log-odds of the second."""
        return _decisions(self._of_result("_logits", X))

    def _of_result(self, method: str, X: Any) -> Array:
        check_is_fitted(self, "result_")
        with self._explaining_nan(X := self._validated(X, reset=False)):
            return getattr(self.result_, method)(X)

    @property
    def _n_features_out(self) -> int:
        return int(self.scalings_.shape[1])

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def _decisions(logits: Array) -> Array:
    return logits[:, 1] - logits[:, 0] if logits.shape[1] == 2 else logits
