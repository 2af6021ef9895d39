"""From a tensor, or from batches of them, to principal components."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor

from rla._pca import rpca
from rla._streaming import StreamingSVD

# A standard deviation under this many roundings of the largest is the arithmetic's own noise.
_ROUNDINGS = 16


class Fit(NamedTuple):
    """The buffers of a fitted module, by name."""

    mean: Tensor
    components: Tensor
    sdev: Tensor


def fit_tensor(data: Tensor, k: int, **options: Any) -> Fit:
    rows = _as_rows(data)
    # With the scores computed, sdev is exactly theirs, so whitening gives unit variance.
    pca = rpca(rows, k, scale=False, retx=True, **options)
    fit = Fit(pca.center, pca.rotation.mH, pca.sdev)
    return _without_noise(fit, len(rows), _rounding(rows))


def fit_batches(batches: Any, k: int, rng: Any) -> Fit:
    is_array = hasattr(batches, "shape") and hasattr(batches, "__array__")
    if is_array or isinstance(batches, str | Mapping) or not _is_iterable(batches):
        raise TypeError(
            f"data must be a tensor or an iterable of batches, but got a {type(batches).__name__}. "
            "Convert an array with torch.as_tensor."
        )
    stream, rounding = StreamingSVD(k, center=True, rng=rng), 0.0
    for batch in batches:
        rows = _as_rows(_inputs_of(batch))
        stream.update(rows)
        rounding = max(rounding, _rounding(rows))
    if stream.n_rows < max(k, 2):
        raise ValueError(
            f"PCA with k={k} needs at least {max(k, 2)} rows, but the batches held "
            f"{stream.n_rows}. Pass more, and note that an iterator can be read only once."
        )
    _, S, Vh = stream.result()
    fit = Fit(stream.mean, Vh, S / math.sqrt(stream.n_rows - 1))
    return _without_noise(fit, stream.n_rows, rounding)


def _is_iterable(value: Any) -> bool:
    return isinstance(value, Iterable | torch.utils.data.Dataset)


def _inputs_of(batch: Any) -> Tensor:
    inputs = batch[0] if isinstance(batch, tuple | list) and batch else batch
    if not isinstance(inputs, Tensor):
        raise TypeError(
            "Each batch must be a tensor, or a tuple or list that starts with one, but got a "
            f"{type(inputs).__name__}. Pick the tensor out, as in fit(b['x'] for b in loader)."
        )
    return inputs


def _as_rows(data: Tensor) -> Tensor:
    if data.ndim == 0:
        raise ValueError("data must have shape (..., features), but is a scalar.")
    data = data.detach()
    return data if data.ndim == 2 else data.reshape(math.prod(data.shape[:-1]), data.shape[-1])


def _rounding(data: Tensor) -> float:
    """Return the largest relative error of a stored entry."""
    return torch.finfo(data.dtype).eps / 2 if data.is_floating_point() or data.is_complex() else 0.0


def _without_noise(fit: Fit, n_rows: int, rounding: float) -> Fit:
    """Zero each deviation that rounding alone could explain, that of half-precision data too."""
    mean, components, sdev = fit
    weights, eps = components.abs(), torch.finfo(sdev.dtype).eps
    unit = torch.maximum(sdev[0], mean.abs().max()).clamp(min=torch.finfo(sdev.dtype).tiny)
    spread = (weights * (sdev / unit)[:, None]).norm(dim=0)
    # A constant column has a rounded value, but no noise.
    entries = torch.where(spread > 0, torch.hypot(spread, mean.abs() / unit), 0.0)
    # With few rows, the leading directions of pure noise stand out by this factor.
    standing_out = 1 + math.sqrt(len(mean) / n_rows)
    stored = max(rounding, eps / 2) * standing_out * (weights * entries).norm(dim=1) * unit
    return fit._replace(sdev=torch.where(sdev > stored + _ROUNDINGS * eps * sdev[0], sdev, 0.0))
