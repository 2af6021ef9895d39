"""Matrices whose right answers are known by construction."""

import copy
import functools
import hashlib
import pickle

import numpy as np


def remembered(reference):
    """Compute an exact answer once for all the tests in a row that ask for it."""
    answers = {}

    @functools.wraps(reference)
    def recalled(*arguments, **options):
        key = hashlib.sha256(pickle.dumps((arguments, options))).digest()
        if key not in answers:
            if len(answers) > 20:
                answers.clear()
            answers[key] = reference(*arguments, **options)
        return copy.deepcopy(answers[key])

    return recalled


def gaussian(shape, rng, dtype=float):
    entries = rng.standard_normal(shape)
    return entries + 1j * rng.standard_normal(shape) if np.dtype(dtype).kind == "c" else entries


def orthonormal(m, n, rng, dtype=float):
    return np.linalg.qr(gaussian((m, n), rng, dtype))[0]


@functools.lru_cache(maxsize=8)  # Many tests differ only in the values.
def _singular_vectors(m, n, rank, is_complex, seed):
    rng = np.random.default_rng(seed)
    return tuple(orthonormal(side, rank, rng, complex if is_complex else float) for side in (m, n))


def with_spectrum(m, n, values, dtype=float, seed=0):
    """Return a random m×n matrix with these singular values."""
    U, V = _singular_vectors(m, n, len(values), np.dtype(dtype).kind == "c", seed)
    return ((U * np.asarray(values, float)) @ V.conj().T).astype(dtype)


@remembered
def hermitian(n, values, dtype=float, seed=0):
    V = orthonormal(n, len(values), np.random.default_rng(seed), dtype)
    A = (V * values) @ V.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def halving(m=60, n=40, dtype=float):
    """Return a matrix with singular values 1, 1/2, 1/4, ..."""
    return with_spectrum(m, n, 0.5 ** np.arange(min(m, n)), dtype)


def corrupted(n, rank, share, size=500.0, seed=0):
    """Return a low-rank n×n matrix with a share of outliers added, and the clean one."""
    rng = np.random.default_rng(seed)
    L = rng.standard_normal((n, rank)) @ rng.standard_normal((rank, n))
    return L + (rng.random((n, n)) < share) * rng.uniform(-size, size, (n, n)), L


def relative(approximation, truth):
    """Return the relative Frobenius error, computed in double precision."""
    truth = np.asarray(truth) + np.zeros(1)
    unit = np.abs(truth).max()
    return np.linalg.norm((approximation - truth) / unit) / np.linalg.norm(truth / unit)


@remembered
def singular_values(A):
    """Return LAPACK's singular values, in double precision."""
    return np.linalg.svdvals(A + np.zeros(1))


def optimal_error(values, k):
    return np.linalg.norm(values[k:]) / np.linalg.norm(values)


def assert_orthonormal(Q, roundings=200):
    gram = Q.conj().swapaxes(-1, -2) @ (Q + np.zeros(1))
    assert np.abs(gram - np.eye(Q.shape[-1])).max() <= roundings * np.finfo(Q.dtype).eps
