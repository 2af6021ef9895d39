"""Principal component regression as a scikit-learn regressor."""

from typing import Any, Literal, Self

from sklearn.base import MultiOutputMixin, RegressorMixin
from sklearn.utils.validation import check_is_fitted

from rla._decompositions.supervised.regression import rpcr
from rla._support.common import Array
from rla.estimators._base import Estimator, keeping_the_earlier_fit
from rla.estimators._parameters import as_rng, components_for


class PCR(MultiOutputMixin, RegressorMixin, Estimator):
    """Least squares on the leading principal components, by `rla.rpcr`.

    Parameters
    ----------
    n_components : int, float, "auto" or None, default None
        The number of components; or, between 0 and 1, the proportion of the variance of X that they
        must explain; or "auto" for as many as `rla.estimate_rank` finds; or None for all of them.
    scale : bool, default True
        Divide the features by their standard deviations.
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    coef_, intercept_ : arrays
        Shaped as in `LinearRegression`, and in the units of X.
    components_ : array of shape (n_components, n_features)
    n_components_ : int
    result_ : rla.PCRResult
        It has the fit at every smaller rank too.

    Examples
    --------
    >>> from rla.estimators import PCR
    >>> PCR(1).fit([[0, 0], [1, 1], [2, 2]], [1, 3, 5]).predict([[3, 3]]).round(6)
    array([7.])
    """

    def __init__(
        self,
        n_components: int | float | Literal["auto"] | None = None,
        *,
        scale: bool = True,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.random_state = random_state

    @keeping_the_earlier_fit
    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit y, with any weights for the rows."""
        X, y = self._validated_pair(X, y, multi_output=True)
        k = self.n_components
        if not (k is None or (isinstance(k, str) and k == "auto")):
            k = components_for(k, X.shape)
        rng = as_rng(self.random_state)
        with self._explaining_nan(X):
            self.result_ = fit = rpcr(X, y, k, scale=self.scale, weights=sample_weight, rng=rng)
        self.coef_, self.intercept_ = fit.coef.T, fit.intercept
        self.components_ = fit.pca.rotation.T
        self.n_components_ = len(self.components_)
        return self

    def predict(self, X: Any) -> Array:
        """Return the predictions for the rows of X."""
        check_is_fitted(self, "result_")
        with self._explaining_nan(X := self._validated(X, reset=False)):
            return self.result_.predict(X)
