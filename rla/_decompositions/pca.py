"""Randomized principal component analysis."""

import math
import numbers
from collections.abc import Hashable, Iterable, Set
from typing import Any, Literal

from rla._decompositions.pca_result import PCAResult, summarize
from rla._decompositions.standardization import Standardization, checked_vector
from rla._decompositions.svd import Method
from rla._engine.covariance import first_pass
from rla._engine.leading import (
    Left,
    exact_triplets,
    goal_at_rank,
    leading_triplets,
    triplets_leaving,
)
from rla._engine.settings import Settings
from rla._engine.share import USUAL_RANK, Remainder
from rla._inputs.opening import opened
from rla._kernels.basics import canonical_signs, require_finite
from rla._kernels.svd import Triplets
from rla._operators.base import Operator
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
    q: int | Literal["auto"] = "auto",
    method: Method = "auto",
    rand: bool = True,
    feature_names: Iterable[Hashable] | None = None,
    init: Any = None,
    rng: Any = None,
    progress: bool = False,
) -> PCAResult:
    """Find the leading principal components, without making a centred copy of the data.

    Parameters
    ----------
    A : matrix of shape (m, n)
        One observation in each row: anything that `rsvd` takes, but no batch. Sparse data
        stays sparse, and the column names of a frame, an AnnData or a DataArray are kept.
    k : int, float or None, optional
        The number of components; or, between 0 and 1, the share of the variance that as few
        as possible must explain; or None for all of them.
    center : bool or vector of length n, default True
        Subtract the column means, or this vector.
    scale : bool or vector of length n, default True
        Divide by the columns' sample standard deviations, or by this positive vector.
        A column that is constant, up to rounding, keeps scale 1.
    whiten : bool, default False
        Give the scores unit variance. Those of a component that is only rounding are zero.
    retx : bool, default True
        Keep the scores of A as ``x``.
    q : int or "auto", default "auto"
        "auto" iterates until every variance is right to 1e-3 and the directions have settled.
        An integer is a budget of power iterations, for a faster approximation.
    p, method, init, rng, progress
        As in `rsvd`.
    rand : bool, default True
        If False, use a deterministic SVD, which needs sparse data in dense form.
    feature_names : sequence of length n, optional
        Names for the columns of input that has none.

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
        k, M.column_names = _components(k, M.shape), _names(M, feature_names)
        settings = Settings.checked(M, p, q, rng, method, init=init)
        center, scale = checked_vector(M, center, "center"), checked_vector(M, scale, "scale")
        exact = not rand or k == min(M.shape)
        left: Left = "scores" if retx or M.tracked is not None else "none"
        _, columns, found = principal_axes(M, k, center, scale, None if exact else settings, left)

        if M.tracked is not None:
            columns, found = _with_gradient(
                M, center, scale, found, exact or settings.until_converged
            )
        rotation, phases = canonical_signs(found.V)
        scores = None
        if retx and M.tracked is not None:
            scores = M.backend.cast(columns.apply(M.tracked), M.dtype) @ rotation
        elif retx:
            scores = found.U * (found.S * phases)
        return summarize(
            found.S, rotation, scores, columns, M.shape[0], whiten, M.column_names, M.stored_eps
        )


def principal_axes(
    A: Operator,
    k: int | float,
    center: bool | Array,
    scale: bool | Array,
    settings: Settings | None,
    left: Left,
    exceeded: bool = False,
) -> tuple[Operator, Standardization, Triplets]:
    """Return the standardized data, what made it so, and its SVD: exact without settings.

    A share k of the variance is to be reached, or `exceeded`.
    """
    if settings is None:
        moments, gram = A.moments(), None
    else:
        rank = k if isinstance(k, int) else min(USUAL_RANK, *A.shape)
        goal = goal_at_rank(A, rank, settings, left, flipped=False)
        moments, gram = first_pass(A, goal, scaled=scale is not False)
    require_finite(moments.deviation[None, :])
    columns = Standardization.of(moments, center, scale, A.backend.eps(A.dtype))
    X = columns.applied_to(A)
    if gram is not None:
        X.known_gram = columns.gram_from(gram, moments, center is not True, scale is not False)

    if isinstance(k, float):
        norm, eps = float(columns.norm(A.shape[0])), A.backend.eps(A.dtype)
        remainder = Remainder.after(k, norm, eps, exceeded=exceeded)
        return X, columns, triplets_leaving(X, remainder, settings, left)
    if settings is None:
        return X, columns, exact_triplets(X, k)
    return X, columns, leading_triplets(X, k, settings, left)


def _components(k: Any, shape: tuple[int, int]) -> int | float:
    """Return the number of components, or the share of the variance."""
    if shape[0] < 2:
        raise ValueError(
            f"PCA needs at least 2 rows to measure variance, but A has shape {shape}. "
            "Put one observation in each row."
        )
    if k is None:
        return min(shape)
    if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral):
        if not 0 < float(k) < 1:
            raise ValueError(
                f"k must be an integer from 1 to {min(shape)}, or a share of the variance between "
                f"0 and 1, but got k={k!r}. Pass None for all components."
            )
        return float(k)
    return checks.rank(k, shape)


def _names(A: Operator, given: Any) -> tuple[Hashable, ...] | None:
    if given is None:
        return A.column_names
    is_many = isinstance(given, Iterable) and not isinstance(given, str | Set)
    names = tuple(getattr(given, "tolist", lambda: given)()) if is_many else ()
    if len(names) != A.shape[1]:
        got = f"{len(names)} names" if is_many else repr(given)
        raise ValueError(
            f"feature_names must list the {A.shape[1]} columns in order, but got {got}."
        )
    if A.column_names not in (None, names):
        raise ValueError("A has other column names than feature_names. Rename them in A itself.")
    return names


def _with_gradient(
    A: Operator, center: bool | Array, scale: bool | Array, found: Triplets, converged: bool
) -> tuple[Standardization, Triplets]:
    """Restate the fit in operations on the input that its library can differentiate."""
    backend, xp, m = A.backend, A.backend.xp, A.shape[0]
    data = backend.cast(A.tracked, backend.double(A.dtype))
    shifted = data - data[:1, :]
    mean = data[0, :] + xp.mean(shifted, axis=0)
    deviation = xp.linalg.vector_norm(shifted - xp.mean(shifted, axis=0), axis=0)
    columns = Standardization.of(Moments(m, mean, deviation), center, scale, backend.eps(A.dtype))
    spread = xp.linalg.vector_norm(data - columns.center, axis=0) / math.sqrt(m)
    columns = columns._replace(spread=spread)
    return columns, Triplets(*backend.with_svd_gradient(columns.apply(data), *found, converged))
