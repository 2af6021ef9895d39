"""CUDA's runtime and driver: one device, whose memory is the host's and whose work is instant."""

import ctypes
import os
from collections.abc import Callable
from typing import Any

from cupy_backends.cuda.api import driver, runtime

from tests.devices.cupy_on_host import callbacks, compiler, counter

_ALIGNMENT = 512
_MEMORY = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
_ATTRIBUTES = {
    75: 8,  # The major compute capability.
    runtime.cudaDevAttrMultiProcessorCount: 1,
}

_libc = ctypes.CDLL(None)
_libc.memalign.argtypes, _libc.memalign.restype = [ctypes.c_size_t] * 2, ctypes.c_size_t
_libc.free.argtypes, _libc.free.restype = [ctypes.c_size_t], None


def _always(value: Any) -> Callable[..., Any]:
    return lambda *_: value


def _allocate(size: int, flags: int = 0) -> int:
    if pointer := _libc.memalign(_ALIGNMENT, size):
        ctypes.memset(pointer, 0xFF, size)  # A read before any write gives NaN.
    return pointer


def _copy(target: int, source: int, size: int, kind: int, stream: int = 0) -> None:
    if kind == runtime.memcpyDeviceToHost:
        counter.record("host_reads")
    ctypes.memmove(target, source, size)


def _fill(target: int, byte: int, size: int, stream: int = 0) -> None:
    ctypes.memset(target, byte, size)


def install() -> None:
    # The scheduler has one set of fibers, and PyDLL keeps other threads out by holding the GIL.
    fibers = ctypes.PyDLL(compiler.build_file("fibers.cpp"), ctypes.RTLD_GLOBAL)
    fibers.run_grid.argtypes = [ctypes.c_size_t] * 2 + [ctypes.c_uint] * 6

    def launch(kernel: int, *rest: int) -> None:
        *grid_and_block, _shared, _stream, arguments, _extra = rest
        counter.record("launches")
        fibers.run_grid(kernel, arguments, *grid_and_block)

    idle = ["_ensure_context", "setDevice", "deviceSynchronize", "streamSynchronize"]
    idle += ["streamWaitEvent", "streamDestroy", "eventRecord", "eventSynchronize", "eventDestroy"]
    zero = ["getDevice", "eventQuery", "streamQuery", "streamIsCapturing", "pointerGetMemoryType"]
    one = ["getDeviceCount", "eventCreateWithFlags", "streamCreateWithPriority"]
    callbacks.replace(driver, launchKernel=launch)
    callbacks.replace(
        runtime,
        **dict.fromkeys(idle, _always(None)),
        **dict.fromkeys(zero, _always(0)),
        **dict.fromkeys(one, _always(1)),
        **dict.fromkeys(["malloc", "hostAlloc"], _allocate),
        **dict.fromkeys(["free", "freeHost"], _libc.free),
        **dict.fromkeys(["memcpy", "memcpyAsync"], _copy),
        **dict.fromkeys(["memset", "memsetAsync"], _fill),
        **dict.fromkeys(["runtimeGetVersion", "driverGetVersion"], _always(12090)),
        memGetInfo=_always((_MEMORY, _MEMORY)),
        getDeviceProperties=_always({"name": b"host", "warpSize": 32}),
        deviceGetAttribute=lambda attribute, device: _ATTRIBUTES.get(attribute, 0),
    )
