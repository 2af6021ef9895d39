"""Data beyond memory: a file under a memory limit, memory maps, and Dask."""

import functools
import multiprocessing
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np
import psutil

import rla
from benchmarks import datasets, real
from benchmarks.harness import ms, percent, race, table
from benchmarks.truth import Spectrum

_COLUMNS = 2000
_ROWS = 1_000_000
_PRIVATE_LIMIT = 1_500_000_000
_BLOCK = 20_000


def _write(path: Path, rows: int) -> None:
    with path.open("wb") as file:
        for seed in range(rows // _BLOCK):
            (datasets.slowly_falling(_BLOCK, _COLUMNS, "float32", seed) + 1).tofile(file)


def _limited_pca(path: Path, rows: int) -> tuple[float, float, float]:
    """Return seconds, peak extra private MB and the first variance, under the memory limit."""
    import resource  # Windows has none.

    # This limit counts private memory only, and not the pages of a file mapped for reading.
    resource.setrlimit(resource.RLIMIT_DATA, (_PRIVATE_LIMIT, _PRIVATE_LIMIT))
    done, private = threading.Event(), []

    def watch() -> None:
        while not done.wait(0.005):
            memory = psutil.Process().memory_info()
            private.append(memory.rss - memory.shared)

    threading.Thread(target=watch, daemon=True).start()
    time.sleep(0.1)
    start = time.perf_counter()
    pca = rla.rpca(np.memmap(path, "float32", "r", shape=(rows, _COLUMNS)), 20, scale=False, rng=0)
    seconds = time.perf_counter() - start
    done.set()
    return seconds, (max(private) - private[0]) / 1e6, float(pca.eigvals[0])


def disk() -> None:
    def rows(path: Path) -> Iterator[list[Any]]:
        for count in (_ROWS // 10, _ROWS):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
                seconds, megabytes, variance = child.submit(_limited_pca, path, count).result()
            size = f"{count * _COLUMNS * 4 / 1e9:g}"
            yield [count, size, f"{seconds:.1f}", f"{megabytes:.0f}", f"{variance:.3f}"]

    with tempfile.TemporaryDirectory() as folder:
        _write(Path(folder, "data.bin"), _ROWS)
        table(
            "PCA of a float32 file with 2000 columns, k = 20, in 1.5 GB of private memory",
            ["rows", "GB", "s", "extra private MB", "first variance (truly 1)"],
            rows(Path(folder, "data.bin")),
        )


def memory_map() -> None:
    """Time a memory map in the page cache, and the same array in memory."""

    def rows(folder: Path) -> Iterator[list[Any]]:
        for number, (name, matrix, k) in enumerate(real.loaded(real.SINGLE)):
            error = Spectrum(matrix, k, centered=True).error_of_variances
            for order, layout in (("C", "rows"), ("F", "columns")):
                A, path = np.asarray(matrix, order=order), folder / f"{number}{order}.npy"
                np.save(path, A)
                forms = {"rla": np.load(path, mmap_mode="r"), "rla in memory": A}
                pca = functools.partial(rla.rpca, k=k, scale=False, rng=0)
                runs = race({form: functools.partial(pca, X) for form, X in forms.items()})
                ratio = runs["rla"].seconds / runs["rla in memory"].seconds
                cells = (f"{ms(r.seconds)} ({error(r.result.eigvals):.0e})" for r in runs.values())
                yield [name, layout, k, *cells, f"{ratio:.2f}×"]

    with tempfile.TemporaryDirectory() as folder:
        table(
            "PCA of a memory map in the page cache: ms (relative error of the worst variance)",
            ["matrix", "stored by", "k", "memory map", "array in memory", "ratio of times"],
            rows(Path(folder)),
        )


def dask() -> None:
    import dask as dask_package
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    A, k = real.fashion().astype(float), 20
    spectrum = Spectrum(A, k)

    def row(name: str, X: Any) -> list[Any]:
        def theirs() -> Any:
            options = {"n_power_iter": 2, "n_oversamples": 10, "seed": 0, "iterator": "power"}
            return dask_package.compute(*da.linalg.svd_compressed(X, k, **options))

        runs = race({"rla": lambda: dask_package.compute(*rla.rsvd(X, k, rng=0)), "peer": theirs})
        cells = (f"{ms(r.seconds)} ({percent(spectrum.excess(r.result))})" for r in runs.values())
        return [name, *cells, f"{runs['peer'].seconds / runs['rla'].seconds:.2f}×"]

    def rows(folder: str) -> Iterator[list[Any]]:
        X = da.from_array(A, (10_000, -1), name=False)
        yield row("threads, in memory", X.persist())
        X.to_zarr(folder)
        yield row("threads, from Zarr", da.from_zarr(folder))
        options = {"host": "127.0.0.1", "threads_per_worker": 1, "dashboard_address": None}
        with LocalCluster(n_workers=2, **options) as cluster, Client(cluster):
            wait(X := da.from_zarr(folder).persist())
            yield row("2 worker processes, in memory", X)

    with tempfile.TemporaryDirectory() as folder:
        header = ["scheduler", "rla", "svd_compressed", "speed-up"]
        table(
            "The fashion pictures in Dask, k = 20, q = 2: ms (excess error)", header, rows(folder)
        )
