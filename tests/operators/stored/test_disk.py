import collections
import os
import threading

import h5py
import numpy as np
import pytest
import zarr

import rla
from benchmarks.harness import passes_of
from rla._operators.stored import disk
from rla._support import page_cache
from tests.matrices import relative, singular_values, with_spectrum
from tests.operators.test_memory import peak_bytes

VALUES = np.append([500, 300, 200, 100], np.full(296, 0.1))
A = with_spectrum(2000, 300, VALUES)


def store(layout, data, folder):
    kind, detail = layout
    if kind == "memmap":
        np.save(folder / "a.npy", np.asarray(data, order=detail))
        return np.load(folder / "a.npy", mmap_mode="r")
    if kind == "zarr":
        zarr.create_array(folder / "a.zarr", data=data, chunks=detail)
        return zarr.open_array(folder / "a.zarr", mode="r")
    with h5py.File(folder / "a.h5", "w") as file:
        file.create_dataset("a", data=data, chunks=detail)
    return h5py.File(folder / "a.h5")["a"]


LAYOUTS = [
    ("memmap", "C"),
    ("memmap", "F"),
    ("hdf5", None),
    ("hdf5", (150, 70)),
    ("hdf5", (2000, 7)),
    ("zarr", (333, 300)),
]
every_layout = pytest.mark.parametrize("layout", LAYOUTS, ids=str)


@pytest.fixture
def reads(monkeypatch):
    """Count how often each HDF5 chunk is touched."""
    counts, original = collections.Counter(), h5py.Dataset.__getitem__

    def counting(dataset, where):
        rows, columns = (
            {index // size for index in range(*span.indices(side))}
            for span, side, size in zip(where, dataset.shape, dataset.chunks, strict=True)
        )
        counts.update((row, column) for row in rows for column in columns)
        return original(dataset, where)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", counting)
    return counts


@every_layout
@pytest.mark.parametrize("function", [rla.rsvd, rla.rqb, rla.rpca, rla.rid, rla.rcur])
def test_every_function_reads_from_disk(layout, function, tmp_path):
    source = store(layout, A, tmp_path)
    result = function(source, 4, rng=0)
    error = relative(result.reconstruct(), A)
    assert (
        error < (3 if function in (rla.rid, rla.rcur) else 1.3) * np.hypot.reduce(VALUES[4:]) / 624
    )
    assert rla.estimate_error(source, result, rng=0) == pytest.approx(error, rel=0.1)
    if function is rla.rpca:
        np.testing.assert_allclose(result.transform(source), result.x, atol=1e-10)
        np.testing.assert_allclose(result.eigvals, rla.rpca(A, 4, rand=False).eigvals, rtol=1e-9)


@every_layout
@pytest.mark.parametrize("options", [{"tol": 0.01}, {"k": 4, "q": "auto"}, {"k": 300}], ids=str)
def test_open_ended_and_direct_routes(layout, options, tmp_path):
    S = rla.rsvd(store(layout, A, tmp_path), rng=0, **options).S
    np.testing.assert_allclose(S, VALUES[: options.get("k", 4)], rtol=1e-6)


@pytest.mark.parametrize("dtype", ["uint8", ">i2", "float16", "float32", "complex64", "bool"])
def test_any_stored_dtype(dtype, tmp_path):
    data = np.outer(np.arange(2000) % 5, np.arange(300) % 7).astype(dtype)
    result = rla.rsvd(store(("hdf5", (150, 70)), data, tmp_path), 1, rng=0)
    assert relative(result.reconstruct(), data) < 1e-6
    assert result.U.dtype == rla.rsvd(data, 1).U.dtype


@pytest.mark.parametrize("chunks", [(150, 70), (2000, 7)])
@pytest.mark.parametrize("q", [0, 1, 3])
def test_a_power_iteration_is_one_pass(chunks, q, reads, tmp_path):
    source = store(("hdf5", chunks), A, tmp_path)
    calls = [(rla.rpca, {}, q + 3)] + [
        (function, {"method": method}, q + 2)
        for function in (rla.rsvd, rla.rqb)
        for method in ("auto", "subspace", "krylov", "lu", "power")
    ]
    for function, options, passes in calls:
        reads.clear()
        function(source, 4, q=q, rng=0, **options)
        (count,) = set(reads.values())
        assert count == passes or (count < passes and options.get("method", "auto") == "auto")


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("factor", [1, 1e-200, 1e200])
def test_one_pass_iterations_resolve_1e_12_at_any_scale(order, factor, tmp_path):
    values = np.geomspace(1, 1e-12, 30)
    source = store(("memmap", order), with_spectrum(2000, 300, values) * factor, tmp_path)
    np.testing.assert_allclose(rla.rsvd(source, 30, rng=0).S / factor, values, atol=5e-15)


@pytest.mark.parametrize(("shape", "p"), [((40, 50_000), 10), ((8000, 400), 0)])
def test_an_exactly_low_rank_file_is_rebuilt(shape, p, tmp_path):
    data = with_spectrum(*shape, np.ones(10))
    result = rla.rsvd(store(("memmap", "C"), data, tmp_path), 10, p=p, rng=0)
    assert relative(result.reconstruct(), data) < 1e-13


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("options", [{"tol": 0.1}, {"k": 3, "q": "auto", "p": 2}], ids=str)
def test_a_thin_file_is_never_loaded_whole(order, options, tmp_path):
    data = with_spectrum(200_000, 40, np.append([3, 2, 1], np.full(37, 1e-3)))
    source = store(("memmap", order), data, tmp_path)
    peak, result = peak_bytes(lambda: rla.rsvd(source, rng=0, **options))
    np.testing.assert_allclose(result.S, [3, 2, 1])
    assert peak < data.nbytes


def test_a_large_mean_costs_no_accuracy(tmp_path):
    data = (A + 1e4).astype("float32")
    pca = rla.rpca(store(("memmap", "C"), data, tmp_path), 4, scale=False, rng=0)
    expected = np.linalg.svd(data - data.mean(axis=0, dtype=float), compute_uv=False)[:4]
    np.testing.assert_allclose(pca.sdev * np.sqrt(1999), expected, rtol=1e-5)


def test_chunks_too_large_for_memory_are_read_in_parts(monkeypatch, tmp_path):
    monkeypatch.setattr(disk, "_LARGEST_PANEL", 2**19)
    source = store(("hdf5", (2000, 300)), A, tmp_path)
    peak, result = peak_bytes(lambda: rla.rsvd(source, 4, rng=0))
    np.testing.assert_allclose(result.S, VALUES[:4])
    assert peak < 0.6 * A.nbytes


@every_layout
@pytest.mark.parametrize("function", [rla.rsvd, rla.rpca, rla.rid])
def test_a_late_nan_is_refused_with_its_rows(layout, function, tmp_path):
    data = A.copy()
    data[1990:1992, 280] = np.nan
    with pytest.raises(ValueError, match=r"NaN at row 1990, column 280 \(rows 1990, 1991 "):
        function(store(layout, data, tmp_path), 4)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("rla")]


