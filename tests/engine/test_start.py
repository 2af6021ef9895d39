"""Where an iteration starts: a CountSketch of the rows, or the caller's vectors."""

import functools

import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rla
from rla._engine import planner, routes, svd
from rla._operators.dense import Dense
from rla._operators.reductions.count_sketch import count_sketch_of
from tests.matrices import (
    gaussian,
    hermitian,
    optimal_error,
    relative,
    singular_values,
    with_spectrum,
)

M, N, K = 3200, 900, 12
INDEX = np.arange(1, N + 1)


def body(rng):
    return rng.standard_normal((M, N)) / np.sqrt(M * INDEX)


def diagonal(rng, values=INDEX**-0.5):
    return np.eye(M, N)[rng.permutation(M)] * values


def heavy_rows(rng):
    A = body(rng)
    A[rng.choice(M, 20)] *= 40
    return A


def rare_columns(rng, entries):
    A = body(rng)
    for column in range(-8, 0):
        A[rng.choice(M, entries), column] = 0.7 / np.sqrt(entries)
    return A


def sorted_blocks(rng):
    patterns = rng.standard_normal((64, N)) / np.sqrt(M * INDEX[:64, None] * INDEX)
    return patterns.repeat(M // 64, axis=0) + body(rng) / 20


def stacked_twice(rng):
    half = body(rng)[: M // 2]
    half[7, -1] = 1
    return np.vstack([half, half])


MATRICES = {
    "even rows": body,
    "diagonal": diagonal,
    "diagonal with equal values": lambda rng: diagonal(rng, np.where(INDEX <= K, 1, 0.2)),
    "heavy rows": heavy_rows,
    "rows of all sizes": lambda rng: body(rng) * rng.lognormal(0, 1, (M, 1)),
    "one-hot, once": functools.partial(rare_columns, entries=1),
    "one-hot, twice": functools.partial(rare_columns, entries=2),
    "one-hot, ten times": functools.partial(rare_columns, entries=10),
    "sorted blocks": sorted_blocks,
    "stacked twice": stacked_twice,
    "level": lambda rng: rng.standard_normal((M, N)),
}


@pytest.fixture
def sketches(monkeypatch):
    """Take a CountSketch at this small size too, and record whether each was used."""
    used, original = [], routes.sketched_start

    def recording(*arguments):
        used.append((found := original(*arguments)) is not None)
        return found

    monkeypatch.setattr(routes, "sketched_start", recording)
    monkeypatch.setattr(planner, "_SKETCH_FROM", 0)
    monkeypatch.setattr(svd, "plan_svd", planner.plan_svd.__wrapped__)
    return used


@pytest.mark.parametrize("name", MATRICES)
def test_auto_is_as_accurate_as_subspace_on_every_seed(name, sketches):
    A = MATRICES[name](np.random.default_rng(0))
    squares = np.linalg.eigvalsh(A.T @ A)[::-1]

    def lost(**options):
        return squares[:K].sum() - np.sum(rla.rsvd(A, K, **options).S ** 2)

    reference = max(lost(method="subspace", rng=seed) for seed in range(4))
    assert max(lost(rng=seed) for seed in range(12)) <= reference
    assert len(sketches) == 12
    if name in ("even rows", "sorted blocks"):
        assert all(sketches)
    if name in ("diagonal", "diagonal with equal values", "one-hot, once"):
        assert not any(sketches)


def test_a_count_sketch_saves_a_pass(sketches, capsys):
    A = np.random.default_rng(0).standard_normal((12_000, N)) / INDEX**0.7
    rla.rsvd(A, 30, rng=0, progress=True)
    assert sketches == [True]
    assert "3.00 passes" in capsys.readouterr().err  # The sketch, one block and the result.


@pytest.mark.parametrize("dtype", ["float32", "complex64", "int16"])
@pytest.mark.parametrize("shape", [(103, 20), (100, 20), (2, 103, 20)])
@pytest.mark.parametrize("wide", [False, True])
def test_a_count_sketch_is_its_signed_sum(library, dtype, shape, wide):
    rng = np.random.default_rng(0)
    rows, signs = (9 * gaussian(shape, rng, dtype)).astype(dtype), rng.choice([-1.0, 1], (11, 10))
    S = np.zeros((10, shape[-2]))
    S[np.arange(shape[-2]) % 10, range(shape[-2])] = signs.ravel()[: shape[-2]]
    A = (
        Dense(library.array(np.ascontiguousarray(rows.conj().mT))).H
        if wide
        else Dense(library.array(rows))
    )
    found = count_sketch_of(A, A.backend.from_host(signs, A.backend.real(A.dtype)))
    assert relative(library.numpy(found), S @ rows) < 1e-6


def changed(A, rng):
    noise = gaussian(A.shape, rng, A.dtype)
    noise = (noise + noise.conj().T) if A.shape[0] == A.shape[1] else noise
    return (A + 0.02 * np.linalg.norm(A) / np.linalg.norm(noise) * noise).astype(A.dtype)


def excess(result, A, k):
    return relative(result, A) / optimal_error(singular_values(A), k) - 1


@pytest.mark.parametrize("shape", [(600, 400), (400, 600)])
@pytest.mark.parametrize("dtype", ["float32", "complex64"])
def test_after_a_small_change_no_iteration_is_needed(library, shape, dtype):
    A = with_spectrum(*shape, np.arange(1, 401) ** -0.5, dtype)
    earlier, B = (
        rla.rsvd(library.array(A), 20, q="auto", rng=0),
        changed(A, np.random.default_rng(1)),
    )
    for init in (earlier, earlier.Vh, library.numpy(earlier.Vh)):
        result = rla.rsvd(library.array(B), 20, q=0, init=init, rng=0)
        assert excess(library.numpy(result.reconstruct()), B, 20) < 1e-3
    assert excess(rla.rsvd(B, 20, q=0, rng=0).reconstruct(), B, 20) > 0.05


def test_the_tiger_is_tracked(paper_data):
    A = paper_data.tiger()
    B, earlier = changed(A, np.random.default_rng(0)), rla.rsvd(A, 100, q="auto", rng=0)
    assert excess(rla.rsvd(B, 100, q=0, init=earlier, rng=0).reconstruct(), B, 100) < 1e-3


@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_eigenpairs_and_components_are_tracked(form):
    A = hermitian(400, np.arange(1, 401) ** -0.5)
    B = changed(A, np.random.default_rng(0))
    result = rla.reigh(form(B), 20, q=0, init=rla.reigh(A, 20, q="auto", rng=0), rng=0)
    assert excess(result.reconstruct(), B, 20) < 1e-3
    earlier = rla.rpca(A, 20, scale=False, q="auto", rng=0)
    result, mean = rla.rpca(form(B), 20, scale=False, q=0, init=earlier, rng=0), B.mean(axis=0)
    assert excess(result.reconstruct() - mean, B - mean, 20) < 1e-3


def test_an_earlier_pca_is_matched_by_column_name():
    frame = pd.DataFrame(with_spectrum(600, 400, np.arange(1, 401) ** -0.5))
    earlier = rla.rpca(frame, 20, q="auto", rng=0)
    result = rla.rpca(frame.iloc[:, ::-1], 20, q=0, init=earlier, rng=0)
    np.testing.assert_allclose(result.eigvals, earlier.eigvals, rtol=1e-6)


@pytest.mark.parametrize("function", [rla.rsvd, rla.reigh])
@pytest.mark.parametrize("vectors", [2, 5, 40])
def test_converging_from_a_stale_start_finds_what_it_lacks(function, vectors):
    values = np.append([1.05, 1.02], np.linspace(1, 0, 3000))
    A = scipy.sparse.diags_array(values).tocsr()
    stale = np.eye(vectors, 3002, 2)  # Exact singular vectors, but not the leading ones.
    found = function(A, 5, q="auto", init=stale, rng=0)
    np.testing.assert_allclose(found[function is rla.rsvd], values[:5], rtol=1e-3)


@pytest.mark.parametrize(
    "options", [{"k": 3}, {"k": 3, "method": "lu"}, {"k": 3, "q": "auto"}, {"tol": 0.01}], ids=str
)
@pytest.mark.parametrize("shape", [(300, 200), (200, 300)])
@pytest.mark.parametrize("fill", [0, 1e30])
def test_a_useless_start_does_no_harm(library, options, shape, fill):
    A = with_spectrum(*shape, [3, 2, 1], "float32")
    result = rla.rsvd(library.array(A), init=np.full((2, shape[1]), fill), rng=0, **options)
    np.testing.assert_allclose(library.numpy(result.S), [3, 2, 1], rtol=1e-5)


def test_a_batch_starts_from_its_own_vectors_or_from_shared_ones():
    A = np.stack([with_spectrum(300, 200, np.arange(1, 201) ** -0.5, seed=s) for s in (0, 1)])
    earlier = rla.rsvd(A, 5, q="auto", rng=0)
    np.testing.assert_allclose(rla.rsvd(A, 5, q=0, init=earlier, rng=0).S, earlier.S, rtol=1e-6)
    shared = rla.rsvd(A, 5, q=0, init=earlier.Vh[0], rng=0).S
    np.testing.assert_allclose(shared[0], earlier.S[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("init", "error", "message"),
    [
        (np.ones((30, 2)), ValueError, r"length 30, one in each row.*\(30, 2\)"),
        (np.ones(30), ValueError, "one in each row"),
        (np.ones((2, 3, 30)), ValueError, r"\(2, 3, 30\)"),
        (np.full((2, 30), np.nan), ValueError, "init contains NaN"),
        (np.ones((2, 30), complex), TypeError, "init is complex"),
        ("random", TypeError, "init must be a result"),
        (rla.rqb(np.eye(30), 2), TypeError, "QBResult"),
    ],
)
def test_a_bad_start_is_refused(init, error, message):
    for function in (rla.rsvd, rla.reigh, rla.rpca):
        with pytest.raises(error, match=message):
            function(np.eye(30), 2, init=init)


@pytest.mark.parametrize("which", ["magnitude", "largest"])
@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("hidden", [1.01, 1.1, 1.3])
def test_a_value_that_a_stale_start_hides_does_not_drown_the_others(which, dtype, hidden):
    values = np.append(hidden, np.linspace(1, 0, 20_000)).astype(dtype)
    A, stale = scipy.sparse.diags_array(values).tocsr(), np.eye(5, len(values), 1)
    found = rla.reigh(A, 5, q="auto", which=which, init=stale, rng=0)
    np.testing.assert_allclose(found.eigenvalues, values[:5], rtol=1e-3)
