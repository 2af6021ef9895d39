"""Send the source of CuPy's kernels to g++ instead of NVRTC."""

import ctypes
import re
from collections.abc import Iterable
from typing import Any

import cuda.pathfinder
import cupy
from cupy.cuda.function import Function, Module

from tests.devices.cupy_on_host import compiler

# Keeping only what the entry point reaches, and linking little, shortens each build.
_LEAN = ("-fwhole-program", "-nodefaultlibs", "-Wl,--no-as-needed", "-lm", "-lc", "-lgcc_s")
# Shared memory whose size is set at the launch gets the most that a launch may ask by default.
_UNSIZED = re.compile(r"extern\s+__shared__\s+([^;\[]+?)\s+(\w+)\[\]")
_SIZED = r"__shared__ \1 \2[48 * 1024 / sizeof(\1)]"


class HostModule(Module):
    """Kernel source. Each kernel is built when CuPy asks for it by name."""

    def __init__(
        self,
        source: str,
        options: Iterable[str] = (),
        name_expressions: Iterable[str] | None = None,
        **_: Any,
    ) -> None:
        self._source = _UNSIZED.sub(_SIZED, source)
        self._options = [option for option in options if option.startswith(("-I", "-D"))]
        self._set_mapping({name: name for name in name_expressions or ()})

    def get_function(self, name: str) -> Function:
        source = f"{self._source}\nDEFINE_ENTRY({name})\n"
        shim = compiler.precompile("shim.h")
        library = ctypes.CDLL(compiler.build(source, "-include", shim, *self._options, *_LEAN))
        function = Function.__new__(Function)
        function.module, function.ptr = self, ctypes.cast(library.entry, ctypes.c_void_p).value
        return function


def install() -> None:
    cupy.cuda.compiler._compile_module_with_cache = HostModule
    cuda.pathfinder.find_nvidia_header_directory = lambda _: str(compiler.NATIVE / "include")
    # CUB comes compiled for the GPU. Without it CuPy generates its reductions and scans.
    cupy._core.set_routine_accelerators([])
    cupy._core.set_reduction_accelerators([])
