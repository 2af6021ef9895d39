"""AnnData, in memory or backed by a file."""

from typing import Any

from rla._inputs.request import Request, Unpacked
from rla._inputs.stored import with_columns


def read(data: Any, request: Request) -> Unpacked | None:
    if not (hasattr(type(data), "X") and hasattr(type(data), "var_names")):
        return None
    if (matrix := data.X) is None:
        raise ValueError(f"{request.name} has no X. Pass one of its layers.")
    return with_columns(matrix, tuple(data.var_names), request)._replace(rows=data.obs_names)
