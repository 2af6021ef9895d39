"""PCA at its defaults is right, on the inputs where a sketch alone is not."""

import importlib.util
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
import torch
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_digits, load_sample_image

import rla
from rla.estimators import PCA
from tests.decompositions.pca.test_pca import KINDS, every_kind, exact_eigenvalues
from tests.matrices import with_spectrum
from tests.operators.test_memory import peak_bytes

FITS = {
    "rpca": lambda X, k: rla.rpca(X, k, scale=False, rng=0).eigvals,
    "no scores": lambda X, k: rla.rpca(X, k, scale=False, retx=False, rng=0).eigvals,
    "estimator": lambda X, k: PCA(k, random_state=0).fit(X).explained_variance_,
    "module": lambda X, k: rla.nn.PCA(k, rng=0).fit(torch.tensor(X)).sdev ** 2,
}
every_fit = pytest.mark.parametrize("variances", FITS.values(), ids=FITS)


def blood_cells():
    """Return 700 cells of 10x Genomics' PBMC 68k (Zheng et al. 2017), as Scanpy ships them."""
    folder = Path(importlib.util.find_spec("scanpy").origin).parent / "datasets"
    with h5py.File(folder / "10x_pbmc68k_reduced.h5ad") as file:
        return file["X"][:]


@pytest.fixture(scope="module", params=[(10_000, 1000), (1500, 900), (700, 1500)], ids=str)
def weak_signal(request):
    X = np.random.default_rng(0).standard_normal(request.param)
    X[:, 0] *= 1.4
    X -= X.mean(axis=0)
    return X, np.linalg.eigvalsh(X.T @ X)[:-3:-1] / (len(X) - 1)


@every_fit
def test_a_weak_signal_over_noise(variances, weak_signal):
    X, exact = weak_signal
    assert_allclose(variances(X, 2), exact, rtol=1e-3)


@every_fit
def test_the_variances_of_real_cells(variances):
    X = blood_cells()
    assert_allclose(variances(X, 50), exact_eigenvalues(X)[:50], rtol=1e-3)


def test_the_axes_of_real_cells():
    X = blood_cells()
    Vh = np.linalg.svd(X - X.mean(axis=0, dtype=float), full_matrices=False).Vh[:50]
    rotation = rla.rpca(X, 50, scale=False, rng=0).rotation
    assert np.abs(np.diag(Vh @ rotation)).min() > 0.999


@pytest.mark.parametrize("solver", [None, "auto", "arpack", "randomized", "covariance_eigh"])
def test_a_share_of_a_photograph_is_exact_with_every_solver(solver):
    X = load_sample_image("china.jpg").mean(axis=2)
    found = (
        PCA(0.95, svd_solver=solver).fit(X).explained_variance_ if solver else FITS["rpca"](X, 0.95)
    )
    assert_allclose(found, exact_eigenvalues(X)[:48], rtol=1e-3)


@pytest.mark.parametrize("shape", [(1500, 900), (600, 2000), (6000, 300)])
@pytest.mark.parametrize("share", [0.05, 0.6, 0.93])
@pytest.mark.parametrize("method", ["auto", "krylov", "subspace"])
def test_a_share_takes_exactly_the_fewest(shape, share, method):
    X = with_spectrum(*shape, np.arange(1, 251) ** -0.7, np.float32) + np.float32(0.01)
    exact = exact_eigenvalues(X)
    fewest = np.searchsorted(np.cumsum(exact) / exact.sum(), share) + 1
    pca = rla.rpca(X, share, scale=False, method=method, rng=0)
    assert_allclose(pca.eigvals, exact[:fewest], rtol=1e-3)


def test_a_share_obeys_an_integer_q():
    X = with_spectrum(1500, 900, np.arange(1, 901) ** -0.5)
    fits = [rla.rpca(X, 0.6, scale=False, q=q, method="subspace", rng=0) for q in (0, 1, "auto")]
    assert len(fits[0].sdev) > len(fits[1].sdev) >= len(fits[2].sdev)
    for pca in fits:
        assert pca.explained_variance_ratio[:-1].sum() < 0.6 <= pca.explained_variance_ratio.sum()


@pytest.mark.parametrize("shape", [(50, 8), (3000, 200)])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_share_that_equals_a_cumulative_ratio(shape, dtype):
    X = with_spectrum(*shape, 1 / np.arange(1, 9), dtype)
    exact = exact_eigenvalues(X)
    for count, share in enumerate(np.cumsum(exact)[:6] / exact.sum(), 1):
        assert len(FITS["rpca"](X, share)) == count
        assert len(FITS["estimator"](X, share)) == count + 1  # As in scikit-learn.


@every_kind
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("total", [1, 1e25])
def test_a_column_that_is_constant_up_to_rounding(kind, dtype, total):
    table = (with_spectrum(500, 4, [3, 1]) + 1).astype(dtype)
    sums = (table / table.sum(axis=1, keepdims=True) * total).sum(axis=1)
    assert np.ptp(sums) > 0
    pca = rla.rpca(KINDS[kind](np.column_stack([table, sums])), 3, whiten=True, rng=0)
    assert float(pca.explained_variance_ratio[:2].sum()) == pytest.approx(1, abs=1e-6)
    assert total > 1 or pca.scale[4] == 1
    assert not pca.x[:, 2].any()


