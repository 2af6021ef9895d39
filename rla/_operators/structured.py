"""Test matrices that can multiply dense rows faster than a general product."""

import abc

from rla._support.common import Array


class Structured(abc.ABC):
    """An n×l test matrix with a fast product."""

    #: Whether `apply` beats a product with `dense` at this size on this backend.
    is_worth_applying: bool

    @property
    @abc.abstractmethod
    def dense(self) -> Array:
        """The matrix written out."""

    @abc.abstractmethod
    def apply(self, rows: Array) -> Array:
        """Return ``rows @ self.dense`` by the fast product."""


def written_out(omega: Array | Structured) -> Array:
    return omega.dense if isinstance(omega, Structured) else omega
