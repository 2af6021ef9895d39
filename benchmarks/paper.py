"""The paper's table: `rsvd` at its defaults on generated matrices, beside every kind of solver."""

import functools
from collections.abc import Iterator
from typing import Any

import fbpca
import numpy as np

import rla
from benchmarks import datasets, peers
from benchmarks.harness import finalists, ms, peak_megabytes, percent, race, summary, table
from benchmarks.truth import Spectrum

COLUMNS = ["rla", "scikit-learn", "torch", "fbpca", "PROPACK"]


def _fbpca(A: Any, k: int) -> tuple[Any, ...]:
    np.random.seed(0)  # noqa: NPY002
    return fbpca.pca(A, k, raw=True, n_iter=2, l=k + 10)


def _cases() -> Iterator[tuple[str, Any, int, Spectrum]]:
    for shape in ((3000, 2000), (5000, 3000), (10_000, 5000)):
        A, values = datasets.low_rank(*shape)
        for k in (20, 100):
            yield f"rank 200, {shape[0]}×{shape[1]}", A, k, Spectrum(A, k, known=values)
    A = datasets.sparse()
    yield from (("5% full, 10000×5000", A, k, Spectrum(A, k)) for k in (20, 100))


def _cells(A: Any, k: int, spectrum: Spectrum, ratios: list[float]) -> list[str]:
    calls = {"rla": functools.partial(rla.rsvd, A, k, rng=0)}
    calls |= {name: call for name, (call,) in peers.randomized(A, k).items()}
    calls["fbpca"] = functools.partial(_fbpca, A, k)
    calls |= finalists({"PROPACK": peers.lanczos(A, k)["PROPACK"][:1]}, lambda _: True)
    runs = race(calls)
    errors = {name: spectrum.excess(run.result) for name, run in runs.items()}
    cells = {name: f"{ms(run.seconds)} ({percent(errors[name])})" for name, run in runs.items()}
    peer = min(set(runs) - {"rla"}, key=lambda name: runs[name].seconds)
    memory = " / ".join(f"{peak_megabytes(calls[name]):.0f}" for name in ("rla", peer))
    verdict = "less accurate"
    if errors["rla"] <= errors[peer]:
        ratios.append(runs[peer].seconds / runs["rla"].seconds)
        verdict = f"{ratios[-1]:.2f}×"
    return [*(cells.get(column, "") for column in COLUMNS), memory, verdict]


def run() -> None:
    ratios: list[float] = []
    table(
        "The paper's matrices: ms (excess error); memory in MB of rla / the fastest peer",
        ["matrix", "k", *COLUMNS, "memory", "speed-up"],
        ([name, k, *_cells(A, k, spectrum, ratios)] for name, A, k, spectrum in _cases()),
    )
    summary("Against the fastest peer", ratios)
