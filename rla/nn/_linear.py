"""A linear layer as two thin ones."""

from typing import Any

import torch
from torch import Tensor, nn

from rla._decompositions.svd import rsvd


def low_rank_linear(
    layer: nn.Linear, k: int | None = None, *, tol: float | None = None, rng: Any = None
) -> nn.Sequential:
    """Approximate a linear layer by two thin ones, from a truncated SVD of its weight.

    Parameters
    ----------
    layer : torch.nn.Linear
        It is not changed, and shares no memory with the result.
    k : int, optional
        The width between the two layers. With `tol`, a cap on it.
    tol : float, optional
        The relative Frobenius error of the weight, before rounding to the layer's dtype.
    rng : optional
        As in `rla.rsvd`.

    Returns
    -------
    torch.nn.Sequential
        Two linear layers, the second with the bias. They keep the dtype, the device,
        ``requires_grad`` and the training mode of `layer`.

    Examples
    --------
    >>> import torch, rla
    >>> rla.nn.low_rank_linear(torch.nn.Linear(64, 32), 4, rng=0)
    Sequential(
      (0): Linear(in_features=64, out_features=4, bias=False)
      (1): Linear(in_features=4, out_features=32, bias=True)
    )
    """
    if not isinstance(layer, nn.Linear):
        raise TypeError(
            f"layer must be a torch.nn.Linear, but got a {type(layer).__name__}. "
            "Use rla.rsvd to factor any other weight."
        )
    # Parameters made in inference mode could never be trained.
    with torch.inference_mode(False):
        weight = layer.weight
        if nn.parameter.is_lazy(weight) or weight.is_meta:
            raise ValueError("layer has no weights yet. Load them, or run a lazy layer once.")
        U, S, Vh = rsvd(weight.detach(), k, tol=tol, rng=rng)
        # An even split keeps both factors in range for half precision, and their gradients alike.
        root = S.sqrt()
        first, second = _linear(root[:, None] * Vh, weight), _linear(U * root, weight)
        if layer.bias is not None:
            second.bias = _parameter(layer.bias, layer.bias)
    return nn.Sequential(first, second).train(layer.training)


def _linear(weight: Tensor, like: Tensor) -> nn.Linear:
    # On the meta device, the initialisation draws nothing from the global generator.
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
    layer.weight = _parameter(weight, like)
    return layer


def _parameter(values: Tensor, like: Tensor) -> nn.Parameter:
    copy = values.detach().to(like.dtype).clone(memory_format=torch.contiguous_format)
    return nn.Parameter(copy, requires_grad=like.requires_grad)
