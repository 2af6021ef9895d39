"""PCA of a sparse ``.h5ad`` file that stays on disk."""

import tempfile
from pathlib import Path

import anndata
import numpy as np
import scipy.sparse
from sklearn.decomposition import PCA

import rla
from benchmarks import datasets
from benchmarks.harness import once, peak_megabytes, race, table

K = 50


def _write(path: Path) -> np.ndarray:
    """Write ten batches of cells, and return their variances from LAPACK."""
    batches = [datasets.log_counts(seed=seed).astype("float32") for seed in range(10)]
    anndata.AnnData(X := scipy.sparse.vstack(batches, "csr")).write_h5ad(path)
    mean, gram = X.astype(float).mean(axis=0), 0
    for start in range(0, X.shape[0], 10_000):
        rows = X[start : start + 10_000].toarray() - mean
        gram += rows.T @ rows
    return np.linalg.eigvalsh(gram)[::-1][:K] / (X.shape[0] - 1)


def run() -> None:
    with tempfile.TemporaryDirectory() as folder:
        exact = _write(path := Path(folder, "cells.h5ad"))

        def ours() -> np.ndarray:
            return rla.rpca(anndata.read_h5ad(path, backed="r"), K, scale=False, rng=0).eigvals

        def theirs() -> np.ndarray:
            pca = PCA(K, random_state=0)
            pca.fit_transform(anndata.read_h5ad(path).X)
            return pca.explained_variance_

        peers = []
        memory = [peak_megabytes(ours), peak_megabytes(lambda: peers.append(once(theirs)))]
        runs = {"rla, backed": race({"rla": ours}, 2)["rla"], "read whole, scikit-learn": peers[0]}
        rows = (
            [
                name,
                f"{run.seconds:.1f}",
                f"{np.abs(run.result / exact - 1).max():.0e}",
                f"{megabytes:.0f}",
            ]
            for (name, run), megabytes in zip(runs.items(), memory, strict=True)
        )
        table(
            "PCA of a float32 .h5ad, 500000×2000, 10% full, k = 50",
            ["", "s", "worst variance", "MB"],
            rows,
        )
