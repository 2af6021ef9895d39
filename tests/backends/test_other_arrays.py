"""JAX's precision and its other kinds of array, bfloat16 in NumPy, and private interfaces."""

import os
import subprocess
import sys

import jax
import ml_dtypes
import numpy as np
import pytest
import torch
import xarray as xr
from jax.experimental.sparse import BCOO

import rla
from rla._inputs.cubes import is_in_a_file
from tests.matrices import halving, relative

A = halving(dtype=np.float32)
VALUES = np.linalg.svd(A, compute_uv=False)[:3]


def test_jax_multiplies_in_full_precision_during_a_call():
    given, seen = jax.numpy.asarray(A), set()

    def times(X, matrix=given):
        seen.add(jax.config.jax_default_matmul_precision)
        return matrix @ X

    with jax.default_matmul_precision("bfloat16"):
        rla.rsvd(rla.MatrixFree(A.shape, times, lambda Y: times(Y, given.T), like=given), 3)
        assert (seen, jax.config.jax_default_matmul_precision) == ({"highest"}, "bfloat16")


def test_a_sparse_jax_array_is_refused_with_a_remedy_that_works():
    B = BCOO.fromdense(A)
    with pytest.raises(TypeError, match="todense") as refusal:
        rla.rsvd(B, 3)
    operator = eval(str(refusal.value).partition("products as ")[2][:-1], {"rla": rla, "A": B})
    assert relative(np.asarray(rla.rsvd(operator, 3).S), VALUES) < 1e-5


def test_a_sharded_jax_array_is_refused_with_a_remedy_that_works():
    script = """
import jax, pytest, rla
rows = jax.NamedSharding(jax.make_mesh((2,), "x"), jax.sharding.PartitionSpec("x"))
A = jax.device_put(jax.numpy.ones((8, 2)), rows)
with pytest.raises(TypeError, match="on 2 devices"):
    rla.rsvd(A, 1)
assert abs(rla.rsvd(jax.numpy.asarray(jax.device_get(A)), 1).S[0] - 4) < 1e-5
"""
    flags = {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", script], env=os.environ | flags, check=True)


@pytest.mark.parametrize("name", ["rsvd", "rpca", "rcur", "rrpca"])
def test_bfloat16_in_numpy_is_what_it_is_in_torch(name):
    stored = A.astype(ml_dtypes.bfloat16)
    arguments = () if name == "rrpca" else (3,)
    found, expected = (
        getattr(rla, name)(x, *arguments, rng=0).reconstruct()
        for x in (stored, torch.tensor(A).bfloat16())
    )
    assert found.dtype == np.float32
    assert relative(found, expected.numpy()) < 1e-3


def test_the_rounding_of_bfloat16_is_no_component():
    table = np.outer(np.arange(50), np.arange(1, 6)).astype(ml_dtypes.bfloat16)
    assert not rla.rpca(table, 3, whiten=True).x[:, 1:].any()


def test_private_interfaces_may_go_away(monkeypatch):
    monkeypatch.delattr(torch._C, "_are_functorch_transforms_active")
    assert relative(rla.rsvd(torch.tensor(A), 3).S.numpy(), VALUES) < 1e-5
    assert not is_in_a_file(type("Variable", (), {"chunks": xr.Variable("x", [1]).chunks})())
