"""Imputing missing values from the principal components of the observed entries."""

import numbers
from typing import Any, Literal, Self

import numpy as np
from sklearn.base import OneToOneFeatureMixin, TransformerMixin
from sklearn.impute import MissingIndicator
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import check_is_fitted

from rla._decompositions.missing.imputation import best_components
from rla._decompositions.missing.table import IncompleteTable
from rla._decompositions.pca.pca import rpca, summarize_incomplete
from rla._decompositions.results import dense
from rla._engine.settings import Settings
from rla._inputs.matching import in_column_order
from rla._inputs.opening import as_numpy, opened
from rla._support import checks
from rla._support.common import Array, is_missing, listed
from rla.estimators._base import Estimator, keeping_the_earlier_fit
from rla.estimators._parameters import as_rng, components_for


class LowRankImputer(OneToOneFeatureMixin, TransformerMixin, Estimator):
    """Impute each missing value from the rest of its row, under a regularised Gaussian model.

    The covariance is that of a probabilistic PCA, or has a ridge. Observed entries are unchanged.

    Parameters
    ----------
    n_components : int, float or "auto", default "auto"
        The number of components; or, between 0 and 1, the proportion of the variance that they
        must explain. Noisy components are shrunk, so too many do little harm. "auto" chooses
        the number and the shrinkage that best predict held-out entries.
    scale : bool, default True
        Standardize the features, so that their units do not matter.
    missing_values : number, default NaN
        What marks a missing value. NaN and masked entries always do.
    add_indicator : bool, default False
        Append a column that marks the missing values, for each feature that had any in `fit`.
    keep_empty_features : bool, default True
        Impute 0 for a feature that had no observed value in `fit`. If False, drop that feature.
    min_value, max_value : number or array of shape (n_features,), default -inf and inf
        Imputed values are clipped to these, as in scikit-learn's `IterativeImputer`. A Series is
        matched to named features.
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    pca_ : rla.PCAResult
    n_components_ : int
    indicator_ : sklearn.impute.MissingIndicator or None
    n_features_in_ : int
    feature_names_in_ : array of str
        Only after a fit on a data frame.

    Notes
    -----
    The methods are those of `rla.rpca` with ``missing="impute"``: EM for a Gaussian, or on a wide
    table regularised iterative PCA.

    Examples
    --------
    >>> import numpy as np
    >>> from rla.estimators import LowRankImputer
    >>> imputer = LowRankImputer().fit([[1, 10], [2, 20], [3, 30], [4, 40]])
    >>> imputer.transform([[5, np.nan]]).round(3)
    array([[ 5., 50.]])
    """

    #: Defaults for a pickle that lacks these parameters.
    missing_values, add_indicator, keep_empty_features = np.nan, False, True
    min_value, max_value, _bounds = -np.inf, np.inf, (-np.inf, np.inf)

    def __init__(
        self,
        n_components: int | float | Literal["auto"] = "auto",
        *,
        scale: bool = True,
        missing_values: Any = np.nan,
        add_indicator: bool = False,
        keep_empty_features: bool = True,
        min_value: Any = -np.inf,
        max_value: Any = np.inf,
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.scale = scale
        self.missing_values = missing_values
        self.add_indicator = add_indicator
        self.keep_empty_features = keep_empty_features
        self.min_value = min_value
        self.max_value = max_value
        self.random_state = random_state

    @keeping_the_earlier_fit
    def fit(self, X: Any, y: Any = None) -> Self:
        """Fit the observed entries of X. `y` is ignored."""
        checks.flags(
            scale=self.scale,
            add_indicator=self.add_indicator,
            keep_empty_features=self.keep_empty_features,
        )
        X, scale = self._with_nan(X, reset=True, ensure_min_samples=2), bool(self.scale)
        rng, self._bounds = as_rng(self.random_state), self._checked_bounds()
        if isinstance(self.n_components, str) and self.n_components == "auto":
            with opened(X.astype(float, copy=False), "X", allow_missing=True) as given:
                table = IncompleteTable(given, True, scale, None)
                found, _ = best_components(table, Settings.checked(given.matrix, 10, "auto", rng))
                self.pca_ = summarize_incomplete(given, table, found, whiten=False)
        else:
            k = components_for(self.n_components, X.shape)
            self.pca_ = rpca(X, k, scale=scale, retx=False, missing="impute", rng=rng)
        self.indicator_ = (
            MissingIndicator(error_on_new=False).fit(X) if self.add_indicator else None
        )
        return self

    def transform(self, X: Any) -> Array:
        """Return a dense copy of X with its missing values imputed."""
        check_is_fitted(self, "pca_")
        X, pca = self._with_nan(X, reset=False), self.pca_
        filled, missing = X.copy(), np.isnan(X)
        if (rows := np.flatnonzero(missing.any(axis=1))).size:
            fitted = np.nan_to_num(pca._predicted(pca.transform(X[rows].astype(float))))
            filled[rows] = np.where(missing[rows], np.clip(fitted, *self._bounds), X[rows])
        filled = filled[:, self._kept]
        return (
            filled if self._indicator is None else np.hstack([filled, self._indicator.transform(X)])
        )

    def get_feature_names_out(self, input_features: Any = None) -> np.ndarray:
        """Return the names of the features that are kept, and then those of any indicators."""
        names = super().get_feature_names_out(input_features)
        more = [] if self._indicator is None else self._indicator.get_feature_names_out(names)
        return np.array([*names[self._kept], *more], object)

    @property
    def n_components_(self) -> int:
        return len(self.pca_.sdev)

    @property
    def _indicator(self) -> Any:
        return getattr(self, "indicator_", None)

    @property
    def _kept(self) -> Any:
        return slice(None) if self.keep_empty_features else ~np.isnan(self.pca_.center)

    def _checked_bounds(self) -> tuple[Any, Any]:
        low, high = self._bound("min_value", -np.inf), self._bound("max_value", np.inf)
        if crossed := np.flatnonzero(~(low < high)).tolist():
            raise ValueError(
                f"min_value must be under max_value, but min_value >= max_value or one is NaN for "
                f"the features {listed(crossed)}. Pass -np.inf or np.inf for no bound."
            )
        return low, high

    def _bound(self, name: str, default: float) -> np.ndarray:
        """Return a bound for each feature."""
        n, names = self.n_features_in_, tuple(getattr(self, "feature_names_in_", ()))
        value = getattr(self, name)
        if isinstance(value, str):
            raise TypeError(f"{name} must be a number or an array, but got {name}={value!r}.")
        bound = as_numpy(default if value is None else in_column_order(value, names, name), name)
        if bound.shape not in ((), (n,)):
            raise ValueError(
                f"{name} must be a number or have the shape ({n},), with one for each feature, but "
                f"has shape {bound.shape}."
            )
        return np.full(n, bound, float)

    def _with_nan(self, X: Any, **options: Any) -> np.ndarray:
        X, marker = dense(self._validated(X, **options)), self.missing_values
        if not is_missing(marker):
            if not isinstance(marker, numbers.Real):
                raise TypeError(f"missing_values must be a number or NaN, but got {marker!r}.")
            X = np.where(marker == X, np.nan, X)
        assert_all_finite(X, allow_nan=True, input_name="X")
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags
