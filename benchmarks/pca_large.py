"""PCA of more rows, of a file and of a Dask array."""

import functools
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

import rla
from benchmarks import datasets, real
from benchmarks.harness import Call, ms, peak_megabytes, race, table
from benchmarks.headline import PROMISE
from benchmarks.truth import Spectrum


def _variances(A: Any, k: int) -> np.ndarray:
    return rla.rpca(A, k, scale=False, rng=0).eigvals


def _growth() -> Iterator[list[Any]]:
    for parts in (1, 10):
        A = scipy.sparse.vstack([datasets.log_counts(seed=seed) for seed in range(parts)], "csr")
        call = functools.partial(_variances, A, 50)
        seconds = race({"rla": call}, 3)["rla"].seconds
        yield [A.shape[0], ms(seconds), f"{peak_megabytes(call):.0f}"]


def _row(name: str, A: np.ndarray, k: int, calls: dict[str, Call]) -> list[Any]:
    error, (ours, other) = Spectrum(A, k, centered=True).error_of_variances, race(calls).values()
    cells = (f"{ms(run.seconds)} ({error(run.result):.0e})" for run in (ours, other))
    return [name, *cells, f"{other.seconds / ours.seconds:.2f}×"]


def _memory_maps(folder: Path) -> Iterator[list[Any]]:
    for dtype in ("float64", "float32"):
        A = real.fashion().astype(dtype)
        np.save(folder / dtype, A)
        forms = {"rla": np.load(folder / f"{dtype}.npy", mmap_mode="r"), "rla in memory": A}
        calls = {name: functools.partial(_variances, X, 20) for name, X in forms.items()}
        yield _row(f"memory map, {dtype}; the array in memory", A, 20, calls)


def _from_zarr(folder: Path) -> Iterator[list[Any]]:
    import dask
    import dask.array as da

    A, k = real.fashion().astype(float), 20
    da.from_array(A, (10_000, -1), name=False).to_zarr(folder / "zarr")
    X, error = da.from_zarr(folder / "zarr"), Spectrum(A, k, centered=True).error_of_variances

    def theirs(q: int) -> np.ndarray:
        options = {"n_power_iter": q, "n_oversamples": 10, "seed": 0, "iterator": "power"}
        _, S, _ = dask.compute(*da.linalg.svd_compressed(X - X.mean(axis=0), k, **options))
        return S**2 / (len(A) - 1)

    enough = next(q for q in range(3, 20) if error(theirs(q)) <= PROMISE)
    for q in (enough, 2):
        calls = {"rla": lambda: _variances(X, k), "peer": functools.partial(theirs, q)}
        yield _row(f"Dask from Zarr; `svd_compressed` at q = {q}", A, k, calls)


def run() -> None:
    table("PCA of log counts with 2000 columns, k = 50", ["rows", "ms", "MB"], _growth())
    with tempfile.TemporaryDirectory() as folder:
        table(
            "The fashion pictures out of core, k = 20: ms (relative error of the worst variance)",
            ["input; yardstick", "rla", "yardstick", "speed-up"],
            (row for rows in (_memory_maps, _from_zarr) for row in rows(Path(folder))),
        )
