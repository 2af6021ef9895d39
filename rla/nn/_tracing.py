"""Forward and backward passes over the batches, to calibrate a model's layers."""

import contextlib
import inspect
import math
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves, tree_map_only

from rla._support.common import warn
from rla._support.progress import iteration_meter
from rla.nn._calibration import Calibration, require_room
from rla.nn._layers import affine
from rla.nn._wrappers import eagerly

# The backward passes for each batch, each from other random directions of the output.
_PROBES = 2
# For a decoder or an encoder that may produce the output: the arguments that feed it, the name of
# its mask, and the mask's value at padding.
_MASKS = (
    (("decoder_input_ids", "decoder_inputs_embeds", "labels"), "decoder_attention_mask", False),
    (("tgt",), "tgt_key_padding_mask", True),
    ((), "attention_mask", False),
    ((), "src_key_padding_mask", True),
)


class _Call(NamedTuple):
    calibration: Calibration
    #: The layer's inputs or outputs, whichever its calibration keeps.
    seen: Tensor
    outputs: Tensor


def calibrated(
    model: nn.Module,
    layers: Iterable[nn.Module],
    batches: Any,
    random: np.random.Generator,
    progress: bool,
) -> dict[nn.Module, Calibration]:
    """Run the model on the batches in evaluation mode, and leave it as it was."""
    found = {layer: Calibration(affine(layer)) for layer in layers}
    require_room(found.values(), model)
    probes, problem = _Probes(random), None
    meter = iteration_meter(progress, "batches", None)
    with torch.inference_mode(False), _recording(model, found) as calls, meter as report:
        for batch in [batches] if isinstance(batches, Tensor | Mapping) else batches:
            args, kwargs = _arguments(batch)
            mask = _output_mask(model, args, kwargs)
            gradients: list[Any] = []
            try:
                with torch.set_grad_enabled(problem is None):
                    output = _run(model, args, kwargs, batch)
                    gradients = [] if problem else _gradients(output, mask, calls, probes)
            except RuntimeError as error:
                problem = str(error).partition("\n")[0]
                calls.clear()
                with torch.no_grad():  # If the model itself is at fault, this raises again.
                    _run(model, args, kwargs, batch)
            for place, (calibration, seen, _) in enumerate(calls):
                own = [each[place] for each in gradients if each[place] is not None]
                calibration.add_call(seen if own else seen[_places(seen, mask)], own)
            calls.clear()
            report()
    if problem:
        warn(
            "No gradient flows from the model's output to its layers, so each keeps the same "
            "fraction of its weights. Pass a module that returns logits or embeddings. "
            f"({problem})",
            UserWarning,
        )
        for calibration in found.values():
            calibration.forget_gradients()
    return found


@contextlib.contextmanager
def _recording(model: nn.Module, found: dict[nn.Module, Calibration]) -> Iterator[list[_Call]]:
    calls: list[_Call] = []

    def record(layer: nn.Module, inputs: Any, outputs: Tensor) -> Tensor:
        if torch.is_grad_enabled() and not outputs.requires_grad:
            outputs.requires_grad_()
        seen = outputs if found[layer].of_outputs else inputs.detach().clone()
        calls.append(_Call(found[layer], seen, outputs))
        return outputs.clone()  # The model may change it in place.

    def after_linear(layer: nn.Module, args: Any, kwargs: Any, outputs: Tensor) -> Tensor:
        return record(layer, [*args, *kwargs.values()][0], outputs)

    def after_attention(attention: Any, _: Any, results: Any) -> Any:
        return record(attention.out_proj, None, results[0]), *results[1:]

    with contextlib.ExitStack() as undo:
        undo.enter_context(eagerly())
        # A transformer's fused fast path would bypass its layers' hooks.
        undo.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        for module in model.modules():
            undo.callback(setattr, module, "training", module.training)
            module.training = False
            if module in found:
                undo.enter_context(module.register_forward_hook(after_linear, with_kwargs=True))
            # MultiheadAttention uses the weight of `out_proj`, and never calls that layer.
            if type(module).forward is nn.MultiheadAttention.forward and module.out_proj in found:
                undo.enter_context(module.register_forward_hook(after_attention))
        yield calls


