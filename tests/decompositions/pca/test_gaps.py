"""PCA of tables with gaps."""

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


def holed(A, share, seed=0):
    return np.where(np.random.default_rng(seed).random(A.shape) < share, np.nan, A)


def over_column_means(filled, A, gappy):
    """Return the standardised error in the gaps, over that of the column means."""
    errors = [
        ((x - A) / A.std(axis=0))[np.isnan(gappy)] for x in (filled, np.nanmean(gappy, axis=0))
    ]
    return np.linalg.norm(errors[0]) / np.linalg.norm(errors[1])


@pytest.mark.parametrize(("load", "most"), [(load_wine, 0.85), (load_breast_cancer, 0.7)])
@pytest.mark.parametrize("share", [0.03, 0.15])
@pytest.mark.parametrize("k", [2, 5, 0.8, None])
def test_real_tables(load, most, share, k):
    A = load().data
    gappy = holed(A, share)
    pca = rla.rpca(gappy, k, missing="impute", rng=0)
    assert over_column_means(pca.reconstruct(), A, gappy) < most
    whole = np.linalg.eigh(np.corrcoef(A.T))
    assert np.abs(np.diag(whole.eigenvectors[:, :-3:-1].T @ pca.rotation[:, :2])).min() > 0.98
    assert_allclose(pca.eigvals[:2], whole.eigenvalues[:-3:-1], rtol=0.12)
    assert_allclose(pca.transform(gappy), pca.x, atol=1e-10)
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
    gappy = holed(load_wine().data, 0.1)
    pca, expected = (rla.rpca(x, 3, missing="impute", rng=0) for x in (FORMS[form](gappy), gappy))
    assert_allclose(pca.x, expected.x, atol=1e-8)
    assert_allclose(pca.transform(FORMS[form](gappy[:9])), expected.x[:9], atol=1e-8)


def test_a_land_mask_changes_nothing_else():
    gappy = holed(load_wine().data, 0.1)
    wider = np.insert(np.insert(gappy, [0, 5], np.nan, axis=1), 7, np.nan, axis=0)
    with pytest.warns(
        UserWarning, match="no observation in (rows 7|columns 0, 6), which are left out"
    ):
        pca = rla.rpca(wider, 3, missing="impute", rng=0)
    expected = rla.rpca(gappy, 3, missing="impute", rng=0)
    assert_allclose(pca.explained_variance_ratio, expected.explained_variance_ratio)
    assert_allclose(pca.rotation, np.insert(expected.rotation, [0, 5], 0, axis=0), atol=1e-10)
    assert_allclose(pca.x, np.insert(expected.x, 7, 0, axis=0), atol=1e-10)
    assert_array_equal(np.flatnonzero(np.isnan(pca.reconstruct()).any(axis=0)), [0, 6])
    assert_allclose(
        pca.transform(np.nan_to_num(wider, nan=3)),
        expected.transform(np.insert(np.nan_to_num(gappy, nan=3), 7, 3, axis=0)),
        atol=1e-10,
    )


def test_a_fit_without_gaps_is_the_usual_one_and_takes_gaps_later():
    A = load_wine().data
    pca, usual = rla.rpca(A, 3, missing="impute", rng=0), rla.rpca(A, 3, rng=0)
    assert_array_equal(pca.x, usual.x)
    assert relative(pca.transform(holed(A, 0.05)), pca.x) < 0.2
    with pytest.raises(ValueError, match="missing='impute'"):
        usual.transform(holed(A, 0.05))


def test_rows_of_no_weight_do_not_steer_the_gaps():
    gappy = holed(load_wine().data, 0.1)
    padded = np.vstack([gappy, 7 * gappy[:30, ::-1]])
    pca = rla.rpca(padded, 3, missing="impute", weights=np.arange(208) < 178, rng=0)
    assert relative(pca.x[:178], rla.rpca(gappy, 3, missing="impute", rng=0).x) < 0.01


def test_refusals():
    gappy = holed(load_wine().data, 0.1)
    gappy[4, 2] = np.inf
    with pytest.raises(ValueError, match="inf at row 4, column 2"):
        rla.rpca(gappy, 2, missing="impute")
    with pytest.raises(ValueError, match="no observed entry"):
        rla.rpca(gappy * np.nan, 2, missing="impute")
    with pytest.raises(ValueError, match="missing must be one of"):
        rla.rpca(gappy, 2, missing="drop")


@pytest.mark.parametrize("k", [3, 12])
def test_the_imputer_fills_new_rows_in_a_pipeline(k):
    A, y = load_wine(return_X_y=True)
    gappy = holed(A, 0.15)
    model = make_pipeline(LowRankImputer(k, random_state=0), RidgeClassifier()).fit(
        gappy[::2], y[::2]
    )
    filled = model[0].transform(gappy[1::2])
    assert_array_equal(np.where(np.isnan(gappy[1::2]), np.nan, filled), gappy[1::2])
    assert over_column_means(filled, A[1::2], gappy[1::2]) < 0.85
    assert model.score(gappy[1::2], y[1::2]) > 0.9
