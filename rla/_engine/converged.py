"""``q="auto"``: iterate until the residuals show that the answer is right."""

import math

import numpy as np

from rla._engine import costs
from rla._engine.exact import exact_triplets, projected
from rla._engine.settings import Settings
from rla._engine.space import SearchSpace
from rla._kernels.basics import column_norms, cross, side_by_side
from rla._kernels.qr import recondition
from rla._kernels.svd import Triplets, condition, gram_eigenpairs
from rla._operators.base import Operator
from rla._support.common import Array, warn
from rla.backends import backend_of

#: Power iterations after which the search gives up.
MAX_ITERATIONS = 300

# A cluster of values that is wider than the block stalls it. So the block doubles after
# this many iterations, up to this multiple of its first width.
_PATIENCE = 24
_MOST_WIDENING = 4
# A residual r puts a true value within r of the computed one, and the vector within an
# angle of r over the distance to the next value.
_VALUE_TOLERANCE = 1e-3
_ANGLE_TOLERANCE = 0.01
# Values this close form a cluster: its span settles, and its single vectors need not.
_CLUSTER_RESIDUAL = 5e-5
# A residual cannot fall under this many roundings of the largest value.
_ROUNDINGS = 16


def shortfall(values: Array, residuals: Array, k: int) -> float:
    """Return the worst of the first k residuals over what it may be: at most 1 when settled."""
    backend = backend_of(values)
    eps = backend.eps(values.dtype)
    values, residuals = backend.to_host(values), backend.to_host(residuals)[..., :k]
    distances = np.abs(values[..., :k, None] - values[..., None, :])
    distances[..., range(k), range(k)] = np.inf
    sizes = np.abs(values[..., :k])
    allowed = np.clip(
        _ANGLE_TOLERANCE * distances.min(axis=-1),
        _CLUSTER_RESIDUAL * sizes,
        _VALUE_TOLERANCE * sizes,
    )
    allowed = np.maximum(allowed, _ROUNDINGS * eps * sizes[..., :1])
    return float(np.max(np.where(residuals > 0, residuals / allowed, 0.0)))


def warn_unsettled(shortfall: float) -> None:
    warn(
        f"q='auto' stopped at its cap of {MAX_ITERATIONS} iterations with residuals "
        f"{shortfall:.3g} times too large, because the spectrum is very flat around the k-th "
        "value. Raise p, and use method='auto' or 'krylov'."
    )


def converged_triplets(A: Operator, k: int, settings: Settings) -> Triplets:
    """Return min(k + p, m, n) triplets of tall A, of which the first k have converged."""
    narrow = settings.width(A, k)
    width = costs.block_width(A, max(narrow, k + 2))
    if settings.method == "auto" and costs.gram_beats_converging(A, width):
        S, V = gram_eigenpairs(A.gram())
        if condition(S, k) <= math.sqrt(_CLUSTER_RESIDUAL / A.backend.eps(A.dtype)):
            return projected(A, A.backend.cast(V[..., :narrow], A.dtype))
    if (costs.MAX_BLOCKS + 1) * width >= min(A.shape):
        return exact_triplets(A, narrow)
    steps = costs.MAX_BLOCKS - 1 if settings.keeps_blocks else 1
    space = SearchSpace(A)
    space.grow(recondition(space.grow(settings.test_matrix(A, width))))
    widest = min(_MOST_WIDENING * width, min(A.shape) // (costs.MAX_BLOCKS + 1))
    for cycle in range(1, MAX_ITERATIONS // steps + 1):
        best = space.triplets(2 * width if settings.keeps_blocks else width)
        space.Q, space.Z = best.U, best.V * best.S[..., None, :]
        V = best.V[..., :width]
        Z = space.grow(V)
        # The residuals A v − σ u are what the new block adds, so Zᴴ v holds their coordinates.
        missing = shortfall(best.S, column_norms(cross(Z, V)), k)
        if missing <= 1:
            break
        if cycle * steps % _PATIENCE < steps and (more := min(width, widest - width)):
            Z, width = side_by_side(Z, space.grow(settings.test_matrix(A, more))), width + more
        for _ in range(steps - 1):
            Z = space.grow(recondition(Z))
    else:
        warn_unsettled(missing)
    return space.triplets(narrow)
