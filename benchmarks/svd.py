"""`rsvd` against its peers: at the defaults, to within 0.1% of the optimum, and sparse."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import fbpca
import numpy as np
import scipy.sparse.linalg
import torch
from sklearn.datasets import load_sample_image
from sklearn.utils.extmath import randomized_svd

import rla
from benchmarks import datasets
from benchmarks.harness import (
    Call,
    Yardstick,
    ms,
    once,
    peak_megabytes,
    percent,
    race,
    summary,
    table,
)

GOAL = 1e-3
# The full SVD of a larger matrix takes minutes, and is never the fastest.
LARGEST_FULL_SVD = 2000

Case = tuple[str, np.ndarray, int, Yardstick]


def _torch(A: np.ndarray, k: int, p: int, q: int) -> tuple[Any, ...]:
    torch.manual_seed(0)
    U, S, V = torch.svd_lowrank(torch.from_numpy(A), k + p, q)
    return U[:, :k], S[:k], V[:, :k].T


def _fbpca(A: np.ndarray, k: int, p: int, q: int) -> tuple[Any, ...]:
    np.random.seed(0)  # noqa: NPY002
    return fbpca.pca(A, k, raw=True, n_iter=q, l=k + p)


RANDOMIZED: dict[str, Callable[..., Any]] = {
    "rla": lambda A, k, p, q: rla.rsvd(A, k, p=p, q=q, rng=0),
    "torch": _torch,
    "scikit-learn": lambda A, k, p, q: randomized_svd(
        A, k, n_oversamples=p, n_iter=q, random_state=0
    ),
    "fbpca": _fbpca,
}


def _full(A: np.ndarray, k: int) -> tuple[Any, ...]:
    U, S, Vh = np.linalg.svd(A, full_matrices=False)
    return U[:, :k], S[:k], Vh[:k]


def _deterministic(A: Any, k: int, tol: float = 0) -> dict[str, Call]:
    svds = functools.partial(scipy.sparse.linalg.svds, A, k, tol=tol, rng=0)
    calls: dict[str, Call] = {"ARPACK": svds, "PROPACK": lambda: svds(solver="propack")}
    if isinstance(A, np.ndarray) and min(A.shape) <= LARGEST_FULL_SVD and not tol:
        calls["full SVD"] = lambda: _full(A, k)
    return calls


def _works(calls: dict[str, Call]) -> dict[str, Call]:
    """Wrap the calls so that a solver that fails to converge loses, and does not end the run."""

    def guarded(call: Call) -> Any:
        try:
            return call()
        except np.linalg.LinAlgError:
            return None

    return {name: functools.partial(guarded, call) for name, call in calls.items()}


def cases() -> Iterator[Case]:
    if datasets.available():
        yield "tiger", datasets.tiger(), 100, Yardstick(datasets.tiger(), 100)
        yield "digits", datasets.digits()[0], 40, Yardstick(datasets.digits()[0], 40)
    else:
        print(f"A sample photograph stands in for the paper's data. {datasets.WHERE_TO_GET}")
        photo = load_sample_image("china.jpg").reshape(427, -1).astype(float)
        yield "photograph", photo, 50, Yardstick(photo, 50)
    for shape in ((3000, 2000), (5000, 3000), (10_000, 5000)):
        A, values = datasets.low_rank(*shape)
        for k in (20, 100):
            yield f"rank 200, {shape[0]}×{shape[1]}", A, k, Yardstick(A, k, values)
    A = datasets.slowly_falling(50_000, 1000, "float32")
    yield "float32, 50000×1000", A, 50, Yardstick(A, 50)


def _products_alone(A: Any, k: int) -> Call:
    """Return the six products of subspace iteration at q = 2, in the input's precision."""
    X, Y = (np.ones((side, k + 10), A.dtype) for side in A.shape[::-1])
    return lambda: [(A @ X, A.T @ Y) for _ in range(3)] and None


