"""Matrices that are given by their products."""

import numpy as np
import pytest
import scipy.sparse.linalg
import torch

import rla
from tests.matrices import hermitian


def by_products(A):
    return rla.MatrixFree(A.shape, A.__matmul__, A.mT.__matmul__, like=A)


def hessian_of_a_model(dtype):
    """Return the Hessian of a small network's loss, by its products and written out."""
    generator = torch.Generator().manual_seed(0)
    X, y, theta = (torch.randn(s, generator=generator).to(dtype) for s in ((200, 20), 200, 336))

    def loss(theta):
        return ((torch.tanh(X @ theta[:320].view(20, 16) / 4) @ theta[320:] - y) ** 2).mean()

    def times(V):
        along = torch.func.vmap(lambda v: torch.func.jvp(torch.func.grad(loss), (theta,), (v,))[1])
        return along(V.T).T

    H = torch.autograd.functional.hessian(loss, theta)
    return rla.MatrixFree((336, 336), times, like=theta), np.linalg.eigvalsh(H.double())


@pytest.mark.filterwarnings("ignore:.*torch.jit.script.*:DeprecationWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("which", ["largest", "smallest"])
def test_both_ends_of_a_models_hessian(dtype, which):
    H, values = hessian_of_a_model(dtype)
    found = rla.reigh(H, 5, which=which, rng=0).eigenvalues
    assert found.dtype == dtype
    np.testing.assert_allclose(found, values[:: 1 if which == "smallest" else -1][:5], rtol=1e-3)


@pytest.mark.parametrize("q", [2, "auto"])
def test_asymmetry_from_single_precision_is_no_reason_to_refuse(q):
    values = 0.6 ** np.arange(400)
    A = hermitian(400, values, "float32")
    rounded = rla.MatrixFree(A.shape, lambda X: A @ X.astype("float32"), like=np.zeros(1))
    np.testing.assert_allclose(rla.reigh(rounded, 5, q=q, rng=0).eigenvalues, values[:5], 1e-5)


@pytest.mark.parametrize("k", [1, 5, 20])
def test_products_are_about_as_few_as_eigshs(k):
    values, counts = np.arange(1, 5001) ** -0.5, []

    def times(X):
        counts.append(X.size // 5000)
        return (values * X.T).T

    operator = scipy.sparse.linalg.LinearOperator((5000, 5000), times, dtype=float)
    scipy.sparse.linalg.eigsh(operator, k, tol=1e-4, v0=np.ones(5000))
    theirs, counts = sum(counts), []
    found = rla.reigh(rla.MatrixFree((5000, 5000), times, like=values), k, q="auto", rng=0)
    np.testing.assert_allclose(found.eigenvalues, values[:k], rtol=1e-5)
    assert sum(counts) <= 1.5 * theirs


def test_the_result_is_where_like_is(library):
    values = 0.5 ** np.arange(90)
    A = library.array(hermitian(90, values, "float32"))
    for found in (rla.rsvd(by_products(A), 3, rng=0).S, rla.reigh(by_products(A), 3).eigenvalues):
        assert (type(found), found.dtype, found.device) == (type(A), A.dtype, A.device)
        np.testing.assert_allclose(library.numpy(found), values[:3], rtol=1e-5)


def test_half_precision_gets_blocks_of_its_own():
    A = torch.from_numpy(hermitian(200, [4, 2, 1])).bfloat16()
    found = rla.reigh(by_products(A), 3, rng=0).eigenvalues
    assert found.dtype == torch.float32
    np.testing.assert_allclose(found, [4, 2, 1], rtol=0.01)


@pytest.mark.parametrize(
    ("times", "error", "words"),
    [
        (lambda X: X[:, 0], ValueError, "must return the shape"),
        (torch.from_numpy, TypeError, "must return an array in numpy"),
        (lambda X: 1j * X, TypeError, "like is real"),
        (lambda X: X * np.nan, ValueError, "returned NaN"),
        (lambda X: X, TypeError, "Give it adjoint_times"),
    ],
)
def test_wrong_products_are_named(times, error, words):
    with pytest.raises(error, match=words):
        rla.rsvd(rla.MatrixFree((200, 200), times, like=np.zeros(1)), 2)


@pytest.mark.parametrize(
    ("shape", "times", "like", "words"),
    [
        (5, abs, np.zeros(1), "shape must be a pair"),
        ((5, 0), abs, np.zeros(1), "each side of shape"),
        ((5, 5), np.eye(5), np.zeros(1), "must be functions"),
        ((5, 5), abs, float, "like must be a dense array"),
    ],
)
def test_wrong_arguments_are_named(shape, times, like, words):
    with pytest.raises((TypeError, ValueError), match=words):
        rla.MatrixFree(shape, times, like=like)
