"""Rank from a share of the variance: the fewest values whose squares add up to enough."""

import math

import numpy as np

from rla._engine.convergence import Convergence
from rla._engine.settings import Settings
from rla._engine.space import GrowingSpace, Space
from rla._operators.base import Operator

#: The rank is unknown, so routes are compared, and a first sketch is made, as if it were this.
USUAL_RANK = 32
# While the whole space holds too little, it grows by this factor between looks.
_GROWTH = 1.4
# A shortcut's values may be this much too large in all, so the search aims as much higher.
_MARGIN = 1e-5


def fewest_reaching(values: np.ndarray, length: float) -> int:
    """Return how many leading values have this norm, or one more than there are."""
    if length == 0:
        return 1
    return int(np.count_nonzero(np.cumsum((values.astype(float) / length) ** 2) < 1)) + 1


class Share(Convergence):
    """Convergence at a rank that follows the space's values, which only ever rise."""

    def __init__(self, A: Operator, k: int, settings: Settings, finish: int, length: float) -> None:
        super().__init__(A, k, settings, finish)
        self._length, self._width_due = length * (1 + _MARGIN), 0

    def rank(self, space: Space) -> int:
        self.k = min(fewest_reaching(space.values, self._length), *self.A.shape)
        return min(self.k, space.width)

    def is_met(self, space: GrowingSpace) -> bool:
        if space.width < self._width_due:
            return False
        self._width_due = 0
        if self.rank(space) == space.width:
            self.k = self._width_due = math.ceil(_GROWTH * space.width)
        return super().is_met(space)
