"""Linear discriminant analysis."""

import dataclasses
from collections.abc import Hashable, Mapping
from typing import Any, Literal

import numpy as np

from rla._decompositions.linear_maps import projected, require_same_rows
from rla._decompositions.results import Stored, describe, in_c_order
from rla._decompositions.supervised.shrunk_covariance import ShrunkCovariance, checked_shrinkage
from rla._engine.settings import Settings
from rla._inputs.classes import encoded
from rla._inputs.matching import in_row_order, match
from rla._inputs.opening import Input, as_numpy, opened
from rla._linalg.basics import adjoint, canonical_signs, crossprod, norm, or_one
from rla._linalg.qr import orthonormalize
from rla._linalg.svd import gram_eigenpairs
from rla._operators.groups import GroupIndicators
from rla._support import checks
from rla._support.common import Array, listed, public, warn
from rla.backends import backend_of, scope_of

# The classes are perfectly separated if this share of their centred means lies in the null space
# of the covariance within them.
_SEPARATED = 1e-3
# Such a direction is given this share of a column's whole variance.
_MIN_VARIANCE = 1e-4


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class LDAResult(Stored):
    """Discriminant directions and a classifier, as `rlda` returns them, for c classes.

    Attributes
    ----------
    classes : array of shape (c,)
        The labels: sorted, or as they first appear if they have no order.
    priors : array of shape (c,)
    means : array of shape (c, n)
    scaling : array of shape (n, k)
        The discriminant directions, scaled so that the within-class covariance of the scores,
        after any shrinkage, is the identity.
    explained_variance_ratio : array of shape (k,)
        Each direction's proportion of the variance between the classes.
    x : array of shape (m, k)
        The `transform` of the training data.
    shrinkage : float
        The shrinkage that was given, or estimated by "auto".
    feature_names : tuple or None
    """

    classes: Array
    priors: Array
    means: Array
    scaling: Array
    explained_variance_ratio: Array
    x: Array
    shrinkage: float
    feature_names: tuple[Hashable, ...] | None
    _center: Array
    _spread: Array
    #: A row's log-probabilities are ``(row − center) @ coef + intercept``, up to a constant.
    _coef: Array
    _intercept: Array
    #: The place of each training row's label, on the host.
    _places: np.ndarray

    def transform(self, X: Any) -> Array:
        """Return the discriminant scores of rows X.

        Examples
        --------
        >>> import rla
        >>> rla.rlda([[-1], [1], [9], [11]], list("aabb")).transform([[12]]).round(3)
        array([[4.95]])
        """
        return projected(X, "X", self.feature_names, self._center, self._spread, self.scaling)

    def predict(self, X: Any) -> Array:
        """Return the most probable label of each row, using all discriminants regardless of k.

        Examples
        --------
        >>> import rla
        >>> rla.rlda([[-1], [1], [9], [11]], list("aabb")).predict([[12]]).tolist()
        ['b']
        """
        logits, own = self._logits(X), backend_of(self.classes)
        with scope_of(logits):
            places = backend_of(logits).to_host(backend_of(logits).xp.argmax(logits, axis=1))
        with own.scope():
            return own.xp.take(self.classes, own.from_host(places))

    def predict_proba(self, X: Any) -> Array:
        """Return the probability of each of `classes` for each row.

        Examples
        --------
        >>> import rla
        >>> rla.rlda([[-1], [1], [9], [11]], list("aabb")).predict_proba([[5]]).round(3)
        array([[0.5, 0.5]])
        """
        logits = self._logits(X)
        xp = backend_of(logits).xp
        with scope_of(logits):
            odds = xp.exp(logits - xp.max(logits, axis=1, keepdims=True))
            return odds / xp.sum(odds, axis=1, keepdims=True)

    def _logits(self, X: Any) -> Array:
        logits = projected(
            X, "X", self.feature_names, self._center, self._spread, self._coef, self._intercept
        )
        backend = backend_of(logits)
        with backend.scope():
            return backend.xp.real(logits) if backend.is_complex(logits.dtype) else logits

    def __repr__(self) -> str:
        return describe(self, classes=self.classes, scaling=self.scaling)


