"""scikit-learn's PCA, on `rpca` and `StreamingSVD`."""

from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from rla._decompositions.pca import rpca
from rla._decompositions.pca_result import PCAResult, Standardization, summarize
from rla._decompositions.streaming import StreamingSVD
from rla._inputs.opening import opened
from rla._kernels.basics import require_finite
from rla._operators.centered import standardized
from rla._operators.dense import Dense
from rla._operators.moments import Moments
from rla._support import checks
from rla._support.common import Array
from rla.estimators import _parameters
from rla.estimators._base import Projection
from rla.estimators._gaussian import Gaussian

_SOLVERS = ("auto", "full", "covariance_eigh", "arpack", "randomized")
# The attributes that `partial_fit` leaves to be computed when one is first read.
_DEFERRED = (
    "components_",
    "explained_variance_",
    "explained_variance_ratio_",
    "mean_",
    "n_components_",
    "noise_variance_",
    "singular_values_",
    "_whitening",
)


class PCA(Projection):
    """Principal component analysis, in place of `sklearn.decomposition.PCA`.

    Features are centred and not scaled. Sparse data stays sparse unless it is tiny.

    Parameters
    ----------
    n_components : int, float or None, default None
        The number of components; or, between 0 and 1, the share of the variance that they
        must explain; or None for all of them. "mle" and 0 are not supported.
    copy : bool, default True
        Has no effect: the data is never changed.
    whiten : bool, default False
        Give the scores unit variance. Those of a component that is only rounding are zero.
    svd_solver : {"auto", "full", "covariance_eigh", "arpack", "randomized"}, default "auto"
        "auto" is exact on tiny data, and otherwise randomized, with more iterations on small.
        "full" is exact, and so is "covariance_eigh" on dense data. On sparse data that,
        like "arpack", iterates to convergence.
    tol : 0.0
        No other value is supported.
    iterated_power : int or "auto", default "auto"
        The power iterations of the randomized solver, `q` in `rla.rpca`.
    n_oversamples : int, default 10
        `p` in `rla.rpca`.
    power_iteration_normalizer : "auto"
        No other value is supported.
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    components_ : array of shape (n_components_, n_features_in_)
    explained_variance_, explained_variance_ratio_, singular_values_ : arrays
        One entry for each component.
    mean_ : array of shape (n_features_in_,)
    noise_variance_ : float
        The mean variance of the components left out.
    n_components_, n_samples_, n_features_in_ : int
    feature_names_in_ : array of str
        Only after a fit on a data frame.

    Examples
    --------
    >>> from rla.estimators import PCA
    >>> data = [[6, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]]
    >>> pca = PCA(2).fit(data)
    >>> pca.explained_variance_.round(3)
    array([12.   ,  5.333])
    >>> pca.transform([[5, 1, 1]]).round(3)
    array([[ 2., -1.]])
    >>> PCA(2).partial_fit(data[:3]).partial_fit(data[3:]).explained_variance_.round(3)
    array([12.   ,  5.333])
    """

    #: The `n_components` of the rows fitted so far, which later batches must share.
    _fitted_for: int | float | None

    def __init__(
        self,
        n_components: int | float | None = None,
        *,
        copy: bool = True,
        whiten: bool = False,
        svd_solver: str = "auto",
        tol: float = 0.0,
        iterated_power: int | str = "auto",
        n_oversamples: int = 10,
        power_iteration_normalizer: str = "auto",
        random_state: Any = None,
    ) -> None:
        self.n_components = n_components
        self.copy = copy
        self.whiten = whiten
        self.svd_solver = svd_solver
        self.tol = tol
        self.iterated_power = iterated_power
        self.n_oversamples = n_oversamples
        self.power_iteration_normalizer = power_iteration_normalizer
        self.random_state = random_state

    def fit(self, X: Any, y: Any = None) -> Self:
        """Find the components of X, in place of any earlier fit. `y` is ignored."""
        self._fit(X)
        return self

    def fit_transform(self, X: Any, y: Any = None) -> Array:
        """Fit X and return its scores, which the fit yields at no cost. `y` is ignored."""
        scores = self._fit(X)
        return scores * self._whitening if self.whiten else np.ascontiguousarray(scores)

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch of any size to the rows fitted so far. `y` is ignored.

        After `fit`, the earlier rows count only through their mean, their total variance
        and the components that were kept.
        """
        self._check_parameters()
        is_first = "n_samples_" not in vars(self)
        X = self._validated(X, reset=is_first)
        k = self._components(X.shape[1], ", the number of features")
        if isinstance(k, float):
            raise ValueError(f"partial_fit needs an integer n_components, but got {k!r}.")
        if not is_first and self.n_components != self._fitted_for:
            raise ValueError(
                f"n_components changed from {self._fitted_for!r} to {self.n_components!r} "
                "between batches. Set it back, or start again with a clone."
            )
        stream = vars(self).get("_stream") or self._new_stream(k, resume=not is_first)
        with self._explaining_nan(X):
            stream.update(X)
        self._stream, self._fitted_for, self.n_samples_ = stream, self.n_components, stream.n_rows
        for name in _DEFERRED:
            self.__dict__.pop(name, None)
        return self

    def transform(self, X: Any) -> Array:
        """Return the scores of the rows of X."""
        X = self._new_rows(X)
        W = self.components_.T * self._whitening if self.whiten else self.components_.T
        with self._explaining_nan(X), opened(X, "X") as M:
            scores = standardized(M, *self._columns()) @ W.astype(M.dtype, copy=False)
            require_finite(scores)
        return scores

    def inverse_transform(self, X: Any) -> Array:
        """Return the rows, in the data's own units, that have the scores X."""
        scores = self._scores(X)
        if self.whiten:
            scores = scores * np.sqrt(self.explained_variance_)
        rows = scores @ self.components_
        rows += self.mean_
        return rows

    def get_covariance(self) -> Array:
        """Return the covariance of the data under the probabilistic PCA model."""
        return self._gaussian().covariance()

    def get_precision(self) -> Array:
        """Return the inverse of `get_covariance`."""
        return self._gaussian().precision()

    def score_samples(self, X: Any) -> Array:
        """Return the log-likelihood of each row under the probabilistic PCA model."""
        X = self._new_rows(X)
        with self._explaining_nan(X), opened(X, "X") as M:
            densities = self._gaussian().log_density(M)
            require_finite(densities[:, None])
        return densities

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-likelihood of the rows. `y` is ignored."""
        return float(np.mean(self.score_samples(X), dtype=float))

    def _check_parameters(self) -> None:
        checks.flags(copy=self.copy, whiten=self.whiten)
        checks.choice("svd_solver", self.svd_solver, _SOLVERS)
        checks.integer("n_oversamples", self.n_oversamples, 0)
        if self.iterated_power != "auto":
            checks.integer("iterated_power", self.iterated_power, 0, why=", or 'auto'")
        _parameters.refuse_unsupported(self.tol, self.power_iteration_normalizer)

    def _components(self, most: int, why: str) -> int | float:
        if self.n_components is None:
            return most
        return _parameters.count_or_share(self.n_components, most, why)

    def _fit(self, X: Any) -> Array:
        """Fit X, and return its scores before whitening."""
        self._check_parameters()
        X = self._validated(X, reset=True, ensure_min_samples=2)
        m, n = X.shape
        k = self._components(min(m, n), f" for n_samples={m} and n_features={n}")
        rng = _parameters.as_rng(self.random_state)
        with self._explaining_nan(X):
            if self.svd_solver != "randomized" and _parameters.is_tiny(X):
                # With every component at hand, the noise variance needs no subtraction.
                pca = rpca(X, scale=False, rand=False)
                if isinstance(k, float):
                    k = _parameters.fewest_explaining(k, pca.explained_variance_ratio)
            else:
                pca = rpca(X, k, scale=False, p=self.n_oversamples, rng=rng, **self._effort(X))
                k = len(pca.sdev)
        self.__dict__.pop("_stream", None)
        self._fitted_for, self.n_samples_ = self.n_components, m
        self._store(pca, k)
        return pca.x[:, :k]

    def _effort(self, X: Any) -> dict[str, Any]:
        solver = self.svd_solver
        if solver == "full" or (solver == "covariance_eigh" and isinstance(X, np.ndarray)):
            return {"rand": False}
        if solver in ("arpack", "covariance_eigh"):
            return {"q": "auto"}
        if self.iterated_power != "auto":
            return {"q": self.iterated_power}
        if not _parameters.is_small(X):
            return {}
        # As much as scikit-learn spends: 7 iterations on dense data, and ARPACK on sparse.
        return {"q": 7 if isinstance(X, np.ndarray) else "auto"}

    def _store(self, pca: PCAResult, k: int) -> None:
        variances, ratios = pca.eigvals, pca.explained_variance_ratio
        rank = min(self.n_samples_, self.n_features_in_)
        left_out = float(variances[k:].sum())
        if len(variances) < rank and ratios[0] > 0:
            left_out = max(float(variances[0] / ratios[0]) - variances.sum(dtype=float), 0.0)
        self.components_ = pca.rotation[:, :k].T.copy()
        self.explained_variance_ = variances[:k]
        self.explained_variance_ratio_ = ratios[:k]
        self.singular_values_ = pca.sdev[:k] * (self.n_samples_ - 1) ** 0.5
        self.mean_ = pca.center
        self.noise_variance_ = float(left_out) / max(rank - k, 1)
        self.n_components_ = k
        self._whitening = pca._whitening[:k]

    def _columns(self) -> Standardization:
        """Return the mean, and each feature's spread if what was left out is shared evenly."""
        m, n = self.n_samples_, self.n_features_in_
        left_out = self.noise_variance_ * (min(m, n) - self.n_components_)
        variances = self.explained_variance_.astype(float) @ self.components_**2 + left_out / n
        spread = np.sqrt(variances * (m - 1) / m)
        return Standardization(self.mean_.astype(float), np.ones(n), spread)

    def _gaussian(self) -> Gaussian:
        check_is_fitted(self, "components_")
        return Gaussian(
            self.mean_, self.components_, self.explained_variance_, self.noise_variance_
        )

    def _new_stream(self, k: int, *, resume: bool) -> StreamingSVD:
        stream = StreamingSVD(k, center=True, rng=_parameters.as_rng(self.random_state))
        if resume:
            mean, _, spread = self._columns()
            moments = Moments(self.n_samples_, mean, spread * self.n_samples_**0.5)
            summary = Dense(self.singular_values_[:, None] * self.components_)
            with summary.backend.scope():
                stream._absorb(summary, moments, None)
        return stream

    def __getattr__(self, name: str) -> Any:
        # An SVD after every batch would cost more than the stream itself.
        if name not in _DEFERRED or "_stream" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        stream = self._stream
        _, S, Vh = stream.result()
        mean, spread = stream.mean.astype(float), np.sqrt(stream.variance, dtype=float)
        columns = Standardization(mean, np.ones_like(spread), spread)
        self._store(summarize(S, Vh.T, None, columns, max(stream.n_rows, 2), False, None), len(S))
        return vars(self)[name]
