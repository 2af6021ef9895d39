"""Kernel PCA, against LAPACK on scikit-learn's whole kernel matrix."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch
from sklearn.datasets import load_digits, load_wine
from sklearn.metrics.pairwise import pairwise_kernels, rbf_kernel
from sklearn.preprocessing import scale

import rla
from rla._decompositions.kernel import landmarks
from rla._operators.kernel.functions import NAMES
from tests import tables
from tests.matrices import relative, remembered

WINE = np.abs(scale(load_wine().data))
DIGITS = load_digits().data / 16
CLOUD = np.random.default_rng(0).standard_normal((1500, 2)) * [1, 0.6]


@remembered
def exact(K, k):
    """Return the variances, and the scores with rla's signs."""
    K = K - K.mean(axis=0)
    values, V = (x[..., : -k - 1 : -1] for x in np.linalg.eigh(K - K.mean(axis=1, keepdims=True)))
    V = V * np.sign(V[np.abs(V).argmax(axis=0), range(k)])
    return values / (len(K) - 1), V * np.sqrt(values.clip(0))


def assert_right(pca, X, K, numpy=np.asarray):
    values, scores = exact(K, pca.eigvals.shape[0])
    np.testing.assert_allclose(numpy(pca.eigvals), values, rtol=1e-3)
    assert pca.converged
    assert relative(numpy(pca.x) @ numpy(pca.x).T, scores @ scores.T) < 0.02
    assert relative(numpy(pca.transform(X)), numpy(pca.x)) < 1e4 * np.finfo(numpy(pca.x).dtype).eps


@pytest.mark.parametrize("kernel", NAMES)
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("form", ["array", "sparse"])
def test_every_kernel_on_every_library(library, kernel, dtype, form):
    if (dtype == "float64" and not library.has_double) or not getattr(library, form):
        pytest.skip("This library has no such matrices.")
    K = pairwise_kernels(WINE, metric="rbf" if kernel == "precomputed" else kernel)
    X = (K if kernel == "precomputed" else WINE).astype(dtype)
    given = getattr(library, form)(X)
    pca = rla.rkpca(given, 3, kernel=kernel, rng=0)
    assert_right(pca, given, K, library.numpy)
    assert type(pca.x) is type(library.array(X))
    assert library.numpy(pca.x).dtype == library.numpy(pca.eigvals).dtype == dtype
    assert np.array_equal(
        library.numpy(given.toarray() if scipy.sparse.issparse(given) else given), X
    )


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_few_landmarks_do_for_a_smooth_cloud(library, dtype):
    if dtype == "float64" and not library.has_double:
        pytest.skip("This device has no double precision.")
    X = library.array(CLOUD.astype(dtype))
    pca = rla.rkpca(X, 4, rng=0)
    assert_right(pca, X, rbf_kernel(CLOUD), library.numpy)
    assert pca.landmarks.shape[0] < 150
    assert relative(library.numpy(pca.x), exact(rbf_kernel(CLOUD), 4)[1]) < 0.01


@pytest.mark.parametrize("gamma", [0.01, 0.1, 2])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_a_slow_spectrum_converges_on_tiles(gamma, dtype):
    X = DIGITS.astype(dtype)
    assert_right(rla.rkpca(X, 10, gamma=gamma, rng=0), X, rbf_kernel(DIGITS, gamma=gamma))


@pytest.mark.parametrize("name", list(tables.tables(12)))
@pytest.mark.parametrize("scaled", [False, True])
def test_landmarks_say_converged_only_when_they_are(name, scaled):
    X = tables.tables(12)[name][:800]
    X, gamma = (scale(X), None) if scaled else (X, 1 / X.var(axis=0).sum())
    values = exact(rbf_kernel(X - X.mean(axis=0), gamma=gamma), 5)[0]
    for budget in (20, 60, 150, None):
        pca = rla.rkpca(X, 5, gamma=gamma, max_landmarks=budget, rng=0)
        assert len(pca.landmarks) <= (budget or len(X))
        assert np.all(pca.eigvals <= values + 1e-9)
        assert not pca.converged or np.allclose(pca.eigvals, values, rtol=1e-3, atol=1e-11)
    assert pca.converged


@pytest.mark.parametrize(
    "far", [np.full((12, 2), 50.0), 50 * CLOUD[:120]], ids=["cluster", "strays"]
)
def test_far_rows_are_not_missed_and_hide_nothing(far):
    X = np.vstack([CLOUD / 10, far])
    for seed in range(2):
        assert_right(rla.rkpca(X, 3, rng=seed), X, rbf_kernel(X))


