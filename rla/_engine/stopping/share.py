"""Rank from a proportion of the variance: the fewest values that leave little enough out."""

import math
from typing import NamedTuple, Self

import numpy as np

from rla._engine.plan import Plan
from rla._engine.settings import Settings
from rla._engine.stopping.convergence import Convergence
from rla._engine.subspace import Subspace
from rla._linalg.svd import truncation_rank

# While the whole subspace holds too little, it grows by this factor between convergence checks.
_GROWTH = 1.4
# A fast route's values may explain this much too much, so the iteration aims to leave that less
# out, or at most this share less.
_MARGIN, _MAX_MARGIN = 1e-5, 0.01
# Shares that are within this many epsilons of each other are the same, unless they are near 1.
_TIE_EPSILONS, _MAX_SLACK = 16, 1e-3


class Remainder(NamedTuple):
    """The share of a matrix's squared norm that may be left out."""

    share: float
    norm: float
    eps: float

    @classmethod
    def after(cls, explained: float, norm: float, eps: float, *, exceeded: bool = False) -> Self:
        """Return what is left once this share is reached, or `exceeded`, rounding aside."""
        slack = min(_TIE_EPSILONS * eps, _MAX_SLACK * (1 - explained))
        return cls(1 - explained + (-slack if exceeded else slack), norm, eps)

    def fewest(self, values: np.ndarray, are_all: bool) -> int:
        """Return how many leading values leave no more, or one more than there are."""
        shares = (values.astype(float) / (self.norm or 1)) ** 2
        missing = 1 - shares.sum()
        if are_all or not self.norm or missing < _TIE_EPSILONS / 4 * self.eps:
            missing = 0.0
        return truncation_rank(shares, missing, self.share)


class ConvergedShare(Convergence):
    """Convergence at a rank that follows the Ritz values, which only ever rise."""

    def __init__(self, plan: Plan, settings: Settings, remainder: Remainder) -> None:
        super().__init__(plan, settings)
        margin = min(_MARGIN, _MAX_MARGIN * remainder.share)
        self._remainder = remainder._replace(share=remainder.share - margin)

    def rank(self, space: Subspace) -> int:
        are_all = space.width >= min(space.A.shape)
        return min(self._remainder.fewest(space.values, are_all), space.width)

    def _min_width(self, space: Subspace) -> int:
        holds_too_little = self.rank(space) == space.width
        return math.ceil(_GROWTH * space.width) if holds_too_little else super()._min_width(space)