@in_c_order
def rlda(
    X: Any,
    y: Any,
    k: int | None = None,
    *,
    shrinkage: float | Literal["auto"] = 0.0,
    priors: Any = None,
    rng: Any = None,
    progress: bool = False,
) -> LDAResult:
    """Compute a linear discriminant analysis (LDA): the directions that best separate the classes.

    Parameters
    ----------
    X : matrix of shape (m, n)
        Anything that `rpca` takes.
    y : vector of length m
        A label for each row: any hashable values. A Series or DataArray is matched to the rows of X
        by its index, if they have labels.
    k : int, optional
        The number of directions. The default is the number of classes minus 1, and at most n.
    shrinkage : float or "auto", default 0
        From 0 to 1: the covariance within classes becomes ``(1 − s) Σ + s (tr Σ / n) I``.
        "auto" scales the columns first, and estimates s by oracle approximating shrinkage.
    priors : vector, dict or Series, optional
        The probability of each class: by its label, or else in the order of `classes`. The
        default is its frequency.
    rng, progress
        As in `rsvd`. `rng` is used only if X has over 4000 rows and over 4000 columns.

    Returns
    -------
    LDAResult
        In the library, device and precision of X. No gradient flows back.

    Warns
    -----
    UserWarning
        Without shrinkage, if the class means differ in a direction with no within-class variance.
    ConvergenceWarning
        If an iterative solver does not converge.

    Notes
    -----
    The directions solve ``Σb w = λ Σ w``, for the covariances Σb between classes and Σ within them.
    A row x has the log-probabilities ``x Σ⁻¹ μᵀ − μ Σ⁻¹ μᵀ / 2 + log(prior)``, up to a constant,
    for the class means μ. The shrinkage has the form of Friedman's, and of Ledoit and Wolf's, but
    "auto" is the estimate of Chen et al. With over 4000 rows and columns, Σ is inverted by
    Nyström-preconditioned conjugate gradients.

    References
    ----------
    Fisher (1936). The use of multiple measurements in taxonomic problems. Annals of Eugenics 7(2).

    Friedman (1989). Regularized discriminant analysis. Journal of the American Statistical
    Association 84.

    Ledoit and Wolf (2004). A well-conditioned estimator for large-dimensional covariance matrices.
    Journal of Multivariate Analysis 88(2).

    Chen, Wiesel, Eldar and Hero (2010). Shrinkage algorithms for MMSE covariance estimation. IEEE
    Transactions on Signal Processing 58(10).

    Frangella, Tropp and Udell. Randomized Nyström preconditioning. arXiv 2110.02820.

    Examples
    --------
    >>> import rla
    >>> lda = rla.rlda([[0, 1], [0, -1], [5, 1], [5, -1], [1, 0], [6, 0]], [1, 1, 2, 2, 1, 2])
    >>> lda.scaling.round(3) + 0
    array([[1.732],
           [0.   ]])
    """
    with opened(X, "X", progress=progress) as given:
        return discriminants(given, y, k, shrinkage, priors, rng)


def discriminants(
    given: Input,
    y: Any,
    k: int | None,
    shrinkage: Any,
    priors: Any,
    rng: Any,
    tol: float = 0.0,
    divisor: int | None = None,
) -> LDAResult:
    """Return `rlda`'s result, with any other `divisor` of the covariance, or `tol` for its rank."""
    M, shrinkage = given.matrix, checked_shrinkage(shrinkage, auto=True)
    classes, places = encoded(in_row_order(y, given.row_names, "y", may_differ=True), "y")
    require_same_rows(M, len(places), "y")
    backend, xp, counts = M.backend, M.backend.xp, np.bincount(places)
    most = _most_directions(len(counts), M.shape)
    k = most if k is None else checks.integer("k", k, 1, most, " for these classes and columns")
    priors = _checked_priors(priors, counts, backend_of(classes).to_host(classes))
    double = M.precisions[-1]
    groups = GroupIndicators(places, double, backend)
    probabilities = backend.from_host(priors, backend.real(double))

    settings = Settings.checked(M, 10, "auto", rng)
    within = ShrunkCovariance(given, shrinkage, settings, "X", groups, tol=tol)
    means = within.sums / groups.roots
    grand_mean = backend.cast(probabilities, double) @ means
    deviations = adjoint(means - grand_mean)
    coef = _coefficients(within, deviations) * ((divisor or within.divisor) / within.divisor)
    S, W = _between(deviations * xp.sqrt(probabilities), coef * xp.sqrt(probabilities))
    S = xp.where(8 * backend.eps(double) ** 0.5 * S[:1] < S, S, 0.0)[:most]
    scaling = coef * xp.sqrt(probabilities) @ W[:, :k] * xp.where(S > 0, 1 / or_one(S), 0.0)[:k]

    center, scale, spread = within.columns
    scaling = backend.cast(
        xp.where(S[:k] > 0, canonical_signs(scaling / scale[:, None])[0], 0.0), M.dtype
    )
    # A complex normal density has twice the exponent of a real one.
    factor = 2 if backend.is_complex(M.dtype) else 1
    distances = xp.real(xp.sum(backend.conj(deviations) * coef, axis=0))
    columns = within.columns._replace(center=center + grand_mean * scale)
    return LDAResult(
        classes,
        backend.cast(probabilities, backend.real(M.dtype)),
        backend.cast(center + means * scale, M.dtype),
        scaling,
        backend.cast(S[:k] ** 2 / or_one(xp.sum(S**2, keepdims=True)), backend.real(M.dtype)),
        columns.applied_to(M) @ (scaling * scale[:, None]),
        within.shrinkage,
        given.column_names,
        columns.center,
        spread,
        factor * coef / scale[:, None],
        xp.log(probabilities) - factor / 2 * distances,
        places,
    )


