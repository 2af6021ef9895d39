"""Weights on the rows, against ``numpy.cov``."""

import dask.array as da
import numpy as np
import pytest
import scipy.sparse.linalg
import torch
from numpy.testing import assert_allclose

import rla
from tests.containers import CONTAINERS, csc, csr
from tests.matrices import relative, with_spectrum
from tests.operators.test_memory import peak_bytes

RNG = np.random.default_rng(0)
A = RNG.poisson(np.exp(60 * with_spectrum(1500, 60, [3, 2, 1])) / 3) + np.append(1e6, np.zeros(59))
W = RNG.exponential(size=1500) ** 2 * (np.arange(1500) >= 600)

KINDS = {
    "dense": lambda A, _: A,
    "csr": lambda A, _: csr(A),
    "csc": lambda A, _: csc(A),
    "operator": lambda A, _: scipy.sparse.linalg.aslinearoperator(A),
    "dask": lambda A, _: da.from_array(A, (550, 25)),
    "dask-sparse": lambda A, _: da.from_array(A, (550, -1)).map_blocks(csr),
} | {name: CONTAINERS[name] for name in ("backed", "backed-csr", "backed-csc-gzip")}


def assert_weighted(pca, A, weights, scale, numpy=np.asarray, rtol=1e-6):
    covariance, mean = np.cov(A.T, aweights=weights), np.average(A, 0, weights)
    deviation = np.sqrt(np.diag(covariance).real) if scale else np.ones(A.shape[1])
    values = np.linalg.eigvalsh(covariance / np.outer(deviation, deviation))[::-1]
    k = pca.rotation.shape[1]
    assert_allclose(numpy(pca.eigvals), values[:k], rtol)
    assert_allclose(numpy(pca.explained_variance_ratio), values[:k] / values.sum(), rtol)
    assert relative(numpy(pca.x), (A - mean) / deviation @ numpy(pca.rotation)) < rtol


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("k", "scale", "factor"), [(3, True, 1), (0.5, False, 1e200), (None, True, 1e-200)]
)
def test_every_kind_of_input(kind, k, scale, factor, tmp_path, monkeypatch):
    monkeypatch.setattr("rla._operators.stored.sparse_disk._PANEL_ENTRIES", (5000, 5000))
    pca = rla.rpca(KINDS[kind](A, tmp_path), k, scale=scale, weights=W * factor, rng=0)
    assert_weighted(pca, A, W, scale)


@pytest.mark.parametrize("shape", [(200, 30), (30, 200)])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_every_library(library, shape, dtype):
    data, weights = (
        with_spectrum(*shape, [9, 5, 2, 1], dtype) + 0.1,
        np.linspace(0, 1, shape[0]) ** 3,
    )
    for form in filter(None, (library.array, library.sparse)):
        pca = rla.rpca(form(data), 3, weights=weights, rng=0)
        assert_weighted(pca, data + np.zeros(1), weights, True, library.numpy, 1e-4)


@pytest.mark.parametrize("form", [np.asarray, csr])
def test_no_copy_is_made(form):
    data = RNG.standard_normal((8000, 500)) / np.arange(1, 501)
    given, size = form(data), data.size * (12 if form is csr else 8)
    assert (
        peak_bytes(lambda: rla.rpca(given, 3, scale=False, weights=np.arange(8000), rng=0))[0]
        < 0.6 * size + 8 * 8500 * 13 * 8
    )


def test_the_gradient():
    data, weights = (
        torch.tensor(with_spectrum(40, 6, [6, 5, 4, 3, 2, 1])),
        torch.linspace(0, 1, 40).double(),
    )
    gradients = [
        torch.autograd.grad(variances(data.requires_grad_()).square().sum(), data)[0]
        for variances in (
            lambda X: rla.rpca(X, 2, scale=False, weights=weights, rng=0).eigvals,
            lambda X: torch.linalg.eigvalsh(torch.cov(X.T, aweights=weights))[-2:],
        )
    ]
    assert relative(*(gradient.numpy() for gradient in gradients)) < 1e-6


@pytest.mark.parametrize("solver", ["auto", "full", "randomized"])
def test_the_estimator(solver):
    pca = rla.estimators.PCA(3, svd_solver=solver, whiten=True, random_state=0)
    scores = pca.fit_transform(A, sample_weight=W)
    values = np.linalg.eigvalsh(np.cov(A.T, aweights=W))[::-1]
    assert_allclose(pca.explained_variance_, values[:3], 1e-6)
    assert pca.noise_variance_ == pytest.approx(values[3:].mean())
    assert_allclose(np.cov(scores.T, aweights=W), np.eye(3), atol=1e-4)


@pytest.mark.parametrize("center", [False, True])
@pytest.mark.parametrize("form", [np.asarray, csr])
def test_in_a_stream_a_weight_counts_as_so_many_rows(center, form):
    data, counts = A[:, 1:21], np.append(RNG.integers(4, size=1000), np.ones(500, int))
    stream = rla.StreamingSVD(3, center=center, rng=0).update(form(data[:700]), counts[:700])
    stream.update(form(data[700:1000]), counts[700:1000]).update(form(data[1000:]))
    repeated = data.repeat(counts, axis=0)
    assert stream.n_rows == 1500
    assert_allclose(stream.variance, repeated.var(axis=0))
    assert_allclose(
        stream.result().S,
        np.linalg.svd(repeated - center * repeated.mean(axis=0), compute_uv=False)[:3],
    )


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -1, 1], "not negative"),
        ([1, np.nan, 1], "finite"),
        ([0, 0, 0], "all zero"),
        ([1, 1], "each of the 3 rows"),
    ],
)
def test_bad_weights(weights, message):
    for call in (
        lambda: rla.rpca(A[:3], 1, weights=weights),
        lambda: rla.StreamingSVD(1).update(A[:3], weights),
        lambda: rla.estimators.PCA(1).fit(A[:3], sample_weight=weights),
    ):
        with pytest.raises(ValueError, match=f"weights? .*{message}"):
            call()
    with pytest.raises(ValueError, match="single row"):
        rla.rpca(A[:3], 1, weights=[0, 1, 0])
