"""cuFFT: the forward transform of real rows."""

import cupy
import numpy as np
import scipy.fft

from tests.devices.cupy_on_host.libraries.modules import counted, publish
from tests.devices.cupy_on_host.libraries.pointers import vector


class Plan1d:
    gpus = work_area = None

    def __init__(self, nx: int, fft_type: int, batch: int, devices: None = None) -> None:
        self._shape = batch, nx

    def get_output_array(self, a: cupy.ndarray) -> cupy.ndarray:
        return cupy.empty((*a.shape[:-1], a.shape[-1] // 2 + 1), np.promote_types(a.dtype, "F"))

    @counted
    def fft(self, a: cupy.ndarray, out: cupy.ndarray, direction: int) -> None:
        rows = vector(a.data.ptr, a.dtype, a.size).reshape(self._shape)
        vector(out.data.ptr, out.dtype, out.size)[:] = scipy.fft.rfft(rows).ravel()


def install() -> None:
    constants = {"CUFFT_FORWARD": -1, "CUFFT_INVERSE": 1, "CUFFT_R2C": 0x2A, "CUFFT_D2Z": 0x6A}
    publish("cupy.cuda.cufft", **constants, Plan1d=Plan1d, get_current_plan=lambda: None)
