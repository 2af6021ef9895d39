"""``q="auto"``: iterate until the residuals show that the answer is right, and no longer."""

import math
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
VALUE_TOLERANCE = 1e-3
_ANGLE_TOLERANCE = 0.01
#: Values this close form a cluster: its span settles, and its single vectors need not.
CLUSTER_RESIDUAL = 5e-5
# A value under this many roundings of the largest is zero, in the finest precision there is.
_ROUNDINGS = 16
# The next value at either end of the spectrum must have a residual under this share of its
# distance from the k-th. Each step has then made a larger one behind it grow by the inverse.
_RIVAL_RESIDUAL = 0.1
# A random start has 1 / √n of any vector, or rarely this many times less, which must grow to 1.
_HIDDEN = 10
# Values that lie within this many residuals of each other may be copies of one.
_COPIES_WITHIN = 8


class Convergence(Goal):
    converges = True
    #: The values that were short of the goal at the last look.
    _unsettled = 1
    #: It stopped at the cap, and has warned.
    gave_up = False

    def __init__(self, A: Operator, k: int, settings: Settings, finish: int = 1) -> None:
        super().__init__(A, k, settings)
        self.finish = finish
        self.coarsest = self._asked = max(settings.residual, A.backend.eps(A.dtype))
        products = 1 if settings.eigenproblem else 2 if settings.gram is None else 0
        narrow = costs.narrow_block(A, k, self._sketch, products)
        self.block = narrow if settings.keeps_blocks else self._sketch
        self.blocks = costs.blocks_to_converge(k, self.block, settings.residual < CLUSTER_RESIDUAL)

    @property
    def _sketch(self) -> int:
        return self.settings.width(self.A, self.k + 2)

    def is_met(self, space: GrowingSpace) -> bool:
        if not self._is_wide_enough(space):
            return False
        shortfalls = self._shortfalls(space)
        shortfall, self._unsettled = shortfalls.max(), int(np.count_nonzero(shortfalls > 1))
        if shortfall <= 1:
            return not self._may_have_more_copies(space)
        if space.spent < MAX_ITERATIONS * self._sketch:
            return False
        self.gave_up = True
        warn(
            f"q='auto' stopped at its cap of {MAX_ITERATIONS} iterations with residuals "
            f"{shortfall:.3g} times too large, because the spectrum is very flat around the k-th "
            "value. Raise p, and use method='auto' or 'krylov'."
        )
        return True

    def advance(self, space: Any) -> Space:
        if not self._is_wide_enough(space):
            return space.grow()
        if not self._unsettled:
            self.block = self._sketch
            return space.anew(self.settings.test_matrix(self.A, self.block))
        if (sharper := space.sharpened(self.k)) is not space:
            return sharper
        for _ in range(costs.steps_between_looks(space, self._unsettled)):
            if not space.is_complete:
                space = super().advance(space)
        return space

    def _is_wide_enough(self, space: GrowingSpace) -> bool:
        # After one step, a value that hides behind a plateau has not even grown to a residual.
        return space.spent >= 2 * space.block and space.width >= max(self._sketch, self.k + 1)

    def bearable(self, space: Space) -> np.ndarray:
        values, k = space.values, self.k
        distances = np.abs(values[..., :k, None] - values[..., None, :])
        distances[..., range(k), range(k)] = np.inf
        sizes = np.abs(values[..., :k])
        shares = np.nan_to_num(_ANGLE_TOLERANCE * distances.min(axis=-1) / sizes)
        return np.fmax(shares.clip(CLUSTER_RESIDUAL, VALUE_TOLERANCE), self._zero(space) / sizes)

    def _zero(self, space: Space) -> np.ndarray:
        finest = self.A.precisions[-1]
        return _ROUNDINGS * self.A.backend.eps(finest) * space.largest

    def _shortfalls(self, space: GrowingSpace) -> np.ndarray:
        """Return each residual over what it may be, at its worst over a batch."""
        k, residuals, rounding = self.k, space.residuals, space.rounding
        # The two errors are independent. Where rounding alone is too much, stop on reaching it.
        asked = np.fmax(self._asked, self._zero(space) / np.abs(space.values[..., :k]))
        allowed, unseen = np.fmin(self.bearable(space), asked), rounding[..., :k]
        allowed = np.where(unseen < allowed, np.sqrt(np.abs(allowed**2 - unseen**2)), unseen)
        ratios = [residuals[..., :k] / allowed]
        last, rest = _merits(space)[..., k - 1 : k], space.values[..., k:]
        misses = np.where(space.gains > rounding, space.gains * np.abs(space.values), 0)[..., k:]
        share = self._rival_share(space)
        for end in space.ends:
            rival = np.argmax(end * rest, axis=-1, keepdims=True)
            gap = last - end * np.take_along_axis(rest, rival, -1)
            # A positive value wins a tie, so it must be known as well as a tie is.
            may_tie = (end == 1) & (space.values[..., k - 1 : k] < 0) & (len(space.ends) == 2)
            near = np.where(may_tie, CLUSTER_RESIDUAL, VALUE_TOLERANCE) * np.abs(last)
            least = np.maximum(near * share / _RIVAL_RESIDUAL, self._zero(space))
            ratios.append(np.take_along_axis(misses, rival, -1) / np.maximum(share * gap, least))
        shortfalls = np.nan_to_num(np.concat(ratios, axis=-1))
        return shortfalls.reshape(-1, shortfalls.shape[-1]).max(axis=0)

    def _rival_share(self, space: GrowingSpace) -> float:
        """Return the residual, over the gap, at which a larger value would have shown by now."""
        steps = space.spent / space.block
        return min(_RIVAL_RESIDUAL, (_HIDDEN * math.sqrt(self.A.shape[1])) ** (-1 / steps))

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
        last = _merits(space)[..., k - 1 : k]
        last = last + VALUE_TOLERANCE * np.abs(last) + self._zero(space)
        return bool(np.any(alike & (_merits(space, windows).max(axis=-1) > last)))


def _merits(space: Space, values: np.ndarray | None = None) -> np.ndarray:
    """Return how far towards a wanted end of the spectrum each value lies."""
    return np.max(
        [end * (space.values if values is None else values) for end in space.ends], axis=0
    )
