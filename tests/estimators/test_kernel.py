"""KernelPCA and Nystroem, beside scikit-learn's."""

import numpy as np
import pytest
from sklearn import decomposition, kernel_approximation
from sklearn.datasets import load_wine
from sklearn.metrics.pairwise import rbf_kernel
from sklearn.preprocessing import scale

from rla.estimators import KernelPCA, Nystroem
from tests import tables
from tests.matrices import relative

WINE = scale(load_wine().data)


@pytest.mark.parametrize("kernel", ["linear", "rbf", "poly", "cosine"])
def test_kernel_pca_has_scikit_learns_answers(kernel):
    options = {"kernel": kernel, "fit_inverse_transform": True, "eigen_solver": "dense"}
    ours, theirs = (
        kind(4, **options).fit(WINE[::2]) for kind in (KernelPCA, decomposition.KernelPCA)
    )
    for name in ("eigenvalues_", "eigenvectors_", "dual_coef_", "X_transformed_fit_"):
        assert relative(getattr(ours, name), getattr(theirs, name)) < 1e-8, name
    scores = theirs.transform(WINE[1::2])
    assert relative(ours.transform(WINE[1::2]), scores) < 1e-8
    assert relative(ours.inverse_transform(scores), theirs.inverse_transform(scores)) < 1e-8


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_chosen_landmarks_beat_drawn_ones(dtype):
    X = scale(tables.table("datasets/quakes")).astype(dtype)
    ours, theirs = (
        kind(n_components=250, random_state=0).fit_transform(X)
        for kind in (Nystroem, kernel_approximation.Nystroem)
    )
    assert ours.dtype == dtype
    assert relative(ours @ ours.T, rbf_kernel(X)) < 0.2 * relative(theirs @ theirs.T, rbf_kernel(X))


def test_nystroem_of_a_precomputed_kernel_scores_new_rows():
    K = rbf_kernel(WINE, WINE[:150])
    ours = Nystroem("precomputed", n_components=150, random_state=0).fit(K[:150])
    assert relative(ours.transform(K[150:]) @ ours.transform(K[:150]).T, K[150:]) < 1e-8


def test_nystroem_warns_of_an_indefinite_kernel():
    with pytest.warns(UserWarning, match="not positive semidefinite"):
        assert np.isfinite(Nystroem("sigmoid", n_components=20).fit_transform(WINE)).all()
