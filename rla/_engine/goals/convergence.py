"""``q="auto"``: iterate until the residuals show that the answer is right, and no longer."""

from typing import Any

import numpy as np

from rla._engine import costs
from rla._engine.goals.base import Goal
from rla._engine.settings import Settings
from rla._engine.spaces.base import GrowingSpace, Space
from rla._operators.base import Operator
from rla._support.common import warn

#: Power iterations, of k + p columns each, after which the search gives up.
MAX_ITERATIONS = 300

# A residual r puts a true value within r of the computed one, and the vector within an
# angle of r over the distance to the next value.
_VALUE_TOLERANCE = 1e-3
_ANGLE_TOLERANCE = 0.01
#: Values this close form a cluster: its span settles, and its single vectors need not.
CLUSTER_RESIDUAL = 5e-5
# A value under this many roundings of the largest is zero, in the finest precision there is.
_ROUNDINGS = 16
# The next value at either end of the spectrum must have a residual under this share of its
# distance from the k-th. By then a larger one behind it has grown some thousandfold.
_RIVAL_RESIDUAL = 0.1
# Values that lie within this many residuals of each other may be copies of one.
_COPIES_WITHIN = 8


class Convergence(Goal):
    converges = True

    def __init__(self, A: Operator, k: int, settings: Settings, finish: int = 1) -> None:
        super().__init__(A, k, settings)
        self.finish = finish
        self.coarsest = self._asked = max(settings.residual, A.backend.eps(A.dtype))
        narrow = costs.narrow_block(A, self._sketch, settings.gram is not None)
        self.block = narrow if settings.keeps_blocks else self._sketch
        self.blocks = costs.blocks_to_converge(k, self.block, settings.residual < CLUSTER_RESIDUAL)

    @property
    def _sketch(self) -> int:
        return self.settings.width(self.A, self.k + 2)

    def is_met(self, space: GrowingSpace) -> bool:
        if not self._is_wide_enough(space):
            return False
        shortfall = self._shortfalls(space).max()
        if shortfall <= 1:
            return not self._may_have_more_copies(space)
        if space.spent < MAX_ITERATIONS * self._sketch:
            return False
        warn(
            f"q='auto' stopped at its cap of {MAX_ITERATIONS} iterations with residuals "
            f"{shortfall:.3g} times too large, because the spectrum is very flat around the k-th "
            "value. Raise p, and use method='auto' or 'krylov'."
        )
        return True

    def advance(self, space: Any) -> Space:
        if not self._is_wide_enough(space):
            return space.grow()
        unsettled = int(np.count_nonzero(self._shortfalls(space) > 1))
        if not unsettled:
            self.block = self._sketch
            return space.anew(self.settings.test_matrix(self.A, self.block))
        for _ in range(costs.steps_between_looks(space, unsettled)):
            if not space.is_complete:
                space = super().advance(space)
        return space

    def _is_wide_enough(self, space: Space) -> bool:
        return space.width >= max(self._sketch, self.k + 1)

    def bearable(self, space: Space) -> np.ndarray:
        values, k = space.values, self.k
        distances = np.abs(values[..., :k, None] - values[..., None, :])
        distances[..., range(k), range(k)] = np.inf
        sizes = np.abs(values[..., :k])
        shares = np.nan_to_num(_ANGLE_TOLERANCE * distances.min(axis=-1) / sizes)
        return np.fmax(shares.clip(CLUSTER_RESIDUAL, _VALUE_TOLERANCE), self._zero(space) / sizes)

    def _zero(self, space: Space) -> np.ndarray:
        finest = self.A.precisions[-1]
        return _ROUNDINGS * self.A.backend.eps(finest) * np.abs(space.values[..., :1])

    def _shortfalls(self, space: Space) -> np.ndarray:
        """Return each residual over what it may be, at its worst over a batch."""
        k, residuals, rounding = self.k, space.residuals, space.rounding
        # The two errors are independent. Where rounding alone is too much, stop on reaching it.
        asked = np.fmax(self._asked, self._zero(space) / np.abs(space.values[..., :k]))
        allowed, unseen = np.fmin(self.bearable(space), asked), rounding[..., :k]
        allowed = np.where(unseen < allowed, np.sqrt(np.abs(allowed**2 - unseen**2)), unseen)
        ratios = [residuals[..., :k] / allowed]
        last, rest = np.abs(space.values[..., k - 1 : k]), space.values[..., k:]
        misses = np.where(space.gains > rounding, space.gains * np.abs(space.values), 0)[..., k:]
        least = np.maximum(_VALUE_TOLERANCE * last, self._zero(space))
        for end in (1, -1)[: 1 + space.is_signed]:
            rival = np.argmax(end * rest, axis=-1, keepdims=True)
            gap = last - end * np.take_along_axis(rest, rival, -1)
            ratios.append(
                np.take_along_axis(misses, rival, -1) / np.maximum(_RIVAL_RESIDUAL * gap, least)
            )
        shortfalls = np.nan_to_num(np.concat(ratios, axis=-1))
        return shortfalls.reshape(-1, shortfalls.shape[-1]).max(axis=0)

    def _may_have_more_copies(self, space: Space) -> bool:
        """Tell whether a value fills a block. A Krylov space finds no more copies than that."""
        k, run = self.k, self.block
        if run >= k:
            return False
        order = np.argsort(space.values[..., :k], axis=-1)
        values, errors = (
            np.take_along_axis(figures, order, -1)
            for figures in (space.values, (space.residuals + space.rounding) * np.abs(space.values))
        )
        windows, errors = (
            np.lib.stride_tricks.sliding_window_view(x, run, -1) for x in (values, errors)
        )
        alike = np.ptp(windows, axis=-1) <= _COPIES_WITHIN * errors.max(axis=-1) + self._zero(space)
        last = np.abs(space.values[..., k - 1 : k]) * (1 + _VALUE_TOLERANCE) + self._zero(space)
        return bool(np.any(alike & (np.abs(windows).max(axis=-1) > last)))
