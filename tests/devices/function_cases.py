"""Every public function on an imitated device, against answers known by construction.

`library.numpy` fails on a result that is not on the device.
"""

import numpy as np
import pytest
import scipy.spatial
import torch

import rla
from tests import matrices
from tests.matrices import assert_orthonormal, relative

K = 4
VALUES = np.concat([[8.0, 4, 2, 1], 0.01 * 0.9 ** np.arange(60)])
OPTIMAL = matrices.optimal_error(VALUES, K)


@pytest.fixture(params=["single", "complex"])
def dtype(request, library):
    if request.param == "single":
        return np.dtype(np.float32)
    return np.dtype(np.complex128 if library.has_double else np.complex64)


@pytest.fixture
def real(library):
    return np.dtype(np.float64 if library.has_double else np.float32)


@pytest.fixture(params=["dense", "sparse"])
def place(request, library):
    if request.param == "sparse" and library.sparse is None:
        pytest.skip("This device holds no sparse matrices.")
    return library.array if request.param == "dense" else library.sparse


def gapped(dtype, shape=(170, 140), seed=0):
    return matrices.with_spectrum(*shape, VALUES, dtype, seed)


def assert_best_svd(result, A, library):
    U, S, Vh = map(library.numpy, result)
    assert U.dtype == Vh.dtype == A.dtype
    assert relative(S, np.broadcast_to(VALUES[:K], S.shape)) < 1e-5
    assert_orthonormal(U)
    assert_orthonormal(Vh.mT)
    assert relative(library.numpy(result.reconstruct()), A) < 1.001 * OPTIMAL


@pytest.mark.parametrize("options", [{}, {"q": "auto"}, {"k": None, "tol": 2 * OPTIMAL}], ids=str)
def test_rsvd(library, place, dtype, options):
    A = gapped(dtype)
    assert_best_svd(rla.rsvd(place(A), **{"k": K, **options}, rng=0), A, library)


@pytest.mark.parametrize(
    "options",
    [{"method": method, "q": 1} for method in ("subspace", "krylov", "lu", "power")]
    + [{"sdist": sdist} for sdist in ("unif", "rademacher", "sparse", "srft")]
    + [{"rng": None}],
    ids=str,
)
def test_rsvd_options(library, place, real, options):
    A = gapped(real, (140, 170))
    assert_best_svd(rla.rsvd(place(A), K, **{"rng": 0, **options}), A, library)


def test_rsvd_with_a_transform_wide_enough_to_apply(library, dtype):
    A = gapped(dtype, (260, 230))
    result = rla.rsvd(library.array(A), K, p=200, q=0, sdist="srft", rng=0)
    assert_best_svd(result, A, library)


@pytest.mark.parametrize("method", ["auto", "lu"])
def test_a_zero_member_does_not_spoil_a_batch(library, dtype, method):
    A = np.stack([gapped(dtype), 0 * gapped(dtype), gapped(dtype, seed=1)])
    U, S, Vh = map(library.numpy, rla.rsvd(library.array(A), K, method=method, rng=0))
    assert relative(S, np.outer([1, 0, 1], VALUES[:K])) < 1e-5
    assert relative(U * S[:, None] @ Vh, A) < 1.001 * OPTIMAL
    assert_orthonormal(U)


@pytest.mark.parametrize("rank", [0, 2])
def test_rsvd_beyond_the_rank(library, place, dtype, rank):
    A = matrices.with_spectrum(170, 140, np.where(np.arange(K) < rank, VALUES[:K], 0), dtype)
    U, S, Vh = map(library.numpy, rla.rsvd(place(A), K, rng=0))
    assert np.linalg.norm(U * S @ Vh - A) <= 100 * np.finfo(dtype).eps * np.linalg.norm(A)
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)


