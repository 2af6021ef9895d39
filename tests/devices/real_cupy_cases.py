"""What only the real CuPy can show. ``make test-cupy`` runs these."""

import dask.array as da
import ml_dtypes
import numpy as np
import pytest

import rla
from tests import matrices
from tests.devices.cupy_on_host import counting
from tests.matrices import relative

cupy = pytest.importorskip("cupy")


@pytest.mark.parametrize(
    ("decompose", "launches", "reads"), [(rla.rsvd, 170, 3), (rla.rpca, 440, 7)]
)
def test_each_call_keeps_to_its_budget(decompose, launches, reads):
    A = cupy.asarray(matrices.with_spectrum(1024, 1024, np.arange(1, 1025) ** -0.5, np.float32))
    with counting() as counts:
        decompose(A, 32, rng=0)
    assert 0 < counts.launches <= launches
    assert 0 < counts.host_reads <= reads


def test_dask_chunks_on_the_device_are_refused_with_remedies_that_work():
    host = matrices.halving()
    A = da.from_array(cupy.asarray(host), chunks=(40, -1), asarray=False)
    with pytest.raises(TypeError, match=r"A.compute\(\).*map_blocks\(lambda x: x.get\(\)\)"):
        rla.rsvd(A, 3)
    expected = np.linalg.svd(host, compute_uv=False)[:3]
    assert relative(rla.rsvd(A.compute(), 3).S.get(), expected) < 1e-8
    assert relative(rla.rsvd(A.map_blocks(lambda x: x.get()), 3).S, expected) < 1e-8


def test_bfloat16_is_half_precision():
    A = cupy.asarray(matrices.halving().astype(ml_dtypes.bfloat16))
    backend = rla.backends.backend_of(A)
    assert backend.working_dtype(A.dtype) == np.float32
    assert (backend.itemsize(A.dtype), backend.half_eps(A.dtype)) == (2, 2**-7)
