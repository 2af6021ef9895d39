"""Which axes of a tensor hold its features, and how many there are."""

import math
from typing import Any

import torch
from torch import Tensor

from rla._support import checks
from rla._support.common import warn

# A last axis of up to this length is taken for the channels of an image, and not for its width.
_MAX_CHANNELS = 4


def checked_dim(dim: Any) -> int | tuple[int, ...] | None:
    if dim is None:
        return None
    axes = tuple(checks.integer("dim", axis, -64, 63) for axis in as_tuple(dim))
    if not axes or axes != tuple(range(axes[0], axes[-1] + 1)) or axes[0] < 0 <= axes[-1]:
        raise ValueError(
            "dim must be one axis, or consecutive axes in rising order and of one sign, but got "
            f"dim={dim!r}. Pass 1 for the channels of NCHW, or (1, 2, 3) for whole images."
        )
    return axes if isinstance(dim, tuple | list) else axes[0]


def checked_sizes(in_features: Any, n_axes: int) -> int | tuple[int, ...] | None:
    """Return `in_features`: the count of features, or the length of each of their axes."""
    if in_features is None:
        return None
    sizes = tuple(checks.integer("in_features", size, 1) for size in as_tuple(in_features))
    if len(sizes) not in (1, n_axes):
        raise ValueError(
            f"in_features={in_features!r} has {len(sizes)} axes, but dim names {n_axes}. Pass one "
            "length for each axis in dim, or their product."
        )
    return sizes if len(sizes) > 1 else sizes[0]


def as_tuple(value: Any) -> tuple[Any, ...]:
    return tuple(value) if isinstance(value, tuple | list) else (value,)


class Rows:
    """Turns the batches of one fit into tensors of shape (..., n), and notes their `sizes`."""

    def __init__(self, dim: Any, in_features: Any) -> None:
        self._dim, self._in_features = dim, in_features
        #: The length of each axis of the features.
        self.sizes: tuple[int, ...] = ()

    def __call__(self, batch: Tensor) -> Tensor:
        shape, axes = tuple(batch.shape), as_tuple(-1 if self._dim is None else self._dim)
        if not -len(shape) <= axes[0] <= axes[-1] < len(shape):
            raise ValueError(
                f"data has shape {shape}, which lacks the axes in dim={self._dim}. Pass batches "
                "in the shape that forward takes: not flattened, and with a first axis that "
                "indexes the samples."
                if shape
                else "data must have shape (..., features), but is a scalar."
            )
        sizes = tuple(shape[axis] for axis in axes)
        if not self.sizes:
            self._check_first(shape, sizes)
            self.sizes = sizes
        elif sizes != self.sizes and len(sizes) > 1:
            raise ValueError(
                f"A batch has features of shape {sizes}, and the first had {self.sizes}. Resize "
                "them to one shape."
            )
        first, last = axes[0] % len(shape), axes[-1] % len(shape)
        if first == len(shape) - 1:
            return batch
        if batch.layout != torch.strided:
            raise TypeError("Sparse data must have its features last. Transpose it, and drop dim.")
        return batch.detach().flatten(first, last).movedim(first, -1)

    def _check_first(self, shape: tuple[int, ...], sizes: tuple[int, ...]) -> None:
        if self._in_features not in (None, sizes, math.prod(sizes)):
            raise ValueError(
                f"data of shape {shape} has features of shape {sizes} at dim={self._dim}, but "
                f"in_features={self._in_features}. Change dim or in_features."
            )
        if self._dim is None and _looks_like_images(shape):
            channels = "dim=1 for their channels, " if len(shape) > 3 else ""
            warn(
                f"data of shape {shape} looks like images, but the features are only its last "
                f"axis. Pass {channels}dim={tuple(range(1, len(shape)))} for whole images, or "
                "dim=-1 if the last axis is meant.",
                UserWarning,
            )


def _looks_like_images(shape: tuple[int, ...]) -> bool:
    """Tell whether the last two axes are square, or follow one or three channels."""
    if len(shape) < 3 or shape[-1] <= _MAX_CHANNELS:
        return False
    return shape[-1] == shape[-2] or (len(shape) > 3 and shape[1] in (1, 3))
