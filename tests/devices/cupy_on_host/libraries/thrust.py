"""Thrust's sorts, which come compiled for the GPU."""

import math

import cupy
import numpy as np

from tests.devices.cupy_on_host.libraries.modules import counted
from tests.devices.cupy_on_host.libraries.pointers import vector


def _view(pointer: int, dtype: np.dtype | str, shape: tuple[int, ...]) -> np.ndarray:
    return vector(pointer, dtype, math.prod(shape)).reshape(shape)


def sort(dtype: np.dtype, data: int, work: int, shape: tuple[int, ...]) -> None:
    _view(data, dtype, shape).sort(kind="stable")


def argsort(dtype: np.dtype, out: int, data: int, work: int, shape: tuple[int, ...]) -> None:
    _view(out, "intp", shape)[...] = _view(data, dtype, shape).argsort(kind="stable")


def lexsort(dtype: np.dtype, out: int, keys: int, count: int, size: int) -> None:
    vector(out, "intp", size)[:] = np.lexsort(_view(keys, dtype, (count, size)))


def install() -> None:
    for function in (sort, argsort, lexsort):
        setattr(cupy.cuda.thrust, function.__name__, counted(function))
