"""Every container gives the result of the array inside it."""

import numpy as np
import pytest

import rla
from tests.containers import CONTAINERS, NAMED, names
from tests.contracts.functions import FUNCTIONS, accuracy, rank_three, rebuilt
from tests.matrices import relative

pytestmark = pytest.mark.filterwarnings("ignore::ResourceWarning")


@pytest.fixture(autouse=True)
def several_panels(monkeypatch):
    monkeypatch.setattr("rla._operators.stored.sparse_disk._PANEL_ENTRIES", (1500, 1500))


@pytest.mark.parametrize("container", CONTAINERS)
def test_every_function(container, tmp_path):
    A = rank_three("reigh", shape=(70, 70))
    given = CONTAINERS[container](A, tmp_path)
    for name, function in FUNCTIONS.items():
        result = function(given, 3, rng=0)
        assert relative(rebuilt(name, result, A), A) < accuracy(name, float), name


@pytest.mark.parametrize("container", CONTAINERS)
@pytest.mark.parametrize("shape", [(400, 30), (30, 130)])
def test_pca_of_counts_with_a_large_mean(container, shape, tmp_path):
    A = np.random.default_rng(0).poisson(0.5, shape).astype("float32")
    A[:, 3] += 1e5
    X = (A - A.mean(axis=0, dtype=float)) / A.std(axis=0, ddof=1, dtype=float)
    exact = np.linalg.svd(X, compute_uv=False)[:4] ** 2 / (len(A) - 1)
    given = CONTAINERS[container](A, tmp_path)
    for options in ({}, {"rand": False}, {"method": "subspace"}):
        pca = rla.rpca(given, 4, rng=0, **options)
        np.testing.assert_allclose(pca.eigvals, exact, rtol=1e-4)
        np.testing.assert_allclose(np.asarray(pca.x), X @ pca.rotation, atol=1e-4)


@pytest.mark.parametrize("container", CONTAINERS)
def test_a_nan_is_refused(container, tmp_path):
    A = rank_three("rsvd", shape=(70, 60))
    A[50, 41] = np.nan
    with pytest.raises(ValueError, match=r"NaN at row 50, column 41|missing values.*('c41'|20)"):
        rla.rpca(CONTAINERS[container](A, tmp_path), 3)


@pytest.mark.parametrize("container", NAMED)
def test_columns_are_matched_by_name(container, tmp_path):
    A, chosen = rank_three("rsvd", shape=(70, 60)), [41, 3, 17, 59]
    given = NAMED[container](A, tmp_path)
    assert rla.rpca(given, 2).feature_names == tuple(names(A))
    pca = rla.rpca(A[:, chosen], 2, feature_names=np.array(names(A))[chosen])
    np.testing.assert_allclose(np.asarray(pca.transform(given)), pca.x, atol=1e-12)
    with pytest.raises(ValueError, match="lacks the columns 'x'"):
        rla.rpca(A[:, :2], feature_names=["c0", "x"]).transform(given)
