"""Assemble the modules that stand where CuPy's bindings to a library would."""

import functools
import importlib
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn

import numpy as np

from tests.devices.cupy_on_host import counter

Routine = Callable[..., Any]

_PREFIXES = {"s": "float32", "d": "float64", "c": "complex64", "z": "complex128"}


def counted(function: Routine, *bound: Any) -> Routine:
    """Return a routine that is counted, and that like a GPU is silent about overflow."""

    @functools.wraps(function)
    def routine(*arguments: Any) -> Any:
        counter.record("library_calls")
        with np.errstate(all="ignore"):
            return function(*bound, *arguments)

    return routine


def typed(function: Routine, name: str, complex_name: str = "") -> dict[str, Routine]:
    """Return the s, d, c and z forms of a function whose first parameter is the dtype."""
    stems = {"s": name, "d": name, "c": complex_name or name, "z": complex_name or name}
    return {p + stems[p]: counted(function, np.dtype(dtype)) for p, dtype in _PREFIXES.items()}


def bookkeeping(*names: str) -> dict[str, Routine]:
    """Return routines that do nothing, and give 1 for a handle or the size of a workspace."""
    return dict.fromkeys(names, lambda *_: 1)


def publish(path: str, **contents: Any) -> ModuleType:
    def missing(name: str) -> NoReturn:
        raise AttributeError(f"cupy_on_host does not provide {path}.{name}")

    module = sys.modules[path] = ModuleType(path)
    vars(module).update(contents, __getattr__=missing)
    parent, _, name = path.rpartition(".")
    setattr(importlib.import_module(parent), name, module)
    return module