def _arguments(batch: Any) -> tuple[tuple[Any, ...], dict[str, Any]]:
    if isinstance(batch, Mapping):
        arguments: Any = (), dict(batch)
    else:
        arguments = tuple(batch) if isinstance(batch, tuple | list) else (batch,), {}
    # Autograd could not use a tensor that was made in inference mode.
    return tree_map_only(Tensor, lambda x: x.clone() if x.is_inference() else x, arguments)


def _run(model: nn.Module, args: Any, kwargs: Any, batch: Any) -> Any:
    try:
        return model(*args, **kwargs)
    except Exception as error:
        if isinstance(batch, tuple | list):
            error.add_note(
                "A tuple holds the model's arguments. Drop labels: batches=(x for x, y in loader)."
            )
        raise


def _output_mask(model: nn.Module, args: Any, kwargs: Any) -> Tensor | None:
    """Return which positions of the model's output are not padding, if the batch has a mask."""
    names = inspect.signature(model.forward).parameters
    given = dict(zip(names, args, strict=False)) | kwargs
    for feeds, name, padding in _MASKS:
        if not feeds or (name in names and any(given.get(feed) is not None for feed in feeds)):
            if isinstance(mask := given.get(name), Tensor):
                return (mask != 0) != padding
            if feeds:
                return None if given.get("labels") is None else given["labels"] >= 0
    return None


def _places(x: Tensor, mask: Tensor | None) -> Any:
    """Return the index of the rows of x that are not padding."""
    if mask is not None and mask.ndim == 2:
        for form in (mask, mask.mT, mask.flatten()):
            if form.shape == x.shape[:-1]:
                return form.to(x.device)
    return ...


class _Probes:
    """Random directions of an output: shuffled rows of the Hartley transform, with random signs.

    They are orthogonal and drawn without replacement, so the sampling error cancels in each cycle.
    """

    def __init__(self, random: np.random.Generator) -> None:
        self._random, self._unused = random, dict[int, np.ndarray]()

    def like(self, rows: Tensor) -> Tensor:
        width = rows.shape[-1]
        count, order = rows.numel() // width, self._unused.get(width, np.zeros(0, int))
        rounds = np.tile(np.arange(width), (max(count - len(order), 0) // width + 1, 1))
        order = np.append(order, self._random.permuted(rounds, axis=1))
        self._unused[width] = order[count:]
        columns, places = (
            torch.arange(width, device=rows.device),
            torch.tensor(order[:count], device=rows.device),
        )
        angles = columns * (2 * math.pi / width)
        waves, probes = (angles.cos() + angles.sin()).to(rows.dtype), rows.new_empty(count, width)
        for part, chosen in zip(probes.split(64), places.split(64), strict=True):
            part[:] = waves[chosen[:, None] * columns % width]
        probes *= torch.tensor(self._random.choice([-1, 1], (count, 1)), device=rows.device)
        return probes.reshape(rows.shape)


def _gradients(
    output: Any, mask: Tensor | None, calls: list[_Call], probes: _Probes
) -> list[tuple[Tensor | None, ...]]:
    """Return for each probe its gradient at each call, or None where it has none."""
    if not calls:
        return []
    parts = tree_leaves(list(output.values()) if isinstance(output, Mapping) else output)
    parts = [x for x in parts if isinstance(x, Tensor) and x.requires_grad]
    targets = [call.outputs for call in calls]
    if not all(x.requires_grad for x in targets):
        raise RuntimeError(
            "A layer ran with gradients off. If it is checkpointed, pass use_reentrant=False there."
        )
    if not parts:
        raise RuntimeError("The output holds no differentiable tensor.")
    # A loss comes first in some models' output, and says less than the logits after it.
    main = next((x for x in parts if x.ndim), parts[0].reshape(-1))
    main = main[:, None] if main.ndim == 1 else main[_places(main, mask)]
    gradients: list[tuple[Tensor | None, ...]] = []
    for probe in (probes.like(main) for _ in range(_PROBES)):
        gradients += [
            torch.autograd.grad(main, targets, probe, retain_graph=True, allow_unused=True)
        ]
        del calls[len(targets) :]  # Activation checkpointing has called the layers again.
    if not all(g is None or g.isfinite().all() for each in gradients for g in each):
        raise RuntimeError("The gradient holds NaN or inf.")
    return gradients
