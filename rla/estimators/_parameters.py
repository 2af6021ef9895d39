"""From scikit-learn's parameters to rla's."""

import dataclasses
import numbers
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.utils import check_random_state

from rla._engine.settings import Settings, fastest_sdist
from rla._operators.base import Operator
from rla._support import checks

_NORMALIZERS = ("auto", "QR", "OR", "LU", "none")


def pca_solver(asked: str, X: Any, n_components: Any) -> str:
    """Return the solver that scikit-learn would use, which sets the minimum accuracy."""
    m, n = X.shape
    if asked != "auto":
        return asked
    if scipy.sparse.issparse(X):
        return "arpack"
    if n <= 1000 and m >= 10 * n:
        return "covariance_eigh"
    few = isinstance(n_components, numbers.Integral) and int(n_components) < 0.8 * min(m, n)
    return "randomized" if few and max(m, n) > 500 else "full"


def settings_for(solver: str, A: Operator, estimator: Any, iterations: int | str) -> Settings:
    """Return settings that are as accurate as one of scikit-learn's solvers other than "full"."""
    q = iterations if solver == "randomized" else "auto"
    rng = as_rng(estimator.random_state)
    settings = Settings.checked(A, estimator.n_oversamples, q, rng, sdist=fastest_sdist(q))
    if solver == "randomized":
        return settings
    # ARPACK is given the square of `tol`, since it works on AᴴA.
    return dataclasses.replace(settings, residual=estimator.tol**2 if solver == "arpack" else 0.0)


def check_shared(estimator: Any) -> None:
    """Check the parameters that PCA and TruncatedSVD both have."""
    checks.integer("n_oversamples", estimator.n_oversamples, 0)
    if not isinstance(estimator.random_state, np.random.RandomState | None):
        as_rng(estimator.random_state)  # This draws nothing.
    checks.non_negative("tol", estimator.tol)
    checks.choice("power_iteration_normalizer", estimator.power_iteration_normalizer, _NORMALIZERS)


def count_or_share(n_components: Any, most: int, why: str, least: int = 1) -> int | float:
    """Return `n_components` as a count up to `most`, or as a proportion of the variance."""
    if isinstance(n_components, numbers.Integral):
        return checks.integer("n_components", n_components, least, most, why)
    if isinstance(n_components, numbers.Real) and 0 < float(n_components) < 1:
        return float(n_components)
    raise ValueError(
        f"n_components={n_components!r} is not supported. Pass an integer from {least} to {most}, "
        "or a proportion of the variance between 0 and 1, such as 0.95."
    )


def components_for(n_components: Any, shape: tuple[int, int]) -> int | float:
    """Return `n_components` as a rank that data of this shape can have, or as a proportion."""
    m, n = shape
    return count_or_share(n_components, min(m, n), f" for n_samples={m} and n_features={n}")


def as_rng(random_state: Any) -> int | np.random.Generator:
    """Return rla's `rng`. None draws from NumPy's global state, as scikit-learn does."""
    if isinstance(random_state, np.random.Generator):
        return random_state
    if random_state is None or isinstance(random_state, np.random.RandomState):
        return int(check_random_state(random_state).randint(2**31 - 1))
    return checks.integer("random_state", random_state, 0, why=", a RandomState or None")
