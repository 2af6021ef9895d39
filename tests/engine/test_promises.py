"""What q and tol promise, on input that is built to make rounding or a short search break it."""

import warnings

import numpy as np
import pytest
import scipy.sparse
import scipy.sparse.linalg
import torch

import rla
from tests.contracts.functions import FUNCTIONS, arrays, every_function
from tests.matrices import (
    halving,
    hermitian,
    orthonormal,
    relative,
    remembered,
    singular_values,
    with_spectrum,
)


def noise(m, n, seed=0):
    return np.random.default_rng(seed).standard_normal((m, n))


@remembered
def one_loud_column(factor, turned=False):
    A = noise(1000, 600) / np.sqrt(np.arange(1, 601))
    A[:, 0] *= factor
    A = A @ orthonormal(600, 600, np.random.default_rng(1)) if turned else A
    return A.astype("float32")


def residuals(A, U, S, Vh):
    return np.hypot(*(np.linalg.norm(E, axis=0) for E in (A @ Vh.T - U * S, A.T @ U - Vh.T * S)))


@pytest.mark.parametrize(
    "form", [np.asarray, np.transpose, torch.from_numpy, scipy.sparse.csr_array]
)
@pytest.mark.parametrize("factor", [1e3, 1e4, 1e5, 1e6])
@pytest.mark.parametrize("k", [60, 200])  # The second is left to a direct SVD.
def test_iterations_are_not_dropped_beside_a_huge_value(form, factor, k):
    A = one_loud_column(factor)
    exact = singular_values(A)[:k]
    errors = {
        method: np.abs(np.asarray(rla.rsvd(form(A), k, q=6, method=method, rng=0).S) / exact - 1)
        for method in ("auto", "subspace")
    }
    assert errors["auto"].max() <= errors["subspace"].max() < 0.05


@pytest.mark.parametrize(
    "form", [np.asarray, np.transpose, torch.from_numpy, scipy.sparse.csr_array]
)
@pytest.mark.parametrize(
    ("factor", "turned"), [(30, True), (3e4, False), (3e4, True), (1e7, False)]
)
def test_a_huge_value_does_not_hide_non_convergence(form, factor, turned):
    A = one_loud_column(factor, turned)
    np.testing.assert_allclose(
        rla.rsvd(form(A), 60, q="auto", rng=0).S, singular_values(A)[:60], rtol=1e-3
    )


def test_nor_does_it_among_eigenvalues():
    A = hermitian(
        600, np.append(1e5, np.arange(1, 600) ** -0.5 * (-1) ** np.arange(599)), "float32"
    )
    found = rla.reigh(A, 20, q="auto", rng=0).eigenvalues
    np.testing.assert_allclose(np.abs(found), singular_values(A)[:20], rtol=1e-3)


@pytest.mark.parametrize("spike", [1, 10, 100, 1e3, 1e4])
@pytest.mark.parametrize("shape", [(1500, 1200), (6000, 300)])
def test_the_returned_triplets_have_the_promised_residuals(spike, shape):
    values = np.append(spike, np.arange(2, shape[1] + 1) ** -0.5)
    A = with_spectrum(*shape, values)
    U, S, Vh = rla.rsvd(A, 40, q="auto", rng=0)
    gaps = np.minimum(-np.diff(values[:41]), np.append(np.inf, -np.diff(values[:40])))
    assert (residuals(A, U, S, Vh) <= np.clip(0.01 * gaps, 5e-5 * S, 1e-3 * S)).all()


def test_convergence_stops_when_it_is_reached():
    A, columns = with_spectrum(1500, 1200, np.arange(1, 1201) ** -0.5), []

    def times(X):
        columns.append(X.shape[1])
        return A @ X

    counted = scipy.sparse.linalg.LinearOperator(A.shape, A.dot, A.T.dot, times, float, A.T.dot)
    U, S, Vh = rla.rsvd(counted, 40, q="auto", rng=0)
    assert 1e-9 < (residuals(A, U, S, Vh) / S).max() < 1e-3
    assert sum(columns) < 7 * 40


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("seed", range(4))
def test_both_ends_of_the_spectrum_are_searched(sign, seed):
    values = sign * np.concat([[-1.02], np.ones(40), np.linspace(-0.98, 0.3, 20_000)])
    found = rla.reigh(scipy.sparse.diags_array(values), 1, q="auto", rng=seed).eigenvalues
    np.testing.assert_allclose(found, [-1.02 * sign], rtol=1e-3)


