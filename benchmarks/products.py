"""How many products eigenpairs take, where those are the whole cost. Nothing here is timed."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import scipy.sparse.linalg
import scipy.spatial.distance
import torch
from sklearn.datasets import load_digits

import rla
from benchmarks import peers, real
from benchmarks.harness import summary, table
from benchmarks.headline import PROMISE
from benchmarks.truth import Eigenvalues


def hessian() -> np.ndarray:
    """Return that of a network of one hidden layer, trained on scikit-learn's digits."""
    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))

    def loss(weights: torch.Tensor) -> torch.Tensor:
        hidden = torch.tanh(pixels / 16 @ weights[:1536].view(64, 24))
        return torch.nn.functional.cross_entropy(hidden @ weights[1536:].view(24, 10), labels)

    weights = torch.from_numpy(np.random.default_rng(0).normal(0, 0.1, 1776))
    for _ in range(200):
        weights = weights - 0.5 * torch.func.grad(loss)(weights)
    return torch.autograd.functional.hessian(loss, weights).numpy()


def kernel() -> np.ndarray:
    """Return the Gaussian kernel of scikit-learn's digits."""
    distances = scipy.spatial.distance.pdist(load_digits().data, "sqeuclidean")
    return np.exp(-scipy.spatial.distance.squareform(distances / distances.mean()))


class Counted(scipy.sparse.linalg.LinearOperator):
    def __init__(self, A: Any) -> None:
        super().__init__(A.dtype, A.shape)
        self._A, self._columns = A, 0

    def _matmat(self, X: np.ndarray) -> np.ndarray:
        self._columns += X.shape[1]
        return self._A @ X

    def columns_in(self, call: Callable[[], Any]) -> tuple[int, Any]:
        self._columns = 0
        result = call()
        return self._columns, result


def _row(name: str, A: Any, k: int, ratios: list[float]) -> list[Any]:
    counted, error = Counted(A), Eigenvalues(A, k).error
    ours = counted.columns_in(lambda: rla.reigh(counted, k, q="auto", rng=0))
    ladder = map(counted.columns_in, peers.eigsh(counted, k)["eigsh"])
    theirs = next(run for run in ladder if error(run[1]) <= PROMISE)
    ratios.append(ours[0] / theirs[0])
    cells = (f"{count} ({error(result):.0e})" for count, result in (ours, theirs))
    return [name, k, *cells, f"{ratios[-1]:.2f}"]


def _matrices() -> Iterator[tuple[str, Any]]:
    yield "Hessian", hessian()
    yield "kernel", kernel()
    yield from ((name, A) for name, A, _ in real.loaded(real.GRAPHS))


def run() -> None:
    ratios: list[float] = []
    table(
        "Eigenpairs: products with one vector (error)",
        ["matrix", "k", "rla", "eigsh", "rla over eigsh"],
        (_row(name, A, k, ratios) for name, A in _matrices() for k in (1, 5, 20, 50)),
    )
    summary("Products over eigsh's", ratios)
