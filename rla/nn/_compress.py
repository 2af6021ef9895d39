"""A whole model with its linear layers at low rank."""

import collections
import copy
import fnmatch
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rla._engine.sketches import check_rng
from rla._support import checks
from rla._support.common import listed, type_name, warn
from rla._support.progress import iteration_meter
from rla.backends import is_native_generator
from rla.nn._calibration import calibrated
from rla.nn._hooks import computed_copies, is_only_linear
from rla.nn._linear import LowRankLinear, check_layer, fitted_pair, pair_like


def compress(
    model: nn.Module,
    keep: float,
    *,
    batches: Iterable[Any] | None = None,
    include: str | Iterable[str] | None = None,
    rng: Any = None,
    progress: bool = False,
) -> nn.Module:
    """Return a copy of a model with each linear layer replaced as by `low_rank_linear`.

    Parameters
    ----------
    model : torch.nn.Module
        It is not changed. Layers with tied weights, with a `forward` or hooks of their own, or
        too small to gain are copied as they are.
    keep : float
        The share of each layer's weights to keep, between 0 and 1. The rank is at least 1.
    batches : iterable, optional
        Sample inputs, read once: each a tensor, a tuple of arguments or a dict of keyword
        arguments for the model. Each layer is then fitted to the inputs that reach it.
    include : str or iterable of str, optional
        Shell-style patterns, such as ``"*.linear?"``, for the names of the layers to compress.
    rng : optional
        As in `rla.rsvd`.
    progress : bool, default False
        Show the layers as they are done.

    Returns
    -------
    torch.nn.Module
        It shares no memory with `model`. `load_compressed` restores its state dict.

    Examples
    --------
    >>> import torch, rla
    >>> model = torch.nn.Sequential(torch.nn.Linear(64, 64, bias=False), torch.nn.ReLU())
    >>> small = rla.nn.compress(model, 0.25, batches=[torch.randn(100, 64)], rng=0)
    >>> sum(p.numel() for p in small.parameters())
    1024
    """
    _check_model(model)
    keep = checks.positive("keep", keep, below=1)
    checks.flags(progress=progress)
    if not is_native_generator(rng):
        check_rng(rng)
        rng = rng if rng is None else np.random.default_rng(rng)
    layers = _chosen(model, include)
    samples = {} if batches is None else calibrated(model, layers.values(), batches)
    if unseen := [name for name, layer in layers.items() if samples and not samples[layer].n_rows]:
        warn(f"No batch reached {listed(unseen)}, so only their weights are fitted.", UserWarning)
    pairs: dict[int, Any] = {}
    with iteration_meter(progress, "compress", len(layers)) as report:
        for name, layer in layers.items():
            m, n = layer.weight.shape
            rank = max(int(keep * m * n / (m + n)), 1)
            calibration = None if name in unseen else samples.pop(layer, None)
            pairs[id(layer)] = fitted_pair(layer, rank, None, calibration, q="auto", rng=rng)
            report(rank=rank)
    # The copy takes each pair for its layer's copy, so the large weights are never duplicated.
    with torch.inference_mode(False):
        return copy.deepcopy(model, pairs | computed_copies(model, skip=layers.values()))


def load_compressed(model: nn.Module, state_dict: Mapping[str, Any]) -> nn.Module:
    """Load the state dict of a compressed model into a fresh, uncompressed one.

    Parameters
    ----------
    model : torch.nn.Module
        Its linear layers are replaced in place, at the ranks that were saved.
    state_dict : mapping
        From a model that `compress` or `low_rank_linear` made.

    Returns
    -------
    torch.nn.Module
        The model, or its replacement if it is itself one linear layer.

    Examples
    --------
    >>> import torch, rla
    >>> build = lambda: torch.nn.Sequential(torch.nn.Linear(64, 64))
    >>> saved = rla.nn.compress(build(), 0.25, rng=0).state_dict()
    >>> rla.nn.load_compressed(build(), saved)[0][0].out_features
    8
    """
    _check_model(model)
    swapped: dict[str, nn.Module] = {}
    pairs: dict[nn.Module, nn.Module] = {}  # A shared layer gives a shared pair.
    try:
        for name, layer in list(model.named_modules(remove_duplicate=False)):
            first = state_dict.get(f"{name}.0.weight".lstrip("."))
            if isinstance(layer, nn.Linear) and isinstance(first, Tensor):
                (m, n), rank, zeros = layer.weight.shape, len(first), layer.weight.new_zeros
                pair = pairs.setdefault(layer, pair_like(layer, zeros(rank, n), zeros(m, rank)))
                model, swapped[name] = _replaced(model, name, pair), layer
        model.load_state_dict(state_dict)
    except RuntimeError:
        for name, layer in swapped.items():
            _replaced(model, name, layer)
        raise
    return model


def _replaced(model: nn.Module, name: str, new: nn.Module) -> nn.Module:
    if not name:
        return new
    parent, _, child = name.rpartition(".")
    setattr(model.get_submodule(parent), child, new)
    return model


def _check_model(model: Any) -> None:
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, but got a {type_name(model)}.")


def _chosen(model: nn.Module, include: str | Iterable[str] | None) -> dict[str, nn.Linear]:
    """Return the layers that match, and that a pair can stand in for and be smaller than."""
    halves = {half for m in model.modules() if isinstance(m, LowRankLinear) for half in m}
    linear = {
        name: m for name, m in model.named_modules() if isinstance(m, nn.Linear) and m not in halves
    }
    if halves and not linear:
        raise ValueError("Every linear layer is compressed already. Pass the original.")
    patterns = (
        ["*"] if include is None else [include] if isinstance(include, str) else list(include)
    )
    for pattern in patterns:
        if not any(fnmatch.fnmatchcase(name, pattern) for name in linear):
            raise ValueError(
                f"No torch.nn.Linear in the model has a name like {pattern!r}. Their names are: "
                f"{listed(list(linear)) or 'none'}."
            )
    uses = collections.Counter(id(p) for _, p in model.named_parameters(remove_duplicate=False))
    chosen = {}
    for name, layer in linear.items():
        if not any(fnmatch.fnmatchcase(name, pattern) for pattern in patterns):
            continue
        check_layer(layer, f"The layer {name!r}")
        (m, n), tied = layer.weight.shape, any(uses[id(p)] > 1 for p in layer.parameters())
        if not tied and m + n < m * n and is_only_linear(layer):
            chosen[name] = layer
    if not chosen:
        warn(
            "Each matching layer is tied, tiny or has its own forward or hooks, so none is "
            "compressed.",
            UserWarning,
        )
    return chosen
