"""Input with missing entries: NaN, a masked array, or a mask beside it."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from rla._inputs import frames
from rla._inputs.opening import explaining, on_device_of, opened
from rla._inputs.request import Request
from rla._operators.base import Operator
from rla._operators.dense import Dense
from rla._operators.observed import Masked
from rla._operators.sparse import Sparse
from rla._operators.sparse_disk import SparseOnDisk
from rla._support.common import Array


@contextlib.contextmanager
def opened_with_gaps(data: Any, mask: Any, *, sparse_is_observed: bool) -> Iterator[Operator]:
    """Yield the input as a `Masked` operator, or as a sparse one whose entries are the data."""
    hidden = None
    if np.ma.isMaskedArray(data):  # Its mask saves a copy with NaN filled in.
        data, hidden = data.data, np.ma.getmaskarray(data)
    with opened(data, dask=False, allow_missing=True) as A:
        backend, (m, n) = A.backend, A.shape
        names = A.column_names
        if isinstance(A, SparseOnDisk):
            A = A.in_memory()
        if isinstance(A, Sparse) and sparse_is_observed:
            if mask is not None:
                raise ValueError(
                    "mask cannot go with a sparse A, whose stored entries are the observations. "
                    "Leave it out, or pass a dense A."
                )
            entries = A.without_duplicates()
            entries.column_names = names
            yield entries
            return
        mask = _checked_mask(A, mask)
        if hidden is not None:
            mask = ~hidden if mask is None else mask & ~hidden
        if not isinstance(A, Dense):
            backend.require_memory(4 * m * n, A.dtype, f"A dense {m}x{n} matrix", "Use rsvd.")
        masked = Masked(A if isinstance(A, Dense) else Dense(A.to_dense()), mask)
        masked.column_names = names
        with explaining(masked, "A"):
            yield masked


def _checked_mask(A: Operator, mask: Any) -> Array | None:
    if mask is None:
        return None
    if A.column_names and set(getattr(mask, "columns", ())) == set(A.column_names):
        mask = (frames.read(mask, Request("mask", A.column_names)) or [mask])[0]
    if hasattr(mask, "toarray"):
        mask = mask.toarray()
    mask = on_device_of(A, mask, "mask")
    xp = A.backend.xp
    if tuple(mask.shape) != A.shape:
        raise ValueError(f"mask must have the shape {A.shape} of A, but has {tuple(mask.shape)}.")
    if xp.isdtype(mask.dtype, "bool"):
        return mask
    if not xp.all((mask == 0) | (mask == 1)):
        raise ValueError("mask must be True or 1 where A is observed, and False or 0 elsewhere.")
    return mask == 1
