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


def test_progress_counts_the_products(capsys):
    rla.reigh(hermitian(300, 0.9 ** np.arange(300)), 2, progress=True, rng=0)
    assert "6.00 passes" in capsys.readouterr().err


@pytest.mark.parametrize("n", [12, 500])
@pytest.mark.parametrize("which", ["largest", "smallest", "magnitude"])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_each_end_of_the_spectrum(library, n, which, dtype):
    values = np.linspace(-1, 1, n) ** 15 + 0.07
    A = hermitian(n, values, dtype)
    found, V = map(library.numpy, rla.reigh(library.array(A), 4, which=which, q="auto", rng=0))
    order = {"largest": -values, "smallest": values, "magnitude": -np.abs(values)}[which]
    np.testing.assert_allclose(found, values[np.argsort(order)][:4], rtol=1e-4)
    assert (np.linalg.norm(A @ V - V * found, axis=0) <= 1e-3 * np.abs(found)).all()


def test_an_unknown_end_is_refused():
    with pytest.raises(ValueError, match="which must be one of 'magnitude', 'largest', 'smallest'"):
        rla.reigh(np.eye(3), 1, which="LM")


def path(n):
    return scipy.sparse.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1], format="csr")


def grid(rows, columns):
    """Return a grid's adjacency matrix and its eigenvalues."""
    down, across = (2 * np.cos(np.pi * np.arange(1, n + 1) / (n + 1)) for n in (rows, columns))
    return scipy.sparse.kronsum(path(rows), path(columns), "csr"), np.add.outer(down, across)


def clique(n):
    return scipy.sparse.csr_array(1 - np.eye(n))


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("shape", [(150, 113), (120, 120)], ids=["single", "double"])
def test_the_crowded_end_of_a_large_grid(shape, dtype):
    A, values = grid(*shape)
    found, V = rla.reigh(A.astype(dtype), 8, which="largest", rng=0)
    np.testing.assert_allclose(found, np.sort(values, None)[:-9:-1], rtol=1e-5)
    assert (np.linalg.norm(A @ V - V * found, axis=0) <= 1e-4 * found).all()
    assert_orthonormal(V)


@pytest.mark.parametrize("parts", [1, 5])
def test_a_laplacian_has_a_zero_for_each_part_of_its_graph(parts):
    A = scipy.sparse.block_diag([grid(20 + part, 31)[0] for part in range(parts)], "csr")
    found = rla.reigh(scipy.sparse.diags_array(A.sum(0)) - A, parts + 1, which="smallest", rng=0)
    expected = [*[0] * parts, 2 - 2 * np.cos(np.pi / 31)]
    np.testing.assert_allclose(found.eigenvalues, expected, rtol=1e-6, atol=1e-12)


def test_a_stale_start_hides_no_value():
    steady = [*map(clique, range(60, 20, -1)), path(50_000)]
    before = scipy.sparse.block_diag([*steady, clique(5), scipy.sparse.csr_array((95, 95))], "csr")
    first = rla.reigh(before, 3, q="auto", rng=0)
    after = scipy.sparse.block_diag([*steady, clique(100)], "csr")
    found = rla.reigh(after, 3, q="auto", init=first, rng=0).eigenvalues
    np.testing.assert_allclose(found, [99, 59, 58], rtol=1e-6)


@pytest.mark.parametrize("function", [rla.reigh, rla.rsvd])
@pytest.mark.parametrize("seed", range(3))
def test_a_value_behind_a_plateau(function, seed):
    A = scipy.sparse.diags_array(np.append(np.ones(200_000), 1.005))
    found = function(A, 1, q="auto", rng=seed)[function is rla.rsvd]
    np.testing.assert_allclose(found, [1.005], rtol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_tie_goes_to_the_positive_value(seed):
    A, values = grid(40, 40)
    found = rla.reigh(A, 1, q="auto", rng=seed).eigenvalues
    np.testing.assert_allclose(found, [values.max()], rtol=1e-5)
