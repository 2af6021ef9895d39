"""Numba, which is optional: a kernel that cannot be had is None, and the caller does without.

Kernels start no threads of their own, so they keep to the user's limit and survive a fork.
"""

import contextlib
import functools
import importlib.util
from collections.abc import Callable
from typing import Any


@functools.cache
def is_installed() -> bool:
    """Tell whether Numba is there, without the cost of loading it."""
    return importlib.util.find_spec("numba") is not None


@functools.cache
def compiled(function: Callable[..., Any], signature: str) -> Callable[..., Any] | None:
    """Return a function compiled for one signature, from Numba's cache if that can be used."""
    try:
        import numba
    except Exception:  # It refuses a NumPy newer than itself, and its LLVM may not load.
        return None
    if numba.config.DISABLE_JIT:  # The interpreter would take hours.
        return None
    for cache in (True, False):  # The cache may be damaged, or have no folder to be written to.
        with contextlib.suppress(Exception):
            return numba.njit(signature, nogil=True, cache=cache)(function)
    return None
