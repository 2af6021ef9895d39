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
    text = [c for c in names if not (schema[c].is_numeric() or schema[c] == nw.Boolean)]
    if text:
        raise TypeError(
            f"{name} has columns that are not numeric: {listed(text)}. Drop or encode them."
        )
    dtypes = {schema[column] for column in names}
    values = None
    if names == tuple(schema) and dtypes in ({nw.Float64()}, {nw.Float32()}):
        values = frame.to_numpy()  # A view, if the frame is one block.
    if values is None or values.dtype.kind != "f":
        dtype = nw.Float32() if dtypes == {nw.Float32()} else nw.Float64()
        values = np.empty((len(frame), len(names)), str(dtype).lower(), order="F")
        for position, column in enumerate(names):
            values[:, position] = frame.get_column(column).cast(dtype).to_numpy()
    if not allow_missing and values.size:
        sound = np.isfinite(values.min(axis=0)) & np.isfinite(values.max(axis=0))
        if bad := [column for column, ok in zip(names, sound, strict=True) if not ok]:
            raise ValueError(
                f"{name} has missing values (NaN or null) or inf in the columns {listed(bad)}. "
                "Drop those rows, or fill them, for instance with rla.complete."
            )
    return values, names