@pytest.mark.parametrize("function", [rla.rsvd, rla.reigh])
@pytest.mark.parametrize("width", [0, 1e-7, 1e-5, 1e-3])
@pytest.mark.parametrize("copies", [17, 45])
def test_a_value_that_repeats_more_often_than_the_block_is_wide(function, width, copies):
    values = np.concat([[3], 2 - width * np.linspace(0, 1, copies), np.arange(1, 3000) ** -0.5])
    found = function(scipy.sparse.diags_array(values), 50, q="auto", rng=0)
    np.testing.assert_allclose(found[function is rla.rsvd], values[:50], rtol=1e-3)


@pytest.mark.parametrize("mode", ["col", "row"])
@pytest.mark.parametrize("rand", [True, False])
@pytest.mark.parametrize("tol", [1e-2, 1e-3, 1e-4, 1e-5])
def test_an_id_meets_its_tolerance_or_warns(mode, rand, tol):
    sine, cosine = np.sin(1.2), np.cos(1.2)
    kahan = sine ** np.arange(100)[:, None] * (
        np.eye(100) - cosine * np.triu(np.ones((100, 100)), 1)
    )
    A = (kahan if mode == "col" else kahan.T).astype("float32")
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        error = relative(rla.rid(A, tol=tol, mode=mode, rand=rand, rng=0).reconstruct(), A)
    assert (error > tol) == bool(caught)


@pytest.mark.parametrize("shape", [(60, 40), (300, 200)])
def test_a_cur_does_not_overshoot(shape):
    A = halving(*shape)
    result = rla.rcur(A, tol=1e-3, rng=0)
    assert relative(result.reconstruct(), A) <= 1e-3
    assert len(result.col_idx) <= (12 if shape == (60, 40) else 13)


@pytest.mark.parametrize("shape", [(3000, 300), (1200, 900)])
def test_a_tolerance_that_is_met_draws_no_warning(shape):
    for seed in range(15):
        A = (noise(*shape, seed) / np.arange(1, shape[1] + 1) ** 1.2).astype("float32")
        assert relative(rla.rsvd(A, tol=0.02, rng=seed).reconstruct(), A) <= 0.02


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("n", [40, 400])
@pytest.mark.parametrize("q", [2, "auto"])
def test_the_rounding_of_half_precision_is_not_taken_for_indefiniteness(dtype, n, q):
    F = torch.from_numpy(noise(n, 10))
    A = (F @ F.T).to(dtype)
    expected = np.linalg.eigvalsh(A.double())[::-1][:10]
    np.testing.assert_allclose(
        rla.reigh(A, 10, psd=True, q=q, rng=0).eigenvalues, expected, rtol=1e-3
    )
    with pytest.raises(ValueError, match="psd=True"):
        rla.reigh(A - 30 * torch.eye(n, dtype=dtype), 10, psd=True, rng=0)


@every_function
@pytest.mark.parametrize("shape", [(2000, 60), (60, 2000), (300, 300), (20, 20)])
def test_every_result_has_positive_strides(name, shape):
    A = noise(*shape) if name != "complete" else with_spectrum(*shape, np.ones(5))
    A = (
        A @ A.T
        if name.startswith("reigh") and shape[0] < 2000
        else A.T @ A
        if name.startswith("reigh")
        else A
    )
    for field, x in arrays(FUNCTIONS[name](A, 5, rng=0)).items():
        assert min(x.strides) > 0, field


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_rounding_does_not_pick_the_sign(dtype):
    for seed in range(40):
        X = (noise(200, 2, seed) @ [[1, 0.6], [0, 0.8]]).astype(dtype)
        for rows in (X, X[::-1]):
            np.testing.assert_allclose(
                rla.rpca(rows).rotation * 2**0.5, [[1, 1], [1, -1]], rtol=1e-5
            )


@pytest.mark.parametrize("method", ["auto", "subspace", "krylov"])
def test_convergence_at_the_largest_rank(method):
    A = noise(99, 34)
    np.testing.assert_allclose(
        rla.rsvd(A, 34, q="auto", method=method, rng=0).S, singular_values(A)
    )
