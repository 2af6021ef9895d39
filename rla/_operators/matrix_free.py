"""Matrices known only by their products."""

import math
from typing import Any

import numpy as np

from rla._operators.base import Operator
from rla._operators.non_finite import BadEntries
from rla._support.common import Array
from rla.backends._numpy import NUMPY


class MatrixFree(Operator):
    """A SciPy `LinearOperator`, over a power of two."""

    def __init__(self, operator: Any, unit: float = 1.0) -> None:
        super().__init__(operator.shape, NUMPY.working_dtype(np.dtype(operator.dtype)), NUMPY)
        self._operator, self._unit = operator, unit

    def _apply(self, product: Any, X: Array) -> Array:
        self.meter(1)
        # Half the unit on each side keeps the user's own arithmetic in range. The product
        # with it also gives their code a copy, which it is free to overwrite or return.
        before = 2.0 ** -(math.frexp(self._unit)[1] // 2)
        Y = np.asarray(product(X * before))
        if Y.dtype.kind == "c" and not NUMPY.is_complex(self.dtype):
            raise TypeError(
                f"The LinearOperator has dtype {self._operator.dtype} but returned complex "
                "values. Build it with dtype=complex."
            )
        return NUMPY.cast(Y / (before * self._unit), self.dtype)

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

    def find_non_finite(self) -> BadEntries | None:
        return None

    def magnitude(self) -> np.ndarray:
        n = self.shape[1]
        probe = np.random.default_rng(0).uniform(-1, 1, (n, 1)) / math.sqrt(n)
        return np.asarray(NUMPY.peak(self @ probe))

    def divided(self, unit: np.ndarray) -> Operator:
        new = MatrixFree(self._operator, self._unit * unit.item())
        new.meter = self.meter
        return new
