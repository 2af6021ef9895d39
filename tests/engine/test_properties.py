"""Properties that hold for any shape, rank, spectrum, scale and setting."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

import rla
from tests.matrices import assert_orthonormal, optimal_error, relative, with_spectrum

quick = settings(max_examples=150, derandomize=True, deadline=None, database=None)


@st.composite
def problems(draw):
    m, n = draw(st.integers(1, 160)), draw(st.integers(1, 160))
    dtype = draw(st.sampled_from(["float32", "float64", "complex128"]))
    rank = draw(st.integers(1, min(m, n)))
    values = np.geomspace(1, 10.0 ** -draw(st.integers(0, 18)), rank)
    values *= 10.0 ** draw(st.integers(-15, 15))
    return with_spectrum(m, n, values, dtype), values, draw(st.integers(1, min(m, n)))


@quick
@given(
    problems(),
    st.sampled_from(["auto", "subspace", "krylov", "lu"]),
    st.sampled_from(["normal", "unif"]),
    st.integers(0, 12),
    st.integers(0, 6),
)
def test_svd_is_orthonormal_and_never_overstates(problem, method, sdist, p, q):
    A, values, k = problem
    U, S, Vh = result = rla.rsvd(A, k, method=method, sdist=sdist, p=p, q=q, rng=0)
    rounding = 200 * np.finfo(A.dtype).eps
    assert_orthonormal(U)
    assert_orthonormal(Vh.T)
    assert (np.diff(S) <= 0).all()
    assert (np.append(values, np.zeros(k))[:k] + rounding * values[0] >= S).all()
    if p >= 5 and q >= 1:
        assert relative(result.reconstruct(), A) <= 1.2 * optimal_error(values, k) + rounding


@quick
@given(problems(), st.sampled_from([rla.rsvd, rla.rqb, rla.rid, rla.rcur]), st.floats(0.002, 0.99))
def test_a_tolerance_is_met(problem, function, tol):
    A = problem[0]
    assert relative(function(A, tol=tol, rng=0).reconstruct(), A) <= tol
