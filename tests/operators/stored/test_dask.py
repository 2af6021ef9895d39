import collections
import os
import pathlib

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.sparse
from distributed import Client, LocalCluster

import rla
from tests.matrices import assert_orthonormal, relative, with_spectrum

VALUES = np.append([500, 300, 200, 100], np.full(146, 0.1))
A = with_spectrum(3000, 150, VALUES)
CHUNKINGS = [(700, 150), (700, 40), (3000, 30), (90, 150), ((1, 2000, 0, 998, 1), 150), -1]


@pytest.fixture(autouse=True)
def one_thread():
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.mark.parametrize("chunks", CHUNKINGS, ids=str)
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, scipy.sparse.coo_matrix])
def test_any_chunking_dense_or_sparse(chunks, form):
    X = da.from_array(A, chunks).map_blocks(form)
    U, S, Vh = rla.rsvd(X, 4, rng=0)
    assert (type(U), type(S), type(Vh)) == (da.Array, np.ndarray, np.ndarray)
    np.testing.assert_allclose(S, VALUES[:4])
    np.testing.assert_allclose(U.compute() * S, A @ Vh.T, atol=1e-10)
    pca = rla.rpca(X, 4, rng=0)
    exact = rla.rpca(A, 4, rand=False)
    np.testing.assert_allclose(pca.x.compute(), exact.x, atol=1e-7)
    np.testing.assert_allclose(pca.transform(X).compute(), exact.x, atol=1e-7)


@pytest.mark.parametrize(
    "options",
    [{"k": 4, "method": method} for method in ("auto", "subspace", "krylov", "lu", "power")]
    + [{"tol": 0.01}, {"tol": 1e-9}, {"k": 4, "q": "auto"}, {"k": 150}, {"k": 4, "sdist": "srft"}],
    ids=str,
)
@pytest.mark.parametrize("wide", [False, True])
def test_every_route(options, wide):
    data = (A.T if wide else A) * (1 + 1j) / np.sqrt(2)
    X = da.from_array(data, (700, 1000))
    for function in (rla.rsvd, rla.rqb):
        result = function(X, rng=0, **options)
        assert_orthonormal(result[0].compute())
        error = relative(result.reconstruct().compute(), data)
        assert error < min(options.get("tol", 1), 0.002)
    assert rla.estimate_error(X, result) == pytest.approx(error, rel=0.1, abs=1e-13)


@pytest.mark.parametrize("data", [np.zeros((1200, 90)), np.ones((1200, 90), int), np.ones((5, 90))])
def test_rank_deficient_input(data):
    U, S, Vh = rla.rsvd(da.from_array(data, 550), 3, rng=0)
    np.testing.assert_allclose(S, [np.linalg.norm(data), 0, 0], atol=1e-11)
    assert_orthonormal(U.compute())
    assert_orthonormal(Vh.T)


def test_a_steep_spectrum_a_large_mean_and_unknown_chunk_sizes():
    values = np.geomspace(1, 1e-12, 30)
    X = da.from_array(with_spectrum(3000, 150, values), 700)
    np.testing.assert_allclose(rla.rsvd(X[X[:, 0] < 9], 30, rng=0).S, values, atol=5e-15)
    data = (A + 1e4).astype("float32")
    pca = rla.rpca(da.from_array(data, 700), 4, scale=False, whiten=True, rng=0)
    expected = np.linalg.svd(data - data.mean(axis=0, dtype=float), compute_uv=False)[:4]
    np.testing.assert_allclose(pca.sdev * np.sqrt(2999), expected, rtol=1e-5)
    assert isinstance(pca.reconstruct(), da.Array)
    assert relative(pca.reconstruct().compute(), data) < 1e-6


