"""From a layer's input to rows of features, and back, in operations that TorchScript has."""

# To TorchScript, a shape is a list.
# mypy: disable-error-code="arg-type"

import torch
from torch import Tensor


def as_rows(x: Tensor, name: str, axes: list[int], n: int, sizes: list[int]) -> Tensor:
    """Return x with its n features in the last axis. `sizes` are the lengths of `axes`, or 0."""
    if not isinstance(x, Tensor) or x.layout != torch.strided:
        raise TypeError(f"{name} must be a dense tensor. Use torch.as_tensor or to_dense().")
    # A trace would warn of every test of a shape.
    if not torch.jit.is_tracing() and not _has_features(x.shape, axes, n, sizes):
        raise ValueError(_wrong_shape(x.shape, name, axes, sizes if sizes[0] > 0 else [n]))
    if axes[0] == -1:
        return x
    # The older exporter to ONNX would write a negative axis into the file.
    first, last = axes[0] % x.ndim, axes[-1] % x.ndim
    flat = x.flatten(first, last)
    return flat.movedim(first, flat.ndim - 1)


def from_rows(rows: Tensor, x: Tensor, axes: list[int], keeps_shape: bool) -> Tensor:
    """Undo `as_rows` for what was computed from x, and give it the precision of x."""
    if x.dtype != rows.dtype and x.dtype in [torch.float32, torch.float64, torch.complex64]:
        complex_dtype = torch.promote_types(x.dtype, torch.complex64)
        rows = rows.to(complex_dtype if rows.is_complex() else x.dtype)
    if axes[0] == -1:
        return rows
    result = rows.movedim(rows.ndim - 1, axes[0] % x.ndim)
    result = result.reshape(x.shape) if keeps_shape else result
    # As with a convolution, the result is channels-last only if the input was.
    return result.contiguous() if x.is_contiguous() else result


def _has_features(shape: list[int], axes: list[int], n: int, sizes: list[int]) -> bool:
    if axes[0] < -len(shape) or axes[-1] >= len(shape):
        return False
    count = 1
    for axis in axes:
        count *= shape[axis]
    return count == n and (sizes[0] == 0 or [shape[axis] for axis in axes] == sizes)


def _wrong_shape(shape: list[int], name: str, axes: list[int], sizes: list[int]) -> str:
    wanted, found = _listed(sizes), _listed(shape)
    if axes[0] == -1:
        return (
            f"{name} must have shape (..., {wanted}), but has shape ({found}). "
            "Put the features in the last dimension, or name their axis with dim."
        )
    return (
        f"{name} must have features of shape ({wanted}) at dim=({_listed(axes)}), but has shape "
        f"({found}). Use the same layout as the data that was fitted. A single sample needs a "
        f"batch axis too, as in {name}[None]."
    )


def _listed(numbers: list[int]) -> str:
    return ", ".join([str(number) for number in numbers])
