"""scikit-learn's PCA, on the steps of `rpca` and on `StreamingSVD`."""

import math
from typing import Any, Self

import numpy as np
from sklearn.utils.validation import check_is_fitted

from rla._decompositions.covariance.axes import Axes, principal_axes
from rla._decompositions.covariance.rounding import above_noise
from rla._decompositions.covariance.standardization import Standardization
from rla._decompositions.pca.small import small_pca
from rla._decompositions.rank.rank import components_to_keep
from rla._decompositions.svd.streaming import StreamingSVD
from rla._engine.settings import Settings
from rla._engine.stopping.share import Remainder
from rla._engine.svd import Left
from rla._inputs.opening import opened, opened_matrix
from rla._inputs.weights import as_counts, checked_weights
from rla._linalg.basics import canonical_signs, require_finite
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.reductions.moments import Moments
from rla._operators.reductions.norms import distance
from rla._support import checks
from rla._support.common import Array
from rla.backends import NUMPY
from rla.estimators import _parameters
from rla.estimators._base import Projection, keeping_the_earlier_fit
from rla.estimators._minka import likeliest_rank
from rla.estimators._probabilistic_pca import ProbabilisticPCA

# The part of a column's variance that a stream left out is zero up to this multiple of epsilon.
_RESIDUAL_IN_EPS = 64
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
    "_mere_rounding",
    "_spread",
)