@pytest.mark.parametrize("stored", ["float16", "int32", "bool"])
def test_rsvd_of_dtypes_that_no_factorisation_takes(library, real, stored):
    A = np.kron(np.eye(2), np.ones((80, 45))).astype(stored)
    S = library.numpy(rla.rsvd(library.array(A), 2, rng=0).S)
    assert S.dtype == (np.float32 if stored == "float16" else real)
    assert relative(S, [60, 60]) < 1e-5


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_rsvd_at_extreme_scales(library, place, scale):
    S = rla.rsvd(place(gapped(np.float32) * np.float32(scale)), K, rng=0).S
    assert relative(library.numpy(S), VALUES[:K] * scale) < 1e-5


def test_nan_is_located(place, real):
    A = gapped(real)
    A[5, 7] = np.nan
    with pytest.raises(ValueError, match="NaN at row 5, column 7"):
        rla.rsvd(place(A), K, rng=0)


def test_rqb(library, place, dtype):
    A = gapped(dtype)
    result = rla.rqb(place(A), K, rng=0)
    Q, B = map(library.numpy, result)
    assert_orthonormal(Q)
    assert relative(B, Q.conj().T @ A) < 1e-5
    assert relative(library.numpy(result.reconstruct()), A) < OPTIMAL


@pytest.mark.parametrize("options", [{}, {"whiten": True}, {"rand": False}], ids=str)
def test_rpca(library, place, dtype, options):
    A = gapped(dtype) + np.linspace(-1, 1, 140, dtype=dtype) / 4
    mean, deviation = A.mean(axis=0), A.std(axis=0, ddof=1)
    U, S, Vh = np.linalg.svd((A - mean) / deviation, full_matrices=False)
    rebuilt = U[:, :K] * S[:K] @ Vh[:K] * deviation + mean
    pca = rla.rpca(place(A), K, rng=0, **options)
    scores = pca.transform(place(A))
    assert relative(library.numpy(scores), library.numpy(pca.x)) < 1e-4
    assert relative(library.numpy(pca.inverse_transform(scores)), rebuilt) < 1e-4
    assert relative(library.numpy(pca.reconstruct()), rebuilt) < 1e-4
    assert relative(library.numpy(pca.center), mean) < 1e-5
    assert relative(library.numpy(pca.scale), deviation) < 1e-5
    assert relative(library.numpy(pca.eigvals), S[:K] ** 2 / 169) < 1e-4
    assert relative(np.linalg.norm(library.numpy(pca.loadings), axis=0), S[:K] / 13) < 1e-4
    assert f"{S[0] ** 2 / 169:.4g}" in str(pca.summary())


def test_rpca_to_a_share_of_the_variance(library, place, real):
    pca = rla.rpca(place(gapped(real)), 0.98, center=False, scale=False, rng=0)
    shares = VALUES**2 / np.sum(VALUES**2)
    assert relative(library.numpy(pca.explained_variance_ratio), shares[:3]) < 1e-5


@pytest.mark.parametrize("gaps", [False, True])
def test_rrpca(library, place, real, gaps):
    A, L = matrices.corrupted(60, 2, 0.03)
    if gaps:
        A[::7, ::5] = np.nan
    result = rla.rrpca(place(A.astype(real)), rng=0)
    assert result.rank == 2
    assert relative(library.numpy(result.L), L) < 1e-2
    assert relative(library.numpy(result.reconstruct()), np.where(np.isnan(A), L, A)) < 1e-4


@pytest.mark.parametrize(
    "options", [{"k": K}, {"k": K, "mode": "row", "rand": False}, {"tol": 0.02}], ids=str
)
def test_rid(library, place, dtype, options):
    A = gapped(dtype)
    result = rla.rid(place(A), rng=0, **options)
    idx = library.numpy(result.idx)
    chosen, expected = (result.R, A[idx]) if "mode" in options else (result.C, A[:, idx])
    assert np.array_equal(library.numpy(chosen), expected)
    assert len(idx) == K
    assert relative(library.numpy(result.reconstruct()), A) < 2 * OPTIMAL


@pytest.mark.parametrize("options", [{"k": K}, {"tol": 0.02}], ids=str)
def test_rcur(library, place, dtype, options):
    A = gapped(dtype)
    result = rla.rcur(place(A), rng=0, **options)
    assert np.array_equal(library.numpy(result.C), A[:, library.numpy(result.col_idx)])
    assert np.array_equal(library.numpy(result.R), A[library.numpy(result.row_idx)])
    assert relative(library.numpy(result.reconstruct()), A) < 3 * OPTIMAL


