"""The headline: `rla` on real matrices, against the fastest peer at equal accuracy."""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import scipy.sparse

import rla
from benchmarks import by_hand, peers, real, trained
from benchmarks.harness import (
    Call,
    Ladder,
    finalists,
    geometric_mean,
    ms,
    percent,
    race,
    table,
)
from benchmarks.truth import Eigenvalues, Spectrum

#: What ``q="auto"`` promises of every value and residual.
PROMISE = 1e-3


class Contest(NamedTuple):
    ours: Call
    peers: dict[str, Ladder]
    error: Callable[[Any], float]
    #: The error that both sides must reach. With none, ours must be no more than the peer's.
    goal: float | None = PROMISE


def defaults(A: Any, k: int) -> Contest:
    ours = functools.partial(rla.rsvd, A, k, rng=0)
    return Contest(ours, peers.randomized(A, k), Spectrum(A, k).excess, None)


def converged(A: Any, k: int) -> Contest:
    ours = functools.partial(rla.rsvd, A, k, q="auto", rng=0)
    by_gram = {} if scipy.sparse.issparse(A) else by_hand.gram_solvers(A, k)
    return Contest(ours, by_gram | peers.lanczos(A, k), Spectrum(A, k).error_of_triplets)


def weights(A: Any, k: int) -> Contest:
    tensor = peers.as_tensor(A)
    ours = functools.partial(rla.rsvd, tensor, k, rng=0)
    return Contest(ours, {"torch": peers.randomized(A, k)["torch"]}, Spectrum(A, k).excess, None)


def pca(A: Any, k: int) -> Contest:
    def ours() -> tuple[Any, Any]:
        found = rla.rpca(A, k, scale=False, rng=0)
        return found.eigvals, found.rotation

    return Contest(ours, peers.pca_solvers(A, k), Spectrum(A, k, centered=True).error_of_components)


def batched_pca(A: Any, k: int) -> Contest:
    tensor, spectra = peers.as_tensor(A), [Spectrum(member, k, centered=True) for member in A]

    def ours() -> tuple[Any, Any]:
        found = rla.rpca(tensor, k, scale=False, rng=0)
        return found.eigvals, found.rotation

    def error(answer: Any) -> float:
        return max(map(Spectrum.error_of_components, spectra, zip(*answer[:2], strict=True)))

    return Contest(
        ours, {"batched eigh": [functools.partial(by_hand.batched_pca, tensor, k)]}, error
    )


def eigenpairs(A: Any, k: int) -> Contest:
    ours = functools.partial(rla.reigh, A, k, q="auto", rng=0)
    return Contest(ours, peers.eigsh(A, k), Eigenvalues(A, k).error)


Event = tuple[str, Callable[[Any, int], Contest], list[real.Case]]

EVENTS: list[Event] = [
    ("Dense SVD, defaults", defaults, real.DENSE),
    ("Dense SVD, converged", converged, real.SINGLE + real.PAPERS),
    ("Dense PCA", pca, real.DENSE),
    ("SVD of trained weights", weights, trained.WEIGHTS),
    ("PCA of a batch", batched_pca, trained.PATCHES),
    ("Sparse SVD, defaults", defaults, real.SPARSE),
    ("Sparse SVD, converged", converged, real.SPARSE),
    ("PCA of sparse input", pca, real.SPARSE),
    ("Eigenpairs of graphs", eigenpairs, real.GRAPHS),
]


def _cells(contest: Contest, ratios: list[float]) -> list[str]:
    ours, ladders, error, goal = contest
    calls = finalists(ladders, lambda result: goal is None or error(result) <= goal)
    if not calls:
        return ["", "", "", "no peer is as accurate"]
    runs = race({"rla": ours} | calls)
    peer = min(calls, key=lambda name: runs[name].seconds)
    errors = {name: error(runs[name].result) for name in ("rla", peer)}
    shown = "{:.0e}".format if goal else percent
    cells = [f"{ms(runs[name].seconds)} ({shown(value)})" for name, value in errors.items()]
    if errors["rla"] > (goal or errors[peer]):
        return [*cells, peer, "less accurate"]
    ratios.append(runs[peer].seconds / runs["rla"].seconds)
    return [*cells, peer, f"{ratios[-1]:.2f}×"]


def run(events: list[Event] = EVENTS) -> None:
    ratios: dict[str, list[float]] = {}

    def rows(title: str, contest: Any, cases: list[real.Case]) -> Iterator[list[Any]]:
        for name, A, k in real.loaded(cases):
            yield [name, k, *_cells(contest(A, k), ratios.setdefault(title, []))]

    for event in events:
        table(
            event[0],
            ["matrix", "k", "rla", "alternative", "fastest alternative", "speed-up"],
            rows(*event),
        )
    table(
        "Speed-up over the fastest alternative at equal accuracy",
        ["task", "cases", "geometric mean", "minimum"],
        (
            [title, len(found), f"{geometric_mean(found):.2f}×", f"{min(found):.2f}×"]
            for title, found in ratios.items()
            if found
        ),
    )
