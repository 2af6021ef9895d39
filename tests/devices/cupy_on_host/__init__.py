"""Run the real CuPy on the CPU. Call `install` before anything imports CuPy."""

import functools
import importlib.metadata
import sys

from tests.devices.cupy_on_host.counter import Counts, counting

__all__ = ["Counts", "counting", "install"]

_CUPY_VERSION = "14.2.0"


@functools.cache
def install() -> None:
    """Put the host in the place of the GPU, for the rest of the process."""
    if "cupy" in sys.modules:
        raise RuntimeError("CuPy is already imported. Call cupy_on_host.install() before that.")
    if (found := importlib.metadata.version("cupy-cuda12x")) != _CUPY_VERSION:
        raise RuntimeError(f"This leans on the insides of CuPy {_CUPY_VERSION}; found {found}.")

    # CuPy's extensions look up the runtime's functions as they load, so these come first.
    from tests.devices.cupy_on_host import runtime

    runtime.install()

    from tests.devices.cupy_on_host import kernels
    from tests.devices.cupy_on_host.libraries import (
        cublas,
        cufft,
        curand,
        cusolver,
        cusparse,
        thrust,
    )

    for part in (kernels, cublas, cufft, curand, cusolver, cusparse, thrust):
        part.install()
