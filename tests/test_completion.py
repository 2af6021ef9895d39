import numpy as np
import pandas as pd
import pytest
import scipy.sparse

import rla
from rla._decompositions import completion
from tests.matrices import assert_orthonormal, relative, with_spectrum
from tests.test_memory import peak_bytes

SEEN = np.random.default_rng(1).random((300, 300)) < 0.2
FORMS = {
    "nan": lambda L: (np.where(SEEN, L, np.nan), None),
    "mask": lambda L: (np.where(SEEN, L, 1e9), SEEN),
    "masked": lambda L: (np.ma.array(np.where(SEEN, L, 1e9), mask=~SEEN), None),
    "masked rows": lambda L: (list(np.ma.array(np.where(SEEN, L, 1e9), mask=~SEEN)), None),
    "frames": lambda L: (pd.DataFrame(np.where(SEEN, L, 1e9)), pd.DataFrame(SEEN).iloc[:, ::-1]),
    "coo": lambda L: (scipy.sparse.coo_array((L[SEEN], SEEN.nonzero())), None),
    "csc": lambda L: (scipy.sparse.csc_array((L[SEEN], SEEN.nonzero())), None),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("smallest", [1, 1e-2])
@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_recovery_from_a_fifth_of_the_entries(form, smallest, dtype):
    L = with_spectrum(300, 300, np.geomspace(1, smallest, 5), dtype)
    A, mask = FORMS[form](L)
    result = rla.complete(A, 5, mask=mask, rng=0)
    assert relative(result.reconstruct(), L) < 1e-4
    assert_orthonormal(result.U)


def test_on_every_library(library):
    L = with_spectrum(300, 300, [3, 2, 1], "float32")
    result = rla.complete(library.array(L * SEEN), 3, mask=library.array(SEEN), rng=0)
    assert relative(library.numpy(result.reconstruct()), L) < 1e-4


@pytest.mark.parametrize("form", ["nan", "coo"])
def test_in_parts_and_with_a_rank_to_spare(form, monkeypatch):
    monkeypatch.setattr(completion, "_ENTRIES_AT_ONCE", 5000)
    L = with_spectrum(300, 300, [3, 2, 1])
    assert relative(rla.complete(FORMS[form](L)[0], 6, rng=0).reconstruct(), L) < 1e-3


def test_stored_zeros_are_observations():
    L = np.outer(np.arange(300) % 3, np.arange(300) % 4).astype(float)
    assert relative(rla.complete(FORMS["coo"](L)[0], 1, rng=0).reconstruct(), L) < 1e-4


def test_noise_is_averaged_away():
    L = with_spectrum(300, 300, [300, 200, 100])
    noisy = L + 0.1 * np.random.default_rng(2).standard_normal(L.shape)
    assert relative(rla.complete(noisy, 3, mask=SEEN).reconstruct(), L) < relative(noisy, L) / 2


def test_empty_rows_and_columns_are_named():
    L = with_spectrum(300, 300, [3, 2, 1])
    A = np.where(SEEN, L, np.nan)
    A[17], A[:, 42], L[17], L[:, 42] = np.nan, np.nan, 0, 0
    with pytest.warns(UserWarning, match="no observation") as caught:
        result = rla.complete(A, 3, rng=0)
    assert "rows 17," in str(caught[0].message)
    assert "columns 42," in str(caught[1].message)
    assert relative(result.reconstruct(), L) < 1e-4


def test_stopping_early_warns():
    with pytest.warns(rla.ConvergenceWarning, match="maxiter=2"):
        rla.complete(with_spectrum(300, 300, [1]), 1, mask=SEEN, maxiter=2)


def test_refusals():
    with pytest.raises(ValueError, match="no observed entry"):
        rla.complete(np.full((4, 4), np.nan), 1)
    with pytest.raises(ValueError, match="mask cannot go with a sparse A"):
        rla.complete(scipy.sparse.eye_array(3), 1, mask=np.eye(3))


def test_a_large_sparse_matrix_is_never_densified():
    rng = np.random.default_rng(0)
    U, V = rng.standard_normal((20_000, 3)), rng.standard_normal((10_000, 3))
    A = scipy.sparse.random_array((20_000, 10_000), density=0.004, rng=rng)
    A.data = np.einsum("ij,ij->i", U[A.row], V[A.col])
    peak, result = peak_bytes(lambda: rla.complete(A, 3, rng=0))
    assert peak < 100e6
    assert relative(result.U[:200] * result.S @ result.Vh, U[:200] @ V.T) < 1e-3