def test_a_failed_read_surfaces_and_leaves_no_thread(monkeypatch, tmp_path):
    source, original = store(("hdf5", (150, 70)), A, tmp_path), h5py.Dataset.__getitem__

    def failing(dataset, where):
        if where[0].start > 1000:
            raise OSError("bad sector")
        return original(dataset, where)

    monkeypatch.setattr(h5py.Dataset, "__getitem__", failing)
    before = set(threading.enumerate())
    with pytest.raises(OSError, match="bad sector"):
        rla.rpca(source, 4, progress=True)
    assert set(threading.enumerate()) <= before


def test_a_writable_file_is_only_read_and_progress_is_shown(tmp_path, capsys):
    np.save(tmp_path / "a.npy", A)
    rla.rpca(np.load(tmp_path / "a.npy", mmap_mode="r+"), 4, progress=True)
    assert np.array_equal(np.load(tmp_path / "a.npy"), A)
    # The Gram matrix with the means, and the scores.
    assert "2.00 passes" in capsys.readouterr().err


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("fall", [0.9, 0.4])
@pytest.mark.parametrize("kind", [("memmap", "C"), ("hdf5", (500, 300))], ids=str)
@pytest.mark.parametrize("retx", [False, True])
def test_converged_pca_takes_one_pass_and_one_for_scores(dtype, fall, kind, retx, tmp_path, capsys):
    data = (100 * with_spectrum(9000, 300, fall ** np.arange(300)) + 50).astype(dtype)
    pca = rla.rpca(store(kind, data, tmp_path), 8, scale=False, retx=retx, progress=True)
    exact = singular_values(data - data.mean(axis=0, dtype=float))[:8]
    np.testing.assert_allclose(pca.eigvals, exact**2 / 8999, rtol=1e-4)
    assert capsys.readouterr().err.rsplit("rla: ")[-1].startswith(f"{1 + retx}.00 passes")


WIDE = with_spectrum(300, 6000, 0.97 ** np.arange(300))


def passes_of_pca(source, **options):
    passes, pca = passes_of(rla.rpca, source, 10, center=False, scale=False, rng=0, **options)
    np.testing.assert_allclose(pca.sdev * 299**0.5, 0.97 ** np.arange(10), rtol=1e-2)
    return passes


@pytest.mark.skipif(os.name != "posix", reason="Windows has no mincore.")
@pytest.mark.parametrize("order", "CF")
def test_a_wide_map_is_an_array_only_if_it_is_cached_and_fits(order, tmp_path, monkeypatch):
    source = store(("memmap", order), WIDE, tmp_path)
    assert passes_of_pca(source) == passes_of_pca(np.array(source))
    on_a_budget = passes_of_pca(source, q=3)
    monkeypatch.setattr(page_cache, "memory_limit", lambda: WIDE.nbytes)
    assert disk.in_memory_if_cached(disk.MemoryMap(source)).costs.is_pass_bound
    assert passes_of_pca(source) <= 8
    assert passes_of_pca(source, q=3) == on_a_budget


def test_pages_that_were_never_read_are_not_resident(tmp_path):
    with (tmp_path / "holes").open("wb") as file:
        file.truncate(2**26)
    source = np.memmap(tmp_path / "holes", "uint8", "r", shape=(2**10, 2**16))
    assert not page_cache.is_resident(source)
    assert not source[3:5].any()
    assert page_cache.is_resident(source[3:5, 7:]) == (os.name == "posix")
    assert not page_cache.is_resident(source)
