"""The estimators' numbers, against scikit-learn's exact solver and known answers."""

import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition

import rla
from rla.estimators import PCA, ColumnSelector, RobustPCA, TruncatedSVD
from tests.matrices import corrupted, halving, relative, remembered, with_spectrum

SHARED = ["components_", "explained_variance_", "explained_variance_ratio_", "singular_values_"]
OF_PCA = [*SHARED, "mean_", "noise_variance_", "n_components_", "n_samples_"]


def noise(m, n):
    """Return data whose flat spectrum is the hardest for a sketch."""
    return np.random.default_rng(0).standard_normal((m, n)) + np.linspace(0, 1, n)


def decaying(m, n):
    return with_spectrum(m, n, 100 * 0.7 ** np.arange(60)) + np.linspace(0, 1, n)


@remembered
def exact_pca(X, k=None, **options):
    return decomposition.PCA(k, svd_solver="full", **options).fit(X)


def assert_same_fit(ours, theirs, names, within=1e-10):
    for name in names:
        assert_allclose(getattr(ours, name), getattr(theirs, name), within, within, err_msg=name)


@pytest.mark.parametrize("shape", [(200, 30), (30, 80)])
@pytest.mark.parametrize("k", [1, 5, 0.8])
@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csc_array])
def test_pca_of_tiny_data_is_exact(shape, k, whiten, wrap):
    X, new = noise(*shape), 2 * noise(7, shape[1])
    ours, theirs = PCA(k, whiten=whiten), exact_pca(X, k, whiten=whiten)
    assert_allclose(ours.fit_transform(wrap(X)), theirs.transform(X), atol=1e-10)
    assert_same_fit(ours, theirs, OF_PCA)
    scores = theirs.transform(new)
    assert_allclose(ours.transform(wrap(new)), scores, atol=1e-10)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-10)
    assert_array_equal(X, noise(*shape))


@pytest.mark.parametrize("k", [4, None])
@pytest.mark.parametrize("whiten", [False, True])
def test_the_gaussian_model_is_that_of_the_data_whatever_the_whitening(k, whiten):
    X = noise(100, 12) * np.arange(1, 13)
    ours, theirs = PCA(k, whiten=whiten).fit(X), exact_pca(X, k)
    assert_allclose(ours.get_covariance(), theirs.get_covariance(), atol=1e-10)
    assert_allclose(ours.get_precision(), theirs.get_precision(), atol=1e-10)
    density = scipy.stats.multivariate_normal(X.mean(axis=0), theirs.get_covariance())
    assert_allclose(ours.score_samples(scipy.sparse.csr_array(X)), density.logpdf(X))
    assert ours.score(X) == pytest.approx(theirs.score(X))


def test_a_singular_model_finds_rows_off_its_span_most_unlikely():
    X = noise(5, 12)
    pca = PCA().fit(X)
    assert pca.score(X) > 0
    assert -np.inf < pca.score(X + 1) < -1e20


@pytest.mark.parametrize("solver", ["auto", "full", "covariance_eigh", "arpack", "randomized"])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_every_solver_on_larger_data(solver, wrap):
    X = decaying(9000, 120)
    ours = PCA(5, svd_solver=solver, random_state=0)
    scores = ours.fit_transform(wrap(X))
    assert_same_fit(ours, exact_pca(X, 5), OF_PCA, 1e-6)
    assert_allclose(scores, ours.transform(wrap(X)), atol=1e-10)


@pytest.mark.parametrize(
    "X", [noise(700, 550), noise(4000, 200), scipy.sparse.csr_array(noise(700, 550))]
)
def test_pca_of_small_data_is_no_worse_than_scikit_learns_on_a_flat_spectrum(X):
    theirs = decomposition.PCA(5, random_state=0).fit(X).singular_values_
    assert np.all(PCA(5, random_state=0).fit(X).singular_values_ >= (1 - 1e-3) * theirs)


