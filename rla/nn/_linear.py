"""A linear layer as two thin ones."""

# TorchScript compiles the pair's properties, which therefore take no casts and no type comments.
# mypy: disable-error-code="no-untyped-def, operator, return-value"

from typing import Any, Literal, cast

import torch
from torch import Tensor, nn

from rla._decompositions.svd.svd import rsvd
from rla._support import checks
from rla._support.common import type_name, warn
from rla.backends import scope_of
from rla.nn._calibration import Calibration
from rla.nn._hooks import up_to_date

# Where the inputs leave directions open, the weight itself decides, with this much say.
_SAY_OF_THE_WEIGHT = 1e-3


class LowRankLinear(nn.Sequential):
    """Two thin linear layers that stand in for one, as `low_rank_linear` returns them.

    `weight`, `bias`, `in_features` and `out_features` are those of the layer that they amount
    to. The weight is multiplied out each time it is read, so writing to it has no effect.
    """

    @property
    def weight(self) -> Tensor:
        return self[1].weight @ self[0].weight

    @property
    def bias(self):  # noqa: ANN202 - TorchScript must infer whether there is one.
        return self[1].bias

    @property
    def in_features(self) -> int:
        return self[0].in_features

    @property
    def out_features(self) -> int:
        return self[1].out_features


def low_rank_linear(
    layer: nn.Linear,
    k: int | None = None,
    *,
    tol: float | None = None,
    inputs: Tensor | None = None,
    p: int = 10,
    q: int | Literal["auto"] = "auto",
    rng: Any = None,
) -> LowRankLinear:
    """Approximate a linear layer by two thin ones: the best pair for its weight, or its inputs.

    Parameters
    ----------
    layer : torch.nn.Linear
        It is not changed, and shares no memory with the result.
    k : int, optional
        The width between the two layers. With `tol`, a cap on it.
    tol : float, optional
        The relative Frobenius error of the weight, or with `inputs` of their outputs less
        the bias, before rounding to the layer's dtype.
    inputs : tensor of shape (..., in_features), optional
        Sample inputs. The pair is then the one whose outputs on them are nearest the layer's.
    p, q, rng : optional
        As in `rla.rsvd`. The default converges.

    Returns
    -------
    LowRankLinear
        A `torch.nn.Sequential` of two linear layers, the second with the bias. They keep the
        dtype, the device, ``requires_grad`` and the training mode of `layer`.

    Warns
    -----
    UserWarning
        If the pair has more parameters than the layer.

    Examples
    --------
    >>> import torch, rla
    >>> rla.nn.low_rank_linear(torch.nn.Linear(64, 32), 4, inputs=torch.randn(100, 64), rng=0)
    LowRankLinear(
      (0): Linear(in_features=64, out_features=4, bias=False)
      (1): Linear(in_features=4, out_features=32, bias=True)
    )
    """
    check_layer(layer, "layer")
    calibration = None
    if inputs is not None:
        calibration = Calibration(layer)
        calibration.add_inputs(inputs)
        if not calibration.n_rows:
            raise ValueError("inputs has no rows. Pass some, or None to fit the weight alone.")
    pair = fitted_pair(layer, k, tol, calibration, p=p, q=q, rng=rng)
    (m, n), rank = layer.weight.shape, cast(nn.Linear, pair[0]).out_features
    if rank * (m + n) > m * n:
        warn(
            f"At rank {rank} the pair has {rank * (m + n)} weights, and the {m}x{n} layer only "
            f"{m * n}. Keep the layer, or ask for a rank of at most {m * n // (m + n)}.",
            UserWarning,
        )
    return pair


def check_layer(layer: Any, name: str) -> None:
    """Refuse all but a linear layer whose weight holds its plain values."""
    if not isinstance(layer, nn.Linear):
        raise TypeError(
            f"{name} must be a torch.nn.Linear, but got a {type_name(layer)}. Dequantise it if it "
            "is quantised, and use rla.rsvd to factor any other weight."
        )
    weight = layer.weight
    if nn.parameter.is_lazy(weight) or weight.is_meta:
        raise ValueError(f"{name} has no weights yet. Load them, or run a lazy layer once.")
    packed = tuple(weight.shape) != (layer.out_features, layer.in_features)
    if (hasattr(weight, "quant_state") and packed) or not (
        weight.is_floating_point() or weight.is_complex()
    ):
        raise TypeError(
            f"{name} is quantised: its weight holds codes, and not values. Dequantise it into a "
            "torch.nn.Linear first."
        )


def fitted_pair(
    layer: nn.Linear, k: Any, tol: Any, calibration: Calibration | None, **options: Any
) -> LowRankLinear:
    layer = up_to_date(layer)
    W = layer.weight.detach()
    if calibration is None:
        U, S, Vh = rsvd(W, k, tol=tol, **options)
        first, second = S[:, None] * Vh, U
    else:
        with scope_of(W):
            W = W.to(torch.promote_types(W.dtype, torch.float32))
            outputs = calibration.outputs()
            # Only their directions matter, and their squares must fit the weight's precision.
            outputs = (outputs / (outputs.abs().max() or 1)).to(W.dtype)
            say = _SAY_OF_THE_WEIGHT * (tol if isinstance(tol, float) else 1)
            say *= float(outputs.norm() / W.norm()) if outputs.any() else 1
            k = None if k is None else checks.rank(k, (len(W), W.shape[1]))
            Vh = rsvd(torch.cat([outputs, say * W.mT]), k, tol=tol, **options).Vh
            first, second = Vh.conj() @ W, Vh.mT
    # An even split keeps both factors in range for half precision, and their gradients alike.
    root = torch.linalg.vector_norm(first, dim=1).sqrt()
    return pair_like(layer, first / torch.where(root > 0, root, 1)[:, None], second * root)


def pair_like(layer: nn.Linear, first: Tensor, second: Tensor) -> LowRankLinear:
    """Return these two weights as a pair with the layer's bias, dtype and flags."""
    # Parameters made in inference mode could never be trained.
    with torch.inference_mode(False):
        pair = LowRankLinear(_linear(first, layer.weight), _linear(second, layer.weight))
        if layer.bias is not None:
            pair[1].bias = _parameter(layer.bias, layer.bias)
    return pair.train(layer.training)


def _linear(weight: Tensor, like: Tensor) -> nn.Linear:
    # On the meta device, the initialisation draws nothing from the global generator.
    layer = nn.Linear(weight.shape[1], weight.shape[0], bias=False, device="meta")
    layer.weight = _parameter(weight, like)
    return layer


def _parameter(values: Tensor, like: Tensor) -> nn.Parameter:
    copy = values.detach().to(like.dtype).clone(memory_format=torch.contiguous_format)
    return nn.Parameter(copy, requires_grad=like.requires_grad)
