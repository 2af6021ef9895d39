"""Linear layers that hooks have changed."""

import copy
from collections.abc import Iterable

import torch
from torch import Tensor, nn
from torch.nn.utils.prune import BasePruningMethod
from torch.nn.utils.spectral_norm import SpectralNorm
from torch.nn.utils.weight_norm import WeightNorm

# These compute a weight before each call. Between calls it may be stale, as after loading.
_REWEIGHTING = (BasePruningMethod, SpectralNorm, WeightNorm)


def up_to_date(layer: nn.Linear) -> nn.Linear:
    """Return a view of the layer with the weight and bias that its next call would use."""
    hooks = [hook for hook in layer._forward_pre_hooks.values() if isinstance(hook, _REWEIGHTING)]
    if not hooks:
        return layer
    view = copy.copy(layer)
    view.training = False  # Or a spectral norm would update the layer's own buffers.
    with torch.inference_mode(False), torch.enable_grad():
        for hook in hooks:
            hook(view, ())
    return view


def is_only_linear(layer: nn.Linear) -> bool:
    """Tell whether a call of the layer does nothing that a pair of layers would not."""
    own_forward = type(layer).forward is not nn.Linear.forward or "forward" in vars(layer)
    hooks = [*layer._forward_pre_hooks.values(), *layer._forward_hooks.values()]
    return not own_forward and all(isinstance(hook, _REWEIGHTING) for hook in hooks)


def computed_copies(model: nn.Module, skip: Iterable[nn.Module]) -> dict[int, Tensor]:
    """Return by id a copy of each weight that a hook computed, which `deepcopy` would refuse."""
    return {
        id(value): value.detach().clone()
        for module in set(model.modules()) - set(skip)
        for value in vars(module).values()
        if isinstance(value, Tensor) and not value.is_leaf
    }
