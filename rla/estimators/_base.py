"""What the estimators share: input checks, tags and the stored format."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np
from sklearn.base import BaseEstimator, ClassNamePrefixFeaturesOutMixin, TransformerMixin
from sklearn.utils import assert_all_finite
from sklearn.utils.validation import check_array, check_is_fitted, validate_data

from rla._inputs.opening import opened_matrix
from rla._kernels.basics import require_finite
from rla._support.common import Array, check_format

_FORMAT = 2

T = TypeVar("T")


def keeping_the_earlier_fit(fit: Callable[..., T]) -> Callable[..., T]:
    """Undo a fit that fails. Checking the input has already replaced the features' names."""

    @functools.wraps(fit)
    def guarded(self: BaseEstimator, *arguments: Any, **options: Any) -> T:
        before = dict(vars(self))
        try:
            return fit(self, *arguments, **options)
        except Exception:
            self.__dict__ = before
            raise

    return guarded


def _with_nan_for_masks(X: Any) -> Any:
    """scikit-learn would drop the mask and use the values under it."""
    return np.where(X.mask, np.nan, X.data) if np.ma.isMaskedArray(X) and np.ma.is_masked(X) else X


class Estimator(BaseEstimator):
    """An estimator that takes dense or sparse data as it lies, and keeps its precision."""

    def _validated(self, X: Any, *, reset: bool, **options: Any) -> Any:
        """Check X with no copy and no pass: rla converts dtypes in tiles, and meets any NaN."""
        X = _with_nan_for_masks(X)
        is_plain = (
            type(X) is np.ndarray and X.ndim == 2 and X.dtype.kind == "f" and min(X.shape) > 1
        )
        options |= {"accept_sparse": True, "ensure_all_finite": False, "skip_check_array": is_plain}
        return validate_data(self, X, reset=reset, **options)

    def _validated_pair(self, X: Any, y: Any, **options: Any) -> Any:
        options |= {"accept_sparse": True, "ensure_all_finite": False, "ensure_min_samples": 2}
        return validate_data(self, _with_nan_for_masks(X), _with_nan_for_masks(y), **options)

    @contextlib.contextmanager
    def _explaining_nan(self, X: Any) -> Iterator[None]:
        """Give scikit-learn's own error for NaN or inf, whose remedies suit a pipeline."""
        try:
            yield
        except ValueError:
            entries = X if isinstance(X, np.ndarray) else X.tocoo()
            assert_all_finite(entries, estimator_name=type(self).__name__, input_name="X")
            raise

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, **super().__getstate__()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(check_format(state, _FORMAT, type(self).__name__))


class Projection(ClassNamePrefixFeaturesOutMixin, TransformerMixin, Estimator):
    """A transformer whose output features are the rows of `components_`."""

    components_: Array

    @property
    def _n_features_out(self) -> int:
        return len(self.components_)

    def _new_rows(self, X: Any) -> Any:
        check_is_fitted(self, "components_")
        return self._validated(X, reset=False)

    def _scores(self, Z: Any) -> Array:
        """Check the argument of `inverse_transform`."""
        check_is_fitted(self, "components_")
        Z = check_array(Z, input_name="X", ensure_min_features=0)
        if Z.shape[1] != self._n_features_out:
            raise ValueError(
                f"X must have {self._n_features_out} columns, one for each component, but has "
                f"{Z.shape[1]}. Pass what transform returns."
            )
        return Z

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.transformer_tags.preserves_dtype = ["float64", "float32"]
        return tags


def product(X: Any, W: Array) -> Array:
    """Return ``X @ W`` in the precision of X, or refuse X if it is not finite."""
    with opened_matrix(X, "X") as M:
        scores = M @ W.astype(M.dtype, copy=False)
        require_finite(scores)
        return scores
