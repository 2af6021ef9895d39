"""From scikit-learn's parameters to rla's."""

import math
import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_random_state

from rla._support import checks

# scikit-learn is exact up to 500×500, and an exact SVD of so many entries takes little time.
_TINY = 500**2
_SMALL = 10**6


def is_tiny(X: Any) -> bool:
    """Return whether X is small enough to decompose exactly by default."""
    return math.prod(X.shape) <= _TINY


def is_small(X: Any) -> bool:
    """Return whether X is small enough to spend further iterations on by default."""
    return (X.size if isinstance(X, np.ndarray) else X.nnz + sum(X.shape)) <= _SMALL


def count_or_share(n_components: Any, most: int, why: str) -> int | float:
    """Return `n_components` as a count up to `most`, or as a share of the variance."""
    if isinstance(n_components, numbers.Integral):
        return checks.integer("n_components", n_components, 1, most, why)
    if isinstance(n_components, numbers.Real) and 0 < float(n_components) < 1:
        return float(n_components)
    raise ValueError(
        f"n_components={n_components!r} is not supported. Pass an integer from 1 to {most}, "
        "or a share of the variance between 0 and 1, such as 0.95."
    )


def fewest_explaining(share: float, ratios: np.ndarray) -> int:
    """Return how many of these explained variance ratios add up to `share`."""
    if not ratios.any():
        return 1
    return min(int(np.searchsorted(np.cumsum(ratios, dtype=float), share)) + 1, len(ratios))


def refuse_unsupported(tol: Any, power_iteration_normalizer: Any) -> None:
    if tol != 0:
        raise ValueError(f"tol={tol!r} is not supported, as rla does not use ARPACK. Leave it out.")
    if power_iteration_normalizer != "auto":
        raise ValueError(
            f"power_iteration_normalizer={power_iteration_normalizer!r} is not supported, as rla "
            "chooses a stable one itself. Leave it out."
        )


def as_rng(random_state: Any) -> int | np.random.Generator:
    """Return rla's `rng`. None draws from NumPy's global state, as scikit-learn does."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return checks.integer("random_state", random_state, 0, why=", a RandomState or None")