def _coefficients(within: ShrunkCovariance, deviations: Array) -> Array:
    """Return ``Σ⁻¹ deviations``, and warn of any part of them in the null space of Σ."""
    coef = within.solve(deviations)
    if within.shrinkage:
        return coef
    null_part = within.null_space_part(deviations)
    if not norm(null_part) > _SEPARATED * norm(deviations):
        return coef
    # With too few rows there must be such directions, and they say nothing of new rows.
    is_underdetermined = within.divisor < deviations.shape[0]
    consequence = (
        "as always with more columns than rows. Those directions are ignored"
        if is_underdetermined
        else "so those directions dominate the predictions"
    )
    if within.rank or is_underdetermined:
        warn(
            f"The classes differ in directions with no within-class variance, {consequence}. "
            "Pass shrinkage='auto'.",
            UserWarning,
        )
    return coef if is_underdetermined else coef + null_part / _MIN_VARIANCE


def _between(deviations: Array, coef: Array) -> tuple[Array, Array]:
    """Return the roots of the eigenvalues of ``apartᴴ coef``, and its vectors, up to its rank."""
    if deviations.shape[1] > deviations.shape[0]:
        basis = orthonormalize(adjoint(deviations))
        S, W = _between(deviations @ basis, coef @ basis)
        return S, basis @ W
    between = crossprod(deviations, coef)
    return gram_eigenpairs((between + adjoint(between)) / 2)


def _most_directions(classes: int, shape: tuple[int, int]) -> int:
    if classes < 2:
        raise ValueError("y holds only one class. Pass rows of at least two.")
    if classes == shape[0]:
        raise ValueError(
            "Every row of y has a label of its own, so no class has any spread. Pass class labels, "
            "or use rpcr for a continuous y."
        )
    return min(classes - 1, shape[1])


def _checked_priors(priors: Any, counts: np.ndarray, classes: np.ndarray) -> np.ndarray:
    if priors is None:
        return counts / counts.sum()
    labels = list(classes) if classes.dtype.kind in "mM" else classes.tolist()
    if hasattr(priors, "keys"):
        keys, values = list(priors.keys()), [value for _, value in priors.items()]
        found = match(labels, keys)
        if not (found and found.absent):
            priors = [values[place] for place in found.positions] if found else values
        # A Series is matched by position if it names no class, or has pandas' default index.
        elif isinstance(priors, Mapping) or not (
            len(found.absent) == len(labels) or keys == list(range(len(keys)))
        ):
            raise ValueError(f"priors must have an entry for each of the classes {listed(labels)}.")
    is_array = hasattr(priors, "__dlpack__")
    given = backend_of(priors).to_host(priors) if is_array else as_numpy(priors, "priors")
    if given.shape != counts.shape or not (np.all(given >= 0) and 0 < given.sum() < np.inf):
        raise ValueError(
            f"priors must hold a probability for each of the {len(counts)} classes, but got "
            f"priors={priors!r}."
        )
    return given / given.sum(dtype=float)
