"""What a layer makes of sample inputs, gathered in no more memory than its weight's."""

import contextlib
from collections.abc import Iterable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from rla._support.common import type_name
from rla.backends import backend_of
from rla.nn._hooks import up_to_date

# Rows that are converted to double precision at a time.
_ROWS_AT_ONCE = 4096
# The shift that keeps a singular Gram matrix positive definite, in roundings of its trace.
_SHIFT = 16


class Calibration:
    """The Gram matrix of a layer's inputs, or of its outputs if those are the shorter."""

    def __init__(self, layer: nn.Linear) -> None:
        layer = up_to_date(layer)
        self._layer, self._weight, self.n_rows = layer, layer.weight.detach(), 0
        self._backend = backend_of(self._weight)
        self._dtype = self._backend.double(self._weight.dtype)
        self._gram: Tensor | None = None
        self._of_outputs = False

    def add_inputs(self, inputs: Any) -> None:
        out_features, in_features = self._weight.shape
        self._of_outputs = out_features < in_features
        for rows in self._rows(inputs, in_features):
            with self._backend.scope():
                dtype = self._backend.working_dtype(self._weight.dtype)
                self._add(rows.to(dtype) @ self._weight.mT.to(dtype) if self._of_outputs else rows)

    def add_outputs(self, outputs: Tensor) -> None:
        """For a layer whose parent multiplies by the weight itself."""
        self._of_outputs, bias = True, self._layer.bias
        for rows in self._rows(outputs, len(self._weight)):
            self._add(rows if bias is None else rows.to(self._dtype) - bias.detach())

    def _rows(self, x: Any, width: int) -> Iterable[Tensor]:
        if not isinstance(x, Tensor) or x.shape[-1:] != (width,):
            got = f"shape {tuple(x.shape)}" if isinstance(x, Tensor) else f"a {type_name(x)}"
            raise ValueError(f"inputs must be a tensor of shape (..., {width}), but got {got}.")
        return x.detach().reshape(-1, width).to(self._weight.device).split(_ROWS_AT_ONCE)

    def _add(self, rows: Tensor) -> None:
        with self._backend.scope():
            gram = self._backend.gram(rows, self._dtype)
        self._gram = gram if self._gram is None else self._gram + gram
        self.n_rows += len(rows)

    def outputs(self) -> Tensor:
        """Return few rows with the Gram matrix of all the outputs, less the bias."""
        G, backend = self._gram, self._backend
        assert G is not None
        if not backend.all_finite(G):
            raise ValueError("A layer's sample inputs hold NaN or inf. Pass finite ones.")
        shift = _SHIFT * backend.eps(G.dtype) * float(G.diagonal().abs().sum())
        root = backend.cholesky(backend.scale_diagonal(G.clone(), 1, shift)) if shift else G
        return root if self._of_outputs else root @ self._weight.mT.to(root.dtype)


def calibrated(
    model: nn.Module, layers: Iterable[nn.Linear], batches: Any
) -> dict[nn.Module, Calibration]:
    """Run the model on the batches in evaluation mode, and leave it as it was."""
    found: dict[nn.Module, Calibration] = {layer: Calibration(layer) for layer in layers}

    def before_linear(layer: nn.Module, arguments: Any, keywords: Any) -> None:
        found[layer].add_inputs([*arguments, *keywords.values()][0])

    def after_attention(attention: Any, _: Any, results: Any) -> None:
        found[attention.out_proj].add_outputs(results[0])

    with contextlib.ExitStack() as undo, torch.no_grad():
        # A transformer's fused path would pass its layers by.
        undo.callback(
            torch.backends.mha.set_fastpath_enabled, torch.backends.mha.get_fastpath_enabled()
        )
        torch.backends.mha.set_fastpath_enabled(False)
        for module in model.modules():
            undo.callback(setattr, module, "training", module.training)
            module.training = False
            if module in found:
                undo.enter_context(
                    module.register_forward_pre_hook(before_linear, with_kwargs=True)
                )
            # Attention never calls its last layer.
            if type(module).forward is nn.MultiheadAttention.forward and module.out_proj in found:
                undo.enter_context(module.register_forward_hook(after_attention))
        for batch in [batches] if isinstance(batches, Tensor | Mapping) else batches:
            _run(model, batch)
    return found


def _run(model: nn.Module, batch: Any) -> None:
    if isinstance(batch, Mapping):
        model(**batch)
    elif isinstance(batch, tuple | list):
        try:
            model(*batch)
        except Exception as error:
            error.add_note(
                "A tuple holds the model's arguments. Drop labels: (x for x, y in loader)."
            )
            raise
    else:
        model(batch)
