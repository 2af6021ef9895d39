"""The array libraries and devices that the contract suite runs on."""

import dataclasses
from collections.abc import Callable

import numpy as np
import scipy.sparse


@dataclasses.dataclass(frozen=True)
class Library:
    name: str
    #: From a NumPy array, and back.
    array: Callable
    numpy: Callable
    #: From a dense NumPy array to a sparse matrix, if the library has them.
    sparse: Callable | None = None
    has_double: bool = True


def _numpy():
    return Library("numpy", np.array, np.asarray, scipy.sparse.csr_array)


def _torch(device="cpu"):
    import torch

    def array(x):
        return torch.from_numpy(np.array(x)).to(device)

    def numpy(x):
        return x.detach().to_dense().cpu().numpy()

    return Library(f"torch-{device}", array, numpy, lambda x: array(x).to_sparse(), device != "mps")


def _strict(device):
    import array_api_strict as xp

    return Library(
        f"strict-{device}",
        lambda x: xp.asarray(np.array(x), device=xp.Device(device)),
        lambda x: np.asarray(x.to_device(xp.Device("CPU_DEVICE"))),
        has_double=device != "no_float64",
    )


def _jax():
    import jax.numpy as jnp

    return Library("jax", jnp.asarray, np.asarray, has_double=False)


def _cupy():
    import cupy
    import cupyx.scipy.sparse

    def numpy(x):
        return cupy.asnumpy(x.toarray() if hasattr(x, "toarray") else x)

    def sparse(x):
        return cupyx.scipy.sparse.csr_matrix(scipy.sparse.csr_matrix(x))

    return Library("cupy", cupy.asarray, numpy, sparse)


LIBRARIES = {
    "numpy": _numpy,
    "torch": _torch,
    "strict": lambda: _strict("device1"),
    "no_float64": lambda: _strict("no_float64"),
    "jax": _jax,
    "cuda": lambda: _torch("cuda"),
    "mps": lambda: _torch("mps"),
    "cupy": _cupy,
}
ON_CPU = ("numpy", "torch", "strict", "no_float64")
