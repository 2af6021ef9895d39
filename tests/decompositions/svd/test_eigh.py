import numpy as np
import pytest
import scipy.sparse

import rla
from tests.matrices import assert_orthonormal, hermitian, relative


@pytest.mark.parametrize("n", [30, 400])
@pytest.mark.parametrize("dtype", [float, complex])
@pytest.mark.parametrize("q", [2, 9])
def test_indefinite_eigenpairs_largest_magnitude_first(n, dtype, q):
    values = (-0.7) ** np.arange(n)
    A = hermitian(n, values, dtype)
    found, V = rla.reigh(A, 6, q=q, rng=0)
    np.testing.assert_allclose(found, values[:6], rtol=1e-10)
    np.testing.assert_allclose(A @ V, V * found, atol=1e-8)
    assert_orthonormal(V)


def test_opposite_eigenvalues_are_told_apart():
    A = hermitian(300, [2, -2, 1, -1])
    np.testing.assert_allclose(np.sort(rla.reigh(A, 4, rng=0).eigenvalues), [-2, -1, 1, 2])


@pytest.mark.parametrize("psd", [False, True])
@pytest.mark.parametrize("k", [30, 40])
def test_a_spectrum_falling_to_1e_12(psd, k):
    values = np.geomspace(1, 1e-12, 30)
    A = hermitian(600, values)
    result = rla.reigh(A, k, psd=psd, rng=0)
    np.testing.assert_allclose(result.eigenvalues[:30], values, atol=5e-15)
    assert relative(result.reconstruct(), A) < 1e-13
    assert not psd or (result.eigenvalues >= 0).all()


def test_nystrom_gains_accuracy_from_the_same_products():
    A = hermitian(500, 1 / np.arange(1, 501))
    plain, nystrom = (rla.reigh(A, 20, psd=psd, q=0, rng=0).reconstruct() for psd in (False, True))
    assert relative(nystrom, A) < relative(plain, A)


@pytest.mark.parametrize("n", [5, 300])
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_refusals(n, form):
    A = hermitian(n, np.linspace(1, -0.5, n), complex)
    for wrong in (np.triu(A), A + A.T * 1j):
        with pytest.raises(ValueError, match="not Hermitian"):
            rla.reigh(form(wrong), 2, rng=0)
    with pytest.raises(ValueError, match="psd=True"):
        rla.reigh(form(A), 2, psd=True, rng=0)
    with pytest.raises(ValueError, match="square"):
        rla.reigh(form(A[1:]), 2)


def test_rounding_is_not_taken_for_asymmetry():
    A = hermitian(300, [3, 2, 1])
    A = np.triu(A) + np.tril(A, -1).astype("float32")
    np.testing.assert_allclose(rla.reigh(A, 3, psd=True, rng=0).eigenvalues, [3, 2, 1], rtol=1e-6)