def test_pca_of_large_data_is_rpca_at_its_defaults():
    X = noise(1200, 900)
    scores = PCA(5, random_state=7).fit_transform(X)
    assert_array_equal(scores, rla.rpca(X, 5, scale=False, rng=7).x)


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
@pytest.mark.parametrize("shape", [(80, 60), (9000, 120)])
def test_a_share_of_the_variance_takes_the_fewest_components(kind, shape):
    X = decaying(*shape)
    Vh = np.linalg.svd(X - X.mean(axis=0) if kind is PCA else X, full_matrices=False).Vh
    shares = np.cumsum((X @ Vh.T).var(axis=0)) / X.var(axis=0).sum()
    scores = kind(0.99, random_state=0).fit_transform(X)
    assert scores.shape[1] == np.count_nonzero(shares < 0.99) + 1


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
@pytest.mark.parametrize("shape", [(8, 6), (9000, 120)])
def test_constant_data_explains_nothing(kind, shape):
    fitted = kind(0.5, random_state=0).fit(np.ones(shape))
    assert_array_equal(fitted.explained_variance_ratio_, [0])


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD, ColumnSelector])
def test_integer_data_is_not_converted_whole(kind):
    X = np.random.default_rng(0).integers(256, size=(20000, 600), dtype=np.uint8)
    tracemalloc.start()
    try:
        kind(3, random_state=0).fit(X).transform(X)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.6 * 8 * X.size


def test_a_far_mean_costs_transform_no_accuracy():
    X = noise(100, 10) + 1e9
    pca = PCA(3).fit(X)
    assert_allclose(pca.transform(X), (X - pca.mean_) @ pca.components_.T, atol=1e-12)


def test_a_tiny_noise_variance_survives_single_precision():
    X = with_spectrum(100, 10, [1e4, *[1] * 9])
    fitted = PCA(1).fit(X.astype(np.float32))
    assert fitted.noise_variance_ == pytest.approx(exact_pca(X, 1).noise_variance_, rel=1e-3)


@pytest.mark.parametrize("method", ["fit", "partial_fit"])
def test_whitening_does_not_blow_up_rounding_noise(method):
    X = with_spectrum(50, 8, [3, 2]) + 5
    scores = getattr(PCA(4, whiten=True), method)(X).transform(X)
    assert_allclose(scores.std(axis=0, ddof=1), [1, 1, 0, 0])


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_partial_fit_on_batches_of_any_size(wrap):
    X, pca = decaying(900, 70), PCA(5, random_state=0)
    assert_array_equal(pca.partial_fit(wrap(X[:1])).transform(X[:1]).round(12), [[0]])
    for start, stop in [(1, 3), (3, 40), (40, 600), (600, 900)]:
        pca.partial_fit(wrap(X[start:stop]))
        assert pca.n_components_ == min(5, stop)
    assert_same_fit(pca, exact_pca(X, 5), OF_PCA, 1e-8)


def test_partial_fit_goes_on_from_fit_and_fit_starts_afresh():
    X = with_spectrum(90, 12, [9, 5, 2]) + 3
    pca = PCA(3).partial_fit(noise(9, 12)).fit(X[:40]).partial_fit(X[40:])
    assert_same_fit(pca, exact_pca(X, 3), OF_PCA)
    X = noise(90, 12)
    pca.fit(X[:40]).partial_fit(X[40:])
    total = pca.explained_variance_ / pca.explained_variance_ratio_
    assert_allclose(total, X.var(axis=0, ddof=1).sum())


def test_a_refused_batch_changes_nothing():
    X = noise(30, 6)
    pca = PCA(2).partial_fit(X)
    with pytest.raises(ValueError, match="NaN"):
        pca.partial_fit(X * np.nan)
    with pytest.raises(ValueError, match="expecting 6 features"):
        pca.partial_fit(X[:, :4])
    with pytest.raises(ValueError, match="changed from 2 to 3"):
        pca.set_params(n_components=3).partial_fit(X)
    with pytest.raises(ValueError, match="needs an integer"):
        PCA(0.9).partial_fit(X)
    assert_same_fit(pca, exact_pca(X, 2), OF_PCA)


