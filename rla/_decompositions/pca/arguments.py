"""The arguments of `rpca`, checked against the data."""

import numbers
from collections.abc import Iterable, Set
from typing import Any, NamedTuple, Self

import numpy as np

from rla._decompositions.covariance.standardization import NO_WEIGHT, WeightedScale
from rla._inputs.cubes import Grid
from rla._inputs.matching import in_column_order
from rla._inputs.opening import Input, on_device_of
from rla._inputs.weights import as_counts, checked_weights
from rla._operators.base import Operator
from rla._support import checks
from rla._support.common import Array

# A column weight between these multiples of the largest counts as zero. The computed cosine of 90°,
# the weight at a pole, falls in this range.
_ZERO_WEIGHT = (-1e-6, 1e-12)


class Preprocessing(NamedTuple):
    """How the columns are to be centred and scaled, and the rows weighted."""

    center: bool | Array
    #: With column weights, a `WeightedScale`.
    scale: bool | Array
    #: The row weights, which add up to the effective number of rows.
    weights: Array | None

    @classmethod
    def checked(
        cls, given: Input, center: Any, scale: Any, column_weights: Any, weights: Any
    ) -> Self:
        M = given.matrix
        center = _checked_vector(given, center, "center")
        scale = _checked_vector(given, scale, "scale")
        if column_weights is not None:
            scale = WeightedScale(scale, _roots_of_weights(given, column_weights))
        return cls(center, scale, as_counts(M, checked_weights(M, weights, rows=given.row_names)))

    @property
    def roots(self) -> Array | None:
        """The square roots of any column weights."""
        return self.scale.roots if isinstance(self.scale, WeightedScale) else None

    @property
    def scales_to_unit_variance(self) -> bool:
        return (self.scale.scale if isinstance(self.scale, WeightedScale) else self.scale) is True


def checked_components(k: Any, shape: tuple[int, int]) -> int | float:
    """Return the number of components, or the proportion of the variance."""
    checks.two_rows("A", shape)
    if k is None:
        return min(shape)
    if isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral):
        if not 0 < float(k) < 1:
            raise ValueError(
                f"k must be an integer from 1 to {min(shape)}, or a proportion of the variance "
                f"between 0 and 1, but got k={k!r}. Pass None for all components, or 'auto'."
            )
        return float(k)
    return checks.rank(k, shape)


def refuse_on_a_batch(A: Operator, k: Any, missing: str) -> None:
    """Refuse the options that could give each matrix of a batch a result of another shape."""
    is_fixed = k is None or isinstance(k, numbers.Integral)
    option = f"k={k!r}" if not is_fixed else None if missing == "raise" else f"missing={missing!r}"
    if A.batch and option:
        raise ValueError(
            f"{option} is for one matrix, but A is a batch of shape {(*A.batch, *A.shape)}. Loop "
            "over the batch, or pass an integer k and complete data."
        )


def flattened(grid: Grid | None, A: Any, **vectors: Any) -> tuple[Any, ...]:
    """Return a DataArray as a matrix, and the vectors with an entry for each of its columns."""
    if grid is None or grid.cells is None:
        return A, *vectors.values()
    flat = [grid.vector(values, name, A.get_axis_num(grid.dim)) for name, values in vectors.items()]
    return grid.matrix(A, "A"), *flat


def with_labels(given: Input, grid: Grid | None, feature_names: Any) -> Input:
    """Return the input with the row labels of any grid, and any `feature_names`."""
    if grid is not None:
        given = given._replace(row_names=grid.labels(grid.dim))
    if feature_names is None:
        return given
    n = given.matrix.shape[1]
    is_many = isinstance(feature_names, Iterable) and not isinstance(feature_names, str | Set)
    names = tuple(getattr(feature_names, "tolist", lambda: feature_names)()) if is_many else ()
    if len(names) != n:
        got = f"{len(names)} names" if is_many else repr(feature_names)
        raise ValueError(f"feature_names must list the {n} columns in order, but got {got}.")
    if given.column_names not in (None, names):
        raise ValueError("A has other column names than feature_names. Rename them in A itself.")
    return given._replace(column_names=names)


def _checked_vector(given: Input, value: Any, name: str) -> bool | Array:
    """Return a `center` or `scale` argument as a bool, or as a checked vector beside the data."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    A = given.matrix
    backend, xp, n = A.backend, A.backend.xp, A.shape[1]
    value = in_column_order(value, given.column_names, name)
    vector = None if value is None else backend.detach(on_device_of(A, value, name))
    shapes = [(n,), (1, n)] if name == "column_weights" else [(n,), (1, n), (*A.batch, n)]
    if vector is None or tuple(vector.shape) not in shapes:
        got = "None" if vector is None else f"shape {tuple(vector.shape)}"
        switches = "" if name == "column_weights" else "True, False or "
        raise ValueError(f"{name} must be {switches}a vector of length {n}, but got {got}.")
    dtype = backend.double(A.dtype if name == "center" else backend.real(A.dtype))
    if backend.is_complex(vector.dtype) and not backend.is_complex(dtype):
        raise TypeError(f"{name} must be real here, but has dtype {vector.dtype}.")
    vector = xp.astype(vector[0, :] if tuple(vector.shape) == (1, n) else vector, dtype)
    if not xp.all(xp.isfinite(vector)):
        raise ValueError(f"{name} contains NaN or inf. Pass finite values, or True or False.")
    if name == "scale" and not xp.all(vector > 0):
        raise ValueError("scale has entries that are not positive. Use 1 for a constant column.")
    return vector


def _roots_of_weights(given: Input, weights: Any) -> Array:
    """Return the square roots of checked `column_weights`."""
    xp = given.matrix.backend.xp
    if isinstance(weights := _checked_vector(given, weights, "column_weights"), bool):
        raise TypeError(f"column_weights must be a vector, but got column_weights={weights}.")
    largest = xp.max(weights)
    if not (largest > 0 and xp.min(weights) >= _ZERO_WEIGHT[0] * largest):
        raise ValueError(
            "column_weights must not be negative, nor all zero. Give a column 0 to leave it out."
        )
    return xp.where(
        weights > _ZERO_WEIGHT[1] * largest, xp.sqrt(xp.abs(weights)), NO_WEIGHT * xp.sqrt(largest)
    )
