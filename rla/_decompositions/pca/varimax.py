"""Kaiser's varimax rotation, which rotates components towards a few large loadings each."""

import dataclasses
from typing import Any

import numpy as np

from rla._decompositions.pca.labels import on_host
from rla._decompositions.pca.summary import PCASummary
from rla._decompositions.results import Stored, describe, in_c_order
from rla._inputs.opening import on_device_of, opened_matrix
from rla._linalg.basics import adjoint, canonical_signs, column_norms, in_double, or_one
from rla._support.common import Array, public, warn
from rla.backends import backend_of

# Stop once a step changes no entry of the rotation by more than this.
_TOLERANCE, _MAX_STEPS = 1e-10, 20_000
# A smaller gain in the criterion, for loadings of at most 1, may be rounding error.
_MIN_GAIN = 1e-12


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class VarimaxResult(Stored):
    """Rotated components, largest first, as `PCAResult.varimax` returns them.

    Attributes
    ----------
    loadings : array of shape (n, k)
        On scaled data, each column's correlation with each rotated component.
    x : array of shape (m, k), or None
        The scores, which are uncorrelated and of unit variance. ``x @ loadings.T`` is the same
        approximation of the standardized data as the first k unrotated components give.
    explained_variance_ratio : array of shape (k,)
    """

    loadings: Array
    x: Array
    explained_variance_ratio: Array
    #: The `PCAResult` that was rotated, without its scores.
    _pca: Any
    #: The matrix that takes that PCA's scores to these.
    _turn: Array

    def transform(self, X: Any) -> Array:
        """Return the rotated scores of rows X, of any kind that `PCAResult.transform` takes.

        Examples
        --------
        >>> import rla
        >>> rla.rpca([[0, 0], [2, 1], [4, 2]], 1).varimax().transform([[6, 3]]).round(6)
        array([[2.]])
        """
        return _transformed(self._pca.transform(X), self._turn)

    def summary(self) -> PCASummary:
        """Return a table of the variance that each rotated component explains.

        Examples
        --------
        >>> import rla
        >>> rla.rpca([[0, 0], [2, 1], [4, 2]], 1).varimax().summary()
             Variance  Std. dev.  Proportion  Cumulative
        RC1         2      1.414      1.0000      1.0000
        """
        return self._as_pca().summary()

    def to_frame(self, part: str = "x") -> Any:
        """Return a part as `PCAResult.to_frame` does, with the columns RC1, RC2 and so on.

        Examples
        --------
        >>> import rla
        >>> rla.rpca([[0, 0], [2, 1], [4, 2]], 1).varimax().to_frame("loadings").round(6)
           RC1
        0  1.0
        1  1.0
        """
        return self._as_pca().to_frame(part)

    def to_xarray(self) -> Any:
        """Return the three arrays as `PCAResult.to_xarray` does.

        Examples
        --------
        >>> import rla
        >>> rla.rpca([[0, 0], [2, 1], [4, 2]], 1).varimax().to_xarray().loadings.dims
        ('component', 'feature')
        """
        by_component = {"explained_variance_ratio": self.explained_variance_ratio}
        return self._pca._labels.dataset(
            {"loadings": self.loadings}, by_component, self.x, self._pca.center
        )

    def _as_pca(self) -> Any:
        return self._pca._with_loadings(self.loadings, self.x, self.explained_variance_ratio)

    def __repr__(self) -> str:
        return describe(self, loadings=self.loadings, x=self.x)


@in_c_order
def rotated(pca: Any, k: int, normalize: bool) -> VarimaxResult:
    """Return the rotation of the first k components of a `PCAResult`."""
    backend, dtype = backend_of(pca.rotation), pca.rotation.dtype
    L = in_double(on_host(pca.loadings[:, :k]))
    rows = L[pca._active_columns()]
    R = _varimax(rows / or_one(column_norms(rows.T))[:, None] if normalize else rows)
    R = R[:, np.argsort(-column_norms(L @ R), stable=True)]
    R = R * canonical_signs(np.where((L @ R).any(axis=0), L @ R, 1))[1]
    shares = on_host(pca.explained_variance_ratio[:k]) @ np.abs(R) ** 2
    with backend.scope():
        to_scores = backend.from_host(np.eye(pca.rotation.shape[1], k) @ R, dtype)
        if not pca.whiten:
            whitening = backend.xp.where(pca._above_noise(), 1 / or_one(pca.sdev), 0.0)
            to_scores = to_scores * whitening[:, None]
        return VarimaxResult(
            backend.from_host(L @ R, dtype),
            None if pca.x is None else _transformed(pca.x, to_scores),
            backend.from_host(shares, pca.sdev.dtype),
            dataclasses.replace(pca, x=None),
            backend.detach(to_scores),
        )


def _transformed(scores: Array, to_scores: Array) -> Array:
    with opened_matrix(scores, "x") as M:
        return M @ on_device_of(M, to_scores, "the fit")


def _varimax(L: np.ndarray) -> np.ndarray:
    """Return the rotation R under which the squares of ``L R`` vary most in each column.

    Each step replaces R by the orthogonal polar factor of the criterion's gradient (Kaiser's
    criterion of 1958, by the iteration of R's `varimax`).
    """
    R = earlier = np.eye(L.shape[1], dtype=L.dtype)
    L = L / (np.abs(L).max(initial=0) or 1)
    for _ in range(_MAX_STEPS):
        Z = L @ R
        squares = np.abs(Z) ** 2
        gradient = adjoint(L) @ (Z * (squares - squares.sum(axis=0) / max(len(L), 1)))
        # The second term keeps fixed any direction with no gradient, such as one of zero variance.
        new = _polar(gradient + _TOLERANCE * (np.abs(gradient).max() + 1e-3) * R)
        if (step := np.abs(new - R).max()) <= _TOLERANCE:
            if not (pair := _pair_at_a_minimum(L @ new)):
                return new
            new[:, pair] = new[:, pair] @ np.array([[1, -1], [1, 1]]) / 2**0.5
        elif np.abs(new - earlier).max() < step / 2:  # It oscillates, so take the midpoint.
            new = _polar(new + R)
        earlier, R = R, new
    warn(f"varimax did not converge in {_MAX_STEPS} steps. Rotate fewer components.")
    return R


def _pair_at_a_minimum(Z: np.ndarray) -> list[int] | None:
    """Return two columns of stationary loadings that are better rotated by 45°, if there are any.

    The gradient vanishes at a minimum too, as at the unrotated PCA of two scaled columns. Rotating
    columns x and y by 45° exchanges ``|x|² − |y|²`` with ``2 Re(x ȳ)``, and the criterion grows
    with the variance of the first.
    """
    squares, n = np.abs(Z) ** 2, max(len(Z), 1)
    fourth, means = squares.T @ squares / n, squares.sum(axis=0) / n
    covariances = fourth - np.outer(means, means)
    now = np.add.outer(np.diag(covariances), np.diag(covariances)) - 2 * covariances
    rotated = 2 * (fourth + (adjoint(Z**2) @ Z**2).real / n) - (2 * (adjoint(Z) @ Z).real / n) ** 2
    gains = np.triu(rotated - now, 1)
    if gains.max() <= _MIN_GAIN:
        return None
    return list(map(int, np.unravel_index(gains.argmax(), gains.shape)))


def _polar(B: np.ndarray) -> np.ndarray:
    U, _, Vh = np.linalg.svd(B)
    return U @ Vh
