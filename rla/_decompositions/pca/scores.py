"""From new rows of any kind to their scores on a `PCAResult`."""

import functools
from collections.abc import Callable
from typing import Any

from rla._decompositions.batches.scores import scores_of_batches
from rla._decompositions.covariance.standardization import Standardization
from rla._decompositions.linear_maps import require_width
from rla._decompositions.missing.row_fits import count_extrapolated, scores_with_missing
from rla._inputs.batches import Batches
from rla._inputs.cubes import is_cube
from rla._inputs.missing import has_missing
from rla._inputs.opening import Input, on_device_of, opened
from rla._linalg.basics import require_finite
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.reductions.entries import to_dense
from rla._operators.stored.dask import is_distributed
from rla._support.common import Array, warn
from rla.backends import backend_of


def of_rows(pca: Any, X: Any, function: Callable[[Input], Array], method: str) -> Array:
    """Open new rows of any kind, and apply `function` to them."""
    options: dict[str, Any] = {"columns": pca.feature_names}
    options["allow_missing"] = pca._shrinkage is not None
    if isinstance(X, Batches):
        pca._require_one_fit(f"{method} of Batches")
        return scores_of_batches(X, function, pca.rotation, **options)
    if (grid := pca._labels.grid) and grid.cells is not None and is_cube(X):
        X, options["labels"] = grid.matrix(X, "X"), functools.partial(grid.labels_of, X)
    with opened(X, "X", one_row=True, batches=pca.rotation.ndim > 2, **options) as given:
        require_width(given.matrix, "X", pca.rotation.shape[-2], "the data that was fitted")
        return function(for_each_fit(pca, given, "X"))


def for_each_fit(pca: Any, given: Input, name: str) -> Input:
    """Return the input with a matrix for each fit of a batch."""
    M, batch = given.matrix, tuple(pca.rotation.shape[:-2])
    if M.batch == batch:
        return given
    if M.batch or not isinstance(M, Dense):
        raise ValueError(
            f"This PCA is a batch of shape {batch}, so {name} must be a dense array with those "
            f"leading dimensions, or with none. It has shape {(*M.batch, *M.shape)}."
        )
    return given._replace(matrix=Dense(M.backend.xp.broadcast_to(M.array, (*batch, *M.shape))))


def projected(pca: Any, given: Input) -> Array:
    """Return the scores before any whitening."""
    M, tracked = given.matrix, given.tracked
    backend = M.backend
    W, *vectors = beside(M, pca.rotation, pca._center, pca._scale, pca._spread)
    columns = Standardization(*vectors)
    if backend.is_complex(W.dtype) and not backend.is_complex(M.dtype):
        tracked = backend.cast(to_dense(M) if tracked is None else tracked, W.dtype)
        M = Dense(tracked)
    if meets_missing(pca, M):
        if is_distributed(M):
            raise TypeError("Rows with missing values cannot be in a Dask array. Pass X.compute().")
        scores = scores_with_missing(M, *columns[:2], W, *beside(M, pca._shrinkage))
        if count := count_extrapolated(M, *columns[:2], scores, *beside(M, pca.sdev)):
            warn(
                f"The observed entries of {count} of the rows hardly determine their scores, which "
                "came out far larger than those entries suggest. Drop the rows that have the "
                "fewest observed entries, fit fewer components, or use missing='impute'.",
                UserWarning,
            )
    elif tracked is not None or backend.tracks_gradient(W):
        rows = to_dense(M) if tracked is None else tracked
        scores = backend.cast(columns.apply(rows), M.dtype) @ backend.cast(W, M.dtype)
    else:
        scores = columns.applied_to(M) @ W
    require_finite(backend_of(scores).detach(scores))
    return scores


def meets_missing(pca: Any, M: Operator) -> bool:
    """Tell whether the fit takes missing values, and these rows or its own columns have any."""
    if pca._shrinkage is None:
        return False
    return has_missing(M) or not M.backend.all_finite(*beside(M, pca._center))


def beside(M: Operator, *arrays: Array) -> list[Array]:
    return [on_device_of(M, array, "the fit") for array in arrays]
