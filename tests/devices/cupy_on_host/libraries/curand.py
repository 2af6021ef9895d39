"""CuPy's `Generator`, whose kernels come compiled for the GPU. The numbers are NumPy's."""

from typing import Any

import cupy
import numpy as np
from numpy.typing import DTypeLike

from tests.devices.cupy_on_host.libraries.modules import counted, publish

Size = int | tuple[int, ...] | None


class Generator:
    def __init__(self, bit_generator: Any) -> None:
        self.bit_generator = bit_generator
        self._host = np.random.default_rng(bit_generator._seed_seq)

    def random(self, size: Size = None, dtype: DTypeLike = np.float64) -> cupy.ndarray:
        return cupy.asarray(counted(self._host.random)(size, dtype), dtype)

    def standard_normal(self, size: Size = None, dtype: DTypeLike = np.float64) -> cupy.ndarray:
        return cupy.asarray(counted(self._host.standard_normal)(size, dtype), dtype)


def install() -> None:
    publish("cupy.random._generator_api", Generator=Generator, init_curand=counted(lambda *_: None))
