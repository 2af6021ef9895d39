import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch
from sklearn.neighbors import KNeighborsClassifier

import rla
from tests.matrices import relative, remembered, with_spectrum

P = np.array([[6.0, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]])
KINDS = {
    "dense": np.asarray,
    "csr": scipy.sparse.csr_array,
    "csc": scipy.sparse.csc_array,
    "coo": scipy.sparse.coo_matrix,
    "operator": scipy.sparse.linalg.aslinearoperator,
    "torch": torch.from_numpy,
    "torch-sparse": lambda A: torch.from_numpy(A).to_sparse(),
}
every_kind = pytest.mark.parametrize("kind", KINDS)


@remembered
def exact_eigenvalues(A, center=True, scale=False):
    A = A.astype(np.promote_types(A.dtype, float))
    centered = A - A[0]
    centered -= centered.mean(axis=0)
    X = (centered if center else A) / (centered.std(axis=0, ddof=1) if scale else 1)
    return np.linalg.svd(X, compute_uv=False) ** 2 / (len(A) - 1)


def three_components(m=400, n=150, dtype=float):
    return with_spectrum(m, n, np.append([90, 60, 30], np.full(min(m, n) - 3, 0.3)), dtype)


@every_kind
@pytest.mark.parametrize("copies", [1, 40])
def test_sparse_input_is_centred(kind, copies):
    pca = rla.rpca(KINDS[kind](np.tile(P, (copies, copies))), 3, scale=False, rng=0)
    factor = copies**2 * 3 / (4 * copies - 1)
    np.testing.assert_allclose(pca.eigvals / factor, [12, 16 / 3, 4 / 3])


@every_kind
@pytest.mark.parametrize("center", [True, False])
@pytest.mark.parametrize("scale", [True, False])
@pytest.mark.parametrize("dtype", [float, complex])
def test_figures_match_lapack(kind, center, scale, dtype):
    A = (three_components(dtype=dtype) + 0.2) * np.linspace(1, 3, 150)
    pca = rla.rpca(KINDS[kind](A), 3, center=center, scale=scale, rng=0)
    exact = exact_eigenvalues(A, center, scale)
    np.testing.assert_allclose(pca.eigvals, exact[:3], rtol=1e-8)
    np.testing.assert_allclose(pca.explained_variance_ratio, exact[:3] / exact.sum(), rtol=1e-8)
    np.testing.assert_allclose(pca.center, A.mean(axis=0) * center, atol=1e-14)
    np.testing.assert_allclose(pca.scale, A.std(axis=0, ddof=1) if scale else 1)
    np.testing.assert_allclose(pca.loadings, np.asarray(pca.rotation) * exact[:3] ** 0.5, atol=1e-7)


@every_kind
@pytest.mark.parametrize("shape", [(300, 60), (60, 300), (900, 700), (700, 900)])
@pytest.mark.parametrize("options", [{}, {"q": 0}, {"q": "auto"}, {"whiten": True}, {"k": 0.1}])
def test_scores_equal_transform(kind, shape, options):
    A = np.random.default_rng(0).random(shape)
    if min(shape) > 100 and (kind != "dense" or options.get("q") == "auto"):
        A = A[:300, :300]
    pca = rla.rpca(KINDS[kind](A), **({"k": 4} | options), rng=0)
    expected = (A - A.mean(axis=0)) / A.std(axis=0, ddof=1) @ np.asarray(pca.rotation)
    expected /= np.asarray(pca.sdev) if pca.whiten else 1
    np.testing.assert_allclose(pca.x, expected, atol=1e-10)
    np.testing.assert_allclose(pca.transform(KINDS[kind](A)), expected, atol=1e-10)


@every_kind
@pytest.mark.parametrize(("dtype", "mean"), [("float32", 1e3), ("float32", 1e5), ("float64", 1e10)])
@pytest.mark.parametrize("columns", [slice(None), slice(1)])
def test_a_large_mean_costs_no_accuracy(kind, dtype, mean, columns):
    A = three_components()
    A[:, columns] += mean
    A = A.astype(dtype)
    for scale in (False, True):
        pca = rla.rpca(KINDS[kind](A), 3, scale=scale, rng=0)
        rtol = 1e-5 if dtype == "float32" else 1e-9
        np.testing.assert_allclose(pca.eigvals, exact_eigenvalues(A, scale=scale)[:3], rtol=rtol)
        np.testing.assert_allclose(pca.transform(KINDS[kind](A)), pca.x, atol=1e-4)


