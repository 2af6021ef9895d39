"""Randomized principal component analysis."""

import math
import numbers
from typing import Any, Literal

import numpy as np

from rla._decompositions.pca_result import PCAResult, Standardization, summarize
from rla._engine.leading import (
    exact_triplets,
    exact_within,
    leading_triplets,
    triplets_within,
)
from rla._engine.settings import Settings
from rla._inputs.opening import on_device_of, opened
from rla._kernels.basics import canonical_signs, or_one, require_finite
from rla._kernels.svd import Triplets
from rla._operators.base import Operator
from rla._operators.centered import standardized
from rla._operators.moments import Moments
from rla._support import checks
from rla._support.common import Array


def rpca(
    A: Any,
    k: int | float | None = None,
    *,
    center: bool | Array = True,
    scale: bool | Array = True,
    whiten: bool = False,
    retx: bool = True,
    p: int = 10,
    q: int | Literal["auto"] = 2,
    rand: bool = True,
    init: Any = None,
    rng: Any = None,
    progress: bool = False,
) -> PCAResult:
    """Find the leading principal components, without making a centred copy of the data.

    Parameters
    ----------
    A : matrix of shape (m, n)
        One observation in each row: anything that `rsvd` takes, but no batch. Sparse data
        stays sparse, and a data frame's column names are kept.
    k : int, float or None, optional
        The number of components; or, between 0 and 1, the share of the variance that they
        must explain; or None for all of them.
    center : bool or vector of length n, default True
        Subtract the column means, or this vector.
    scale : bool or vector of length n, default True
        Divide by the columns' sample standard deviations, or by this positive vector.
        A constant column keeps scale 1.
    whiten : bool, default False
        Give the scores unit variance. Those of a component that is only rounding are zero.
    retx : bool, default True
        Keep the scores of A as ``x``.
    p, q, init, rng, progress
        As in `rsvd`.
    rand : bool, default True
        If False, use a deterministic SVD, which needs sparse data in dense form.

    Returns
    -------
    PCAResult
        In the library, device and precision of A. Gradients flow back to a dense tensor.

    Examples
    --------
    >>> import rla
    >>> data = [[6, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]]
    >>> pca = rla.rpca(data, 2, scale=False)
    >>> pca.eigvals.round(3)
    array([12.   ,  5.333])
    >>> pca.transform([[5, 1, 1]]).round(3)
    array([[ 2., -1.]])
    >>> rla.rpca(data, 0.6, scale=False).x.shape
    (4, 1)
    """
    checks.flags(whiten=whiten, retx=retx, rand=rand)
    with opened(A, progress=progress) as M:
        k, tol = _components(k, M.shape)
        settings = Settings.checked(M, p, q, rng, init=init)
        center, scale = _vector(M, center, "center"), _vector(M, scale, "scale")
        moments = M.moments()
        require_finite(moments.deviation[None, :])
        columns = _standardization(M, moments, center, scale)
        X = standardized(M, *columns)

        if tol is not None:
            found = triplets_within(X, tol, k, settings) if rand else exact_within(X, tol, k)
        elif rand and k < min(M.shape):
            found = leading_triplets(X, k, settings, scores=retx)
        else:
            found = exact_triplets(X, k)

        if M.tracked is not None:
            columns, found = _with_gradient(M, center, scale, found)
        rotation, phases = canonical_signs(found.V)
        scores = None
        if retx and M.tracked is not None:
            scores = M.backend.cast(columns.apply(M.tracked), M.dtype) @ rotation
        elif retx:
            scores = X @ rotation if tol is not None else found.U * (found.S * phases)
        return summarize(
            found.S, rotation, scores, columns, M.shape[0], whiten, M.column_names, M.stored_eps
        )


def _components(k: Any, shape: tuple[int, int]) -> tuple[int, float | None]:
    """Return the number of components, or its cap and the error that a share of variance leaves."""
    if shape[0] < 2:
        raise ValueError(
            f"PCA needs at least 2 rows to measure variance, but A has shape {shape}. "
            "Put one observation in each row."
        )
    if k is None:
        return min(shape), None
    if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral):
        if not 0 < float(k) < 1:
            raise ValueError(
                f"k must be an integer from 1 to {min(shape)}, or a share of the variance between "
                f"0 and 1, but got k={k!r}. Pass None for all components."
            )
        return min(shape), math.sqrt(1 - float(k))
    return checks.rank(k, shape), None


def _vector(A: Operator, value: Any, name: str) -> bool | Array:
    """Return a `center` or `scale` argument as a bool, or as a checked vector beside A."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    backend, xp, n = A.backend, A.backend.xp, A.shape[1]
    labels = getattr(value, "index", ()) if hasattr(value, "loc") else ()
    if A.column_names and set(labels) == set(A.column_names):
        value = value.loc[list(A.column_names)]  # A pandas Series is matched by name.
    vector = None if value is None else backend.detach(on_device_of(A, value, name))
    if vector is None or tuple(vector.shape) not in ((n,), (1, n)):
        got = "None" if vector is None else f"shape {tuple(vector.shape)}"
        raise ValueError(f"{name} must be True, False or a vector of length {n}, but got {got}.")
    dtype = backend.double(A.dtype if name == "center" else backend.real(A.dtype))
    if backend.is_complex(vector.dtype) and not backend.is_complex(dtype):
        raise TypeError(f"{name} must be real here, but has dtype {vector.dtype}.")
    vector = xp.astype(xp.reshape(vector, (n,)), dtype)
    if not xp.all(xp.isfinite(vector)):
        raise ValueError(f"{name} contains NaN or inf. Pass finite values, or True or False.")
    if name == "scale" and not xp.all(vector > 0):
        raise ValueError("scale has entries that are not positive. Use 1 for a constant column.")
    return vector


def _standardization(
    A: Operator, moments: Moments, center: bool | Array, scale: bool | Array
) -> Standardization:
    xp = A.backend.xp
    if isinstance(center, bool):
        center = moments.mean if center else xp.zeros_like(moments.mean)
    if isinstance(scale, bool):
        deviation = moments.deviation / math.sqrt(moments.n_rows - 1)
        scale = or_one(deviation) if scale else xp.ones_like(deviation)
    return Standardization(center, scale, moments.spread_about(center))


def _with_gradient(
    A: Operator, center: bool | Array, scale: bool | Array, found: Triplets
) -> tuple[Standardization, Triplets]:
    """Restate the fit in operations on the input that its library can differentiate."""
    backend, xp, m = A.backend, A.backend.xp, A.shape[0]
    data = backend.cast(A.tracked, backend.double(A.dtype))
    shifted = data - data[:1, :]
    mean = data[0, :] + xp.mean(shifted, axis=0)
    deviation = xp.linalg.vector_norm(shifted - xp.mean(shifted, axis=0), axis=0)
    center, scale, _ = _standardization(A, Moments(m, mean, deviation), center, scale)
    spread = xp.linalg.vector_norm(data - center, axis=0) / math.sqrt(m)
    columns = Standardization(center, scale, spread)
    return columns, Triplets(*backend.with_svd_gradient(columns.apply(data), *found))
