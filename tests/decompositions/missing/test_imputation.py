"""PCA of tables with missing values."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_wine
from sklearn.linear_model import RidgeClassifier
from sklearn.pipeline import make_pipeline

import rla
from rla.estimators import LowRankImputer
from tests.matrices import relative, with_spectrum
from tests.tables import over_column_means


def holed(A, share, seed=0):
    return np.where(np.random.default_rng(seed).random(A.shape) < share, np.nan, A)


@pytest.mark.parametrize(("load", "most"), [(load_wine, 0.85), (load_breast_cancer, 0.7)])
@pytest.mark.parametrize("share", [0.03, 0.15])
@pytest.mark.parametrize("k", [2, 5, 0.8, None])
def test_real_tables(load, most, share, k):
    A = load().data
    incomplete = holed(A, share)
    pca = rla.rpca(incomplete, k, missing="impute", rng=0)
    assert over_column_means(pca.reconstruct(), A, incomplete) < most
    whole = np.linalg.eigh(np.corrcoef(A.T))
    assert np.abs(np.diag(whole.eigenvectors[:, :-3:-1].T @ pca.rotation[:, :2])).min() > 0.98
    assert_allclose(pca.eigvals[:2], whole.eigenvalues[:-3:-1], rtol=0.12)
    assert_allclose(pca.transform(incomplete), pca.x, atol=1e-10)
    assert not isinstance(k, float) or pca.explained_variance_ratio.sum() >= k


@pytest.mark.parametrize("dtype", ["float32", "complex64"])
@pytest.mark.parametrize(
    "options", [{}, {"scale": False, "whiten": True}, {"center": False}, {"rand": False}], ids=str
)
def test_a_table_of_low_rank_is_recovered_on_every_library(library, dtype, options):
    A = (with_spectrum(200, 40, [90, 60, 30], dtype) + 5 * options.get("center", 1)).astype(dtype)
    given = library.array(holed(A, 0.2).astype(dtype))
    pca = rla.rpca(given, 3, missing="impute", rng=0, **options)
    assert np.abs(library.numpy(pca.reconstruct()) - A).max() < 0.05
    assert pca.x.dtype == given.dtype


FORMS = {
    "masked": lambda A: np.ma.array(np.nan_to_num(A, nan=1e9), mask=np.isnan(A)),
    "frame": lambda A: pd.DataFrame(A).astype("Float64"),
    "sparse": scipy.sparse.csr_array,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_way_to_mark_a_gap(form):
    incomplete = holed(load_wine().data, 0.1)
    pca, expected = (
        rla.rpca(x, 3, missing="impute", rng=0) for x in (FORMS[form](incomplete), incomplete)
    )
    assert_allclose(pca.x, expected.x, atol=1e-8)
    assert_allclose(pca.transform(FORMS[form](incomplete[:9])), expected.x[:9], atol=1e-8)


def test_a_land_mask_changes_nothing_else():
    incomplete = holed(load_wine().data, 0.1)
    wider = np.insert(np.insert(incomplete, [0, 5], np.nan, axis=1), 7, np.nan, axis=0)
    with pytest.warns(
        UserWarning, match="no observation in (rows 7|columns 0, 6), which are left out"
    ):
        pca = rla.rpca(wider, 3, missing="impute", rng=0)
    expected = rla.rpca(incomplete, 3, missing="impute", rng=0)
    assert_allclose(pca.explained_variance_ratio, expected.explained_variance_ratio)
    assert_allclose(pca.rotation, np.insert(expected.rotation, [0, 5], 0, axis=0), atol=1e-10)
    assert_allclose(pca.x, np.insert(expected.x, 7, 0, axis=0), atol=1e-10)
    assert_array_equal(np.flatnonzero(np.isnan(pca.reconstruct()).any(axis=0)), [0, 6])
    assert_allclose(
        pca.transform(np.nan_to_num(wider, nan=3)),
        expected.transform(np.insert(np.nan_to_num(incomplete, nan=3), 7, 3, axis=0)),
        atol=1e-10,
    )


def test_a_fit_without_missing_values_is_the_usual_one_and_takes_missing_values_later():
    A = load_wine().data
    pca, usual = rla.rpca(A, 3, missing="impute", rng=0), rla.rpca(A, 3, rng=0)
    assert_array_equal(pca.x, usual.x)
    assert relative(pca.transform(holed(A, 0.05)), pca.x) < 0.2
    with pytest.raises(ValueError, match="missing='impute'"):
        usual.transform(holed(A, 0.05))


def test_rows_of_no_weight_do_not_steer_the_missing_values():
    incomplete = holed(load_wine().data, 0.1)
    padded = np.vstack([incomplete, 7 * incomplete[:30, ::-1]])
    pca = rla.rpca(padded, 3, missing="impute", weights=np.arange(208) < 178, rng=0)
    assert relative(pca.x[:178], rla.rpca(incomplete, 3, missing="impute", rng=0).x) < 0.01


def test_refusals():
    incomplete = holed(load_wine().data, 0.1)
    incomplete[4, 2] = np.inf
    with pytest.raises(ValueError, match="inf at row 4, column 2"):
        rla.rpca(incomplete, 2, missing="impute")
    with pytest.raises(ValueError, match="no observed entry"):
        rla.rpca(incomplete * np.nan, 2, missing="impute")
    with pytest.raises(ValueError, match="missing must be one of"):
        rla.rpca(incomplete, 2, missing="drop")


@pytest.mark.parametrize("k", [3, 12])
def test_the_imputer_fills_new_rows_in_a_pipeline(k):
    A, y = load_wine(return_X_y=True)
    incomplete = holed(A, 0.15)
    model = make_pipeline(LowRankImputer(k, random_state=0), RidgeClassifier()).fit(
        incomplete[::2], y[::2]
    )
    filled = model[0].transform(incomplete[1::2])
    assert_array_equal(np.where(np.isnan(incomplete[1::2]), np.nan, filled), incomplete[1::2])
    assert over_column_means(filled, A[1::2], incomplete[1::2]) < 0.85
    assert model.score(incomplete[1::2], y[1::2]) > 0.9


@pytest.mark.parametrize("seed", range(3))
def test_many_missing_values_do_not_collapse_the_fit(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((400, 2)) @ rng.standard_normal((2, 10))
    incomplete = holed(A + 0.05 * rng.standard_normal(A.shape), 0.65, seed)
    incomplete = incomplete[rows := ~np.isnan(incomplete).all(axis=1)]
    judged = np.isnan(incomplete) & (np.isfinite(incomplete).sum(axis=1, keepdims=True) >= 4)
    # The noise is alike in every column, which a given rank takes it to be only after any scaling.
    for k, scale in ((2, False), ("auto", True), *[(2, True)] * (seed == 0)):
        filled = LowRankImputer(k, scale=scale, random_state=0).fit_transform(incomplete)
        assert np.sqrt(np.mean((filled - A[rows])[judged] ** 2)) < 0.2


@pytest.mark.parametrize("shape", [(178, 13), (20, 13)])
@pytest.mark.parametrize("k", [2, 5])
def test_reconstruct_fills_missing_values_as_the_imputer_does(shape, k):
    incomplete = holed(load_wine().data[: shape[0]], 0.2)
    pca = rla.rpca(incomplete, k, missing="impute", rng=0)
    expected = LowRankImputer(k, random_state=0).fit_transform(incomplete)
    assert_allclose(np.where(np.isnan(incomplete), pca.reconstruct(), incomplete), expected)


def test_projected_rows_do_not_fall_to_the_origin():
    rng = np.random.default_rng(0)
    A = 0.2 * rng.standard_normal((600, 2)) * [1.5, 1] @ rng.standard_normal((2, 1000))
    A += rng.standard_normal(A.shape)
    incomplete = np.vstack([holed(A[:100], 0.9), A[100:]])
    true = rla.rpca(A, 2, rng=0).x
    slopes = {}
    for missing in ("impute", "project"):
        x = rla.rpca(incomplete, 2, missing=missing, rng=0).x
        x = x @ np.linalg.lstsq(x[100:], true[100:])[0]
        slopes[missing] = np.sum(x[:100] * true[:100]) / np.sum(true[:100] ** 2)
    assert slopes["impute"] < 0.85
    assert slopes["project"] == pytest.approx(1, abs=0.07)


def test_projected_scores_that_are_far_too_large_warn(library):
    wine = load_wine().data.astype("float32")
    exact = rla.rpca(wine, 3, rng=0)
    seen = [2, 4, 12]
    assert np.linalg.svdvals(exact.rotation[seen])[-1] < 0.01  # The fit is ill-conditioned.
    rows = np.full_like(wine[:20], np.nan)
    rows[:, seen] = wine[:20, seen]

    def scores(missing):
        pca = rla.rpca(library.array(wine), 3, missing=missing, rng=0)
        return np.abs(library.numpy(pca.transform(library.array(rows)))).max()

    with pytest.warns(UserWarning, match="hardly determine.*missing='impute'"):
        assert scores("project") > 3 * np.abs(exact.x).max()
    assert scores("impute") < np.abs(exact.x).max()


@pytest.mark.parametrize("dtype", [float, complex])
def test_the_covariance_is_the_likeliest_where_that_has_a_closed_form(dtype):
    """With NaN in the last column alone, it follows from a regression (Anderson 1957)."""
    A = with_spectrum(200, 3, [30, 20, 10], dtype) + 1
    incomplete = A.copy()
    incomplete[:60, 2] = np.nan
    known = np.column_stack([np.ones(200), A[:, :2]])
    slopes, (residual,) = np.linalg.lstsq(known[60:], A[60:, 2])[:2]
    fitted = np.column_stack([A[:, :2], known @ slopes])
    expected = np.cov(fitted.T.conj(), bias=True) + np.diag([0, 0, residual / 140])
    pca = rla.rpca(incomplete, scale=False, missing="impute")
    assert relative(pca.loadings @ pca.loadings.conj().T * 199 / 200, expected) < 1e-3
    assert_allclose(pca.center, fitted.mean(axis=0), atol=1e-3)


def test_the_imputer_chooses_a_rank_for_a_table_too_wide_for_em():
    A = with_spectrum(80, 700, [300, 250, 200, 150])
    noisy = A + 0.2 * np.random.default_rng(1).standard_normal(A.shape)
    imputer = LowRankImputer(random_state=0).fit(incomplete := holed(noisy, 0.2))
    assert imputer.n_components_ == 4
    assert (
        relative(imputer.transform(incomplete)[np.isnan(incomplete)], A[np.isnan(incomplete)])
        < 0.05
    )
