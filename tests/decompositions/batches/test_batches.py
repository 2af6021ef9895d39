import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from torch.utils.data import DataLoader, TensorDataset

import rla
from benchmarks.harness import passes_of
from rla._decompositions.batches import axes
from rla._inputs import reader
from tests.matrices import assert_orthonormal, relative, remembered, with_spectrum
from tests.operators.stored.test_disk import store
from tests.operators.test_memory import peak_bytes

A = 30 * with_spectrum(900, 320, 0.9 ** np.arange(320)) + np.linspace(-2, 2, 320)


@pytest.fixture(autouse=True)
def short_panels(monkeypatch):
    monkeypatch.setattr(reader, "_PANEL_ROWS", (64, 200))


@pytest.fixture(params=["one pass", "several"])
def route(request, monkeypatch):
    if request.param == "several":
        monkeypatch.setattr(axes, "MAX_GRAM_WIDTH", 16)
    return request.param


@pytest.fixture
def wide(monkeypatch):
    monkeypatch.setattr(axes, "MAX_GRAM_WIDTH", 16)


def cut(rows, size=77):
    return [rows[top : top + size] for top in range(0, len(rows), size)]


@remembered
def exact(rows, center=True, scale=False):
    """Return the variances and the directions."""
    Z = rows.astype(np.result_type(rows, float))
    Z = (Z - Z.mean(axis=0) * center) / (Z.std(axis=0, ddof=1) if scale else 1)
    _, S, Vh = np.linalg.svd(Z, full_matrices=False)
    return S**2 / (len(Z) - 1), Vh.conj().T


def pca_of(source, k=5, **options):
    return rla.rpca(rla.Batches(source), k, **{"scale": False, "rng": 0} | options)


@pytest.mark.parametrize(("center", "scale"), [(True, True), (True, False), (False, False)])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_pca_matches_lapack(route, center, scale, dtype):
    data = (A + 1j * A[::-1] if dtype == "complex64" else A).astype(dtype)
    pca, (values, V) = pca_of(cut(data), center=center, scale=scale), exact(data, center, scale)
    is_exact = route == "one pass" and dtype == "float64"
    np.testing.assert_allclose(pca.eigvals, values[:5], rtol=1e-12 if is_exact else 1e-4)
    np.testing.assert_allclose(pca.explained_variance_ratio, values[:5] / values.sum(), rtol=1e-4)
    assert np.abs(np.sum(pca.rotation.conj() * V[:, :5], axis=0)).min() > 1 - 1e-4
    assert_orthonormal(pca.rotation)
    assert (pca.x, pca.rotation.dtype) == (None, dtype)
    assert relative(pca.transform(rla.Batches(cut(data))), pca.transform(data)) < 1e-5


def test_on_every_library(route, library):
    data = A.astype("float32")
    on_host = rla.Batches(cut(data), like=library.array(data[:1]))
    for batches in (on_host, rla.Batches([library.array(x) for x in cut(data, 300)])):
        pca = rla.rpca(batches, 5, scale=False, whiten=True, rng=0)
        np.testing.assert_allclose(library.numpy(pca.eigvals), exact(data)[0][:5], rtol=1e-4)
        scores = pca.transform(batches)
        assert type(scores) is type(pca.rotation) is type(library.array(data[:1]))
        np.testing.assert_allclose(library.numpy(scores).var(axis=0, ddof=1), 1, rtol=1e-3)
    left_out = np.sqrt(exact(data)[0][5:].sum() * 899) / np.linalg.norm(data)
    assert rla.estimate_error(on_host, pca) == pytest.approx(left_out, rel=1e-3)


def test_a_shuffling_loader_of_pairs_and_its_passes(route):
    pairs = TensorDataset(torch.tensor(A, dtype=torch.float32), torch.arange(900))
    loader = DataLoader(pairs, 64, shuffle=True, generator=torch.Generator().manual_seed(0))
    passes, pca = passes_of(rla.rpca, rla.Batches(loader), 5, scale=False, rng=torch.Generator())
    np.testing.assert_allclose(pca.eigvals, exact(A)[0][:5], rtol=1e-4)
    assert passes == 1 if route == "one pass" else passes in range(3, 9)


def reusing_a_buffer():
    buffer = np.empty((9, 320))
    for batch in cut(A, 9):
        buffer[:] = batch
        yield buffer


