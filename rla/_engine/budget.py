"""An integer q: as accurate as the paper's subspace iteration, for as few products as will do.

A Krylov space of q + 1 blocks always is. To stop sooner, both errors are estimated from the
space. With ρⱼ = (σₗ₊₁/σⱼ)², each product shrinks the j-th vector's error by ρⱼ. So the paper's
iteration would leave a squared residual of about ρⱼ^(2q+1) (1 − ρⱼ)², and ours is measured.
"""

from typing import Any

import numpy as np

from rla._engine import costs
from rla._engine.goal import Goal
from rla._engine.settings import Settings
from rla._engine.space import Space
from rla._operators.base import Operator

# How many times the paper's estimate ours may be. The second limit holds when only one of the
# paper's products is saved. In 4000 simulated searches (power laws, steps, plateaus, level
# spectra and photographs, at k from 1 to 100) the true errors first drew level just there.
_LIMIT, _LIMIT_AT_THE_END = 1.65, 5.2
# Few vectors do not average their luck out, so the limits shrink by k / (k + this).
_LUCK = 2
# Much of a residual lies far down the spectrum, and fades by one more ρⱼ, down to this.
_FADING = 0.4
# Within this factor of the limit, a block of this share of the columns makes up the rest.
_NEAR_MISS = 2.2
_NARROW_SHARE = 1 / 4
# If the Krylov space has run out of values, none that it misses is this many times its last.
_BEYOND_THE_LAST = 50
# Rounding goes unnoticed at this share of the paper's error ...
_UNNOTICED = 0.1
# ... or at this many roundings of the largest value.
_ROUNDINGS = 16


class Budget(Goal):
    def __init__(self, A: Operator, k: int, settings: Settings, finish: int = 1) -> None:
        super().__init__(A, k, settings)
        self.finish, self._q, self._l = finish, settings.q, settings.width(A, k)
        plain = settings.method != "auto" or self._q == 0
        self.block = self._l if plain else costs.widened(A, self._l)
        self.takes_a_fold = self._q > 0
        self.blocks = self._most(True) - 0.75 * (self._q > 1 and finish < 2)

    def _most(self, projects: bool) -> int:
        """Return the blocks that make certain. Two products at the end stand in for one."""
        return self._q + 1 - (projects and self.finish == 2)

    def first_width(self, known: int) -> int:
        return self.block

    def is_met(self, space: Any) -> bool:
        blocks, narrow = divmod(space.spent, self.block)
        if narrow or blocks >= self._most(space.projects):
            return True
        if not self._judges(space):
            return False
        # Measuring a bidiagonal space's residuals takes a product, and a bound may do.
        if not space.projects and self._shortfall(space, self._ratios(space) ** 0.5) <= 1:
            return True
        return self._shortfall(space, space.residuals[..., : self.k]) <= 1

    def advance(self, space: Any) -> Space:
        nearly_there = space.projects and (self.is_folded or self._is_at_the_end(space))
        if (
            nearly_there
            and self._judges(space)
            and self._shortfall(space, space.residuals[..., : self.k]) <= _NEAR_MISS
        ):
            return space.grow_a_little(self.k, costs.rounded_up(_NARROW_SHARE * self.block))
        return super().advance(space)

    def _judges(self, space: Any) -> bool:
        # From the caller's vectors the paper's iteration would do better than is estimated.
        return self.settings.init is None and costs.is_worth_a_look(space)

    def _is_at_the_end(self, space: Space) -> bool:
        return space.projects and self.finish == 1 and 1 < space.spent // self.block == self._q

    def _ratios(self, space: Space) -> np.ndarray:
        """Return each ρⱼ, or zeros if the first value left out is only rounding."""
        if self._l == min(self.A.shape):
            return np.zeros_like(space.values[..., : self.k])
        edge = min(self._l, space.width - 1)
        first_left_out = np.where(space.rounding[..., edge] < 1, space.values[..., edge], 0)
        return np.nan_to_num(first_left_out[..., None] / space.values[..., : self.k]) ** 2

    def _errors(self, space: Space) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each vector's energy, the paper's estimated error, and that of rounding."""
        values, rho = space.values[..., : self.k], self._ratios(space)
        energies = np.nan_to_num(values / values[..., :1]) ** 2
        theirs = np.sum(energies * rho ** (2 * self._q + 1) * (1 - rho) ** 2, axis=-1)
        return energies, theirs, np.square(_ROUNDINGS * self.A.backend.eps(self.A.dtype))

    def _shortfall(self, space: Any, residuals: np.ndarray) -> float:
        """Return our estimated error over what it may be, at its worst over a batch."""
        energies, theirs, least = self._errors(space)
        blocks, rho = space.spent // self.block, self._ratios(space)
        fading = np.maximum(rho, _FADING)
        if blocks > 1:
            last = space.values[..., max(space.width - 4, self.k) - 1, None]
            rho = np.fmin(rho, (_BEYOND_THE_LAST * last / space.values[..., : self.k]) ** 2)
        # A Lanczos residual is from before the last product, and more products are to come.
        fading *= rho ** (space.projects * (1 + self.finish))
        ours = np.sum(energies * residuals**2 * fading, axis=-1)
        limit = _LIMIT_AT_THE_END if self._is_at_the_end(space) else _LIMIT
        # Whoever raises q wants a better answer for it, so no more than two blocks are saved.
        limit *= self.k / (self.k + _LUCK) * (blocks >= self._q - 1)
        allowed = limit * theirs + least
        unseen = np.sum(energies * space.rounding[..., : self.k] ** 2, axis=-1)
        return float(np.max(ours / np.fmax(allowed, unseen)))

    def bearable(self, space: Space) -> np.ndarray | float:
        energies, theirs, least = self._errors(space)
        return np.sqrt((_UNNOTICED**2 * theirs[..., None] / self.k + least) / energies)
