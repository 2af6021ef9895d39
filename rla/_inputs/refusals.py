"""Errors for input that is not a matrix of finite numbers, with a remedy for each type."""

import math
import os
from pathlib import Path
from typing import Any

import numpy as np

from rla._inputs.matching import labels_at
from rla._operators.base import Operator
from rla._operators.reductions.non_finite import find_non_finite
from rla._operators.stored.dask import is_distributed
from rla._support.common import listed, type_name

FILL_REMEDY = (
    "Drop or fill them. rla.estimators.LowRankImputer fills missing values, and "
    "rla.rpca(..., missing='impute') fits a PCA to the observed entries."
)

_OPENERS = {
    (".npy",): "np.load({}, mmap_mode='r')",
    (".npz",): "scipy.sparse.load_npz({})",
    (".mtx",): "scipy.io.mmread({})",
    (".h5ad",): "anndata.read_h5ad({}, backed='r')",
    (".h5", ".hdf5", ".hdf"): "h5py.File({})[key]",
    (".nc", ".nc4"): "xarray.open_dataset({})[variable]",
    (".zarr",): "zarr.open({}, mode='r')",
    (".csv",): "pandas.read_csv({})",
    (".tsv",): "pandas.read_table({})",
    (".parquet",): "pandas.read_parquet({})",
    (".arrow", ".feather"): "pandas.read_feather({})",
    (".xlsx", ".xls"): "pandas.read_excel({})",
    (".pt", ".pth"): "torch.load({})",
    (".png", ".jpg", ".jpeg", ".tif", ".tiff"): "PIL.Image.open({}).convert('L')",
}


def unknown(data: Any, name: str) -> TypeError:
    if isinstance(data, str | os.PathLike):
        path = os.fsdecode(data)
        suffix = Path(path.lower().removesuffix(".gz")).suffix
        opener = next((line for suffixes, line in _OPENERS.items() if suffix in suffixes), None)
        how = f"Pass {opener.format(repr(path))}." if opener else "Open the file first."
        if suffix == ".npz":
            how = f"If this file holds dense arrays, use np.load. Otherwise it is sparse. {how}"
        return TypeError(f"{name} is a path or other text, and rla does not open files. {how}")
    return TypeError(
        f"{name} must be a matrix of numbers, but got a {type_name(data)}. rla takes dense and "
        "sparse arrays, nested lists, data frames, AnnData, xarray's DataArray, a LinearOperator, "
        "a MatrixFree, and anything with shape, dtype and slicing. Wrap a DataLoader or other "
        "batches of rows in rla.Batches."
    )


def of_batches(name: str) -> TypeError:
    return TypeError(
        f"{name} is a Batches, which only rsvd, rpca, estimate_error, nn.PCA.fit and a PCA's "
        "transform and outlier_scores take. Pass its rows as one array, or as a file such as a "
        "memory map."
    )


def check_shape(shape: tuple[int, ...], given: Any, name: str, batches: bool) -> None:
    problem = f"{name} must be a 2-D matrix, but has shape {shape}."
    if getattr(getattr(given, "dtype", None), "names", None):
        raise TypeError(f"{name} holds records. Pass pandas.DataFrame({name}).")
    if len(shape) < 2:
        row, column = (f"{name}.reshape({sides})" for sides in ("1, -1", "-1, 1"))
        if hasattr(given, "to_frame"):
            row, column = f"{name}.to_frame().transpose()", f"{name}.to_frame()"
        elif not hasattr(given, "reshape"):
            whole = f"{name}[:]" if shape and hasattr(given, "shape") else name
            row, column = (f"np.reshape({whole}, ({sides}))" for sides in ("1, -1", "-1, 1"))
        raise ValueError(f"{problem} Use {row} for one row, or {column} for one column.")
    if len(shape) > 2 and not batches:
        raise ValueError(
            f"{problem} Only rsvd, rqb, rpca and reigh take batches, as dense arrays in memory and "
            "at a fixed rank. Loop over the batch, or make it 2-D: for images or video frames, "
            f"{name}.reshape(len({name}), -1) puts one in each row."
        )
    if 0 in shape:
        raise ValueError(f"{name} is empty, with shape {shape}. Pass at least one row and column.")


def explain_non_finite(A: Operator, rows: Any, columns: Any, name: str) -> str:
    """Name the first entry that is NaN or inf. `rows` and `columns` are any labels."""
    bad = find_non_finite(A)
    if bad is None and A.costs.densifying == math.inf:
        return f"Products with {name} returned NaN or inf. Check the operator's matvec or times."
    if bad is None:
        return f"The norm of {name} overflows {A.dtype}. Scale {name} down, or use a wider dtype."
    row, column, value = bad.first
    empty = np.flatnonzero(bad.per_column == A.shape[0]).tolist()
    labels = [*_coordinates(rows, row, "row"), *_coordinates(columns, column, "column")]
    where, more = f", which is {', '.join(labels)}" if labels else "", ""
    if empty and A.shape[0] > 1:
        shown = empty if columns is None else labels_at(columns, empty)
        more = f" (columns {listed(shown)} are empty)"
    elif len(bad.rows) > 1:
        more = f" (rows {listed(bad.rows.tolist())} have NaN or inf)"
    masked = ", and masked ones count as NaN" if A.costs.is_pass_bound else ""
    remedy = FILL_REMEDY.replace("...", f"{name}.compute()") if is_distributed(A) else FILL_REMEDY
    return (
        f"{name} contains {'NaN' if np.isnan(value) else 'inf'} at row {row}, column {column}"
        f"{where}{more}. All entries must be finite{masked}. {remedy}"
    )


def _coordinates(labels: Any, place: int, default: str) -> list[str]:
    """Return one label as text, with the name of each dimension that it has."""
    if labels is None:
        return []
    names, (label,) = getattr(labels, "names", [None]), labels_at(labels, [place])
    parts = zip(names, label if len(names) > 1 else [label], strict=True)
    return [f"{default if name is None else name}={part}" for name, part in parts]