SOURCES = {
    "a function that reuses its buffer": lambda _: reusing_a_buffer,
    "an array": lambda _: A,
    "single rows and empty batches": lambda _: [A[:0], *cut(A, 1), A[:0]],
    "nested lists": lambda _: [x.tolist() for x in cut(A, 450)],
    "sparse": lambda _: [scipy.sparse.csr_array(x) for x in cut(A)],
    "two libraries": lambda _: [A[:300], torch.tensor(A[300:], requires_grad=True)],
    "a memory map": lambda folder: store(("memmap", "F"), A, folder),
    "HDF5": lambda folder: store(("hdf5", (150, 70)), A, folder),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_every_kind_of_source(route, kind, tmp_path):
    before = A.copy()
    np.testing.assert_allclose(pca_of(SOURCES[kind](tmp_path)).eigvals, exact(A)[0][:5], rtol=1e-6)
    assert np.array_equal(A, before)


def test_a_caller_may_reshape_the_batches():
    pairs = rla.Batches([(x, None) for x in cut(A.reshape(-1, 16, 20))])
    pca = rla.rpca(pairs._reshaped(lambda x: x.reshape(-1, 20)), 2, scale=False)
    np.testing.assert_allclose(pca.eigvals, exact(A.reshape(-1, 20))[0][:2])


def test_columns_are_matched_by_name():
    frame = pd.DataFrame(A[:, :4], columns=list("abcd"))
    batches = [frame[:400], frame[400:][list("dcba")]]
    pca = pca_of(batches, 2)
    np.testing.assert_allclose(pca.eigvals, exact(A[:, :4])[0][:2])
    assert pca.feature_names == tuple("abcd")
    assert (
        relative(pca.transform(rla.Batches(batches[::-1]))[:500], pca.transform(frame[400:]))
        < 1e-12
    )


@pytest.mark.parametrize("dtype", [torch.uint8, torch.bool, torch.bfloat16])
def test_narrow_dtypes(route, dtype):
    data = torch.tensor(A * 10 + 100 if dtype != torch.bool else A.mean(axis=0) < A).to(dtype)
    pca = pca_of(data.split(100))
    np.testing.assert_allclose(pca.eigvals, exact(data.double().numpy())[0][:5], rtol=1e-4)
    assert pca.sdev.dtype == (torch.float32 if dtype == torch.bfloat16 else torch.float64)


STEEP = with_spectrum(900, 320, np.geomspace(1, 1e-10, 6))
HARD = {
    "a large mean": (A + 1e5).astype("float32"),
    "sorted, with a jump": np.vstack([A[:450], A[450:] + 3000]).astype("float32"),
    "constant at first": np.vstack([np.ones((450, 320)), A[450:]]).astype("float32"),
    "huge rows at the end": np.vstack([A[:-2], 1e4 * A[-2:]]).astype("float32"),
    "steep in single": with_spectrum(900, 320, np.geomspace(1, 1e-5, 6), "float32"),
    "steep in double": STEEP,
    "graded columns": (A * np.append([1e9, 1e5], np.ones(318))).astype("float32"),
    "a ramp beside its multiples": np.column_stack(
        [np.arange(900)[:, None] * [1, 21.4, 221, 16] + A[:, :4] * [0, 40, 40, 40], A[:, 4:]]
    ).astype("float32"),
    "tiny in single": (A * 1e-25).astype("float32"),
    "huge in single": (A * 1e17).astype("float32"),
}


@pytest.mark.parametrize("case", HARD)
def test_what_a_plain_covariance_loses(route, case):
    data = HARD[case]
    pca = pca_of(iter(cut(data)) if route == "one pass" else cut(data), 6)
    np.testing.assert_allclose(pca.sdev, np.sqrt(exact(data)[0][:6]), rtol=5e-4)


@pytest.mark.parametrize("factor", [1e-200, 1e200])
@pytest.mark.parametrize("scale", [False, True])
def test_any_scale(route, factor, scale):
    sdev = pca_of(cut(A * factor), scale=scale).sdev / (1 if scale else factor)
    np.testing.assert_allclose(sdev**2, exact(A, scale=scale)[0][:5], rtol=1e-6)


@pytest.mark.parametrize("dtype", ["float32", "float64", "int16"])
@pytest.mark.parametrize("rank", [0, 3])
def test_whitening_leaves_out_null_directions(route, dtype, rank):
    rng = np.random.default_rng(0)
    data = (rng.integers(9, size=(900, rank)) @ rng.integers(9, size=(rank, 320)) + 7).astype(dtype)
    pca = pca_of(cut(data), whiten=True)
    assert_orthonormal(pca.rotation)
    np.testing.assert_allclose(pca.transform(data).var(0, ddof=1), np.arange(5) < rank, atol=1e-3)


@pytest.mark.parametrize("rows", [40, 900])
@pytest.mark.parametrize("options", [{"k": None}, {"k": 7, "rand": False}, {"k": 0.999}], ids=str)
def test_all_components_a_direct_method_and_a_share(route, rows, options):
    values, found = exact(A[:rows])[0], pca_of(cut(A[:rows]), **options).eigvals
    share = np.searchsorted(np.cumsum(values) / values.sum(), 0.999) + 1
    count = {None: len(values), 7: 7, 0.999: share}[options["k"]]
    np.testing.assert_allclose(found, values[:count], rtol=1e-6, atol=1e-22)


def test_vectors_for_the_columns_and_a_start(route):
    center, scale, weights = np.full(320, 0.5), np.linspace(1, 9, 320), np.linspace(2, 1, 320)
    options = {"center": center, "scale": scale, "column_weights": weights}
    pca = pca_of(cut(A), init=rla.rsvd(A, 3, rng=0), **options)
    expected = exact((A - center) / scale * weights**0.5, center=False)[0][:5]
    np.testing.assert_allclose(pca.eigvals, expected, rtol=1e-6)
    np.testing.assert_allclose(pca.scale, scale)


def test_svd_and_its_error(route):
    batches, S = rla.Batches(cut(A)), np.linalg.svd(A, compute_uv=False)
    result = rla.rsvd(batches, 6, rng=0)
    assert result.U is None
    np.testing.assert_allclose(result.S, S[:6], rtol=1e-6)
    errors = np.sqrt(np.cumsum(S[::-1] ** 2)[::-1]) / np.linalg.norm(A)
    assert rla.estimate_error(batches, result) == pytest.approx(errors[6], rel=1e-6)
    assert rla.estimate_error(batches, result, ord=2) == pytest.approx(S[6] / S[0], rel=1e-4)
    for tol in (0.01, 1e-5):
        assert len(rla.rsvd(batches, tol=tol, rng=0).S) == np.count_nonzero(errors > tol)
    with pytest.warns(rla.ConvergenceWarning, match=f"error is {errors[3]:.3g}, above tol"):
        assert rla.rsvd(batches, 3, tol=0.01, nv=2).Vh.shape == (2, 320)


def test_a_budget_is_the_papers_iteration(wide):
    passes, result = passes_of(rla.rsvd, rla.Batches(cut(A)), 6, q=1, rng=0)
    assert passes == 3
    np.testing.assert_allclose(result.S, rla.rsvd(A, 6, q=1, method="subspace", rng=0).S)


def test_the_real_widths():
    data = with_spectrum(300, 4097, 0.8 ** np.arange(300), "float32")
    passes, pca = passes_of(rla.rpca, rla.Batches(cut(data)), 5, scale=False, rng=0)
    np.testing.assert_allclose(pca.eigvals, exact(data)[0][:5], rtol=1e-4)
    assert 1 < passes <= 8
    with pytest.warns(rla.ConvergenceWarning, match="rla.Batches"):
        layer = rla.nn.PCA(5, rng=0).fit(iter(torch.tensor(data).split(50)))
    np.testing.assert_allclose(layer.sdev, pca.sdev, rtol=1e-2)


def test_a_layer_reads_a_flat_spectrum_once_and_exactly():
    data = with_spectrum(900, 320, np.arange(1, 321) ** -0.1, "float32")
    layer = rla.nn.PCA(5, rng=0).fit(iter(torch.tensor(data).split(50)))
    np.testing.assert_allclose(layer.sdev**2, exact(data)[0][:5], rtol=1e-5)


def test_memory_does_not_grow_with_the_rows(route):
    few, many = (peak_bytes(lambda n=n: pca_of(cut(A) * n))[0] for n in (2, 12))
    assert many < 1.05 * few


def test_the_source_runs_under_the_users_settings(route):
    def checking():
        for batch in cut(A):
            assert np.geterr()["divide"] == "raise"
            yield batch

    with np.errstate(divide="raise"):
        np.testing.assert_allclose(pca_of(checking).eigvals, exact(A)[0][:5], rtol=1e-6)


CHANGES = {
    "noise": lambda rng: A + 0.003 * rng.standard_normal(A.shape),
    "flips": lambda rng: np.where(rng.random((900, 1)) < 0.5, A, A[:, ::-1]),
    "drop_last": lambda rng: rng.permutation(A)[:-1],
    "mixup": lambda rng: (A + rng.permutation(A)) / 2,
    "another count": lambda rng: A[: rng.integers(500, 900)],
}


@pytest.mark.parametrize("change", CHANGES)
def test_rows_that_differ_between_passes_are_refused(wide, change):
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match=r"pass 2 has .*augmentation.*drop_last"):
        pca_of(lambda: cut(CHANGES[change](rng)))


