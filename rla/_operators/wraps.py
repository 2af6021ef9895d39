"""What is to be done to each block of a matrix that comes in blocks, such as centring it."""

from collections.abc import Callable
from typing import Any, NamedTuple

from rla._operators.tiles import EVERYTHING
from rla._support.common import Array


class Wrap(NamedTuple):
    """An operator `block` becomes ``function(block, *by_column, by_row)``, with its parts."""

    function: Callable[..., Any]
    by_column: tuple[Array, ...]
    by_row: Array | None

    def part(self, rows: slice, columns: slice = EVERYTHING) -> "Wrap":
        by_row = None if self.by_row is None else self.by_row[rows]
        return Wrap(self.function, tuple(vector[columns] for vector in self.by_column), by_row)

    def around(self, block: Any) -> Any:
        return self.function(block, *self.by_column, self.by_row)
