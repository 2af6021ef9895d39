"""PCA at its defaults against peers that are as accurate, and `StreamingSVD`."""

import contextlib
import functools
import importlib
import timeit
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse
from sklearn.datasets import load_digits, load_iris
from sklearn.decomposition import PCA, IncrementalPCA

import rla
from benchmarks import datasets
from benchmarks.harness import Call, Yardstick, ms, once, percent, race, summary, table

GOAL = 1e-3


def exact_variances(A: Any, k: int) -> np.ndarray:
    """Return the leading variances, from LAPACK on a Gram matrix in double precision."""
    X = A.toarray() if scipy.sparse.issparse(A) else np.array(A, float)
    X -= X.mean(axis=0)
    gram = X.T @ X if len(X) >= X.shape[1] else X @ X.T
    return np.linalg.eigvalsh(gram)[::-1][:k] / (len(X) - 1)


def worst(variances: Any, exact: np.ndarray) -> float:
    return float(np.abs(np.asarray(variances) / exact - 1).max())


# Each contender computes the scores, and returns the variances.


def _estimator(kind: Any, A: Any, k: int, **options: Any) -> np.ndarray:
    pca = kind(k, random_state=0, **options)
    pca.fit_transform(A)
    return pca.explained_variance_


def _fastest_of_scikit_learn(A: Any, k: int, exact: np.ndarray) -> tuple[str, Call]:
    """Return the fastest solver that meets the goal, each at its cheapest setting that does."""
    ladders = {"arpack": [{"tol": tol} for tol in (0.3, 0.1, 0.03, 0.01, 0)]}
    if A.shape[1] <= 4000:
        ladders["covariance_eigh"] = [{}]
    if not scipy.sparse.issparse(A):
        ladders["randomized"] = [{"iterated_power": q} for q in (4, 7, 10, 14, 20)]
    found = []
    for solver, ladder in ladders.items():
        for options in ladder:
            call = functools.partial(_estimator, PCA, A, k, svd_solver=solver, **options)
            run = once(call)
            if worst(run.result, exact) <= GOAL:
                found.append((run.seconds, solver, call))
                break
    return min(found)[1:]


def _faiss(A: np.ndarray, k: int) -> np.ndarray:
    import faiss

    pca, rows = faiss.PCAMatrix(A.shape[1], k), np.ascontiguousarray(A, "float32")
    pca.train(rows)
    pca.apply(rows)
    return faiss.vector_to_array(pca.eigenvalues)[:k] / (len(A) - 1)


def _intelex(A: np.ndarray, k: int) -> np.ndarray:
    return _estimator(importlib.import_module("sklearnex.decomposition").PCA, A, k)


def _scranpy(A: Any, k: int) -> np.ndarray:
    import scranpy

    A = A.astype(float, copy=False)  # It refuses float32.
    return scranpy.run_pca(A.T, number=k, num_threads=2)["variance_explained"]


def _others(A: Any, k: int) -> dict[str, Call]:
    """Return the other peers that are installed and take this kind of matrix."""
    peers = {"scranpy": _scranpy}
    if not scipy.sparse.issparse(A):
        peers |= {"faiss": _faiss, "sklearnex": _intelex}
    calls = {}
    for module, peer in peers.items():
        with contextlib.suppress(ImportError):
            importlib.import_module(module)
            calls[module] = functools.partial(peer, A, k)
    return calls


def _cases() -> Iterator[tuple[str, Any, int]]:
    if datasets.available():
        yield "digits", datasets.digits()[0], 40
    yield "float32 embeddings, 30000×400", datasets.embeddings(30_000, 400), 32
    yield "float32 embeddings, 60000×1000", datasets.embeddings(60_000, 1000), 50
    yield "log counts, 50000×2000 CSR", datasets.log_counts(), 50
    yield "float32, 3000×8000", datasets.slowly_falling(3000, 8000, "float32"), 50


def run() -> None:
    ratios: list[float] = []
    columns = ["rla", "rla's estimator", "scikit-learn", "faiss", "sklearnex", "scranpy"]

    def row(name: str, A: Any, k: int) -> list[Any]:
        exact = exact_variances(A, k)
        solver, peer = _fastest_of_scikit_learn(A, k, exact)
        calls = {
            "rla": lambda: rla.rpca(A, k, scale=False, rng=0).eigvals,
            "rla's estimator": lambda: _estimator(rla.estimators.PCA, A, k),
            "scikit-learn": peer,
        }
        # The others bring thread pools of their own, so they run apart.
        runs = race(calls) | race(_others(A, k), 3)
        cells = {n: f"{ms(r.seconds)} ({worst(r.result, exact):.0e})" for n, r in runs.items()}
        cells["scikit-learn"] += f" `{solver}`"
        ratios.append(runs["scikit-learn"].seconds / runs["rla"].seconds)
        return [name, k, *(cells.get(column, "") for column in columns), f"{ratios[-1]:.2f}×"]

    table(
        "PCA with scores: ms (relative error of the worst variance)",
        ["matrix", "k", *columns, "against scikit-learn"],
        (row(*case) for case in _cases()),
    )
    summary("Against scikit-learn", ratios)


def small() -> None:
    def row(name: str, A: np.ndarray, k: int | None) -> list[Any]:
        calls = [functools.partial(_estimator, kind, A, k) for kind in (rla.estimators.PCA, PCA)]
        rounds = [[timeit.timeit(call, number=20) / 20 for call in calls] for _ in range(30)]
        ours, theirs = np.min(rounds, axis=0)
        return [name, k or "all", ms(ours), ms(theirs), f"{theirs / ours:.2f}×"]

    cases = [("iris, 150×4", load_iris().data, k) for k in (2, None)]
    cases += [("small digits, 1797×64", load_digits().data, k) for k in (10, None)]
    header = ["table", "k", "rla's estimator", "scikit-learn", "speed-up"]
    table("`fit_transform` of small tables: ms", header, (row(*case) for case in cases))


def gaps() -> None:
    from statsmodels.multivariate.pca import PCA as Peer

    A = datasets.digits()[0] if datasets.available() else load_digits().data
    hidden = np.random.default_rng(0).random(A.shape) < 0.1
    gappy = np.where(hidden, np.nan, A)

    def theirs() -> np.ndarray:
        options = {"standardize": False, "normalize": False, "method": "eig"}
        return Peer(gappy, 40, missing="fill-em", **options).projection

    def ours() -> np.ndarray:
        return rla.rpca(gappy, 40, scale=False, missing="impute", rng=0).reconstruct()

    runs = [race({"rla": ours}, 2)["rla"], once(theirs)]
    cells = (f"{r.seconds:.1f} ({np.sqrt(np.mean((r.result - A)[hidden] ** 2)):.2f})" for r in runs)
    table(
        "The digits with 10% gaps, k = 40: s (root mean square error in the gaps)",
        ["rla", "statsmodels", "speed-up"],
        [[*cells, f"{runs[1].seconds / runs[0].seconds:.1f}×"]],
    )


def _cell(seconds: float, X: np.ndarray, components: np.ndarray, yardstick: Yardstick) -> str:
    excess = yardstick.excess((X @ components.T, 1.0, components))
    return f"{ms(seconds)} ({percent(excess)})"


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
