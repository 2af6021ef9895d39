"""Sparse products, by every loop and any number of threads, against dense ones."""

import importlib.util
import weakref

import numpy as np
import pytest
import scipy.sparse

from rla._operators.reductions.recurrence import next_term
from rla._operators.sparse import products, row_kernels
from rla._operators.sparse.scipy import SciPySparse
from tests.matrices import gaussian, relative, remembered


@pytest.fixture(params=["compiled", "scipy", "scipy's public product"])
def loops(request, monkeypatch):
    limit = 0 if request.param == "compiled" else np.inf
    monkeypatch.setattr(row_kernels, "_COMPILING", limit)
    monkeypatch.setattr(row_kernels, "_LOADING", limit)
    if "public" in request.param:
        monkeypatch.delattr(scipy.sparse, "_sparsetools")


@remembered
def uneven(dtype, index="int32", long_row=True):
    """Return a matrix with empty rows and columns, and full ones that are long sums."""
    rng = np.random.default_rng(0)
    A = gaussian((2300, 2100), rng, dtype) * (rng.random((2300, 2100)) < 0.01)
    A[7], A[:, 3] = 0.1 * long_row, 0.3
    A[[0, 500, -1]], A[:, [0, -1]] = 0, 0
    S = scipy.sparse.csr_array(A.astype(dtype))
    S.indices, S.indptr = S.indices.astype(index), S.indptr.astype(index)
    return S


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("turned", [False, True])
@pytest.mark.parametrize(
    ("dtype", "index"), [("float32", "int32"), ("float64", "int64"), ("complex64", "int32")]
)
def test_every_product_is_the_dense_one(loops, threads, turned, dtype, index, monkeypatch):
    monkeypatch.setattr(products, "thread_limit", lambda: threads)
    monkeypatch.setattr(products, "_WORK_PER_THREAD", 1)
    S = uneven(dtype, index).T if turned else uneven(dtype, index, long_row=threads == 1)
    A, D, rng = SciPySparse(S), S.toarray() + np.zeros(1), np.random.default_rng(1)
    for width in (1, 23):
        X, Y = (gaussian((side, width), rng, dtype).astype(dtype) for side in S.shape[::-1])
        H = D.conj().T
        found = A @ X, A.H @ np.asfortranarray(Y), A.gram_times(X), A.gram_times(Y, 1)
        for ours, exact in zip(found, (D @ X, H @ Y, H @ (D @ X), D @ (H @ Y)), strict=True):
            assert ours.dtype == dtype
            assert relative(ours, exact) < 50 * np.finfo(dtype).eps


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize("dtype", ["float32", "float64", "complex64"])
def test_a_step_of_a_recurrence_is_the_dense_one(loops, threads, dtype, monkeypatch):
    monkeypatch.setattr(products, "thread_limit", lambda: threads)
    monkeypatch.setattr(products, "_WORK_PER_THREAD", 1)
    S, rng = uneven(dtype, long_row=threads == 1)[:2100], np.random.default_rng(1)
    for width in (1, 23):
        X, previous = (gaussian((2100, width), rng, dtype).astype(dtype) for _ in range(2))
        exact = 0.7 * (S.toarray() + np.zeros(1)) @ X - 0.2 * X - previous
        found = next_term(SciPySparse(S), X, previous, 0.7, -0.2)
        assert relative(found, exact) < 50 * np.finfo(dtype).eps


@pytest.fixture
def compilations(monkeypatch):
    """Start with no kernel, and return the list of those that are compiled."""
    if not importlib.util.find_spec("numba"):
        pytest.skip("It is optional.")
    found, original = [], row_kernels._compiled
    monkeypatch.setattr(row_kernels, "_entries_by_scipy", {})
    monkeypatch.setattr(row_kernels, "_kernels", {})
    monkeypatch.setattr(row_kernels, "_compiled", lambda *k: found.append(k) or original(*k))
    return found


@pytest.mark.parametrize("loop", ["gather", "scatter", "both"])
def test_a_loop_is_compiled_only_once_that_would_repay(loop, compilations):
    A = uneven("float32")
    used = [row_kernels.kernel_for(loop, A, 8).func for _ in range(400)]
    assert (used[0], used[-1]) == (row_kernels._by_scipy, row_kernels._call)
    assert len(compilations) == 1


@pytest.fixture
def four_kernels(monkeypatch, compilations):
    """Keep four kernels, each of which one product repays."""
    limits = {"_COMPILING": 1, "_LOADING": 1, "_MAX_KERNELS": 4, "_MAX_COUNTERS": 10}
    for name, value in limits.items():
        monkeypatch.setattr(row_kernels, name, value)


def test_a_dropped_kernel_lives_only_while_it_is_in_use(four_kernels):
    A, X, Y = uneven("float32"), np.ones((2100, 1), "float32"), np.zeros((2300, 1), "float32")
    running = row_kernels.kernel_for("gather", A, 1)
    engine = weakref.ref(running.args[0].engine)
    for width in np.repeat(range(2, 20), 20).tolist():
        latest = row_kernels.kernel_for("gather", A, width)
    assert latest.func is row_kernels._call
    assert len(row_kernels._kernels) == 4
    running(A.indptr, A.indices, A.data, X, Y)
    np.testing.assert_array_equal(Y, A @ X)
    del running
    assert engine() is None
    for width in range(20, 100):
        row_kernels.kernel_for("gather", A, width)
    assert len(row_kernels._entries_by_scipy) == 10


@pytest.mark.parametrize("widths", [5, 9, 30])
def test_widths_that_alternate_are_seldom_compiled_again(four_kernels, compilations, widths):
    A = uneven("float32")
    for width in list(range(1, widths + 1)) * 50:
        row_kernels.kernel_for("gather", A, width)
    assert len(compilations) <= 4 + 50 * widths / 16
