"""What each call asks of a GPU, counted on the simulated device. Nothing here is timed."""

import subprocess
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import torch

import rla
from benchmarks import datasets
from benchmarks.harness import table
from tests.devices import simulated_torch
from tests.matrices import corrupted

K = 32


def _matrix() -> np.ndarray:
    return datasets.slowly_falling(4096, 2048, "float32")


def _batch() -> np.ndarray:
    return np.stack([datasets.slowly_falling(512, 512, "float32", seed) for seed in range(32)])


#: The input and the call of each row.
CALLS: dict[str, tuple[Callable[[], np.ndarray], Callable[[Any], Any]]] = {
    "rsvd": (_matrix, lambda A: rla.rsvd(A, K, rng=0)),
    "torch.svd_lowrank": (_matrix, lambda A: torch.svd_lowrank(A, K + 10, 2)),
    "rsvd, 32 of 512×512": (_batch, lambda A: rla.rsvd(A, K, rng=0)),
    "torch.svd_lowrank, the same": (_batch, lambda A: torch.svd_lowrank(A, K + 10, 2)),
    "rpca, q = 2": (_matrix, lambda A: rla.rpca(A, K, q=2, rng=0)),
    "rpca, converged": (_matrix, lambda A: rla.rpca(A, K, rng=0)),
    "torch.pca_lowrank": (_matrix, lambda A: torch.pca_lowrank(A, K + 10, niter=2)),
    "rid": (_matrix, lambda A: rla.rid(A, K, rng=0)),
    "rcur": (_matrix, lambda A: rla.rcur(A, K, rng=0)),
}


def count(simulator: simulated_torch.Simulator, name: str) -> simulated_torch.Costs:
    matrix, call = CALLS[name]
    A = torch.from_numpy(matrix()).to(simulated_torch.device())
    with simulator.costs() as costs:
        call(A)
    return costs


def count_an_iteration(simulator: simulated_torch.Simulator) -> np.ndarray:
    """Return the mean launches and waits of `rrpca`'s iterations after the first few."""
    A = torch.from_numpy(corrupted(1500, 15, 0.1)[0]).float().to(simulated_torch.device())

    def totals(tol: float) -> np.ndarray:
        with simulator.costs() as costs:
            iterations = rla.rrpca(A, tol=tol, rng=0).n_iter
        return np.array([costs.launches, len(costs.waits), iterations])

    *more, iterations = totals(1e-5) - totals(0.01)
    return np.array(more) / iterations


def _rows(simulator: simulated_torch.Simulator) -> Any:
    for name in CALLS:
        costs = count(simulator, name)
        looping = sum(op in ("_linalg_svd", "linalg_qr") for op in costs.operations)
        work, memory = f"{costs.double_flops / 1e6:.0f}", f"{costs.peak_bytes / 2**20:.0f}"
        yield [name, costs.launches, len(costs.waits), looping, work, memory]
    yield [
        "rrpca, each iteration",
        *(f"{x:.3g}" for x in count_an_iteration(simulator)),
        "",
        "",
        "",
    ]


def run() -> None:
    # The device cannot be unregistered, so it gets a process of its own.
    subprocess.run([sys.executable, "-m", __name__], check=True)


if __name__ == "__main__":
    header = ["call", "launches", "waits", "svd and qr calls", "float64 MFLOP", "peak MiB"]
    with simulated_torch.Simulator() as simulator:
        table("Counted on the simulated device", header, _rows(simulator))
