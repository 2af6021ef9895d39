"""The Gram matrix of centred columns, from the same pass as their moments."""

from collections.abc import Sequence
from typing import NamedTuple

from rla._kernels.basics import cross, in_double
from rla._operators.moments import Moments
from rla._support.common import Array, DType
from rla.backends import backend_of


class Gram(NamedTuple):
    """A Gram matrix, and the precision that its terms were multiplied in."""

    matrix: Array
    dtype: DType


class Scatter(NamedTuple):
    """The moments of some rows, and their Gram matrix about the mean."""

    moments: Moments
    gram: Gram

    @classmethod
    def joined(cls, total: Gram, parts: Sequence[tuple[Array, Moments]]) -> "Scatter":
        """Return the scatter of sets of rows, each of which added to `total` about its origin."""
        moments = Moments.stacked([part for _, part in parts])
        gained = [part.away_from(moments.mean) for _, part in parts]
        lost = [part.away_from(origin) for origin, part in parts]
        return cls(moments, Gram(with_rows(total.matrix, gained, lost), total.dtype))

    def of_columns(self, span: slice) -> "Scatter":
        n_rows, mean, deviation, _ = self.moments
        gram = self.gram._replace(matrix=self.gram.matrix[span, span])
        return Scatter(Moments(n_rows, mean[span], deviation[span]), gram)

    @classmethod
    def stacked(cls, parts: Sequence["Scatter"]) -> "Scatter":
        total = Gram(sum(in_double(part.gram.matrix) for part in parts), parts[0].gram.dtype)
        return cls.joined(total, [(part.moments.mean, part.moments) for part in parts])


def with_rows(G: Array, gained: Sequence[Array], lost: Sequence[Array] = ()) -> Array:
    """Return a Gram matrix with some rows added and others taken away, in place if possible."""
    backend = backend_of(G)
    rows = backend.cast(backend.xp.stack([*gained, *lost]), G.dtype)
    G += cross(rows, backend.xp.concat([rows[: len(gained), :], -rows[len(gained) :, :]]))
    return G
