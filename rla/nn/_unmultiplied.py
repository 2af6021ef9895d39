"""The weight of a pair, for parents that read it in every call and mostly want only its dtype."""

import functools
import sys
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_map_only

_DESCRIPTIONS = {
    *(getattr(Tensor, name).__get__ for name in ("dtype", "device", "shape", "ndim", "is_cuda")),
    *(Tensor.size, Tensor.dim, Tensor.numel, Tensor.is_floating_point),
}


class Unmultiplied(Tensor):
    """A product that is multiplied out when its values are first used."""

    product: Callable[[], Tensor]

    def __new__(cls, second: Tensor, first: Tensor) -> "Unmultiplied":
        tracked = torch.is_grad_enabled() and (first.requires_grad or second.requires_grad)
        shape = (len(second), first.shape[1])
        weight = Tensor._make_wrapper_subclass(
            cls, shape, dtype=first.dtype, device=first.device, requires_grad=tracked
        )
        weight.product = functools.cache(lambda: second @ first)
        if tracked:  # A custom autograd function sends its gradient here, and not to the product.
            with torch._C.DisableTorchFunctionSubclass():
                weight.register_hook(lambda gradient: _pass_on(gradient, second, first))
        return weight

    @classmethod
    def __torch_function__(cls, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in _DESCRIPTIONS:
            with torch._C.DisableTorchFunctionSubclass():
                return function(*args, **(kwargs or {}))
        args, kwargs = tree_map_only(cls, lambda weight: weight.product(), (args, kwargs or {}))
        return function(*args, **kwargs)

    __torch_dispatch__ = __torch_function__  # type: ignore[assignment]


@torch.enable_grad()
def _pass_on(gradient: Tensor, second: Tensor, first: Tensor) -> None:
    (second @ first).backward(gradient)


def weight_of(second: Tensor, first: Tensor) -> Tensor:
    """Return the product, put off if a `forward` is reading the property that calls this.

    Any other reader gets a plain tensor, since only that can become a parameter or be saved.
    """
    if torch.compiler.is_compiling() or not type(first) is type(second) is nn.Parameter:
        return second @ first
    reader = sys._getframe(2).f_code
    # Attention needs the values, and takes nested tensors only beside plain weights.
    is_parent = reader.co_name == "forward" and reader is not nn.MultiheadAttention.forward.__code__
    return Unmultiplied(second, first) if is_parent else second @ first