@pytest.mark.parametrize("psd", [False, True])
def test_reigh(library, place, dtype, psd):
    values = VALUES * (1 if psd else (-1) ** np.arange(len(VALUES)))
    A = matrices.hermitian(140, values, dtype)
    result = rla.reigh(place(A), K, psd=psd, rng=0)
    assert relative(library.numpy(result.eigenvalues), values[:K]) < 1e-4
    assert relative(library.numpy(result.reconstruct()), A) < 1.001 * OPTIMAL


def test_rpca_with_gaps_and_weights(library, dtype):
    A = gapped(dtype) + 1
    gappy = np.where(np.random.default_rng(0).random(A.shape) < 0.1, np.nan, A)
    pca = rla.rpca(library.array(gappy), K, missing="impute", weights=np.arange(1, 171), rng=0)
    assert relative(library.numpy(pca.reconstruct()) - 1, A - 1) < 2 * OPTIMAL


def test_rpca_with_weights(library, place, real):
    A, weights = gapped(real), np.arange(170)
    pca = rla.rpca(place(A), K, scale=False, weights=weights, rng=0)
    exact = np.linalg.eigvalsh(np.cov(A.T, aweights=weights))[::-1]
    assert relative(library.numpy(pca.eigvals), exact[:K]) < 1e-4


@pytest.mark.parametrize("most", [4000, 5])
def test_regression_discriminants_and_correlations(library, place, real, most, monkeypatch):
    monkeypatch.setattr("rla._decompositions.supervised.shrunk_covariance.MAX_DIRECT", most)
    X = matrices.gaussian((200, 8), np.random.default_rng(0)).astype(real)
    Y, labels = 2 * X[:, :2] + 1, X[:, 0] > 0
    assert relative(library.numpy(rla.rpcr(place(X), Y, 8).predict(place(X))), Y) < 1e-4
    assert library.numpy(rla.rcca(place(X), place(Y), 2, shrinkage=1e-3).correlations).min() > 0.999
    assert np.mean(rla.rlda(place(X), labels, shrinkage=0.1).predict(place(X)) == labels) > 0.9


def test_complete_with_noise(library, place, real):
    # With fewer entries, cross-validation would take more folds, and so more operations.
    truth = matrices.with_spectrum(180, 150, [180, 120], real)
    rng = np.random.default_rng(0)
    noisy = (truth + 0.2 * rng.standard_normal(truth.shape)).astype(real)
    A = np.where(rng.random(truth.shape) < 0.6, noisy, np.nan if place is library.array else 0)
    assert relative(library.numpy(rla.complete(place(A), 4, rng=0).reconstruct()), truth) < 0.05


def test_complete(library, place, dtype):
    truth = matrices.with_spectrum(50, 40, [2, 1], dtype)
    seen = np.random.default_rng(0).random(truth.shape) < 0.6
    A = np.where(seen, truth, np.nan if place is library.array else 0)
    result = rla.complete(place(A), 2, tol=1e-4, rng=0)
    assert relative(library.numpy(result.reconstruct()), truth) < 1e-3


@pytest.mark.parametrize("decompose", [rla.rsvd, rla.rpca, rla.rcur])
def test_estimate_error(library, place, real, decompose):
    A = gapped(real)
    result = decompose(place(A), K, rng=0)
    residual = A - library.numpy(result.reconstruct())
    for order in ("fro", 2):
        expected = np.linalg.norm(residual, order) / np.linalg.norm(A, order)
        estimate = rla.estimate_error(place(A), result, ord=order, rng=0)
        assert estimate == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("center", [False, True])