@every_kind
def test_constant_columns_keep_scale_one(kind):
    A = three_components()
    A[:, :3] = [0.1, 0, 1e9 / 3]
    pca = rla.rpca(KINDS[kind](A), 3, rng=0)
    assert pca.scale[:3].tolist() == [1, 1, 1]
    np.testing.assert_allclose(pca.eigvals, exact_eigenvalues(A[:, 3:], scale=True)[:3], rtol=1e-8)


@every_kind
def test_columns_of_wildly_different_size(kind):
    A = three_components()
    pca = rla.rpca(KINDS[kind](A * np.geomspace(1e-250, 1e250, 150)), 3, rng=0)
    np.testing.assert_allclose(pca.eigvals, exact_eigenvalues(A, scale=True)[:3], rtol=1e-8)


@pytest.mark.parametrize("shape", [(2000, 20), (2000, 300)])
def test_q_auto_finds_the_axis_of_a_flat_spectrum(shape):
    A = np.random.default_rng(0).standard_normal(shape)
    axis = np.linalg.svd(A - A.mean(axis=0), full_matrices=False).Vh[0]
    assert abs(axis @ rla.rpca(A, 1, scale=False, q="auto", rng=0).rotation[:, 0]) > 0.999


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("copies", [1, 500])
@pytest.mark.parametrize("offset", [0, 1000.1])
def test_whitening_does_not_divide_by_noise(dtype, copies, offset):
    two = np.tile(P[:, :2] / 7, (copies, 1)) + offset
    A = np.column_stack([two, two.sum(axis=1)]).astype(dtype)
    pca = rla.rpca(A, 3, whiten=True, rng=0)
    np.testing.assert_allclose(pca.x.var(axis=0, ddof=1), [1, 1, 0], rtol=1e-4)
    assert relative(pca.inverse_transform(pca.x), A) < 1e-6


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_whitening_does_not_divide_by_the_rounding_of_half_precision(dtype):
    A = torch.tensor(with_spectrum(500, 40, [30, 10])).to(dtype)
    variances = rla.rpca(A, 4, whiten=True, rng=0).x.var(dim=0)
    np.testing.assert_allclose(variances, [1, 1, 0, 0], rtol=1e-4)


def test_one_component_keeps_its_dimension():
    np.testing.assert_allclose(rla.rpca(P, 1, scale=False).x, [[3], [3], [-3], [-3]])


