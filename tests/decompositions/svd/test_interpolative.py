import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

import rla
from tests.matrices import optimal_error, relative, with_spectrum

KINDS = [np.asarray, scipy.sparse.csc_array, scipy.sparse.linalg.aslinearoperator]


def dense(factor):
    return factor.toarray() if scipy.sparse.issparse(factor) else factor


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("mode", ["col", "row"])
@pytest.mark.parametrize("rand", [True, False])
@pytest.mark.parametrize("rank", [0, 3, 90])
def test_id_is_a_least_squares_fit_to_distinct_columns(kind, mode, rand, rank):
    A = with_spectrum(120, 90, 1 / np.arange(1, rank + 1), complex)
    result = rla.rid(kind(A), 8, mode=mode, rand=rand, rng=0)
    if mode == "col":
        M, C, Z = A, dense(result.C), result.Z
    else:
        M, C, Z = A.T, dense(result.R).T, result.Z.T
    assert len(set(result.idx)) == 8
    assert np.array_equal(C, M[:, result.idx])
    assert np.array_equal(Z[:, result.idx], np.eye(8))
    np.testing.assert_allclose(C @ Z, C @ np.linalg.lstsq(C, M, rcond=1e-12)[0], atol=1e-14)
    assert np.abs(Z).max() < 3


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("rank", [0, 3, 90])
def test_cur_has_the_best_link_for_its_columns_and_rows(kind, rank):
    A = with_spectrum(120, 90, 1 / np.arange(1, rank + 1), complex)
    result = rla.rcur(kind(A), 8, rng=0)
    C, R = A[:, result.col_idx], A[result.row_idx]
    assert len(set(result.col_idx)) == len(set(result.row_idx)) == 8
    assert np.array_equal(dense(result.C), C)
    assert np.array_equal(dense(result.R), R)
    best = C @ np.linalg.pinv(C, 1e-12) @ A @ np.linalg.pinv(R, 1e-12) @ R
    np.testing.assert_allclose(result.reconstruct(), best, atol=1e-14)


def test_deterministic_columns_are_lapacks_pivots():
    A = with_spectrum(120, 90, 1 / np.arange(1, 91))
    expected = scipy.linalg.qr(A, pivoting=True)[2][:20]
    assert np.array_equal(rla.rid(A, 20, rand=False).idx, expected)
    assert np.array_equal(rla.rcur(A, 20, rand=False).col_idx, expected)


@pytest.mark.parametrize("k", [20, 38, 50])
def test_a_spectrum_falling_to_1e_12(k):
    values = np.geomspace(1, 1e-12, 40)
    A = with_spectrum(500, 300, values)
    best = optimal_error(values, k)
    assert relative(rla.rid(A, k, rng=0).reconstruct(), A) < 10 * best + 1e-14
    assert relative(rla.rcur(A, k, rng=0).reconstruct(), A) < 10 * best + 5e-8


def test_idx_only_leaves_out_the_skeleton():
    A = with_spectrum(120, 90, [3, 2, 1])
    for function in (rla.rid, rla.rcur):
        result = function(A, 3, idx_only=True, rng=0)
        assert result.C is result.R is None
        assert rla.estimate_error(A, result) < 1e-14
        with pytest.raises(ValueError, match="idx_only"):
            result.reconstruct()


def test_tiger_errors(paper_data):
    A = paper_data.tiger()
    assert relative(rla.rid(A, 100, rng=0).reconstruct(), A) <= 0.168
    assert relative(rla.rcur(A, 100, rng=0).reconstruct(), A) <= 0.21