class PCA(Projection):
    """Principal component analysis, in place of `sklearn.decomposition.PCA`.

    Features are centred and not scaled. Sparse data stays sparse.

    Parameters
    ----------
    n_components : int, float, "mle", "auto" or None, default None
        The number of components; or, between 0 and 1, the proportion of the variance that they
        must exceed; or "mle" for Minka's estimate; or "auto" for as many as `rla.estimate_rank`
        finds, and at least one. None keeps all of them, or one fewer for "arpack".
    copy : bool, default True
        Has no effect: the data is never changed.
    whiten : bool, default False
        Give the scores unit variance. They are zero if their variance is only rounding error.
    svd_solver : {"auto", "full", "covariance_eigh", "arpack", "randomized"}, default "auto"
        Selects an accuracy, which rla reaches by its own fastest algorithm. "full" is an exact SVD.
        "covariance_eigh" and "arpack" converge to machine precision, and "randomized" to a relative
        error of 1e-3 in every variance. "auto" chooses among them as scikit-learn does.
    tol : float, default 0.0
        Lets "arpack" stop sooner, but not before every variance is within a relative 1e-3.
    iterated_power : int or "auto", default "auto"
        An integer makes "randomized" a faster approximation, as `q` does in `rla.rpca`.
    n_oversamples : int, default 10
        `p` in `rla.rpca`.
    power_iteration_normalizer : {"auto", "QR", "LU", "none"}, default "auto"
        Has no effect: the iteration is always as accurate as with "QR".
    random_state : int, RandomState, Generator or None, default None

    Attributes
    ----------
    components_ : array of shape (n_components, n_features)
    explained_variance_, explained_variance_ratio_, singular_values_ : arrays
        One entry for each component.
    mean_ : array of shape (n_features,)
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
    _fitted_for: int | float | str | None

    def __init__(
        self,
        n_components: int | float | str | None = None,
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

    def fit(self, X: Any, y: Any = None, sample_weight: Any = None) -> Self:
        """Find the components of X, in place of any earlier fit. `y` is ignored.

        `sample_weight` is `weights` in `rla.rpca`: only the ratios matter.
        """
        self._fit(X, sample_weight, scores=False)
        return self

    def fit_transform(self, X: Any, y: Any = None, sample_weight: Any = None) -> Array:
        """Fit X and return its scores, which the fit yields at no cost. `y` is ignored."""
        return np.ascontiguousarray(self._whitened(self._fit(X, sample_weight, scores=True)))

    def partial_fit(self, X: Any, y: Any = None) -> Self:
        """Add a batch of any size to the rows fitted so far. `y` is ignored.

        The fit is exact up to 2048 features, as that of `rla.StreamingSVD` is.

        After `fit`, the earlier rows count only through their mean, their total variance
        and the components that were kept.
        """
        self._check_parameters()
        is_first = "n_samples_" not in vars(self)
        X = self._validated(X, reset=is_first)
        k = self._components(X.shape[1], ", the number of features")
        if not isinstance(k, int) or k == 0:
            raise ValueError(f"partial_fit needs an integer n_components above 0, but got {k!r}.")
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
        mean = np.asarray(self.mean_, float)
        # The spread only decides how carefully to centre, so a rough one will do.
        variances = getattr(self, "explained_variance_", mean**2)
        spread = math.sqrt(
            np.sum(variances, dtype=float) / len(mean) + getattr(self, "noise_variance_", 0)
        )
        columns = Standardization(mean, np.ones_like(mean), np.full_like(mean, spread))
        with self._explaining_nan(X), opened_matrix(X, "X") as M:
            scores = columns.applied_to(M) @ np.asarray(self.components_).T
            require_finite(scores)
        return self._whitened(scores)

    def _whitened(self, scores: Array) -> Array:
        if not self.whiten:
            return scores
        variances = np.asarray(self.explained_variance_)
        noise = np.isin(variances, getattr(self, "_mere_rounding", ())) | (variances == 0)
        return scores / np.sqrt(np.where(noise, np.inf, variances)).astype(scores.dtype)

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
        return self._model().covariance()

    def get_precision(self) -> Array:
        """Return the inverse of `get_covariance`."""
        return self._model().precision()

    def score_samples(self, X: Any) -> Array:
        """Return the log-likelihood of each row under the probabilistic PCA model."""
        X = self._new_rows(X)
        with self._explaining_nan(X), opened_matrix(X, "X") as M:
            densities = self._model().log_density(M)
            require_finite(densities[:, None])
        return densities

    def score(self, X: Any, y: Any = None) -> float:
        """Return the mean log-likelihood of the rows. `y` is ignored."""
        return float(np.mean(self.score_samples(X), dtype=float))

    def _check_parameters(self) -> None:
        checks.flags(copy=self.copy, whiten=self.whiten)
        checks.choice("svd_solver", self.svd_solver, _SOLVERS)
        if self.iterated_power != "auto":
            checks.integer("iterated_power", self.iterated_power, 0, why=", or 'auto'")
        _parameters.check_shared(self)

    def _components(self, most: int, why: str) -> int | float | str:
        if self.n_components is None:
            return most
        if isinstance(self.n_components, str) and self.n_components in ("mle", "auto"):
            return self.n_components
        return _parameters.count_or_share(self.n_components, most, why, least=0)

    @keeping_the_earlier_fit
    def _fit(self, X: Any, sample_weight: Any, scores: bool) -> Array:
        """Fit X, and return its `scores` before whitening if they are wanted."""
        self._check_parameters()
        X = self._validated(X, reset=True, ensure_min_samples=2)
        m, n = X.shape
        wanted = self._components(min(m, n), f" for n_samples={m} and n_features={n}")
        if wanted == "auto":
            with self._explaining_nan(X), opened(X, "X") as given:
                random = Settings.checked(given.matrix, 0, 0, _parameters.as_rng(self.random_state))
                wanted = components_to_keep(given, True, random)
        solver = _parameters.pca_solver(self.svd_solver, X, wanted)
        if self.n_components is None and solver == "arpack":
            wanted = max(min(m, n) - 1, 1)
        if wanted == "mle" and m < n:
            raise ValueError(
                f"n_components='mle' needs n_samples >= n_features, but X has shape {X.shape}. "
                "Pass an integer, or a proportion of the variance."
            )
        dtype = NUMPY.working_dtype(X.dtype)
        k = min(m, n) if isinstance(wanted, str) else wanted or 1
        is_plain = (
            solver == "covariance_eigh" and isinstance(X, np.ndarray) and sample_weight is None
        )
        if is_plain and (small := small_pca(X)):
            found = small.found
            if isinstance(k, float):
                remainder = Remainder.after(
                    k, math.hypot(*found.S), NUMPY.eps(dtype), exceeded=True
                )
                wanted = min(remainder.fewest(found.S, are_all=True), m)
            found = found.first(min(m, n)).in_precision(dtype)
            return self._keep(small._replace(found=found), wanted, scores)
        with self._explaining_nan(X), opened_matrix(X, "X") as M:
            settings = None
            if solver != "full":
                settings = _parameters.settings_for(solver, M, self, self.iterated_power)
            weights = checked_weights(M, sample_weight, "sample_weight")
            weights = as_counts(M, weights, "sample_weight")
            # Once converged to rounding, the scores are a plain product, and need no further SVD.
            from_an_svd = scores and solver == "randomized" and weights is None
            left: Left = "scores" if from_an_svd else "none"
            axes = principal_axes(M, k, True, False, settings, left, weights, exceeded=True)
            if weights is None:
                return self._keep(axes, wanted, scores)
            self._keep(axes, wanted, scores=False)
            return axes.columns.applied_to(M) @ self.components_.T if scores else None

    def _keep(self, axes: Axes, wanted: Any, scores: bool) -> Array:
        """Replace any earlier fit by this one."""
        X, columns, (U, S, V), n_rows = axes
        V, phases = canonical_signs(V)
        self.__dict__.pop("_stream", None)
        self._fitted_for, self.n_samples_ = self.n_components, X.shape[0]
        self._store(S, V, columns, n_rows, wanted, X)
        k = self.n_components_
        if not scores:
            return None
        return U[:, :k] * (S * phases)[:, :k] if len(U) else NUMPY.cast(X @ V[:, :k], S.dtype)

    def _store(
        self,
        S: Array,
        V: Array,
        columns: Standardization,
        count: float,
        wanted: Any,
        X: Operator | None = None,
    ) -> None:
        m, n = self.n_samples_, len(V)
        divisor, total = count - 1 or 1, count * float(columns.spread @ columns.spread)
        variances, energies = (S / math.sqrt(divisor)) ** 2, S.astype(float) ** 2
        is_signal = above_noise(S / math.sqrt(divisor), V, columns, count, NUMPY.eps(S.dtype))
        k = len(S) if isinstance(wanted, float) else wanted
        if wanted == "mle":
            k = likeliest_rank(np.where(is_signal, variances, 0), m)
        all_V, V, left_out = V, V[:, :k], float(energies[k:].sum())
        if X is None:
            # Column by column, so that the rounding of a large one hides nothing of the others.
            whole = count * columns.spread**2
            dropped = whole - all_V.astype(float) ** 2 @ energies
            left_out += float(
                dropped[dropped > _RESIDUAL_IN_EPS * NUMPY.eps(S.dtype) * whole].sum()
            )
        elif len(S) < min(m, n):
            left_out = total - float(energies[:k].sum())
            if left_out < NUMPY.eps(S.dtype) ** 0.5 * total:  # The subtraction cancelled.
                left_out = distance(X, X @ V, V) ** 2
        self.components_ = V.T.copy()
        self.explained_variance_ = variances[:k]
        self.explained_variance_ratio_ = (energies[:k] / (total or 1)).astype(S.dtype)
        self.singular_values_ = S[:k]
        self.mean_ = columns.center.astype(S.dtype)
        self.noise_variance_ = left_out / divisor / max(min(m, n) - k, 1)
        self.n_components_, self._spread = k, columns.spread
        # Kept by value, so that they are still known after the attributes have been edited.
        self._mere_rounding = variances[~is_signal]

    def _model(self) -> ProbabilisticPCA:
        check_is_fitted(self, "components_")
        return ProbabilisticPCA(
            self.mean_, self.components_, self.explained_variance_, self.noise_variance_
        )

    def _new_stream(self, k: int, *, resume: bool) -> StreamingSVD:
        stream = StreamingSVD(k, center=True, rng=_parameters.as_rng(self.random_state))
        if resume:
            # What the fit left out is shared evenly among the features.
            m, n = self.n_samples_, self.n_features_in_
            left_out = self.noise_variance_ * (min(m, n) - self.n_components_)
            variances = self.explained_variance_.astype(float) @ self.components_**2 + left_out / n
            moments = Moments(m, self.mean_.astype(float), np.sqrt(variances * (m - 1)))
            summary = Dense(np.sqrt(self.explained_variance_ * (m - 1))[:, None] * self.components_)
            with summary.backend.scope():
                stream._absorb(summary, moments, None, m)
        return stream

    def __getattr__(self, name: str) -> Any:
        # An SVD after every batch would cost more than the stream itself.
        if name not in _DEFERRED or "_stream" not in vars(self):
            raise AttributeError(f"{type(self).__name__!r} object has no attribute {name!r}")
        stream = self._stream
        edited = {key: vars(self)[key] for key in _DEFERRED if key in vars(self)}
        S, V = stream._pairs(stream._directions(self.n_features_in_))
        self._store(S, V, stream._columns(), stream.n_rows, min(stream._k, stream.n_rows))
        self.__dict__.update(edited)
        return vars(self)[name]

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if (whitening := self.__dict__.pop("_whitening", None)) is not None:  # Format 1.
            variances = self.explained_variance_[: len(whitening)]
            self._mere_rounding = variances[whitening[: len(variances)] == 0]
