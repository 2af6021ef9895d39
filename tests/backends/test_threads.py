"""The threads that rla starts itself, and what it leaves of BLAS's, on every kind of build."""

import contextlib
import os
import threading

import dask.array as da
import numpy as np
import pytest
import scipy.sparse
import threadpoolctl
import torch

import rla
from rla._support import threads
from rla.backends import _numpy, _torch
from tests.matrices import relative

A = np.random.default_rng(0).standard_normal((5000, 2000)) / np.sqrt(np.arange(1, 2001))


@pytest.fixture
def started(monkeypatch):
    found, original = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda t: found.append(t) or original(t))
    return found


def blas_threads():
    return {
        pool["num_threads"]
        for pool in threadpoolctl.threadpool_info()
        if pool["user_api"] == "blas"
    }


class ByThread(threading.local):
    """A BLAS like MKL, on which every new thread starts with all the cores."""

    internal_api, num_threads = "mkl", 2

    def set_num_threads(self, num_threads):
        self.num_threads = num_threads


@pytest.fixture
def by_thread(monkeypatch):
    library = ByThread()
    monkeypatch.setattr(threads, "_blas_libraries", lambda: [library])
    return library


@pytest.fixture
def unknown_blas(monkeypatch):
    """Apple's Accelerate, of which threadpoolctl knows nothing, on three cores."""
    monkeypatch.setattr(threads, "_blas_libraries", list)
    monkeypatch.delattr(os, "sched_getaffinity", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 3)
    for name in threads._LIMIT_VARIABLES:
        monkeypatch.delenv(name, raising=False)


@pytest.fixture(params=["this build", "by thread", "unknown"])
def limited(request, monkeypatch):
    """Return a context that sets a limit as a user of the build would, and checks it after."""

    @contextlib.contextmanager
    def on_this_build(limit):
        with threadpoolctl.threadpool_limits(limit):
            yield
            assert blas_threads() == {limit}

    @contextlib.contextmanager
    def on_each_thread(limit):
        library.set_num_threads(limit)
        yield
        assert library.num_threads == limit

    @contextlib.contextmanager
    def by_variable(limit):
        monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", str(limit))
        yield

    if request.param == "by thread":
        library = request.getfixturevalue("by_thread")
        return on_each_thread
    if request.param == "this build" and blas_threads():
        return on_this_build
    request.getfixturevalue("unknown_blas")
    return by_variable


@pytest.mark.parametrize(
    "form", [np.asarray, np.transpose, lambda A: scipy.sparse.csr_array(A * (A > 0.05))]
)
@pytest.mark.parametrize("function", [rla.rsvd, rla.rpca])
def test_threads_keep_to_the_limit_and_change_only_rounding(form, function, started, limited):
    given, results = form(A), []
    for limit in (1, 2):
        with limited(limit):
            result = function(given, 20, q=2, rng=0)
        assert bool(started) == (limit > 1)
        results.append(result.S if function is rla.rsvd else result.sdev)
    np.testing.assert_allclose(*results, rtol=1e-5)
    assert not any(thread.is_alive() for thread in started)


@pytest.mark.parametrize("form", [np.asarray, torch.from_numpy])
def test_an_error_gives_blas_its_threads_back(form, limited):
    spoiled = A.copy()
    spoiled[4999, 3] = np.inf
    with limited(2), pytest.raises(ValueError, match="inf at row 4999"):
        rla.rsvd(form(spoiled), 20, rng=0)


def test_with_no_known_blas_there_is_a_thread_for_each_core(unknown_blas, monkeypatch):
    assert threads.thread_limit() == 3
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert threads.thread_limit() == 2


@pytest.mark.parametrize("form", [np.asarray, lambda A: da.from_array(A, (1250, -1), name=False)])
def test_a_limit_that_each_thread_has_reaches_the_workers(by_thread, form, monkeypatch):
    counts, original = [], _numpy.NumPyBackend.matmul

    def recording(*arguments):
        if threading.current_thread() is not threading.main_thread():
            counts.append(by_thread.num_threads)
        return original(*arguments)

    monkeypatch.setattr(_numpy.NumPyBackend, "matmul", recording)
    monkeypatch.setattr("dask.system.CPU_COUNT", 2)
    rla.rsvd(form(A), 20, rng=0)
    assert set(counts) == {1}
    assert by_thread.num_threads == 2


@pytest.mark.skipif(not blas_threads(), reason="threadpoolctl knows no BLAS here.")
@pytest.mark.parametrize("limit", [1, 2])
@pytest.mark.parametrize("outlasts_the_call", [False, True])
def test_another_threads_limit_holds_and_is_restored(limit, outlasts_the_call, monkeypatch):
    monkeypatch.setattr(threads, "_blas_libraries", threads._blas_libraries.__wrapped__)
    if any(map(threads._counts_by_thread, threads._blas_libraries())):
        pytest.skip("Each thread has a limit of its own here.")
    entered, leave, original = threading.Event(), threading.Event(), _numpy.NumPyBackend.matmul

    def other():
        with threadpoolctl.threadpool_limits(limit, "blas"):
            entered.set()
            leave.wait()

    def in_mid_call(*arguments):
        is_held = threads._SHARED_POOL.is_held and not entered.is_set()
        if is_held and threading.current_thread() is threading.main_thread():
            thread.start()
            entered.wait()
            if not outlasts_the_call:
                leave.set()
                thread.join()
        return original(*arguments)

    thread = threading.Thread(target=other)
    monkeypatch.setattr(_numpy.NumPyBackend, "matmul", in_mid_call)
    with threadpoolctl.threadpool_limits(3), contextlib.ExitStack() as stack:
        threadpoolctl.OpenBLASController.clear_controlling_thread()  # It would shut the other out.
        stack.callback(leave.set)
        rla.rsvd(A, 20, rng=0)
        assert entered.is_set()
        assert blas_threads() == {limit if outlasts_the_call else 3}
        leave.set()
        thread.join()
        assert blas_threads() == {3}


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