@pytest.mark.parametrize(("X", "within"), [(noise(90, 60), 1e-10), (decaying(9000, 120), 1e-6)])
@pytest.mark.parametrize("algorithm", ["randomized", "arpack"])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_truncated_svd_is_that_of_arpack(X, within, algorithm, wrap):
    ours = TruncatedSVD(5, algorithm=algorithm, random_state=0)
    theirs = decomposition.TruncatedSVD(5, algorithm="arpack", random_state=0).fit(X)
    scores = ours.fit_transform(wrap(X))
    assert_same_fit(ours, theirs, SHARED, within)
    assert_array_equal(scores, ours.transform(wrap(X)))
    assert relative(ours.inverse_transform(scores), theirs.inverse_transform(scores)) < within


def test_truncated_svd_of_large_data_is_level_with_scikit_learns_on_a_flat_spectrum():
    X = noise(1200, 900)
    theirs = decomposition.TruncatedSVD(5, random_state=0).fit(X).singular_values_
    assert np.all(TruncatedSVD(5, random_state=0).fit(X).singular_values_ >= 0.99 * theirs)


def test_truncated_svd_gives_no_more_components_than_samples():
    assert TruncatedSVD(5).fit_transform(noise(3, 8)).shape == (3, 3)


def test_robust_pca_finds_the_components_of_the_clean_data():
    X, clean = corrupted(100, 3, 0.05)
    X[np.random.default_rng(1).random(X.shape) < 0.05] = np.nan
    robust, exact = RobustPCA(tol=1e-8, random_state=0).fit(X), exact_pca(clean, 3)
    assert relative(robust.low_rank_, clean) < 1e-5
    assert_allclose(robust.sparse_, np.nan_to_num(X - clean), atol=1e-3)
    assert_same_fit(robust, exact, [*SHARED, "mean_", "n_components_"], 1e-4)
    scores = robust.transform(np.ma.masked_array(clean, np.isnan(X)))
    assert relative(scores, exact.transform(clean)) < 1e-4
    assert relative(robust.inverse_transform(scores), clean) < 1e-4
    assert_array_equal(robust.transform(X[:1] * np.nan), [[0, 0, 0]])
    with pytest.raises(ValueError, match="infinity"):
        robust.transform(X + np.inf)


def test_robust_pca_warns_when_it_stops_early():
    with pytest.warns(rla.ConvergenceWarning):
        assert RobustPCA(max_iter=2).fit(halving()).n_iter_ == 2


@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_the_columns_selected_are_lapacks_pivots(wrap):
    X = halving()
    pivots = scipy.linalg.qr(X, pivoting=True)[2]
    selector = ColumnSelector(6).fit(wrap(X))
    assert_array_equal(selector.indices_, pivots[:6])
    kept = X[:, np.sort(pivots[:6])]
    assert_array_equal(selector.transform(X), kept)
    assert_allclose(selector.components_, np.linalg.lstsq(kept, X)[0], atol=1e-10)


def test_the_number_of_columns_by_default_and_from_a_tolerance():
    assert ColumnSelector().fit_transform(halving()).shape == (60, 20)
    X = with_spectrum(9000, 120, [5, 4, 3, 2])
    selector = ColumnSelector(tol=1e-6, random_state=0).fit(X)
    assert len(selector.indices_) == 4
    assert relative(selector.transform(X) @ selector.components_, X) <= 1e-6


@pytest.mark.parametrize(
    ("shape", "solver", "wrap"),
    [
        ((9000, 300), "auto", np.asarray),
        ((1200, 900), "arpack", np.asarray),
        ((600, 1500), "arpack", np.asarray),
        ((1200, 900), "covariance_eigh", np.asarray),
        ((1200, 900), "auto", scipy.sparse.csr_array),
    ],
)
@pytest.mark.parametrize("method", ["fit", "fit_transform"])
def test_where_scikit_learn_is_exact_so_are_we(shape, solver, wrap, method):
    X = with_spectrum(*shape, np.arange(1, 301) ** -0.5) + 0.001
    ours = PCA(12, svd_solver=solver, random_state=0)
    getattr(ours, method)(wrap(X))
    assert_same_fit(ours, exact_pca(X, 12), OF_PCA, 1e-11)


