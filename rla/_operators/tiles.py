"""How a matrix is cut into dense pieces."""

from collections.abc import Iterator
from typing import NamedTuple

from rla._support.common import Array

#: Bytes in a tile for elementwise work, which should stay in a core's own cache.
SMALL_TILE = 2**19
#: Bytes in a tile for products, which need some hundred rows to run at full speed.
LARGE_TILE = 2**23

EVERYTHING = slice(None)


class Tile(NamedTuple):
    """A dense piece of a matrix: some whole rows or columns. The other span is `EVERYTHING`."""

    rows: slice
    columns: slice
    block: Array

    @classmethod
    def along(cls, axis: int, span: slice, block: Array) -> "Tile":
        return cls(EVERYTHING, span, block) if axis else cls(span, EVERYTHING, block)

    def within(self, span: slice, axis: int) -> "Tile":
        """Return this tile of a panel as one of the matrix in which the panel has this span."""
        inner = self.columns if axis else self.rows
        return Tile.along(
            axis, slice(span.start + inner.start, span.start + inner.stop), self.block
        )


class Share(NamedTuple):
    """One thread's part of a pass: the `number`-th of `among` equal parts."""

    number: int = 0
    among: int = 1


WHOLE = Share()


def spans(length: int, step: int, share: Share = WHOLE) -> Iterator[slice]:
    first, last = ((share.number + end) * length // share.among for end in (0, 1))
    return (slice(start, min(start + step, last)) for start in range(first, last, step))