@pytest.mark.parametrize("shape", [(3,), (1, 3)])
def test_center_and_scale_as_vectors(shape):
    center, scale = np.array([1.0, 2, 3]), np.array([2.0, 1, 4])
    pca = rla.rpca(P, center=center.reshape(shape), scale=scale.reshape(shape).tolist())
    np.testing.assert_allclose(pca.eigvals, exact_eigenvalues((P - center) / scale, center=False))
    assert pca.explained_variance_ratio.sum() == pytest.approx(1)
    np.testing.assert_allclose(pca.reconstruct(), P, atol=1e-14)
    center[:] = 0
    assert pca.center.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"center": [1, 2]}, "center must be True, False or a vector of length 3"),
        ({"center": None}, "center must be"),
        ({"center": [1, np.nan, 2]}, "center contains NaN"),
        ({"scale": [1, 0, 2]}, "not positive"),
        ({"k": 1.0}, "proportion of the variance"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(ValueError, match=message):
        rla.rpca(P, **options)


def test_bad_use_of_a_result():
    pca = rla.rpca(P, 2, retx=False)
    assert pca.x is None
    with pytest.raises(ValueError, match="retx=False"):
        pca.reconstruct()
    with pytest.raises(ValueError, match="X must have 3 columns"):
        pca.transform(P[:, :2])
    with pytest.raises(ValueError, match="Z must have 2 columns"):
        pca.inverse_transform(P)
    with pytest.raises(ValueError, match="X contains NaN at row 0, column 1"):
        pca.transform([[1, np.nan, 1]])
    with pytest.raises(ValueError, match="at least 2 rows"):
        rla.rpca(P[:1])


@every_kind
@pytest.mark.parametrize("shape", [(900, 60), (70, 60), (60, 900)])
def test_deterministic_route_is_exact_on_a_flat_spectrum(kind, shape):
    A = np.random.default_rng(0).random(shape)
    pca = rla.rpca(KINDS[kind](A), 5, rand=False)
    np.testing.assert_allclose(pca.eigvals, exact_eigenvalues(A, scale=True)[:5], rtol=1e-12)
    np.testing.assert_allclose(pca.transform(KINDS[kind](A)), pca.x, atol=1e-10)


@every_kind
@pytest.mark.parametrize("share", [0.5, 0.9, 0.99])
@pytest.mark.parametrize("rand", [True, False])
def test_a_share_of_the_variance(kind, share, rand):
    A = with_spectrum(400, 300, 1 / np.arange(1, 301)) + 0.01
    exact = exact_eigenvalues(A)
    fewest = np.searchsorted(np.cumsum(exact) / exact.sum(), share) + 1
    pca = rla.rpca(KINDS[kind](A), share, scale=False, rand=rand, rng=0)
    assert len(pca.sdev) == fewest
    assert pca.explained_variance_ratio.sum() >= share


@pytest.mark.parametrize("factor", [1e-50, 1e50])
def test_a_share_of_the_variance_of_sparse_data_at_any_scale(factor):
    A = scipy.sparse.random_array((3000, 1000), density=0.1, rng=0)
    assert len(rla.rpca(A * factor, 0.02, rng=0).sdev) == len(rla.rpca(A, 0.02, rng=0).sdev)


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_frames_are_matched_by_name(frame):
    columns = {"<b>a</b>": P[:, 0], "$b$": P[:, 1].astype(int), "c\nd": P[:, 2]}
    pca = rla.rpca(frame(columns), 2, scale=False)
    assert pca.feature_names == tuple(columns)
    shuffled = frame({"label": list("wxyz")} | dict(reversed(columns.items())))
    np.testing.assert_allclose(pca.transform(shuffled), pca.x, atol=1e-14)
    with pytest.raises(ValueError, match=r"lacks the columns '\$b\$'"):
        pca.transform(frame({name: columns[name] for name in ("<b>a</b>", "c\nd")}))
    text, html = repr(pca.summary()), pca.summary()._repr_html_()
    assert text.splitlines()[1].split()[:6] == [
        "PC1",
        "12",
        "3.464",
        "0.6429",
        "0.6429",
        "<b>a</b>,",
    ]
    assert len(text.splitlines()) == 3
    assert "&lt;b&gt;a&lt;/b&gt;" in html
    assert "<b>" not in html


def test_a_series_as_center_is_matched_by_name():
    frame = pd.DataFrame(P, columns=list("abc"))
    assert rla.rpca(frame, center=frame.mean()[::-1]).center.tolist() == [3, 2, 1]
    assert rla.rpca(frame, center=frame.mean()[::-1].to_frame().T).center.tolist() == [3, 2, 1]
    with pytest.raises(ValueError, match="no entry for the columns 'b'"):
        rla.rpca(frame, center=frame.mean().rename({"b": "B"}))


def test_transform_follows_the_library_of_its_argument():
    pca = rla.rpca(P, 2)
    scores = pca.transform(torch.tensor(P, dtype=torch.float32))
    assert scores.dtype == torch.float32
    np.testing.assert_allclose(scores, pca.x, atol=1e-6)


def test_digits_figures_of_the_paper(paper_data):
    pixels, labels = paper_data.digits()
    for q, error in [(2, 0.328), ("auto", 0.327)]:
        pca = rla.rpca(pixels, 40, scale=False, q=q, rng=0)
        assert relative(pca.reconstruct(), pixels) == pytest.approx(error, abs=0.001)
    assert pca.explained_variance_ratio.sum() == pytest.approx(0.82, abs=0.005)

    test = np.arange(len(labels)) % 5 == 0
    train = pixels[~test] - pixels[~test].mean(axis=0)
    exact = np.linalg.eigh(train.T @ train).eigenvectors[:, -40:]
    ours = rla.rpca(pixels[~test], 40, scale=False, rng=0).rotation

    def accuracy(W):
        classifier = KNeighborsClassifier(1).fit(pixels[~test] @ W, labels[~test])
        return classifier.score(pixels[test] @ W, labels[test])

    assert accuracy(ours) == pytest.approx(0.992, abs=0.004)
    assert accuracy(ours) == pytest.approx(accuracy(exact), abs=0.002)
