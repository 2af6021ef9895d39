"""Data frames, from pandas, Polars or any other library that Narwhals knows."""

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np


def as_frame(data: Any) -> Any | None:
    """Return `data` as a Narwhals frame, or None if it is not a data frame."""
    if not hasattr(type(data), "columns"):
        return None
    import narwhals.stable.v1 as nw

    try:
        frame = nw.from_native(data, pass_through=True)
    except nw.exceptions.DuplicateError as error:
        raise ValueError(f"Give each column of the data frame its own name. {error}") from None
    if isinstance(frame, nw.LazyFrame):
        raise TypeError("The data frame is lazy. Collect it first, or pass a Dask array.")
    return frame if isinstance(frame, nw.DataFrame) else None


def listed(names: Sequence[Any], most: int = 10) -> str:
    shown = ", ".join(map(repr, names[:most]))
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"


def frame_values(
    frame: Any, name: str, wanted: Sequence[Hashable] | None, *, allow_missing: bool
) -> tuple[np.ndarray, tuple[Hashable, ...]]:
    """Return a frame's numbers and column names; with `wanted`, those columns in that order."""
    import narwhals.stable.v1 as nw

    schema = dict(frame.schema)
    names = tuple(schema if wanted is None else wanted)
    if absent := [column for column in names if column not in schema]:
        raise ValueError(
            f"{name} lacks the columns {listed(absent)}, which the fit used. Add them."
        )

    def numbers(source: Any, column: Hashable) -> np.ndarray:
        series = source.get_column(column)
        if schema[column] == nw.Unknown:  # Complex and sparse columns of pandas.
            return np.asarray(series.to_native())
        if not (schema[column].is_numeric() or schema[column] == nw.Boolean):
            return np.empty(0, object)
        single = schema[column].is_float() and schema[column] != nw.Float64
        return series.cast(nw.Float32 if single else nw.Float64).to_numpy()

    # A frame has few dtypes, and one column of each shows what NumPy makes of it.
    first = frame.head(1)
    known = {schema[c]: c for c in names if schema[c] != nw.Unknown}
    kinds = {dtype: numbers(first, column).dtype for dtype, column in known.items()}
    dtypes = [kinds[schema[c]] if schema[c] in kinds else numbers(first, c).dtype for c in names]
    if text := [c for c, dtype in zip(names, dtypes, strict=True) if dtype.kind not in "biufc"]:
        raise TypeError(
            f"{name} has columns that are not numeric: {listed(text)}. Drop or encode them."
        )
    values = None
    if names == tuple(schema) and set(schema.values()) in ({nw.Float64()}, {nw.Float32()}):
        values = frame.to_numpy()  # A view, if the frame is one block.
    if values is None or values.dtype.kind != "f":
        dtype = np.result_type(*set(dtypes)) if names else float
        values = np.empty((len(frame), len(names)), dtype, order="F")
        for position, column in enumerate(names):
            values[:, position] = numbers(frame, column)
    if not allow_missing and values.size:
        sound = np.isfinite(values.min(axis=0)) & np.isfinite(values.max(axis=0))
        if bad := [column for column, ok in zip(names, sound, strict=True) if not ok]:
            raise ValueError(
                f"{name} has missing values (NaN or null) or inf in the columns {listed(bad)}. "
                "Drop those rows, or fill them, for instance with rla.complete."
            )
    return values, names
