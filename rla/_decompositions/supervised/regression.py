"""Principal component regression."""

import dataclasses
from typing import Any, Literal

from rla._decompositions.linear_maps import as_columns, projected, require_same_rows
from rla._decompositions.pca.pca import plain_pca
from rla._decompositions.pca.result import PCAResult
from rla._decompositions.results import Stored, describe, in_c_order
from rla._inputs.matching import in_row_order
from rla._inputs.opening import on_device_of, opened, opened_matrix
from rla._inputs.weights import as_counts, checked_weights
from rla._linalg.basics import crossprod, or_one, require_finite
from rla._operators.base import Operator
from rla._operators.reductions.entries import as_tall, to_dense
from rla._operators.reductions.moments import Moments
from rla._support import checks
from rla._support.common import Array, public
from rla.backends import scope_of


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PCRResult(Stored):
    """A regression on principal components, as `rpcr` returns it. t is the number of targets.

    The dimension t is absent if Y was a vector.

    Attributes
    ----------
    coef : array of shape (n, t)
        The coefficients from all k components, in the units of X: ``Y ≈ X @ coef + intercept``.
    intercept : array of shape (t,)
    pca : PCAResult
    r2 : array of shape (k, t)
        The proportion of each target's variance that is explained at each rank from 1 to k.
    """

    coef: Array
    intercept: Array
    pca: PCAResult
    r2: Array
    #: The coefficients of the scores, and the targets' mean, always with the dimension t.
    _slopes: Array
    _mean: Array

    def predict(self, X: Any, k: int | None = None) -> Array:
        """Return the predictions for rows X from the first k components, or from all.

        Examples
        --------
        >>> import rla
        >>> rla.rpcr([[0, 0], [1, 1], [2, 2]], [1, 3, 5], 1).predict([[3, 3]]).round(6)
        array([7.])
        """
        pca, most = self.pca, self._slopes.shape[0]
        k = most if k is None else checks.integer("k", k, 1, most, ", the rank that was fitted")
        with scope_of(self.coef):
            coef = pca.rotation[:, :k] @ self._slopes[:k, :] / pca._scale[:, None]
        Y = projected(X, "X", pca.feature_names, pca._center, pca._spread, coef, self._mean)
        return Y[:, 0] if self.coef.ndim == 1 else Y

    def __repr__(self) -> str:
        return describe(self, coef=self.coef, r2=self.r2)


@in_c_order
def rpcr(
    X: Any,
    Y: Any,
    k: int | float | Literal["auto"] | None,
    *,
    scale: bool = True,
    weights: Any = None,
    rng: Any = None,
    progress: bool = False,
) -> PCRResult:
    """Regress Y on the k leading principal components of X, for every rank up to k at once.

    Parameters
    ----------
    X : matrix of shape (m, n)
        Anything that `rpca` takes, as one matrix with no missing values, but not `Batches`.
    Y : vector of length m, or matrix of shape (m, t)
        Its rows are matched to those of X by label, if both have labels.
    k, weights, rng, progress
        As in `rpca`. The weights apply to both the PCA and the regression.
    scale : bool, default True
        Divide the columns of X by their standard deviations.

    Returns
    -------
    PCRResult
        In the library, device and precision of X. No gradient flows back.

    Notes
    -----
    The scores ``tⱼ`` of `rpca` are orthogonal, so the slope of the centred Y on each is
    ``tⱼᴴ Y / ‖tⱼ‖²`` at every rank. `coef` is ``rotation @ slopes / scale``.

    References
    ----------
    Massy (1965). Principal components regression in exploratory statistical research. Journal of
    the American Statistical Association 60.

    Examples
    --------
    >>> import rla
    >>> fit = rla.rpcr([[0, 0], [1, 1], [2, 2]], [1, 3, 5], 1)
    >>> fit.coef.round(6), fit.r2.round(6)
    (array([1., 1.]), array([1.]))
    """
    checks.flags(scale=scale)
    with opened(X, "X", progress=progress) as given:
        M = given.matrix
        Y, is_vector = as_columns(in_row_order(Y, given.row_names, "Y", may_differ=True), "Y")
        with opened_matrix(Y, "Y", dask=True) as targets:
            Y = to_dense(targets)
            require_finite(Y)
        require_same_rows(M, Y.shape[0], "Y")
        backend, xp = M.backend, M.backend.xp
        Y, weights = (
            _checked_targets(M, Y),
            as_counts(M, checked_weights(M, weights, rows=given.row_names)),
        )
        pca = plain_pca(given._replace(tracked=None), k, bool(scale), weights, rng)

        # The scores are orthogonal, so each has its own slope, whatever the rank.
        moments = Moments.of(Y, weights)
        centered = (Y - moments.mean) * (1 if weights is None else weights[:, None])
        unit = or_one(moments.deviation)
        lengths = pca.sdev * (pca._n_rows - 1) ** 0.5
        products = crossprod(pca.x, as_tall(M, backend.cast(centered / unit, M.dtype)))
        inverse = xp.where(pca._above_noise(given.stored_eps), 1 / or_one(lengths), 0.0)[:, None]
        correlations = products * inverse
        slopes = backend.cast(correlations * inverse * unit, M.dtype)

        coef = pca.rotation @ slopes / pca._scale[:, None]
        intercept = moments.mean - pca._center @ coef
        r2 = xp.cumulative_sum(xp.abs(correlations) ** 2, axis=0)
        coef, intercept = backend.cast(coef, M.dtype), backend.cast(intercept, M.dtype)
        if is_vector:
            coef, intercept, r2 = coef[:, 0], intercept[0], r2[:, 0]
        return PCRResult(coef, intercept, pca, r2, slopes, moments.mean)


def _checked_targets(X: Operator, Y: Array) -> Array:
    Y = on_device_of(X, Y, "Y")
    if X.backend.is_complex(Y.dtype) and not X.backend.is_complex(X.dtype):
        raise TypeError(
            "Y is complex, but X is real. Pass the real and imaginary parts as columns."
        )
    return X.backend.cast(Y, X.backend.double(X.dtype))
