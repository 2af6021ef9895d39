"""``rsvd(q="auto")`` against the Lanczos solvers, with every singular value right to 1e-3."""

import functools
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse.linalg

import rla
from benchmarks import datasets
from benchmarks.harness import Call, ms, race, summary, table

GOAL = 1e-3
TOLERANCES = (0.9, 0.3, 0.1, 0.03, 0.01, 1e-3, 0)


def _cases() -> Iterator[tuple[str, Any, int]]:
    if datasets.available():
        yield "tiger", datasets.tiger(), 100
    yield "TF-IDF, 30000×20000", datasets.tf_idf(), 100
    yield "float32, 3000×8000", datasets.slowly_falling(3000, 8000, "float32"), 50


def _row(name: str, A: Any, k: int, ratios: list[float]) -> list[Any]:
    svds = functools.partial(scipy.sparse.linalg.svds, k=k, rng=0)
    exact = np.sort(svds(A.astype(float), return_singular_vectors=False))

    def worst(result: Any) -> float:
        return float(np.abs(np.sort(result[1]) / exact - 1).max())

    def loosest(solver: str) -> Call:
        calls = (functools.partial(svds, A, solver=solver, tol=tol) for tol in TOLERANCES)
        return next(call for call in calls if worst(call()) <= GOAL)

    ours, *peers = runs = race(
        {"rla": lambda: rla.rsvd(A, k, q="auto", rng=0)}
        | {solver: loosest(solver) for solver in ("arpack", "propack")}
    ).values()
    ratios.append(min(peer.seconds for peer in peers) / ours.seconds)
    cells = (f"{ms(run.seconds)} ({worst(run.result):.0e})" for run in runs)
    return [name, k, *cells, f"{ratios[-1]:.2f}×"]


def run() -> None:
    ratios: list[float] = []
    table(
        "Converged: ms (relative error of the worst singular value)",
        ["matrix", "k", "rla", "ARPACK", "PROPACK", "speed-up"],
        (_row(*case, ratios) for case in _cases()),
    )
    summary("Against the faster peer", ratios)
