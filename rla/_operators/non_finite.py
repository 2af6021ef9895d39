"""Where a matrix holds NaN or inf."""

from typing import NamedTuple

import numpy as np


class BadEntries(NamedTuple):
    """Where some NaN or inf entries are."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray

    @classmethod
    def among(cls, block: np.ndarray) -> "BadEntries | None":
        where = np.nonzero(~np.isfinite(block))
        return cls(where[-2], where[-1], block[where]) if where[0].size else None

    def shifted(self, rows: int, columns: int) -> "BadEntries":
        return BadEntries(self.rows + rows, self.columns + columns, self.values)