def test_new_rows_score_as_in_scikit_learn():
    from sklearn.decomposition import KernelPCA

    expected = KernelPCA(3, kernel="rbf").fit(WINE[:150]).transform(WINE[150:])
    frame = pd.DataFrame(WINE).add_prefix("c")
    pca = pickle.loads(pickle.dumps(rla.rkpca(frame[:150], 3, rng=0)))
    for new in (
        frame[150:].iloc[:, ::-1],
        torch.tensor(WINE[150:]),
        scipy.sparse.csr_array(WINE[150:]),
    ):
        assert relative(np.asarray(pca.transform(new)), expected) < 1e-3
    K = rbf_kernel(WINE, WINE[:150])
    for budget in (None, 150):
        pca = rla.rkpca(K[:150], 3, kernel="precomputed", max_landmarks=budget, rng=0)
        assert relative(pca.transform(K[150:]), expected) < 1e-3


def test_the_fit_does_not_follow_later_changes_of_the_data():
    X = WINE.copy()
    pca = rla.rkpca(X, 2, rng=0)
    X[:] = 0
    assert relative(pca.transform(WINE), pca.x) < 1e-12


@pytest.mark.parametrize("form", [np.array, scipy.sparse.csr_array, torch.tensor])
def test_a_function_gets_blocks_as_they_are_held(form):
    def kernel(X, Y):
        assert type(X) is type(Y) is type(form(CLOUD))
        return (X @ Y.T) ** 2

    pca = rla.rkpca(form(CLOUD), 3, kernel=kernel, rng=0)
    assert_right(pca, form(CLOUD), (CLOUD @ CLOUD.T) ** 2)
    assert len(pca.landmarks) == 3


def test_wide_sparse_rows():
    X = scipy.sparse.random_array((300, 50_000), density=0.002, rng=0, format="csr")
    assert_right(rla.rkpca(X, 3, kernel="cosine", rng=0), X, pairwise_kernels(X, metric="cosine"))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("copies", [4, 400])
@pytest.mark.parametrize("kernel", ["rbf", "poly", "sigmoid"])
def test_components_that_are_only_rounding_score_zero(dtype, copies, kernel):
    X = np.tile(WINE[:3], (copies, 1)).astype(dtype)
    pca = rla.rkpca(X, 5, kernel=kernel, gamma=0.02, rng=0)
    values = exact(pairwise_kernels(X.astype(float), metric=kernel, gamma=0.02), 2)[0]
    np.testing.assert_allclose(pca.eigvals, [*values, 0, 0, 0], rtol=1e-3)
    assert not pca.x[:, 2:].any()
    assert not pca.transform(WINE)[:, 2:].any()


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize(
    ("X", "options"),
    [(np.ones((900, 3)), {}), (np.zeros((900, 3)), {"kernel": "cosine"}), (CLOUD, {"gamma": 0})],
)
def test_a_constant_kernel(X, options, dtype):
    pca = rla.rkpca(X.astype(dtype), 2, rng=0, **options)
    assert pca.converged
    assert not np.any([*pca.eigvals, *pca.x.ravel()])


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("gamma", [1e12, 1e30])
def test_a_huge_gamma_sees_only_repeated_rows(dtype, gamma):
    X = np.vstack([CLOUD[:600], CLOUD[[0, 0, 1]]]).astype(dtype)
    same = (X[:, None] == X).all(axis=2).astype(float)
    np.testing.assert_allclose(rla.rkpca(X, 4, gamma=gamma, rng=0).eigvals, exact(same, 4)[0], 1e-3)


@pytest.mark.parametrize("kernel", ["rbf", "linear"])
def test_float32_far_from_the_origin_or_with_a_tiny_gamma(kernel):
    X = (CLOUD + 1000).astype("float32")
    K = pairwise_kernels(
        X - X.mean(axis=0, dtype=float), metric=kernel, filter_params=True, gamma=1e-6
    )
    assert_right(rla.rkpca(X, 2, kernel=kernel, gamma=1e-6, rng=0), X, K)


def test_an_indefinite_kernel_gives_its_positive_components_or_is_refused():
    def distances(X, Y):
        return -np.abs(X[:, :1] - Y[:, 0])

    for kernel, K in [
        (distances, distances(CLOUD, CLOUD)),
        ("sigmoid", np.tanh(CLOUD @ CLOUD.T / 2 + 1)),
    ]:
        assert_right(rla.rkpca(CLOUD, 3, kernel=kernel, rng=0), CLOUD, K)
        with pytest.raises(ValueError, match="Leave max_landmarks out"):
            rla.rkpca(CLOUD, 3, kernel=kernel, max_landmarks=200, rng=0)
    with pytest.raises(ValueError, match=r"negative eigenvalues.*at most 1 "):
        rla.rkpca(-np.eye(5), 3, kernel="precomputed")


def test_a_search_that_would_take_too_long_says_how_far_off_it_is(monkeypatch):
    monkeypatch.setattr(landmarks, "_MAX_PER_PASS", 0)
    monkeypatch.setattr(landmarks, "_MAX_LANDMARKS", 400)
    with pytest.warns(rla.ConvergenceWarning, match=r"up to [\d.]+% too small") as caught:
        pca = rla.rkpca(DIGITS, 5, gamma=0.05, rng=0)
    claimed = float(str(caught[0].message).split("up to ")[1].split("%")[0]) / 100
    assert not pca.converged
    assert 1e-3 < np.max(1 - pca.eigvals / exact(rbf_kernel(DIGITS, gamma=0.05), 5)[0]) < claimed


