"""Data frames, from pandas, Polars, Arrow, Dask or any other library that Narwhals knows."""

import sys
from typing import Any

import numpy as np

from rla._inputs.refusals import FILL_REMEDY
from rla._inputs.request import Names, Request, Unpacked
from rla._support.common import listed
from rla.backends import is_loaded_type


def read(data: Any, request: Request) -> Unpacked | None:
    if request.one_row and is_loaded_type(data, "pandas", "Series"):
        named = not request.columns or not set(data.index).isdisjoint(request.columns)
        return read(data.to_frame().T, request if named else request._replace(columns=None))
    if request.one_row and is_loaded_type(data, "polars", "Series"):
        return Unpacked(data.to_numpy()[None, :], None)
    if not hasattr(type(data), "columns"):
        return None
    if is_loaded_type(data, "pyarrow", "RecordBatch"):
        data = sys.modules["pyarrow"].Table.from_batches([data])
    if is_loaded_type(data, "dask.dataframe", "DataFrame"):
        return _from_dask(data, request)
    import narwhals.stable.v1 as nw

    # Narwhals needs names that differ, so the columns go by their positions from here on.
    if is_loaded_type(data, "pandas", "DataFrame"):
        names, data = tuple(data.columns), data.copy(deep=False)
        data.columns = range(len(names))
    elif is_loaded_type(data, "pyarrow", "Table"):
        # pandas stores an index as columns, and says which.
        index = (data.schema.pandas_metadata or {}).get("index_columns", [])
        data = data.drop_columns([name for name in data.column_names if name in index])
        names = tuple(data.column_names)
        data = data.rename_columns([str(place) for place in range(len(names))])
    else:
        names = None
    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        raise TypeError(f"{request.name} is a lazy data frame. Collect it first.")
    if not isinstance(frame, nw.DataFrame):
        return None
    keys, names = frame.columns, tuple(frame.columns) if names is None else names
    if (positions := request.positions_among(names)) is not None:
        keys = [keys[place] for place in positions]
        names = tuple(names[place] for place in positions)
    # Where entries may be missing, a sparse matrix would mean that its zeros are.
    values = None if request.allow_missing else _sparse_values(data, frame, keys, names, request)
    if values is None:
        values = _values(frame, keys, names, request)
    if not request.allow_missing:
        _refuse_missing(values, names, request.name)
    return Unpacked(
        values, names, data.index if is_loaded_type(data, "pandas", "DataFrame") else None
    )


def _from_dask(frame: Any, request: Request) -> Unpacked:
    names = tuple(frame.columns)
    if (positions := request.positions_among(names)) is not None:
        frame, names = frame.iloc[:, positions], tuple(names[place] for place in positions)
    dtypes = [getattr(dtype, "numpy_dtype", dtype) for dtype in frame.dtypes]
    _refuse_text(dtypes, names, request.name)
    has_floats = any(dtype.kind in "fc" for dtype in dtypes)
    dtype = np.result_type(*dtypes, np.float32) if has_floats else float
    return Unpacked(frame.astype(dtype).to_dask_array(), names)


def _numbers(frame: Any, key: Any) -> np.ndarray:
    """Return a column as floating-point numbers, or as objects if it holds anything else."""
    import narwhals.stable.v1 as nw

    series = frame.get_column(key)
    native, dtype = series.to_native(), series.dtype
    if is_loaded_type(native, "pandas", "Series") and native.dtype == object:
        items = native.where(native.notna(), np.nan).tolist() if native.hasnans else native.tolist()
        return from_objects(np.fromiter(items, object, len(items)))
    if dtype == nw.Unknown:  # Complex and sparse columns of pandas.
        return np.asarray(native)
    if not (dtype.is_numeric() or dtype == nw.Boolean):
        return np.empty(0, object)
    return series.cast(
        nw.Float32 if dtype.is_float() and dtype != nw.Float64 else nw.Float64
    ).to_numpy()


def from_objects(items: np.ndarray) -> np.ndarray:
    """Return an array of objects as numbers, or as it is if not all of them are."""
    if not any(isinstance(item, str | bytes | np.datetime64) for item in items.flat):
        for dtype in (np.float64, np.complex128):
            try:
                return items.astype(dtype)
            except (TypeError, ValueError):
                continue
    return items


def _values(frame: Any, keys: list[Any], names: Names, request: Request) -> np.ndarray:
    import narwhals.stable.v1 as nw

    schema, first = dict(frame.schema), frame.head(1)
    if keys == list(schema) and set(schema.values()) in ({nw.Float64()}, {nw.Float32()}):
        values = frame.to_numpy()  # A view, if the frame is one block.
        if values.dtype.kind == "f":
            return values
    # A frame has few numeric dtypes, and one entry of each shows what NumPy makes of it.
    examples = {schema[key]: key for key in keys if schema[key].is_numeric()}
    known = {dtype: _numbers(first, key).dtype for dtype, key in examples.items()}
    dtypes = [known[schema[k]] if schema[k] in known else _numbers(frame, k).dtype for k in keys]
    _refuse_text(dtypes, names, request.name)
    values = np.empty((len(frame), len(keys)), np.result_type(*set(dtypes)) if keys else float, "F")
    for position, key in enumerate(keys):
        values[:, position] = _numbers(frame, key)
    return values


def _sparse_values(data: Any, frame: Any, keys: list[Any], names: Names, request: Request) -> Any:
    """Return a pandas frame as a CSC matrix, if most of its columns are sparse about zero."""
    if not is_loaded_type(data, "pandas", "DataFrame"):
        return None
    kind, dtypes = sys.modules["pandas"].SparseDtype, data.dtypes.tolist()
    sparse = {
        key for key in keys if isinstance(dtypes[key], kind) and dtypes[key].fill_value in (0,)
    }
    if 2 * len(sparse) <= len(keys):
        return None
    import scipy.sparse

    def entries(key: int) -> tuple[np.ndarray, np.ndarray]:
        if key in sparse:
            column = data[key].array
            return column.sp_index.to_int_index().indices, column.sp_values
        column = _numbers(frame, key)
        return np.flatnonzero(column), column[np.flatnonzero(column)]

    rows, values = zip(*map(entries, keys), strict=True)
    _refuse_text([column.dtype for column in values], names, request.name)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csc_array(
        (np.concat(values), np.concat(rows), starts), (len(data), len(keys))
    )


def _refuse_text(dtypes: list[Any], names: Names, name: str) -> None:
    if text := [c for c, dtype in zip(names, dtypes, strict=True) if dtype.kind not in "biufc"]:
        raise TypeError(
            f"{name} has columns that are not numeric: {listed(text)}. Drop or encode them."
        )


def _refuse_missing(values: Any, names: Names, name: str) -> None:
    if not isinstance(values, np.ndarray):
        places = (
            np.searchsorted(values.indptr, np.flatnonzero(~np.isfinite(values.data)), "right") - 1
        )
    elif values.size:
        places = np.flatnonzero(
            ~(np.isfinite(values.min(axis=0)) & np.isfinite(values.max(axis=0)))
        )
    else:
        return
    if bad := [names[place] for place in np.unique(places)]:
        raise ValueError(
            f"{name} has missing values (NaN or null) or inf in the columns {listed(bad)}. "
            + FILL_REMEDY
        )
