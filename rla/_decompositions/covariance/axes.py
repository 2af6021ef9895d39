"""The steps of a PCA: measure the columns, standardize them, and take the SVD."""

from typing import NamedTuple

from rla._decompositions.covariance.first_pass import first_pass, plan_pca
from rla._decompositions.covariance.standardization import Standardization
from rla._engine.adaptive import exact_triplets_leaving, triplets_leaving
from rla._engine.routes import require_room
from rla._engine.settings import Settings
from rla._engine.stopping.share import Remainder
from rla._engine.svd import Left, exact_triplets, planned_triplets
from rla._linalg.svd import Triplets
from rla._operators.base import Operator
from rla._operators.reductions.moments import moments_of
from rla._operators.stored.disk import in_memory_if_cached
from rla._support.common import Array


class Axes(NamedTuple):
    #: The standardized and weighted data, what made it so, and its SVD.
    X: Operator
    columns: Standardization
    found: Triplets
    #: The rows, or the total of their weights.
    n_rows: float


def principal_axes(
    A: Operator,
    k: int | float,
    center: bool | Array,
    scale: bool | Array,
    settings: Settings | None,
    left: Left,
    weights: Array | None = None,
    exceeded: bool = False,
) -> Axes:
    """Find k axes, or the fewest that explain the proportion k (or with `exceeded`, more).

    They are the right singular vectors of ``X = (A − center) / scale``, which is never formed.
    Without settings the SVD is by a direct method.
    """
    plan, gram, eps = None, None, A.backend.eps(A.dtype)
    if settings is None:
        moments = moments_of(A, weights)
    else:
        A = in_memory_if_cached(A) if settings.until_converged else A
        plan = plan_pca(A, k, settings, left, scale is not False, weights is not None)
        require_room(A, plan)
        moments, gram = first_pass(A, plan, weights)

    columns = Standardization.of(moments, center, scale, eps)
    X = columns.applied_to(A, weights)
    gram = gram and columns.gram_from(gram, moments, center is not True, scale is not False)

    if isinstance(k, float):
        remainder = Remainder.after(k, float(columns.norm(moments.n_rows)), eps, exceeded=exceeded)
        if plan and settings:
            found = triplets_leaving(X, remainder, plan, settings, gram)
        else:
            found = exact_triplets_leaving(X, remainder)
    else:
        found = (
            planned_triplets(X, plan, settings, gram) if plan and settings else exact_triplets(X, k)
        )
    return Axes(X, columns, found, moments.n_rows)