def test_memory_does_not_grow_with_the_landmarks():
    X = np.random.default_rng(0).standard_normal((60_000, 2))
    tracemalloc.start()
    pca = rla.rkpca(X, 3, rng=0)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 0.5 * 8 * len(X) * len(pca.landmarks)


def test_progress(capsys):
    rla.rkpca(CLOUD, 2, rng=0, progress=True)
    assert "passes over the data" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("X", "options", "error", "message"),
    [
        (WINE, {"k": 0}, ValueError, "from 1 to 178"),
        (WINE[:1], {"k": 1}, ValueError, "at least 2 rows"),
        (WINE, {"kernel": "gauss"}, ValueError, "kernel must be one of"),
        (WINE, {"gamma": "scale"}, TypeError, "gamma"),
        (WINE, {"coef0": np.nan}, ValueError, "coef0"),
        (WINE, {"max_landmarks": 1}, ValueError, "at least 2, which is k"),
        (WINE, {"kernel": "precomputed"}, ValueError, "must be square"),
        (np.triu(np.ones((9, 9))), {"kernel": "precomputed"}, ValueError, "not Hermitian"),
        (WINE, {"kernel": lambda x, y: 1.0}, ValueError, "two blocks of rows"),
        (-WINE, {"kernel": "chi2"}, ValueError, "negative values"),
        (CLOUD, {"kernel": "poly", "degree": 2.5}, ValueError, "fractional power"),
        (WINE * 1e200, {"kernel": "poly"}, ValueError, "Scale the columns"),
        (WINE + 0j, {}, TypeError, "real rows"),
        (np.where(WINE > 3, np.nan, WINE), {}, ValueError, "NaN at row"),
        (np.zeros((10**6, 1)), {"k": 10**5}, MemoryError, "fewer components"),
    ],
)
def test_refusals(X, options, error, message):
    with pytest.raises(error, match=message):
        rla.rkpca(X, **{"k": 2, **options})


def test_float32_takes_no_more_landmarks_than_float64():
    X = scale(tables.table("AER/CPS1988"))[:8000]
    double, single = (rla.rkpca(X.astype(dtype), 20, rng=0) for dtype in ("float64", "float32"))
    assert len(single.landmarks) <= 1.5 * len(double.landmarks) < 1000
    np.testing.assert_allclose(single.eigvals, double.eigvals, rtol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_tiles_of_a_nearly_constant_kernel(dtype):
    K = np.tanh(1e-6 * DIGITS[:700] @ DIGITS[:700].T + 1)
    found = rla.rkpca(DIGITS[:700].astype(dtype), 5, kernel="sigmoid", gamma=1e-6, rng=0)
    np.testing.assert_allclose(found.eigvals, exact(K, 5)[0], rtol=1e-3)


def test_a_huge_gamma_on_very_many_rows_ends_at_once():
    X = np.random.default_rng(0).standard_normal((400_000, 2))
    with pytest.warns(rla.ConvergenceWarning, match="Lower gamma"):
        assert len(rla.rkpca(X, 2, gamma=1e7, rng=0).landmarks) < 200


@pytest.mark.parametrize("kernel", ["rbf", "laplacian"])
def test_columns_too_large_for_the_default_gamma_warn_and_both_remedies_work(kernel):
    raw = load_wine().data
    with pytest.warns(UserWarning, match="Scale the columns to variance 1, or pass gamma"):
        warned = rla.rkpca(raw, 2, kernel=kernel, rng=0)
    assert np.array_equal(warned.x, rla.rkpca(raw, 2, kernel=kernel, gamma=1 / 13, rng=0).x)
    assert rla.rkpca(scale(raw), 2, kernel=kernel, rng=0).eigvals[0] > warned.eigvals[0]


@pytest.mark.parametrize(("rows", "fill"), [(1, 1e20), (120, 9.97e36), (1, -1e9)])
def test_a_fill_value_leaves_the_other_rows_as_they_are(library, rows, fill):
    X = np.random.default_rng(0).standard_normal((200, 4)).astype("float32")
    X[:rows, 1] = fill
    K = np.exp(-np.sum((X[:, None].astype(float) - X) ** 2, axis=-1) / 4)
    K = K - K.mean(axis=0) - K.mean(axis=1, keepdims=True) + K.mean()
    pca = rla.rkpca(library.array(X), 3, gamma=0.25, rng=0)
    expected = np.linalg.eigvalsh(K)[:-4:-1] / 199
    np.testing.assert_allclose(library.numpy(pca.eigvals), expected, rtol=1e-3)
    scores = library.numpy(pca.transform(library.array(X)))
    np.testing.assert_allclose(scores, library.numpy(pca.x), atol=1e-3)
