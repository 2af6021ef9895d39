"""The threads that rla starts itself, and what it leaves of BLAS's."""

import threading

import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
import torch

import rla
from rla.backends import _torch
from tests.matrices import relative

A = np.random.default_rng(0).standard_normal((5000, 2000)) / np.sqrt(np.arange(1, 2001))


@pytest.fixture
def started(monkeypatch):
    threads, original = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: threads.append(t) or original(t))
    return threads


def blas_threads():
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


@pytest.mark.parametrize(
    "form", [np.asarray, np.transpose, lambda A: scipy.sparse.csr_array(A * (A > 0.05))]
)
@pytest.mark.parametrize("function", [rla.rsvd, rla.rpca])
def test_threads_keep_to_the_limit_and_change_only_rounding(form, function, started):
    given, results = form(A), []
    for limit in (1, 2):
        with threadpoolctl.threadpool_limits(limit):
            result = function(given, 20, q=2, rng=0)
            assert blas_threads() == {limit}
        assert bool(started) == (limit > 1)
        results.append(result.S if function is rla.rsvd else result.sdev)
    np.testing.assert_allclose(*results, rtol=1e-5)
    assert not any(thread.is_alive() for thread in started)


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy])
def test_an_error_gives_blas_its_threads_back(form):
    spoiled = A.copy()
    spoiled[4999, 3] = np.inf
    with threadpoolctl.threadpool_limits(2):
        with pytest.raises(ValueError, match="inf at row 4999"):
            rla.rsvd(form(spoiled), 20, rng=0)
        assert blas_threads() == {2}


@pytest.mark.skipif(
    not hasattr(torch.ops.mkldnn, "_linear_pointwise"), reason="There is no oneDNN."
)
@pytest.mark.parametrize("layout", ["CC", "CF", "FC", "FF"])
def test_products_by_onednn_are_those_of_blas(layout, monkeypatch):
    monkeypatch.setattr(_torch, "_HAS_ONEDNN", True)
    pair = [np.asarray(x, "float32", order) for x, order in zip((A, A[:30].T), layout, strict=True)]
    tensors = [torch.from_numpy(x) for x in pair]
    assert _torch._suits_onednn(*tensors)
    product = _torch.TorchBackend(torch.device("cpu")).matmul(*tensors)
    assert relative(product.numpy(), A @ A[:30].T) < 1e-6
