"""The operator interface.

A kind of matrix defines its two products, or its `tiles`, or both. Everything else has a
default in terms of those, which a subclass overrides where it can do better.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any, Literal

import numpy as np

from rla._kernels.basics import adjoint, cross, is_ordinary, norm, require_finite
from rla._kernels.qr import recondition
from rla._operators import speeds
from rla._operators.moments import Moments, shifted
from rla._operators.non_finite import BadEntries
from rla._operators.scatter import Gram, Scatter
from rla._operators.speeds import Speed
from rla._operators.structured import Structured, written_out
from rla._operators.sums import added_up, shared_out
from rla._operators.tiles import EVERYTHING, LARGE_TILE, SMALL_TILE, WHOLE, Share, Tile, spans
from rla._operators.trips import Trip, merged, trip_over
from rla._operators.wraps import Wrap
from rla._support.common import Array, DType, NonFiniteError
from rla.backends import Backend, cores_taken

#: From this ratio of rows to columns, a QR factorisation should come before an SVD.
VERY_TALL = 4


class Operator:
    """An m×n matrix, or a batch of them."""

    #: What products cost: "dense" and "sparse" hold their entries, "implicit" does not.
    kind: Literal["dense", "sparse", "implicit"] = "implicit"
    #: Reading the matrix costs more than computing with it, so passes are what counts.
    out_of_core = False
    #: Products read the entries as they lie, with no tiles to convert.
    is_ready = False
    #: So do tiles, which then cost nothing to cut.
    has_free_tiles = True
    #: Several threads can each take a `Share` of the tiles.
    can_share_tiles = True
    #: It is stored in half precision, which `in_half` multiplies faster.
    has_half_products = False
    #: Adding rows up costs one pass over memory, and much less than a product.
    can_fold = False
    #: Tall factors live on a cluster.
    distributed = False
    #: Bytes that the input occupies, which bound the memory that a shortcut may take.
    stored_bytes = math.inf
    #: The spacing of the input's dtype, if that is coarser than the working one.
    stored_eps = 0.0
    #: AᴴA, if a pass for something else has yielded it.
    known_gram: Gram | None = None
    #: The input's column names, if it was a data frame.
    column_names: tuple[Hashable, ...] | None = None
    #: The input itself, if gradients are to flow back to it.
    tracked: Array | None = None

    def __init__(self, shape: Sequence[int], dtype: DType, backend: Backend) -> None:
        self.batch = tuple(shape[:-2])
        self.shape = (int(shape[-2]), int(shape[-1]))
        self.dtype = dtype
        self.backend = backend
        #: Told each fraction of a pass over the input as it is done.
        self.meter: Callable[[float], object] = float

    # Products

    def __matmul__(self, X: Array | Structured) -> Array:
        if isinstance(X, Structured):
            return self.times_structured(X)
        return self.times(self.backend.cast(X, self.dtype))

    @property
    def H(self) -> "Operator":
        return Adjoint(self)

    def times(self, X: Array) -> Array:
        """Return ``A @ X``."""
        return self._gather(
            (rows, self.backend.matmul(block, X[..., columns, :]))
            for rows, columns, block in self._product_tiles()
        )

    def adjoint_times(self, Y: Array) -> Array:
        """Return ``Aᴴ @ Y``."""
        return self._gather(
            (columns, cross(block, Y[..., rows, :]))
            for rows, columns, block in self._product_tiles()
        )

    def _product_tiles(self) -> Iterator[Tile]:
        # They must fit beside a single-precision copy, which is half of the input already.
        return self.tiles(size=int(min(LARGE_TILE, self.stored_bytes / 16)))

    def times_structured(self, omega: Structured) -> Array:
        if self.kind != "dense" or self.out_of_core or not omega.is_worth_applying:
            return self @ omega.dense
        return self._gather((tile.rows, omega.apply(tile.block)) for tile in self.tiles(axis=0))

    def _gather(self, parts: Iterable[tuple[slice, Array]]) -> Array:
        """Add up the parts that span the whole result, or stack those that do not."""
        stack: list[Array] = []
        for span, part in parts:
            stack.append(stack.pop() + part if stack and span == EVERYTHING else part)
        return stack[0] if len(stack) == 1 else self.backend.xp.concat(stack, axis=-2)

    def round_trip(self, X: Array, normalize: Callable[[Array], Array] = recondition) -> Array:
        """Return ``Aᴴ @ normalize(A @ X)``: one power iteration, and one pass if out of core."""
        if not self.out_of_core:
            return self.H @ normalize(self @ X)
        return self.trip(written_out(X)).Z

    def trip(self, X: Array) -> Trip:
        """Return a round trip made in one pass over the rows, on the host."""
        return merged(trip_over(tile.block, X) for tile in self.tiles(axis=0))

    def gram_times(self, X: Array) -> Array:
        """Return ``AᴴA @ X``. A dense tile makes both products while it is in cache."""
        if not self.fuses_products:
            return self.H @ (self @ X)
        matmul, X = self.backend.matmul, self.backend.by_rows(X)
        return self.over_cached_rows(lambda rows: cross(rows, matmul(rows, X)), X.shape[-1])

    def over_cached_rows(self, term: Callable[[Array], Array], width: int) -> Array:
        """Return the sum over tiles of rows of a term that multiplies each twice."""
        threads = self.speed.threads(self.backend, width)
        line = self.shape[1] * math.prod(self.batch) * self.backend.itemsize(self.dtype)
        size = speeds.trip_tile(line, width, threads)
        total = self._added_up(lambda tile: term(tile.block), size, threads)
        return self.backend.cast(total, self.dtype)

    @property
    def fuses_products(self) -> bool:
        pays = self.backend.fuses_products and self.stored_bytes > speeds.IN_CACHE
        return self.kind == "dense" and (not self.is_ready or (pays and self.has_free_tiles))

    def gram(self) -> Array:
        """Return ``AᴴA``, which takes one pass."""
        return self._gram_of(lambda tile: tile.block, self.dtype)

    def scatter(self, dtype: DType) -> Scatter:
        """Return the moments, and the centred Gram matrix in `dtype` or finer, from one pass."""
        parts: dict[int, tuple[Array, Moments]] = {}
        finer = max(self.dtype, dtype, key=self.backend.itemsize)

        def centered(tile: Tile) -> Array:
            origin, rest = shifted(self.backend.cast(tile.block, finer))
            parts[tile.rows.start] = origin, Moments.about(origin, rest)
            return rest

        total = Gram(self._gram_of(centered, dtype), dtype)
        return Scatter.joined(total, [parts[start] for start in sorted(parts)])

    def _gram_of(self, rows: Callable[[Tile], Array], dtype: DType) -> Array:
        n = self.shape[1]
        self.backend.require_memory(
            4 * n * n, dtype, f"A {n}x{n} Gram matrix", "Ask for fewer components."
        )
        threads, size = self.speed.gram_tiles(self.backend, self.backend.itemsize(self.dtype))
        return self._added_up(lambda tile: self.backend.gram(rows(tile), dtype), size, threads)

    def folded(self, signs: Array, dtype: DType, axis: int = 0) -> Array:
        """Return the rows added into ``signs.shape[1]`` rows, if `can_fold`."""
        raise NotImplementedError

    def _added_up(self, term: Callable[[Tile], Array], size: int, threads: int) -> Array:
        """Return the sum of a term over tiles of whole rows, which threads share out."""

        def terms(share: Share) -> Iterator[Array]:
            return map(term, self.tiles(0, size, share))

        return added_up(terms, threads, self.backend)

    # Speed

    @property
    def speed(self) -> Speed:
        entries: float = math.prod(self.shape)
        if self.kind == "sparse":
            entries = self.stored_bytes / (self.backend.itemsize(self.dtype) + 4)
        return Speed(
            "dense" if self.out_of_core and self.kind == "implicit" else self.kind,
            self.shape,
            math.prod(self.batch),
            entries,
            self.stored_bytes,
            self.out_of_core,
            by_rows=not (self.out_of_core and self.prefers_adjoint),
            can_share=self.can_share_tiles and self.kind != "implicit",
            can_fold=self.can_fold,
            has_half=self.has_half_products,
            svd_by_tiles=self.svd_goes_by_tiles,
            pairs=self.pairs_of_entries,
        )

    @property
    def pairs_of_entries(self) -> float:
        """The products in AᴴA, if there is a kernel that skips the zeros."""
        return math.inf

    @property
    def svd_goes_by_tiles(self) -> bool:
        """Whether reducing tiles to a triangle saves a direct SVD time and a copy."""
        m, n = self.shape if self.distributed else sorted(self.shape, reverse=True)
        return m >= VERY_TALL * n and (self.kind != "implicit" or self.distributed)

    def sharing_cores(self, width: int) -> contextlib.AbstractContextManager[None]:
        """Return the context for a run of products that threads of ours may share out."""
        ours = self.kind == "sparse" or self.fuses_products
        shared = ours and self.speed.threads(self.backend, width) > 1
        return cores_taken() if shared else contextlib.nullcontext()

    @property
    def prefers_adjoint(self) -> bool:
        """Whether to iterate on the adjoint, which keeps the iterates on the short side."""
        return self.shape[0] < self.shape[1]

    # Entries

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        """Yield the matrix in dense pieces of about `size` bytes, cut along `axis`."""
        m, n = self.shape
        if axis is None:
            axis = int(n <= m)  # Each row or column costs a product, so take the fewer.
        step = self.lines_per_tile(max(m, n), size)
        for span in spans(self.shape[axis], step, share):
            index = self.backend.arange(span.start, span.stop)
            if axis == 0:
                yield Tile(span, EVERYTHING, adjoint(self.H.columns(index)))
            else:
                yield Tile(EVERYTHING, span, self.columns(index))

    def lines_per_tile(self, length: int, size: int) -> int:
        """Return how many rows or columns of this length make a tile."""
        room = self.stored_bytes / 8
        wanted = self.backend.tile_bytes(max(int(min(size, room)), SMALL_TILE), room)
        line = length * math.prod(self.batch) * self.backend.itemsize(self.dtype)
        return max(wanted // line, 1)

    def columns(self, index: Array) -> Array:
        """Return chosen columns as a dense block."""
        units = self.backend.arange(0, self.shape[1])[:, None] == index
        return self @ units

    def select(self, index: Array, axis: int) -> Any:
        """Return chosen rows or columns in the form the user holds: sparse stays sparse."""
        return self.columns(index) if axis else adjoint(self.H.columns(index))

    def to_dense(self) -> Array:
        tiles = list(self.tiles())
        if len(tiles) == 1:
            return tiles[0].block
        axis = -1 if tiles[0].rows == EVERYTHING else -2
        return self.backend.xp.concat([tile.block for tile in tiles], axis=axis)

    # Reductions

    def norm(self) -> float:
        """Return the Frobenius norm."""
        return math.hypot(*(norm(tile.block) for tile in self.tiles()))

    def distance(self, left: Array, right: Array) -> float:
        """Return ``‖A − left @ rightᴴ‖_F``, summed entry by entry so that nothing cancels."""
        right = adjoint(right)
        return math.hypot(
            *(
                norm(block - left[rows, :] @ right[:, columns])
                for rows, columns, block in self.tiles()
            )
        )

    def triangular_factor(self) -> Array:
        """Return the R of a QR factorisation, which has the same singular values."""
        backend = self.backend
        R = backend.zeros((*self.batch, 0, self.shape[1]), self.dtype)
        for tile in self.tiles(axis=0, size=4 * LARGE_TILE):
            R = backend.triangular_factor(backend.xp.concat([R, tile.block], axis=-2))
        require_finite(R)
        return R

    def moments(self, weights: Array | None = None) -> Moments:
        """Return the mean and spread of each column, with any weights for the rows."""
        threads = self.speed.threads(self.backend, 0)
        axis = None if self.kind == "implicit" else int(self.prefers_adjoint and self.out_of_core)

        def measured(share: Share) -> list[tuple[bool, Moments]]:
            size = LARGE_TILE // threads if weights is None else 2 * SMALL_TILE
            return [
                (
                    columns == EVERYTHING,
                    Moments.of(block, None if weights is None else weights[rows]),
                )
                for rows, columns, block in self.tiles(axis, size, share)
            ]

        shares = shared_out(measured, threads, self.backend)
        by_rows, parts = zip(*itertools.chain(*shares), strict=True)
        return Moments.stacked(parts) if by_rows[0] else Moments.side_by_side(parts)

    def first_rows(self, count: int) -> Array | None:
        """Return a few rows of a file, if that is far cheaper than a pass."""
        return None

    def find_non_finite(self) -> BadEntries | None:
        parts = (
            (BadEntries.among(self.backend.to_host(block)), rows.start or 0, columns.start or 0)
            for rows, columns, block in self.tiles()
        )
        return BadEntries.joined(parts, self.shape[1])

    def with_blocks(self, wrap: Wrap) -> "Operator | None":
        """Return the matrix with each block wrapped, if it comes in blocks that are operators."""
        return None

    def as_tall(self, Y: Array) -> Array:
        """Return a block of m rows in the form that products with this matrix have."""
        return Y

    def close(self) -> None:
        """Release whatever a pass that was cut short still holds."""

    # Related matrices

    def precisions(self) -> list[DType]:
        """Return the dtypes in which products can be made, coarsest first."""
        return [self.dtype]

    def in_precision(self, dtype: DType) -> "Operator":
        """Return the matrix with products in one of its `precisions`. Dense data is not copied."""
        return self

    def in_half(self) -> "Operator":
        """Return the matrix with products rounded to its stored precision, if it has such."""
        raise NotImplementedError

    def magnitude(self) -> np.ndarray:
        """Return the order of the largest entries, with shape (..., 1, 1), on the host."""
        return np.ones((1, 1))

    def divided(self, unit: np.ndarray) -> "Operator":
        """Return the matrix over `unit`, which is shaped as `magnitude` is."""
        raise NotImplementedError

    def balanced(self) -> "tuple[Operator, Array | None]":
        """Return the matrix with entries of order 1, and the factor taken out, if any.

        The factor is a power of two, so that any scale takes one route to one answer.
        """
        magnitude = self.magnitude()
        if is_ordinary(magnitude):
            return self, None
        if not np.isfinite(magnitude).all():
            raise NonFiniteError
        unit = np.ldexp(1.0, np.frexp(np.where(magnitude > 0, magnitude, 1.0))[1] - 1)
        if (unit == 1).all():
            return self, None
        return self.divided(unit), self.backend.from_host(unit, self.backend.real(self.dtype))


class Adjoint(Operator):
    """The conjugate transpose of another operator."""

    def __init__(self, base: Operator) -> None:
        super().__init__((*base.batch, *base.shape[::-1]), base.dtype, base.backend)
        self.base, self.is_ready, self.has_free_tiles = base, base.is_ready, base.has_free_tiles
        self.kind, self.stored_bytes = base.kind, base.stored_bytes
        self.out_of_core, self.can_fold = base.out_of_core, base.can_fold
        self.can_share_tiles, self.has_half_products = base.can_share_tiles, base.has_half_products
        self.stored_eps = base.stored_eps

    @property
    def H(self) -> Operator:
        return self.base

    @property
    def prefers_adjoint(self) -> bool:
        return not self.base.prefers_adjoint if self.out_of_core else super().prefers_adjoint

    def times(self, X: Array) -> Array:
        return self.base.adjoint_times(X)

    def adjoint_times(self, Y: Array) -> Array:
        return self.base.times(Y)

    def tiles(
        self, axis: int | None = None, size: int = LARGE_TILE, share: Share = WHOLE
    ) -> Iterator[Tile]:
        for rows, columns, block in self.base.tiles(
            None if axis is None else 1 - axis, size, share
        ):
            yield Tile(columns, rows, adjoint(block))

    def columns(self, index: Array) -> Array:
        if self.kind == "dense":
            return adjoint(self.base.select(index, axis=0))
        return super().columns(index)

    def to_dense(self) -> Array:
        return adjoint(self.base.to_dense())

    def norm(self) -> float:
        return self.base.norm()

    def folded(self, signs: Array, dtype: DType, axis: int = 0) -> Array:
        return self.backend.conj(self.base.folded(signs, dtype, 1 - axis))

    def precisions(self) -> list[DType]:
        return self.base.precisions()

    def in_precision(self, dtype: DType) -> Operator:
        return self.base.in_precision(dtype).H

    def in_half(self) -> Operator:
        return self.base.in_half().H

    def balanced(self) -> tuple[Operator, Array | None]:
        base, unit = self.base.balanced()
        return base.H, unit
