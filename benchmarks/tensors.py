"""`rsvd` on tensors against `torch.svd_lowrank`, on the CPU or on any GPU that is present."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch

import rla
from benchmarks import devices, peers, real
from benchmarks.harness import Call, ms, percent, race, summary, table
from benchmarks.truth import Spectrum


def _cases() -> Iterator[tuple[str, torch.Tensor, int]]:
    for name, A, k in real.loaded(real.SINGLE):
        yield name, torch.from_numpy(A), k
    frames = torch.from_numpy(real.street_video()[:64])
    yield "a batch of 64 frames, float32", frames.reshape(64, 144, 192), 16
    yield "mouse genotypes, bfloat16", torch.from_numpy(real.mouse_genotypes()).bfloat16(), 20


def _peer(A: torch.Tensor, k: int) -> tuple[torch.Tensor, ...]:
    return peers.torch_svd(A.float(), k)  # It refuses bfloat16, so it gets a copy.


def _excess(A: np.ndarray, k: int) -> Callable[[Any], float]:
    """Return a function that gives a result's mean excess error over a batch."""
    spectra = [Spectrum(member, k) for member in A.reshape(-1, *A.shape[-2:])]

    def excess(result: Any) -> float:
        factors = [x.get() if hasattr(x, "get") else x.cpu().numpy() for x in result]
        members = zip(*factors, strict=True) if A.ndim > 2 else [factors]
        return float(np.mean([y.excess(m) for y, m in zip(spectra, members, strict=True)]))

    return excess


def _finished(call: Call, device: str) -> Call:
    """Return a call that waits for the device, so that the clock sees all of the work."""

    def waited() -> Any:
        result = call()
        if device == "cupy":
            import cupy

            cupy.cuda.Device().synchronize()
        elif device != "cpu":
            getattr(torch, device).synchronize()
        return result

    return waited


def _contenders(A: torch.Tensor, k: int, device: str) -> dict[str, Call]:
    # A generator on the device keeps a GPU from waiting for draws on the host.
    rng = 0 if device == "cpu" else None
    if device != "cupy":
        given = A.to(device)
        return {"rla": lambda: rla.rsvd(given, k, rng=rng), "peer": lambda: _peer(given, k)}
    import cupy

    array = cupy.asarray(A.float().numpy())

    def full() -> tuple[Any, ...]:
        U, S, Vh = cupy.linalg.svd(array, full_matrices=False)
        return U[..., :k], S[..., :k], Vh[..., :k, :]

    return {"rla": lambda: rla.rsvd(array, k), "peer": full}


def run(device: str = "cpu") -> None:
    ratios: list[float] = []

    def row(name: str, A: torch.Tensor, k: int) -> list[Any]:
        calls = _contenders(A, k, device)
        runs = race({who: _finished(call, device) for who, call in calls.items()})
        excess = _excess(A.float().numpy(), k)
        ratios.append(runs["peer"].seconds / runs["rla"].seconds)
        cells = (f"{ms(run.seconds)} ({percent(excess(run.result))})" for run in runs.values())
        return [name, k, *cells, f"{ratios[-1]:.2f}×"]

    rows = (row(*case) for case in _cases())
    peer = "cupy.linalg.svd" if device == "cupy" else "torch.svd_lowrank"
    table(f"Tensors on {device}: ms (excess error)", ["matrix", "k", "rla", peer, "speed-up"], rows)
    summary("In float32", ratios[:-1])


def on_gpus() -> None:
    present = devices.present()
    if not present:
        raise SystemExit(devices.NO_GPU)
    for device in present:
        run(device)
