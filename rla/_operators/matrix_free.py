"""SciPy's `LinearOperator`, which is known only by its products."""

from typing import Any

import numpy as np

from rla._operators.base import Operator
from rla._support.common import Array
from rla.backends import NUMPY


class SciPyOperator(Operator):
    def __init__(self, operator: Any) -> None:
        super().__init__(operator.shape, NUMPY.working_dtype(np.dtype(operator.dtype)), NUMPY)
        self._operator = operator

    def _apply(self, product: Any, X: Array) -> Array:
        self.meter(1)
        # The user's code may overwrite what it is given, and may keep what it returns.
        Y = np.asarray(product(X.copy(order="K")))
        if Y.dtype.kind == "c" and not NUMPY.is_complex(self.dtype):
            raise TypeError(
                f"The LinearOperator has dtype {self._operator.dtype} but returned complex "
                "values. Build it with dtype=complex."
            )
        return Y.astype(self.dtype)

    def times(self, X: Array) -> Array:
        return self._apply(self._operator.matmat, X)

    def adjoint_times(self, Y: Array) -> Array:
        try:
            return self._apply(self._operator.rmatmat, Y)
        except (NotImplementedError, TypeError):
            # Without an adjoint `rmatmat` fails obscurely, but `rmatvec` says so.
            try:
                self._operator.rmatvec(Y[:, 0].copy())
            except NotImplementedError:
                raise TypeError(
                    "The LinearOperator has no adjoint. Give it rmatvec or rmatmat, which "
                    "multiply by the conjugate transpose."
                ) from None
            raise
