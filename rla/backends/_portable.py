"""The portable backend: every shim, written in the Array API alone.

The other backends subclass this one and override what their library does better.
"""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any

import array_api_compat as compat
import numpy as np

from rla._support.common import Array, DType, TooLargeError

# Asking for the machine's memory costs a system call, so small requests skip it.
_ALWAYS_FITS = 2**28
# On a device a tile only bounds memory.
_DEVICE_TILES = (2**23, 2**26)
# What it costs to stop and look at small results, in operations of a large product. On the
# host that is the interpreter's time; a device, which is far faster, also stands idle.
_HOST_LATENCY = 3e7
_DEVICE_LATENCY = 2e10


class Backend:
    """One array library on one device."""

    #: Arrays lie in the CPU's memory: reading a value is free, and cache blocking pays.
    on_host = False
    #: Two products run faster on each tile in turn, in cache, than on the whole matrix.
    fuses_products = False

    def __init__(self, xp: Any, device: Any, has_double: bool | None = None) -> None:
        self.xp = xp
        self.device = device
        if has_double is None:
            has_double = "float64" in xp.__array_namespace_info__().dtypes(device=device)
        self.has_double = has_double

    def __str__(self) -> str:
        return f"{self.xp.__name__.removeprefix('array_api_compat.')} on {self.device}"

    def scope(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context that every entry point runs in."""
        # Guards let a fast path overflow and then look at the result.
        return np.errstate(all="ignore")

    # Host or device

    @property
    def can_peek(self) -> bool:
        """Whether a guard may read a value at every step. On a device that is a wait."""
        return self.on_host

    @property
    def latency(self) -> float:
        return _HOST_LATENCY if self.on_host else _DEVICE_LATENCY

    def surely(self, flags: Array) -> bool:
        """Tell whether all flags are true, or say no if finding out would wait for the device."""
        return self.can_peek and bool(self.xp.all(flags))

    def tile_bytes(self, in_cache: int, room: float = math.inf) -> int:
        """Return the size of a tile, given the size that suits a CPU's cache and what fits."""
        least, most = _DEVICE_TILES
        return in_cache if self.on_host else int(max(min(room, most), least))

    def own_threads(self) -> int:
        """Return how many threads of ours should share out tiles. Most libraries have their own."""
        return 1

    # Precision

    def is_complex(self, dtype: DType) -> bool:
        return bool(self.xp.isdtype(dtype, "complex floating"))

    def single(self, dtype: DType) -> DType:
        return self.xp.complex64 if self.is_complex(dtype) else self.xp.float32

    def double(self, dtype: DType) -> DType:
        """Return the most precise dtype of the same kind that the device has."""
        if not self.has_double:
            return self.single(dtype)
        return self.xp.complex128 if self.is_complex(dtype) else self.xp.float64

    def precisions(self, dtype: DType) -> list[DType]:
        """Return the dtypes of this kind that the device computes in, coarsest first."""
        return [self.single(dtype), self.double(dtype)][: 1 + self.has_double]

    def real(self, dtype: DType) -> DType:
        return self.xp.float32 if dtype == self.single(dtype) else self.xp.float64

    def working_dtype(self, dtype: DType) -> DType:
        """Return the dtype in which input of this dtype is computed and returned."""
        floating = self.xp.isdtype(dtype, ("real floating", "complex floating"))
        if floating and self.xp.finfo(dtype).bits <= 32:
            return self.single(dtype)
        return self.double(dtype)

    def eps(self, dtype: DType) -> float:
        return 2.0**-23 if dtype == self.single(dtype) else 2.0**-52

    def multiplies_in(self, dtype: DType) -> bool:
        """Tell whether this is a half precision that the hardware has fast products for."""
        return False

    def itemsize(self, dtype: DType) -> int:
        xp = self.xp
        if xp.isdtype(dtype, "bool"):
            return 1
        info = xp.iinfo(dtype) if xp.isdtype(dtype, "integral") else xp.finfo(dtype)
        return int(info.bits) // (4 if self.is_complex(dtype) else 8)

    def cast(self, x: Array, dtype: DType) -> Array:
        return x if x.dtype == dtype else self.xp.astype(x, dtype)

    def difference(self, x: Array, y: Array, dtype: DType) -> Array:
        """Return ``x − y``, rounded to `dtype` only afterwards."""
        return self.cast(x - y, dtype)

    # Making and moving arrays

    def zeros(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.xp.zeros(shape, dtype=dtype, device=self.device)

    def ones(self, shape: tuple[int, ...], dtype: DType) -> Array:
        return self.xp.ones(shape, dtype=dtype, device=self.device)

    def arange(self, start: int, stop: int) -> Array:
        return self.xp.arange(start, stop, device=self.device)

    def from_host(self, x: Array, dtype: DType | None = None) -> Array:
        if not self.has_double and x.dtype.kind in "fc":
            x = x.astype(np.complex64 if x.dtype.kind == "c" else np.float32)
        moved = self.xp.asarray(np.array(x, order="C"), device=self.device)
        return moved if dtype is None else self.cast(moved, dtype)

    def to_host(self, x: Array) -> np.ndarray:
        try:
            return np.asarray(x)
        except (TypeError, ValueError, RuntimeError):
            default = self.xp.__array_namespace_info__().default_device()
            return np.asarray(compat.to_device(x, default))

    def all_to_host(self, arrays: Sequence[Array]) -> list[np.ndarray]:
        """Return small arrays on the host, after a single wait. They may come back promoted."""
        if self.on_host:
            return [self.to_host(x) for x in arrays]
        flat = self.to_host(self.xp.concat([self.xp.reshape(x, (-1,)) for x in arrays]))
        ends = np.cumsum([math.prod(x.shape) for x in arrays])
        return [
            flat[end - math.prod(x.shape) : end].reshape(x.shape)
            for x, end in zip(arrays, ends, strict=True)
        ]

    def take(self, x: Array, index: Array, axis: int) -> Array:
        """Return chosen rows or columns of a matrix."""
        return self.xp.take(x, index, axis=axis)

    def put_rows(self, target: Array, rows: slice, values: Array) -> Array:
        """Return `target` with some rows replaced, in place where arrays are mutable."""
        if compat.is_writeable_array(target):
            target[..., rows, :] = values
            return target
        return self.xp.concat(
            [target[..., : rows.start, :], values, target[..., rows.stop :, :]], axis=-2
        )

    def by_rows(self, x: Array) -> Array:
        """Return `x` in C order, where that makes many small products with it faster."""
        return x

    def is_packed(self, x: Array) -> bool:
        """Tell whether a product can read `x` without first copying it."""
        return True

    def memory(self) -> float:
        """Return the bytes of memory that the device has."""
        import psutil

        return float(psutil.virtual_memory().total)

    def require_memory(self, entries: float, dtype: DType, step: str, remedy: str) -> None:
        """Refuse a step that needs more entries of this dtype than the device can hold."""
        needed = entries * self.itemsize(dtype)
        if needed > _ALWAYS_FITS and needed > self.memory():
            raise TooLargeError(
                f"{step} needs about {needed / 2**30:,.0f} GiB of memory, and there are "
                f"{self.memory() / 2**30:,.0f} GiB. {remedy}"
            )

    # Random draws

    def native_sampler(self, rng: Any) -> Callable[[str, tuple[int, ...]], Array] | None:
        """Return ``draw("normal" | "uniform", shape)`` if `rng` is this library's generator.

        For None, a GPU backend returns a fresh one, so that nothing is drawn on the host.
        """
        if not compat.is_jax_array(rng):
            return None
        import jax

        host = np.random.default_rng(np.asarray(jax.random.key_data(rng)).tolist())
        return lambda kind, shape: self.from_host(
            host.standard_normal(shape) if kind == "normal" else host.random(shape)
        )

    # Products and reductions

    def conj(self, x: Array) -> Array:
        return self.xp.conj(x) if self.is_complex(x.dtype) else x

    def matmul(self, A: Array, X: Array) -> Array:
        """Return ``A @ X`` for a large A and a thin X."""
        return A @ X

    def cross(self, A: Array, Y: Array) -> Array:
        """Return ``Aᴴ @ Y`` without a conjugated copy of A."""
        return self.conj(self.matmul(A.mT, self.conj(Y)))

    def product_into(self, target: Array, left: Array, right: Array) -> Array:
        """Return ``left @ right``, in the memory of `target` if the library allows."""
        return left @ right

    def gram(self, Y: Array, dtype: DType) -> Array:
        """Return ``Yᴴ @ Y``, computed in `dtype`."""
        Y = self.cast(Y, dtype)
        return self.conj(Y).mT @ Y

    def fold(self, A: Array, signs: Array, dtype: DType) -> Array:
        """Cut A's rows into runs as long as the rows of `signs`, and add the runs up, signed."""
        (m, n), length = A.shape[-2:], signs.shape[1]
        total = self.zeros((*A.shape[:-2], length, n), self.working_dtype(A.dtype))
        for run, start in enumerate(range(0, m, length)):
            rows = self.cast(A[..., start : min(start + length, m), :], total.dtype)
            total = self.add_rows(total, rows, signs[run, : rows.shape[-2], None])
        return self.cast(total, dtype)

    def add_rows(self, total: Array, rows: Array, weights: Array) -> Array:
        """Return `total` with weighted rows added to its first ones, in place if possible."""
        top = slice(0, rows.shape[-2])
        return self.put_rows(total, top, total[..., top, :] + rows * weights)

    def column_energy(self, x: Array) -> Array:
        """Return the sum of squared magnitudes in each column."""
        squares = self.xp.abs(x) ** 2 if self.is_complex(x.dtype) else x * x
        return self.xp.sum(squares, axis=-2)

    def column_sums(self, x: Array) -> tuple[Array, Array]:
        """Return each column's sum and energy, in double precision and to a few roundings of x."""
        sums, energy = self.xp.sum(x, axis=0), self.column_energy(x)
        double = self.double(x.dtype)
        return self.cast(sums, double), self.cast(energy, self.real(double))

    def energy(self, x: Array) -> Array:
        """Return the sum of all squared magnitudes, as a 0-D array."""
        return self.xp.sum(self.column_energy(x))

    def peak(self, x: Array) -> Array:
        """Return the largest magnitude in each matrix of a batch, with shape (..., 1, 1)."""
        return self.xp.max(self.xp.abs(x), axis=(-2, -1), keepdims=True)

    def all_finite(self, x: Array) -> bool:
        return bool(self.xp.all(self.xp.isfinite(x)))

    def replaced(self, x: Array, where: Array, value: float) -> Array:
        """Return `x` with a number in some places."""
        return self.xp.where(where, value, x)

    def scale_diagonal(self, H: Array, factor: float, added: float) -> Array:
        """Return H with its diagonal multiplied and then added to, in place if possible."""
        identity = self.xp.eye(H.shape[-1], dtype=H.dtype, device=self.device)
        return H + identity * ((factor - 1) * H + added)

    def mean_and_variance(self, x: Array) -> tuple[Array, Array]:
        """Return those of each real column, in its own precision and with no copy."""
        return self.xp.mean(x, axis=0), self.xp.var(x, axis=0)

    def clamp(self, x: Array, limit: float) -> Array:
        """Return `x` with each magnitude cut to at most `limit`."""
        xp = self.xp
        bound = xp.full((), limit, dtype=self.real(x.dtype), device=self.device)
        if self.is_complex(x.dtype):
            return x * (bound / xp.maximum(xp.abs(x), bound))
        return xp.minimum(xp.maximum(x, -bound), bound)

    def times_sparse(self, rows: Array, sparse: Any) -> Array | None:
        """Return dense `rows` times a SciPy matrix, or None if that has no fast kernel."""
        return None

    def rfft(self, rows: Array) -> Array:
        return self.xp.fft.rfft(rows, axis=-1)

    # Factorisations

    def cholesky(self, H: Array) -> Array:
        """Return the upper factor R of ``H = Rᴴ R``, holding NaN where that fails."""
        try:
            return self.conj(self.xp.linalg.cholesky(H)).mT
        except np.linalg.LinAlgError:
            return H * math.nan

    def invert_upper(self, R: Array) -> Array:
        """Return the inverse of an upper triangular matrix. NaN passes through."""
        try:
            return self.xp.linalg.inv(R)
        except np.linalg.LinAlgError:
            return R * math.nan

    def divide_upper(self, Y: Array, R: Array) -> Array:
        """Return Q with ``Q R = Y`` to rounding, for upper triangular R. NaN passes through."""
        try:
            return self.solve(self.cast(R, Y.dtype).mT, Y.mT).mT
        except np.linalg.LinAlgError:
            return Y * math.nan

    def solve(self, H: Array, B: Array) -> Array:
        return self.xp.linalg.solve(H, B)

    def householder(self, Y: Array) -> tuple[Array, Array]:
        Q, R = self.xp.linalg.qr(Y)
        return Q, R

    def triangular_factor(self, Y: Array) -> Array:
        """Return R alone from a Householder QR."""
        return self.householder(Y)[1]

    def svd(self, B: Array) -> tuple[Array, Array, Array]:
        U, S, Vh = self.xp.linalg.svd(B, full_matrices=False)
        return U, S, Vh

    def eigh(self, H: Array) -> tuple[Array, Array]:
        values, vectors = self.xp.linalg.eigh(H)
        return values, vectors

    def lu_basis(self, Y: Array) -> Array:
        """Return the row-permuted L factor of an LU of tall Y with partial pivoting."""
        xp = self.xp
        rows = self.arange(0, Y.shape[-2])[:, None]
        free = xp.abs(Y[..., :1]) >= 0
        columns = []
        for _ in range(Y.shape[-1]):
            size = xp.abs(Y[..., :1])
            chosen = rows == xp.argmax(xp.where(free, size, -1.0), axis=-2, keepdims=True)
            marker = self.cast(chosen, Y.dtype)
            pivot_row = marker.mT @ Y
            pivot = pivot_row[..., :1]
            column = xp.where(free, Y[..., :1] / xp.where(pivot == 0, 1.0, pivot), 0.0)
            columns.append(xp.where(chosen, marker, column))
            Y, free = (Y - columns[-1] @ pivot_row)[..., 1:], free & ~chosen
        return xp.concat(columns, axis=-1)

    # Gradients

    def tracks_gradient(self, x: Array) -> bool:
        return False

    def detach(self, x: Array) -> Array:
        return x

    def with_svd_gradient(
        self, A: Array, U: Array, S: Array, V: Array, converged: bool
    ) -> tuple[Array, Array, Array]:
        """Return singular triplets of A as differentiable functions of A."""
        return U, S, V
