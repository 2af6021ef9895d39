"""What files and Dask arrays share."""

import copy

from rla._operators.base import Operator
from rla._support.common import DType
from rla.backends._numpy import NUMPY


class OutOfCore(Operator):
    """A matrix that is read afresh in every pass, and converted piece by piece."""

    out_of_core = True
    can_share_tiles = False

    def precisions(self) -> list[DType]:
        # A pass that single precision spoiled would cost more than all that it can save.
        dtypes = NUMPY.precisions(self.dtype)
        return dtypes[dtypes.index(self.dtype) :]

    def in_precision(self, dtype: DType) -> Operator:
        new = copy.copy(self)
        new.dtype = dtype
        return new
