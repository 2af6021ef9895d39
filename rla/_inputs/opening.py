"""From whatever the user passed to an operator, or to an error that says what is wrong."""

import contextlib
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from rla._inputs.frames import as_frame, frame_values, listed
from rla._inputs.tensors import refuse_exotic
from rla._operators.base import Operator
from rla._operators.dask import DaskMatrix
from rla._operators.dense import Dense
from rla._operators.disk import MemoryMap, OnDisk
from rla._operators.matrix_free import MatrixFree
from rla._operators.sparse_scipy import SciPySparse
from rla._support import checks
from rla._support.common import Array, NonFiniteError
from rla._support.progress import pass_meter
from rla.backends import backend_of, is_loaded_type

_HALF_PRECISIONS = {"float16": 2.0**-10, "bfloat16": 2.0**-7}
_FILL_REMEDY = "Drop or fill them; rla.complete and rla.rrpca accept missing entries."


def as_operator(
    data: Any,
    name: str = "A",
    *,
    batches: bool = False,
    columns: Sequence[Hashable] | None = None,
    allow_missing: bool = False,
) -> Operator:
    """Return the operator for any kind of input. A frame is cut down to `columns`."""
    if (frame := as_frame(data)) is not None:
        values, names = frame_values(frame, name, columns, allow_missing=allow_missing)
        named = as_operator(values, name)
        named.column_names = names
        return named
    if np.ma.isMaskedArray(data):
        if np.ma.is_masked(data):
            raise ValueError(f"{name} has masked entries, which count as missing. {_FILL_REMEDY}")
        data = data.data
    if compat.is_torch_array(data):
        refuse_exotic(data, name)
    kind = _operator_class(data)
    if kind is Dense and (isinstance(data, np.ndarray) or not _is_array(data)):
        data = _as_numpy(data, name)
    _check_shape(tuple(data.shape), name, batches and kind is Dense)
    if isinstance(data.dtype, np.dtype) and not _is_numeric(data.dtype):
        raise TypeError(f"{name} must hold numbers, but has dtype {data.dtype}. Convert it first.")
    operator: Operator = kind(data)
    if data.dtype != operator.dtype:
        operator.stored_eps = _HALF_PRECISIONS.get(str(data.dtype).rpartition(".")[2], 0.0)
    if isinstance(operator, Dense):
        if operator.backend.tracks_gradient(data):
            operator.tracked = data
        operator.array = operator.backend.detach(data)
    return operator


def _is_array(data: Any) -> bool:
    return compat.is_array_api_obj(data) or is_loaded_type(data, "cupy", "ndarray")


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    return dtype.kind in "biufc" or dtype.name == "bfloat16"


def _operator_class(data: Any) -> Any:
    if type(data) is np.ndarray:
        return Dense
    if isinstance(data, np.memmap):
        return MemoryMap
    if is_loaded_type(data, "h5py", "Dataset") or is_loaded_type(data, "zarr", "Array"):
        return OnDisk
    if is_loaded_type(data, "scipy.sparse", "spmatrix", "sparray"):
        return SciPySparse
    if is_loaded_type(data, "scipy.sparse.linalg", "LinearOperator"):
        return MatrixFree
    if compat.is_dask_array(data):
        return DaskMatrix
    if compat.is_torch_array(data) and str(data.layout) != "torch.strided":
        from rla._operators.sparse_torch import TorchSparse

        return TorchSparse
    if is_loaded_type(data, "cupyx.scipy.sparse", "spmatrix", "sparray"):
        from rla._operators.sparse_cupy import CuPySparse

        return CuPySparse
    return Dense


def _as_numpy(data: Any, name: str) -> np.ndarray:
    if isinstance(data, list | tuple) and any(map(np.ma.is_masked, data)):
        raise ValueError(f"{name} has masked entries, which count as missing. {_FILL_REMEDY}")
    try:
        array = np.asarray(data)
    except ValueError as error:
        raise ValueError(f"The rows of {name} must all have one length. {error}") from None
    if array.dtype.kind in "US" or (array.dtype == object and _holds_text(array)):
        raise TypeError(f"{name} must hold numbers, but holds text. Parse or encode it first.")
    if array.dtype == object:
        for dtype in (np.float64, np.complex128):
            with contextlib.suppress(TypeError, ValueError):
                return array.astype(dtype)
        raise TypeError(f"{name} must be a matrix of numbers, but got a {type(data).__name__}.")
    return array


def _holds_text(array: np.ndarray) -> bool:
    return any(isinstance(item, str | bytes) for item in array.flat)


def _check_shape(shape: tuple[int, ...], name: str, batches: bool) -> None:
    if len(shape) < 2:
        raise ValueError(
            f"{name} must be a 2-D matrix, but has shape {shape}. Use {name}.reshape(1, -1) "
            f"for one row, or {name}.reshape(-1, 1) for one column."
        )
    if len(shape) > 2 and not batches:
        raise ValueError(
            f"{name} must be a 2-D matrix, but has shape {shape}. Only rsvd, rqb and reigh take "
            "batches, as dense arrays in memory and at a fixed rank. Loop over the batch, or "
            "reshape it to 2-D."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one row and column.")


@contextlib.contextmanager
def opened(
    data: Any, name: str = "A", *, progress: bool = False, dask: bool = True, **options: Any
) -> Iterator[Operator]:
    """Yield the input as an operator, on its device, and explain any NaN that turns up.

    No pass is spent on looking for NaN: it reaches a small block, whose guard raises.
    """
    checks.flags(progress=progress)
    A = as_operator(data, name, **options)
    if A.distributed and not dask:
        raise TypeError(
            f"{name} is a Dask array, which this function does not take; rsvd, rqb and rpca do. "
            f"Pass {name}.compute()."
        )
    with A.backend.scope(), pass_meter(progress) as A.meter, explaining(A, name):
        yield A


@contextlib.contextmanager
def explaining(A: Operator, name: str) -> Iterator[None]:
    """Turn a guard's NonFiniteError into one that names the entry of A behind it."""
    with contextlib.closing(A):
        try:
            yield
        except NonFiniteError:
            A.close()
            raise ValueError(_explain_non_finite(A, name)) from None


def _explain_non_finite(A: Operator, name: str) -> str:
    bad = A.find_non_finite()
    if bad is None and isinstance(A, MatrixFree):
        return f"Products with {name} returned NaN or inf. Check the operator's matvec and rmatvec."
    if bad is None:
        return f"The norm of {name} overflows {A.dtype}. Scale {name} down, or use a wider dtype."
    what = "NaN" if np.isnan(bad.values[0]) else "inf"
    rows = np.unique(bad.rows).tolist()
    more = f" (rows {listed(rows)} have NaN or inf)" if len(rows) > 1 else ""
    return (
        f"{name} contains {what} at row {bad.rows[0]}, column {bad.columns[0]}{more}. "
        f"All entries must be finite. {_FILL_REMEDY}"
    )


def on_device_of(A: Operator, values: Any, name: str) -> Array:
    """Return a small argument, such as a centre or a mask, as an array beside A."""
    backend = A.backend
    if _is_array(values) and not isinstance(values, np.ndarray | np.generic):
        theirs = backend_of(values)
        if str(theirs) == str(backend) and not compat.is_dask_array(values):
            return values
        values = theirs.to_host(values)
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked entries. Fill them first.")
    array = _as_numpy(values, name)
    return backend.from_host(array.astype(array.dtype.newbyteorder("="), copy=False))
