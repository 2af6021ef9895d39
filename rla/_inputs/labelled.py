"""xarray's arrays. The coordinate of the last dimension names the columns."""

from typing import Any

from rla._inputs.cubes import is_in_a_file
from rla._inputs.request import Request, Unpacked
from rla._inputs.stored import with_columns
from rla._operators.stored.disk import Sliced
from rla._support.common import listed
from rla.backends import is_loaded_type


def read(data: Any, request: Request) -> Unpacked | None:
    name = request.name
    if is_loaded_type(data, "xarray", "Dataset"):
        raise TypeError(
            f"{name} is an xarray.Dataset. Pass one of its variables, as {name}[variable]: "
            f"{listed(list(data.data_vars))}."
        )
    if not is_loaded_type(data, "xarray", "DataArray"):
        return None
    if data.ndim == 1 and request.one_row:
        data = data.expand_dims("the row")
    if data.ndim < 2:
        raise ValueError(
            f"{name} must be a 2-D matrix, but has the dimensions {data.dims}. Use "
            f"{name}.expand_dims('row') for one row, or "
            f"{name}.expand_dims('column', -1) for one column."
        )
    if data.ndim > 2:
        if request.batches:
            return Unpacked(data.to_numpy() if data.chunks else data.data, None)
        rows = "time" if "time" in data.dims else data.dims[0]
        others = tuple(dimension for dimension in data.dims if dimension != rows)
        raise ValueError(
            f"{name} must be a 2-D matrix, but has the dimensions {data.dims}. For a row for "
            f"each {rows}, give rpca dim={rows!r}, or pass {name}.stack(feature={others})."
        )
    first, last = (data.indexes.get(dimension) for dimension in data.dims)
    if request.columns and _holds(first, request.columns) and not _holds(last, request.columns):
        data, first, last = data.T, last, first
    found = with_columns(_inside(data), None if last is None else tuple(last), request)
    return found._replace(rows=first)


def _holds(index: Any, names: Any) -> bool:
    return index is not None and set(names) <= set(index)


def _inside(data: Any) -> Any:
    """Return the array inside, without loading one that is still in its file."""
    if not is_in_a_file(data.variable):
        return data.data
    chunks = data.encoding.get("preferred_chunks", {})
    return Sliced(
        data.variable, tuple(map(chunks.get, data.dims)) if set(chunks) == set(data.dims) else None
    )