def test_a_source_that_is_used_up_is_refused(wide):
    iterator = iter(cut(A))
    for source in (iterator, lambda: iterator):
        with pytest.raises(ValueError, match=r"used up after one.*function that returns a new"):
            pca_of(source)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (A[:5, :7], "batch 6 has 7 columns, but the first batch has 320"),
        ({"x": A[:5]}, "batch 6 is a dict with the keys 'x'"),
        (A[:6].reshape(2, 3, 320), r"batch 6 has shape \(2, 3, 320\)"),
        (A[:5] * 1j, "batch 6 is complex"),
        ("text", "batch 6 is a path or other text"),
        (np.ma.masked_greater(A[:5], 0), "batch 6 has masked entries"),
        (np.where(A[333, 8] == A, np.nan, A), "NaN in batch 6, at row 333, column 8"),
        (np.where(A[138, 8] == A, np.inf, A), "inf in batch 6, at row 138, column 8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_bad_batch_is_named(route, bad, message):
    batches = [*cut(A)[:6], bad, *cut(A)[6:]]
    for call in (pca_of, lambda x: pca_of(cut(A)).transform(rla.Batches(x))):
        with pytest.raises((ValueError, TypeError), match=message):
            call(batches)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda B: pca_of([]), "no rows"),
        (lambda B: pca_of([A[:0]]), "no rows"),
        (lambda B: pca_of([A[:1]], 1), "at least 2 rows"),
        (lambda B: pca_of([A[:3]]), "at least 5 rows, but the batches held 3"),
        (lambda B: pca_of(lambda: A), "must return an iterable of batches"),
        (lambda B: rla.rpca(B, 321), "from 1 to 320"),
        (lambda B: rla.rpca(B, "auto"), "k='auto'"),
        (lambda B: rla.rpca(B, 2, weights=np.ones(900)), "do not take weights"),
        (lambda B: rla.rpca(B, 2, missing="impute"), "missing='impute'"),
        (lambda B: rla.rsvd(B, 2, method="lu"), "only method='auto'"),
        (lambda B: rla.rsvd(B, 2, nu=2), "no U"),
        (lambda B: rla.rsvd(B), "target rank"),
        (lambda B: rla.estimate_error(B, rla.rsvd(A, 2)), r"_replace\(U=None\)"),
        (lambda B: rla.estimate_error(B, rla.rpca(A[:, :9], 2)), "fitted on 9 columns"),
        (lambda B: rla.rpca(A[:, :9], 2).transform(B), "must have 9 columns"),
        (lambda B: rla.Batches(3), "source must be"),
        (lambda B: rla.Batches(A, like="cuda"), "like must be"),
        (lambda B: rla.Batches(A, group=True), "group must be"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_other_refusals(route, call, message):
    with pytest.raises((ValueError, TypeError), match=message):
        call(rla.Batches(cut(A)))


OTHERS = {
    **{f: lambda B, f=f: getattr(rla, f)(B, 2) for f in ("rqb", "reigh", "rid", "rcur", "rkpca")},
    "complete": lambda B: rla.complete(B, 2),
    "rrpca": rla.rrpca,
    "estimate_rank": rla.estimate_rank,
    "rpcr": lambda B: rla.rpcr(B, A[:, 0], 2),
    "rlda": lambda B: rla.rlda(B, np.arange(900) % 2),
    "rcca": lambda B: rla.rcca(A, B, 2),
    "update": lambda B: rla.StreamingSVD(2).update(B),
    "an estimator": lambda B: rla.estimators.PCA(2).fit(B),
}


@pytest.mark.parametrize("function", OTHERS)
def test_other_functions_refuse_by_name(function):
    with pytest.raises(TypeError, match="is a Batches, which only rsvd, rpca"):
        OTHERS[function](rla.Batches(cut(A)))