@pytest.mark.parametrize(("function", "passes"), [(rla.rsvd, 4), (rla.rqb, 4), (rla.rpca, 2)])
def test_each_pass_evaluates_the_graph_once(function, passes):
    counts = collections.Counter()

    def counted(block, block_id=None):
        counts[block_id] += 1
        return block

    result = function(da.from_array(A, (700, 40)).map_blocks(counted, meta=A[:0, :0]), 4, rng=0)
    result.reconstruct().compute()
    (count,) = set(counts.values())
    assert count <= passes


def leaves(result):
    return [x for part in result for x in leaves(part)] if isinstance(result, tuple) else [result]


@pytest.mark.parametrize("function", [rla.rsvd, rla.rqb, rla.rpca])
def test_nothing_tall_is_computed_to_the_client(function, monkeypatch):
    rows, original = [], dask.base.DaskMethodsMixin.compute

    def watched(collection, **options):
        result = original(collection, **options)
        parts = leaves(result)
        rows.extend(max(part.shape, default=0) for part in parts if isinstance(part, np.ndarray))
        return result

    monkeypatch.setattr(dask.base.DaskMethodsMixin, "compute", watched)
    function(da.from_array(A, 700), 4, rng=0)
    assert max(rows) == 150


def test_a_wide_matrix_is_solved_directly_on_its_short_side():
    wide = with_spectrum(40, 200_000, 1 / np.arange(1, 41))
    found = rla.rsvd(da.from_array(wide, (10, -1), name=False), 20, q="auto", rng=0)
    np.testing.assert_allclose(found.S, 1 / np.arange(1, 21))
    assert_orthonormal(found.U.compute())


def test_the_error_of_a_result_that_was_computed_elsewhere():
    for result in (rla.rsvd(A, 3), rla.rid(A, 3), rla.rcur(A, 3), rla.rpca(A, 3)):
        estimate = rla.estimate_error(da.from_array(A, 700), result, rng=0)
        assert estimate == pytest.approx(relative(result.reconstruct(), A), rel=0.1)


def test_refusals():
    data = A.copy()
    data[2900, 7] = np.nan
    for function in (rla.rsvd, rla.rqb, rla.rpca):
        with pytest.raises(ValueError, match="NaN at row 2900, column 7"):
            function(da.from_array(data, 700), 4)
    with pytest.raises(TypeError, match=r"Dask array.*compute"):
        rla.rid(da.from_array(A, 700), 4)


def _die_once(block, folder, block_id=None):
    """Kill this worker process the second time that the second block is read."""
    if block_id[0] == 1:
        count = len(list(pathlib.Path(folder).iterdir()))
        pathlib.Path(folder, f"{count}-{os.getpid()}").touch()
        if count == 1:
            os._exit(1)
    return block


@pytest.mark.filterwarnings("ignore::ResourceWarning")
def test_a_cluster_survives_the_death_of_a_worker(tmp_path):
    X = da.from_array(np.random.default_rng(0).standard_normal((3000, 150)), 700)
    expected = rla.rpca(X, 4, rng=0)
    scores = expected.x.compute()
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with (
        dask.config.set(scheduler=None),
        LocalCluster(host="127.0.0.1", silence_logs=50, **options) as cluster,
        Client(cluster) as client,
    ):
        pca = rla.rpca(X.map_blocks(_die_once, str(tmp_path), meta=A[:0, :0]), 4, rng=0)
        np.testing.assert_allclose(pca.rotation, expected.rotation, atol=1e-12)
        np.testing.assert_allclose(client.compute(pca.x).result(), scores, atol=1e-11)
    readers = {name.name.split("-")[1] for name in tmp_path.iterdir()}
    assert len(readers) > 1
    assert str(os.getpid()) not in readers


def test_the_remedy_for_gaps_suits_a_dask_array():
    A = np.random.default_rng(0).standard_normal((40, 5))
    A[3, 2] = np.nan
    with pytest.raises(ValueError, match=r"rla.rpca\(A.compute\(\), missing='impute'\)"):
        rla.rpca(da.from_array(A, chunks=(20, 5)), 2)