def test_tol_lets_arpack_stop_sooner_but_never_unconverged():
    X = noise(1200, 900)
    exact = exact_pca(X, 5)
    tight, loose = (PCA(5, svd_solver="arpack", tol=tol, random_state=0).fit(X) for tol in (0, 1))
    assert_allclose(loose.explained_variance_, exact.explained_variance_, rtol=1e-3)
    assert relative(tight.components_, exact.components_) < 1e-10
    assert relative(loose.components_, exact.components_) > 1e-10


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("shape", [(60, 25), (400, 12)])
def test_mle_is_scikit_learns(seed, shape):
    X = np.random.default_rng(seed).standard_normal(shape)
    X[:, :8] *= 1 + 2 * 0.6 ** np.arange(8)
    assert_same_fit(PCA("mle").fit(X), exact_pca(X, "mle"), OF_PCA)
    assert PCA("mle").fit(X * 1e-12).n_components_ == exact_pca(X, "mle").n_components_


def test_no_components_leave_only_noise():
    X = noise(40, 6)
    ours, theirs = PCA(0).fit(X), exact_pca(X, 0)
    assert_same_fit(ours, theirs, OF_PCA)
    assert ours.transform(X).shape == ours.fit_transform(X).shape == (40, 0)
    assert ours.score(X) == pytest.approx(theirs.score(X))
    assert_allclose(ours.inverse_transform(np.empty((1, 0)))[0], X.mean(axis=0))


@pytest.mark.parametrize("solver", ["auto", "arpack", "covariance_eigh"])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.csr_array])
def test_none_keeps_as_many_components_as_in_scikit_learn(solver, wrap):
    X = wrap(noise(30, 7))
    assert_same_fit(
        PCA(svd_solver=solver).fit(X), decomposition.PCA(svd_solver=solver).fit(X), OF_PCA
    )


@pytest.mark.parametrize("whiten", [False, True])
@pytest.mark.parametrize("kept", [slice(2), slice(1, None), [3, 0]])
def test_edited_attributes_are_obeyed(whiten, kept):
    X = noise(100, 12)
    ours, theirs = PCA(5, whiten=whiten).fit(X), exact_pca(X, 5, whiten=whiten)
    for pca in (ours, theirs):
        pca.components_, pca.mean_ = pca.components_[kept], pca.mean_ + 1
        pca.explained_variance_ = pca.explained_variance_[kept] + 0.1
    assert_allclose(scores := ours.transform(X), theirs.transform(X), atol=1e-12)
    assert_allclose(ours.inverse_transform(scores), theirs.inverse_transform(scores), atol=1e-12)


@pytest.mark.parametrize("n", [30, 200])
def test_partial_fit_keeps_the_noise_variance_beside_a_huge_column(n):
    X, pca = (noise(900, n) * np.append(1e5, np.ones(n - 1))).astype("float32"), PCA(2)
    for batch in np.split(X, 3):
        pca.partial_fit(batch)
    assert pca.noise_variance_ == pytest.approx(
        exact_pca(X.astype(float), 2).noise_variance_, rel=0.02
    )


def test_an_edit_after_partial_fit_is_kept():
    X = noise(30, 4)
    pca = PCA(2).partial_fit(X)
    pca.components_ = np.eye(4)[:2]
    assert_allclose(pca.transform(X), (X - X.mean(axis=0))[:, :2], atol=1e-14)


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD, ColumnSelector])
def test_a_refused_refit_keeps_the_earlier_fit(kind):
    fitted = kind(2).fit(X := noise(30, 6))
    with pytest.raises(ValueError, match="NaN"):
        fitted.fit(X[:, :4] * np.nan)
    assert fitted.transform(X).shape == (30, 2)