def test_streaming(library, place, dtype, center):
    A = gapped(dtype, (700, 70))
    first, second = (rla.StreamingSVD(K, center=center, rng=0) for _ in range(2))
    for rows in np.split(A[:600], [10, 300]):
        first.update(place(rows))
    first.merge(second.update(place(A[600:])))
    expected = np.linalg.svd(A - center * A.mean(axis=0), compute_uv=False)[:K]
    assert relative(library.numpy(first.result().S), expected) < 1e-4
    assert relative(library.numpy(first.mean), A.mean(axis=0)) < 1e-4
    assert relative(library.numpy(first.variance), A.var(axis=0)) < 1e-4


@pytest.mark.parametrize("shape", [(33_000, 70), (70, 33_000)], ids=str)
def test_sums_too_long_for_one_product_on_mps(library, shape):
    A = gapped(np.float32, shape)
    assert_best_svd(rla.rsvd(library.array(A), K, rng=0), A, library)
    expected = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)[:K] / (len(A) - 1) ** 0.5
    found = rla.rpca(library.array(A), K, scale=False, rng=0).sdev
    assert relative(library.numpy(found), expected) < 1e-4


@pytest.mark.parametrize("size", [1e-30, 1e-20, 1e-5])
def test_tiny_entries_where_subnormals_are_flushed_to_zero(library, place, size):
    # CuPy's kernels do that. Here it holds for this thread, which does all the arithmetic.
    A = gapped(np.float32)
    given, centered = place(A * np.float32(size)), A - A.mean(axis=0)
    if not torch.set_flush_denormal(True):
        pytest.skip("This CPU cannot flush subnormals.")
    try:
        assert np.float32(1e-30) * np.float32(1e-10) == 0
        values = [rla.rsvd(given, K, q=q, rng=0).S for q in (2, "auto")]
        plain, scaled = (rla.rpca(given, K, scale=scale, rng=0) for scale in (False, True))
        skeleton = rla.rcur(given, K, rng=0)
    finally:
        torch.set_flush_denormal(False)
    assert all(relative(library.numpy(S) / size, VALUES[:K]) < 1e-5 for S in values)
    for pca, X in [(plain, size * centered), (scaled, centered / A.std(axis=0, ddof=1))]:
        expected = np.linalg.svd(X.astype(float), compute_uv=False)[:K] / (len(A) - 1) ** 0.5
        assert relative(library.numpy(pca.sdev), expected) < 1e-4
    assert relative(library.numpy(skeleton.reconstruct()) / size, A) < 5 * OPTIMAL


@pytest.mark.parametrize("columns", [2, 30], ids=["landmarks", "tiles"])
def test_rkpca(library, place, real, columns):
    X = matrices.gaussian((900, columns), np.random.default_rng(0)).astype(real)
    G = np.exp(-scipy.spatial.distance.cdist(X, X, "sqeuclidean") / columns)
    G = G - G.mean(axis=0) - G.mean(axis=1, keepdims=True) + G.mean()
    pca = rla.rkpca(place(X), K, rng=0)
    expected = np.linalg.eigvalsh(G)[: -K - 1 : -1] / 899
    np.testing.assert_allclose(library.numpy(pca.eigvals), expected, rtol=1e-3)
    assert relative(library.numpy(pca.transform(place(X))), library.numpy(pca.x)) < 1e-3


def test_fits_serve_new_rows(library, place, dtype):
    A, L = (x.astype(dtype) for x in matrices.corrupted(60, 2, 0.03))
    new = A[50:].copy()
    new[::3, ::5] = np.nan
    split = rla.rrpca(place(A[:50]), rng=0).split(place(new))
    assert relative(library.numpy(split.L), L[50:]) < 1e-2

    rows, columns = np.arange(60), np.arange(60)[::-1]
    found = rla.rsvd(place(L), 2, rng=0).entries(library.array(rows), columns)
    assert relative(library.numpy(found), L[rows, columns]) < 1e-4

    pca = rla.rpca(place(L), 1, center=False, scale=False, rng=0)
    t2, q = map(library.numpy, pca.outlier_scores(place(L)))
    U, S, _ = np.linalg.svd(L)
    assert relative(t2, 59 * abs(U[:, 0]) ** 2) < 1e-3
    assert relative(q, abs(S[1] * U[:, 1]) ** 2) < 1e-3
