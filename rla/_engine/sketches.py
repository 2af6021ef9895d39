"""Random test matrices."""

import functools
import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np

from rla._operators.base import Operator
from rla._operators.structured import Structured
from rla._support.common import Array, DType
from rla.backends import Backend

DISTRIBUTIONS = ("normal", "unif", "rademacher", "sparse", "srft")

# Entries in each row of a sparse sketch. Fewer can miss a matrix's few large columns.
_SIGNS_PER_ROW = 8
# Columns from which the fast product beats BLAS on the written-out matrix.
_SPARSE_PAYS_FROM = 256
_TRANSFORM_PAYS_FROM = 192


class Random:
    """Random draws on a backend's device. An int seed draws on the host, for every backend."""

    def __init__(self, rng: Any, backend: Backend) -> None:
        self._backend = backend
        self._native, self._rng = backend.native_sampler(rng), rng
        if self._native is None:
            check_rng(rng)

    @functools.cached_property
    def _host(self) -> np.random.Generator:
        return np.random.default_rng(self._rng)

    def _draw(self, kind: str, shape: tuple[int, int], dtype: DType) -> Array:
        if self._native:
            return self._backend.cast(self._native(kind, shape), dtype)
        sample = self._host.standard_normal if kind == "normal" else self._host.random
        return self._backend.from_host(sample(shape), dtype)

    def on_host(self) -> np.random.Generator:
        """Return a NumPy generator that follows from this source."""
        if not self._native:
            return self._host
        draws = self._backend.to_host(self._native("uniform", (4,)))
        return np.random.default_rng((draws * 2**24).astype(int).tolist())

    def test_matrix(self, A: Operator, width: int, sdist: str = "normal") -> Array | Structured:
        """Return Ω for ``A @ Ω``. Its columns have about unit length, so nothing overflows."""
        backend, n = self._backend, A.shape[1]
        if sdist in ("sparse", "srft"):
            kind = SparseSigns if sdist == "sparse" else SubsampledTransform
            return kind(n, width, self.on_host(), backend, A.dtype)
        real = backend.real(A.dtype)
        if sdist == "normal":
            entries = self._draw("normal", (n, width), real)
        else:
            entries = 2 * self._draw("uniform", (n, width), real) - 1
        if sdist == "rademacher":
            entries = 2 * backend.cast(entries >= 0, real) - 1
        return backend.cast(entries / math.sqrt(n), A.dtype)


def check_rng(rng: Any) -> None:
    """Refuse what is not a seed or a generator for NumPy."""
    seed = isinstance(rng, numbers.Integral) and not isinstance(rng, bool)
    if seed and rng < 0:
        raise ValueError(f"A seed must not be negative, but got rng={rng}.")
    if not (seed or rng is None or isinstance(rng, np.random.Generator)):
        raise TypeError(
            "rng must be None, an int, a numpy.random.Generator or a generator of the input's "
            f"own library, but got rng={rng!r}."
        )


def _by_parts(backend: Backend, apply: Callable[[Array], Array], rows: Array) -> Array:
    """Apply a real linear map to rows that may be complex."""
    if not backend.is_complex(rows.dtype):
        return apply(rows)
    return apply(backend.xp.real(rows)) + 1j * apply(backend.xp.imag(rows))


class SparseSigns(Structured):
    """A few random signs in each row, one in each group of columns."""

    def __init__(
        self, n: int, width: int, rng: np.random.Generator, backend: Backend, dtype: DType
    ) -> None:
        import scipy.sparse

        self._backend, self._dtype = backend, dtype
        self.is_worth_applying = width >= _SPARSE_PAYS_FROM and backend.on_host
        count = min(_SIGNS_PER_ROW, width)
        edges = np.arange(count + 1) * width // count
        columns = rng.integers(edges[:-1], edges[1:], (n, count))
        signs = rng.choice([-1.0, 1.0], n * count) * math.sqrt(width / (n * count))
        self._matrix = scipy.sparse.csr_array(
            (signs, columns.ravel(), np.arange(n + 1) * count), shape=(n, width)
        )

    @functools.cached_property
    def dense(self) -> Array:
        return self._backend.from_host(self._matrix @ np.eye(self._matrix.shape[1]), self._dtype)

    def apply(self, rows: Array) -> Array:
        product = self._backend.times_sparse(rows, self._matrix)
        return rows @ self._backend.cast(self.dense, rows.dtype) if product is None else product


class SubsampledTransform(Structured):
    """Shuffled random signs, then some outputs of the Hartley transform, a real DFT."""

    def __init__(
        self, n: int, width: int, rng: np.random.Generator, backend: Backend, dtype: DType
    ) -> None:
        self._backend, self._dtype = backend, dtype
        self.is_worth_applying = width >= _TRANSFORM_PAYS_FROM
        self._order = rng.permutation(n)
        self._signs = rng.choice([-1.0, 1.0], n) / math.sqrt(n)
        self._outputs = rng.choice(n, width, replace=False)

    @functools.cached_property
    def dense(self) -> Array:
        n = len(self._order)
        angles = np.arange(n) * (2 * math.pi / n)
        waves = (np.cos(angles) + np.sin(angles))[np.outer(np.arange(n), self._outputs) % n]
        matrix = (self._signs[:, None] * waves)[np.argsort(self._order)]
        return self._backend.from_host(matrix, self._dtype)

    def apply(self, rows: Array) -> Array:
        backend, xp, n = self._backend, self._backend.xp, len(self._order)
        real = backend.real(rows.dtype)
        order, signs = backend.from_host(self._order), backend.from_host(self._signs, real)
        # The DFT of real data keeps half its outputs; the others are their conjugates.
        kept = backend.from_host(np.minimum(self._outputs, n - self._outputs))
        sides = backend.from_host(np.where(2 * self._outputs > n, 1.0, -1.0), real)

        def transform(part: Array) -> Array:
            spectrum = xp.take(backend.rfft(xp.take(part, order, axis=-1) * signs), kept, axis=-1)
            return xp.real(spectrum) + sides * xp.imag(spectrum)

        return _by_parts(backend, transform, rows)