def _at_defaults(A: Any, k: int, yardstick: Yardstick, names: list[str]) -> dict[str, Any]:
    calls = {name: functools.partial(RANDOMIZED[name], A, k, 10, 2) for name in names}
    calls |= _works(_deterministic(A, k))
    runs = {name: run for name, run in race(calls).items() if run.result is not None}
    cells = {
        name: f"{ms(run.seconds)} ({percent(yardstick.excess(run.result))})"
        for name, run in runs.items()
    }
    peer = min((name for name in runs if name != "rla"), key=lambda name: runs[name].seconds)
    if yardstick.excess(runs["rla"].result) > yardstick.excess(runs[peer].result):
        cells["rla"] += f", less accurate than {peer}"
    return cells | {
        "floor": ms(race({"floor": _products_alone(A, k)})["floor"].seconds),
        "memory": " / ".join(f"{peak_megabytes(calls[name]):.0f}" for name in ("rla", peer)),
        "ratio": runs[peer].seconds / runs["rla"].seconds,
        "ratio to scikit-learn": runs["scikit-learn"].seconds / runs["rla"].seconds,
    }


def _summaries(ratios: list[float]) -> None:
    summary("Against the fastest peer", ratios)
    summary("On the real matrices alone", ratios[: 2 if datasets.available() else 1])


def defaults() -> None:
    columns = [*RANDOMIZED, "ARPACK", "PROPACK", "full SVD", "floor", "memory"]
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for name, A, k, yardstick in cases():
            row = _at_defaults(A, k, yardstick, list(RANDOMIZED))
            ratios.append(row["ratio"])
            yield [name, k, *(row.get(column, "") for column in columns), f"{row['ratio']:.2f}×"]

    title = "Defaults: ms (excess error); memory in MB of rla / the fastest peer"
    table(title, ["matrix", "k", *columns, "speed-up"], rows())
    _summaries(ratios)


def sparse() -> None:
    columns = ["rla", "scikit-learn", "fbpca", "ARPACK", "PROPACK", "floor", "memory"]
    A = datasets.sparse()
    rows = ((k, _at_defaults(A, k, Yardstick(A, k), columns[:3])) for k in (20, 100))
    table(
        "Sparse 10000×5000, 5% non-zeros: ms (excess error)",
        ["k", *columns, "against scikit-learn"],
        (
            [k, *(r.get(c, "") for c in columns), f"{r['ratio to scikit-learn']:.2f}×"]
            for k, r in rows
        ),
    )


def _best_settings(solver: Callable[..., Any], case: Case, limit: float) -> tuple[float, int, int]:
    """Return the time, p and q with which a solver reaches the goal soonest, within `limit`."""
    _, A, k, yardstick = case
    best = (math.inf, 0, 0)
    for p in sorted({10, k // 2, k, 2 * k, 4 * k}, reverse=True):
        for q in range(30):
            run = once(functools.partial(solver, A, k, p, q))
            if yardstick.excess(run.result) <= GOAL:
                best = min(best, (run.seconds, p, q))
                break
            # One more iteration takes at least this much longer.
            if run.seconds * (1 + 0.5 / (q + 1)) > min(best[0], limit):
                break
    return best


def _contenders(case: Case) -> dict[str, Call]:
    _, A, k, yardstick = case
    calls: dict[str, Call] = {}
    fastest = math.inf
    for name, solver in RANDOMIZED.items():
        seconds, p, q = _best_settings(solver, case, 1.3 * fastest)
        if seconds < math.inf:
            calls[f"{name}, p = {p}, q = {q}"] = functools.partial(solver, A, k, p, q)
            fastest = fastest if name == "rla" else min(fastest, seconds)
    pending = {"ARPACK", "PROPACK", "full SVD"}
    for tol in (0.3, 0.03, 0):
        for name, call in _works(_deterministic(A, k, tol)).items():
            if name in pending:
                run = once(call)
                if run.seconds > 1.3 * fastest:
                    pending.remove(name)
                elif run.result is not None and yardstick.excess(run.result) <= GOAL:
                    pending.remove(name)
                    calls[f"{name}, tol = {tol}"] = call
    return calls


def near_optimal() -> None:
    ratios = []

    def rows() -> Iterator[list[Any]]:
        for case in cases():
            runs = race(_contenders(case))
            ours, *peers = runs
            peer = min(peers, key=lambda name: runs[name].seconds)
            ratios.append(runs[peer].seconds / runs[ours].seconds)
            cells = (
                f"{ms(runs[name].seconds)} ({percent(case[3].excess(runs[name].result))}): {name}"
                for name in (ours, peer)
            )
            yield [case[0], case[2], *cells, f"{ratios[-1]:.2f}×"]

    title = "Within 0.1% of the optimum, each at its best settings: ms (excess error)"
    table(title, ["matrix", "k", "rla", "fastest peer", "speed-up"], rows())
    _summaries(ratios)
