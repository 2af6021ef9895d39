"""What files and Dask arrays share."""

import contextlib
import copy
from collections.abc import Callable, Generator, Iterator, Sequence
from typing import Any, TypeVar

from rla._operators.base import Operator
from rla._operators.read_ahead import read_ahead
from rla._support.common import DType
from rla.backends._numpy import NUMPY

T = TypeVar("T")


class OutOfCore(Operator):
    """A matrix that is read afresh in every pass, and converted piece by piece."""

    out_of_core = True
    can_share_tiles = False

    def __init__(self, shape: Sequence[int], stored: DType) -> None:
        super().__init__(shape, NUMPY.working_dtype(stored), NUMPY)
        self._readings: list[Generator[Any, None, None]] = []

    def _panels(
        self, source: Any, read: Callable[[slice], T], cuts: Sequence[slice]
    ) -> Iterator[tuple[slice, T]]:
        """Yield each cut of one pass, with what is read for it."""
        self._readings.append(panels := read_ahead(source, read, cuts))
        with contextlib.closing(panels):
            for span, panel in zip(cuts, panels, strict=True):
                yield span, panel
                self.meter((span.stop - span.start) / cuts[-1].stop)

    def close(self) -> None:
        """Stop the reader of any pass that an error cut short."""
        while self._readings:
            self._readings.pop().close()

    def precisions(self) -> list[DType]:
        # A pass that single precision spoiled would cost more than all that it can save.
        dtypes = NUMPY.precisions(self.dtype)
        return dtypes[dtypes.index(self.dtype) :]

    def in_precision(self, dtype: DType) -> Operator:
        new = copy.copy(self)
        new.dtype = dtype
        return new
