"""Tensors that hold no plain matrix, each with the way to get one."""

import sys
from typing import Any


def refuse_exotic(tensor: Any, name: str) -> None:
    if problem := _problem(sys.modules["torch"], tensor, name):
        raise TypeError(f"{name} {problem}")


def _problem(torch: Any, tensor: Any, name: str) -> str | None:
    if torch._C._are_functorch_transforms_active():
        return (
            "was passed inside a torch.func transform, where rla cannot read values. Use "
            "torch.autograd.grad in place of grad, and a batch dimension in place of vmap."
        )
    if hasattr(tensor, "full_tensor"):
        return f"is a DTensor. Pass {name}.full_tensor()."
    if tensor.is_meta:
        return "is on the meta device, and has no values. Load them first."
    if tensor.is_quantized:
        return f"is quantised. Pass {name}.dequantize()."
    if tensor.is_nested:
        return f"is a nested tensor. Pass one of its parts, or torch.cat({name}.unbind())."
    if tensor.is_mkldnn or (tensor.layout != torch.strided and tensor.dense_dim()):
        return f"has the layout {tensor.layout} with dense dimensions. Pass {name}.to_dense()."
    if (
        tensor.layout == torch.strided
        and torch.autograd.forward_ad.unpack_dual(tensor).tangent is not None
    ):
        return "is a dual tensor, and rla has no forward-mode derivative. Use backward()."
    return None
