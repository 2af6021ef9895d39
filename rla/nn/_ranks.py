"""The pairs that change a model's output least, for a total of weights.

To second order, an error E in a layer's weight changes the output by ``‖R E Sᴴ‖``, where R and S
are roots of the Gram matrices of what the layer sees and of the gradients there. So one SVD
gives a layer's directions in order, each with its cost in the same units as any other layer's.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from rla._decompositions.svd.svd import rsvd
from rla.backends import backend_of
from rla.nn._calibration import Calibration

# Where the samples leave directions open, the weight decides, with this share of the say.
_OPEN_SIGNAL = 1e-6
# Gradients are noisier. Every direction also gets this share, and more if they were few.
_OPEN_EFFECT = 0.01
# Halvings of the range in which the price of a weight lies.
_HALVINGS = 64


def even_rank(shape: Any, keep: float) -> int:
    m, n = shape
    return max(int(keep * m * n / (m + n)), 1)


class Directions:
    """A layer's shorter side as ``rows ≈ rows @ into[:, :k] @ back[:k]``, for any useful rank k."""

    def __init__(self, samples: Calibration, rng: Any) -> None:
        self._of_outputs, self.weight = samples.of_outputs, samples.weight
        self.has_effect = samples.n_effects > 0
        backend, (m, n) = backend_of(self.weight), self.weight.shape
        with backend.scope():
            W, side = self.weight.to(samples.signal.dtype), min(m, n)
            identity = torch.eye(side, dtype=W.dtype, device=W.device)
            # What would be seen if the inputs and the gradients at the outputs were white noise.
            signal, effect = (W.conj() @ W.mT, identity) if m <= n else (identity, W.mT @ W.conj())
            signal = _mixed(samples.signal / (samples.total or 1), signal, _OPEN_SIGNAL)
            if self.has_effect:
                effect = _mixed(samples.effect, effect, _OPEN_EFFECT + side / samples.n_effects)
            R, S = samples.root(signal), samples.root(effect)
            U, values, Vh = rsvd(M := R @ S.mH, max((m * n - 1) // (m + n), 1), q="auto", rng=rng)
            is_real = values > side * backend.eps(W.dtype) * values[0]
            self._into, self._back = S.mH @ Vh.mH * torch.where(is_real, 1 / values, 0), U.mH @ R
            self._root = R
            energies = backend.to_host(values).astype(float) ** 2
            beyond = max(float(M.norm()) ** 2 - energies.sum(), 0)
        #: The squared change of the model's output at rank 1, 2, ...
        self.losses = beyond + np.append(np.cumsum(energies[:0:-1])[::-1], 0)

    def factors(self, rank: int) -> tuple[Tensor, Tensor, float]:
        """Return the two weights, and the relative error of the layer's outputs."""
        into, back, R = self._into[:, :rank], self._back[:rank], self._root
        with backend_of(R).scope():
            W, missed = self.weight.to(R.dtype), R - R @ into @ back
            if self._of_outputs:
                return into.mT @ W, back.mT, float(missed.norm() / (R.norm() or 1))
            return into.mT, W @ back.mT, float((missed @ W.mT).norm() / ((R @ W.mT).norm() or 1))


def _mixed(seen: Tensor, assumed: Tensor, share: float) -> Tensor:
    size, unit = (float(G.diagonal().real.sum()) for G in (seen, assumed))
    return seen + assumed * (share * size / (unit or 1)) if size else assumed


def shared_out(layers: dict[str, Directions], keep: float) -> dict[str, int | None]:
    """Return each layer's rank, or None to leave it whole, within a share of all their weights.

    At a price for each weight, every layer buys what is worth it. The least price that keeps to
    the budget gives the least total loss.
    """
    ranks: dict[str, int | None] = {n: even_rank(d.weight.shape, keep) for n, d in layers.items()}
    # Each layer's choices: every rank, and last the whole layer.
    choices = {
        name: (
            np.append(np.arange(1, len(d.losses) + 1) * sum(d.weight.shape), d.weight.numel()),
            np.append(d.losses, 0),
        )
        for name, d in layers.items()
        if d.has_effect
    }
    budget = keep * sum(sizes[-1] for sizes, _ in choices.values())

    def bought(price: float) -> dict[str, int]:
        return {n: int(np.argmin(loss + price * size)) for n, (size, loss) in choices.items()}

    def spent(picks: dict[str, int]) -> float:
        return sum(choices[name][0][pick] for name, pick in picks.items())

    high = max((losses[0] for _, losses in choices.values()), default=0)
    low = high * 1e-30
    for _ in range(_HALVINGS):
        middle = np.sqrt(low) * np.sqrt(high)
        low, high = (middle, high) if spent(bought(middle)) > budget else (low, middle)
    picks = bought(high)
    # A layer that was nearly worth keeping whole leaves change, which buys more ranks.
    change = budget - spent(picks)
    while gains := {
        name: (losses[i] - losses[i + 1]) / (sizes[i + 1] - sizes[i])
        for name, (sizes, losses) in choices.items()
        if (i := picks[name]) + 1 < len(sizes) and sizes[i + 1] - sizes[i] <= change
    }:
        best = max(gains, key=gains.__getitem__)
        change -= np.diff(choices[best][0])[picks[best]]
        picks[best] += 1
    return ranks | {n: i + 1 if i + 1 < len(choices[n][0]) else None for n, i in picks.items()}
