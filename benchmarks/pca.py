"""`rpca` and `StreamingSVD` against scikit-learn."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA, IncrementalPCA

import rla
from benchmarks import datasets
from benchmarks.harness import Yardstick, ms, peak_megabytes, percent, race, summary, table


def _cell(seconds: float, X: np.ndarray, components: np.ndarray, yardstick: Yardstick) -> str:
    excess = yardstick.excess((X @ components.T, 1.0, components))
    return f"{ms(seconds)} ({percent(excess)})"


def _row(name: str, A: Any, k: int, ratios: list[float]) -> list[Any]:
    X = A.toarray() if scipy.sparse.issparse(A) else A.copy()
    X -= X.mean(axis=0)
    yardstick, peer = Yardstick(X, k), PCA(k, random_state=0)
    ours, theirs = race(
        {"rla": lambda: rla.rpca(A, k, scale=False, rng=0), "peer": lambda: peer.fit_transform(A)}
    ).values()
    ratios.append(theirs.seconds / ours.seconds)
    return [
        name,
        k,
        _cell(ours.seconds, X, ours.result.rotation.T, yardstick),
        _cell(theirs.seconds, X, peer.components_, yardstick),
        f"{ratios[-1]:.2f}×",
    ]


def run() -> None:
    ratios: list[float] = []

    def rows() -> Iterator[list[Any]]:
        if datasets.available():
            yield _row("digits", datasets.digits()[0], 40, ratios)
            yield _row("digits as CSR", scipy.sparse.csr_array(datasets.digits()[0]), 40, ratios)
        yield _row("4000×6000", datasets.slowly_falling(4000, 6000), 50, ratios)

    table("PCA: ms (excess error)", ["matrix", "k", "rla", "scikit-learn", "speed-up"], rows())
    summary("Against scikit-learn", ratios)
    A = scipy.sparse.random_array((100_000, 20_000), density=1e-3, format="csr", rng=0)
    megabytes = peak_megabytes(lambda: rla.rpca(A, 10, rng=0))
    print(f"\nSparse 100000×20000 with {A.nnz} entries, k = 10: {megabytes:.0f} MB")


def streaming() -> None:
    A = datasets.digits()[0] if datasets.available() else datasets.slowly_falling(12_000, 784)
    batches, X = np.split(A, 24), A - A.mean(axis=0)

    def ours() -> np.ndarray:
        stream = rla.StreamingSVD(40, center=True, rng=0)
        for batch in batches:
            stream.update(batch)
        return stream.result().Vh

    def theirs() -> np.ndarray:
        return IncrementalPCA(40, batch_size=500).fit(A).components_

    runs, yardstick = race({"rla": ours, "peer": theirs}), Yardstick(X, 40)
    cells = [_cell(run.seconds, X, run.result, yardstick) for run in runs.values()]
    ratio = runs["peer"].seconds / runs["rla"].seconds
    title = "One pass over 12000×784 in batches of 500, k = 40: ms (excess error)"
    table(title, ["rla", "IncrementalPCA", "speed-up"], [[*cells, f"{ratio:.2f}×"]])
