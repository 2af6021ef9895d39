"""Every decomposition behind one signature, with an input on which its answer is known."""

import dataclasses

import numpy as np
import pytest

import rla
from tests.matrices import hermitian, with_spectrum

VALUES = [5.0, 3.0, 1.0]
DTYPES = ["float32", "float64", "complex64", "complex128"]


def _stream(A, k, rng=None):
    return rla.StreamingSVD(k, rng=rng).update(A).result()


FUNCTIONS = {
    "rsvd": rla.rsvd,
    "rqb": rla.rqb,
    "rpca": rla.rpca,
    "rid": rla.rid,
    "rid-row": lambda A, k, **options: rla.rid(A, k, mode="row", **options),
    "rcur": rla.rcur,
    "reigh": rla.reigh,
    "reigh-psd": lambda A, k, **options: rla.reigh(A, k, psd=True, **options),
    "rrpca": lambda A, k, **options: rla.rrpca(A, lam=1.0, **options),
    "complete": rla.complete,
    "stream": _stream,
}
ITERATIVE = {"rrpca", "complete"}

every_function = pytest.mark.parametrize("name", FUNCTIONS)
every_dtype = pytest.mark.parametrize("dtype", DTYPES)


def rank_three(name, dtype=float, shape=(130, 90)):
    """Return a matrix with singular values VALUES, large enough to be sketched."""
    if name.startswith("reigh"):
        return hermitian(shape[0], VALUES, dtype)
    return with_spectrum(*shape, VALUES, dtype)


def needs(library, dtype):
    if np.finfo(dtype).bits == 64 and not library.has_double:
        pytest.skip("This device has no double precision.")


def arrays(result):
    """Return the public arrays of a result, by name."""
    fields = result._asdict() if isinstance(result, tuple) else vars(result)
    if dataclasses.is_dataclass(result) and hasattr(result, "eigvals"):
        fields = fields | {
            n: getattr(result, n) for n in ("eigvals", "center", "scale", "loadings")
        }
    return {n: x for n, x in fields.items() if hasattr(x, "shape") and not n.startswith("_")}


def rebuilt(name, result, A, numpy=np.asarray):
    """Return the matrix that a result stands for, in NumPy."""
    if name == "stream":
        Vh = numpy(result.Vh)
        return A @ Vh.conj().T @ Vh
    return numpy(result.L if name == "rrpca" else result.reconstruct())


def accuracy(name, dtype):
    """Return the error allowed on a matrix of exactly the rank asked for."""
    return 1e-4 if name in ITERATIVE else 200 * np.finfo(dtype).eps