WHITENINGS = {
    "rpca": lambda X, k, **o: rla.rpca(X, k, scale=False, whiten=True, rng=0, **o).x,
    "q=2": lambda X, k: WHITENINGS["rpca"](X, k, q=2),
    "exact": lambda X, k: WHITENINGS["rpca"](X, k, rand=False),
    "estimator": lambda X, k: PCA(k, whiten=True).fit(X).transform(X),
    "module": lambda X, k: rla.nn.PCA(k, whiten=True).fit(T := torch.tensor(X))(T).numpy(),
    "stream": lambda X, k: PCA(k, whiten=True).partial_fit(X).transform(X),
}


@pytest.mark.parametrize("whitened", WHITENINGS.values(), ids=WHITENINGS)
def test_a_huge_column_does_not_turn_the_others_into_noise(whitened):
    X = np.random.default_rng(0).standard_normal((2000, 64), "float32")
    X[:, 3] *= 1e6
    assert_allclose(
        whitened(X, 8).var(axis=0, ddof=1, dtype=float),
        1,
        rtol=0.05 if whitened is WHITENINGS["stream"] else 1e-3,
    )


@pytest.mark.parametrize("whitened", WHITENINGS.values(), ids=WHITENINGS)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("rows", [40, 3000])
def test_constant_and_repeated_columns_whiten_to_zero(whitened, dtype, rows):
    a, b, c = np.random.default_rng(0).standard_normal((3, rows))
    X = np.column_stack([1e3 * a, 0 * a + 0.3, b, 0 * a, c, b + c, 1e3 * a]).astype(dtype)
    assert_allclose(whitened(X, 7).var(axis=0, ddof=1), [1, 1, 1, 0, 0, 0, 0], rtol=1e-3)


@pytest.mark.parametrize(("method", "within"), [("subspace", 1e-10), ("auto", 1e-3)])
def test_threads_hardly_change_the_scores(method, within):
    rng = np.random.default_rng(0)
    X = rng.poisson(np.exp(1 + 150 * with_spectrum(4000, 1000, np.arange(1, 36) ** -0.3))).astype(
        float
    )
    scores = []
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit):
            scores.append(rla.rpca(X, 30, scale=False, method=method, rng=0).x)
    assert_allclose(*scores, rtol=0, atol=within)


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array, torch.from_numpy])
@pytest.mark.parametrize("mean", [0, 1e4])
@pytest.mark.parametrize("center", [True, False, "vector"])
def test_sorted_rows_and_large_means_cost_the_gram_matrix_nothing(form, mean, center):
    X = 100 * with_spectrum(40_000, 60, 0.8 ** np.arange(60)) + mean
    X[:, 0] += np.linspace(0, 9, len(X))
    X[:700, 1] += 40
    X = X.astype("float32")
    vector = {True: X.mean(axis=0, dtype=float), False: np.zeros(60)}.get(
        center, np.full(60, mean + 1.0)
    )
    pca = rla.rpca(form(X), 6, center=vector if center == "vector" else center, retx=False, rng=0)
    deviation = X.std(axis=0, ddof=1, dtype=float)
    assert_allclose(pca.scale, deviation, rtol=1e-6)
    assert_allclose(pca.eigvals, exact_eigenvalues((X - vector) / deviation, False)[:6], rtol=3e-5)


def test_eps_keeps_zca_of_new_digits_in_bounds():
    digits = torch.tensor(load_digits().data / 16).float()
    old, new = digits[:300], digits[300:]
    plain, damped = (rla.nn.PCA(64, whiten="zca", eps=eps).fit(old) for eps in (0, 0.01))
    values, V = np.linalg.eigh(np.cov(old.numpy().T))
    expected = (new - old.mean(0)).numpy() @ (V / np.sqrt(values + 0.01)) @ V.T
    assert_allclose(damped(new), expected, atol=1e-4)
    assert_allclose(damped.inverse(damped(new)), new, atol=1e-5)
    assert plain(new).abs().max() > 5 * damped(new).abs().max()
    with pytest.raises(ValueError, match="eps must be"):
        rla.nn.PCA(2, eps=-1)


@pytest.mark.parametrize("share", [0.9999, 0.999999, 0.9999999])
@pytest.mark.parametrize("fit", ["rpca", "estimator"])
def test_a_share_near_one_in_single_precision(share, fit):
    X = load_breast_cancer().data.astype("float32")
    exact = exact_eigenvalues(X)
    assert len(FITS[fit](X, share)) == np.searchsorted(np.cumsum(exact) / exact.sum(), share) + 1


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("share", [0.99999, 1 - 1e-12])
def test_a_share_near_one_stops_at_the_rank(dtype, share):
    left, right = (
        scipy.sparse.random_array(s, density=0.05, rng=0) for s in [(6000, 5), (5, 3000)]
    )
    X = (left @ right).astype(dtype)
    peak, variances = peak_bytes(lambda: FITS["rpca"](X, share))
    assert len(variances) == 5
    assert peak < 40e6


def test_eps_does_not_magnify_the_rounding_of_half_precision():
    X = torch.tensor(with_spectrum(5000, 64, np.full(8, 3000))).bfloat16()
    assert rla.nn.PCA(64, whiten=True, eps=1e-8).fit(X)(X.float()).std(0).max() < 1.01


@pytest.mark.parametrize("scale", [False, True])
def test_centring_inside_the_products_gives_the_exact_variances(scale):
    A = (with_spectrum(3000, 1500, 0.9 ** np.arange(60)) * 2000 + 1).astype("float32")
    X = (A - A.mean(axis=0, dtype=float)) / (A.std(axis=0, ddof=1, dtype=float) if scale else 1)
    exact = np.linalg.eigvalsh(X.T @ X)[:-6:-1] / 2999
    np.testing.assert_allclose(rla.rpca(A, 5, scale=scale, rng=0).eigvals, exact, rtol=1e-5)
