"""A torch device whose tensors hold CPU values, and which logs every wait for it.

It leans on private torch interfaces and cannot be unregistered, so it needs a process of
its own.
"""

import contextlib
import functools
from typing import NamedTuple

import torch
from torch.utils._python_dispatch import TorchDispatchMode

DEVICE_TYPE = "sim"

# On CUDA these wait for a value, a status or the size of their result.
_WAITING = {
    "_local_scalar_dense",
    "_linalg_check_errors",
    "_linalg_eigh",
    "_linalg_svd",
    "_unique2",
    "bincount",
    "equal",
    "linalg_lstsq",
    "linalg_pinv",
    "masked_select",
    "nonzero",
}
_INDEXING = {"index", "index_put", "index_put_"}
# MPS has a QR, but it allocates m×m.
_MISSING_ON_MPS = {"_linalg_eigh", "_linalg_svd", "linalg_lstsq", "linalg_pinv", "linalg_qr"}


class Wait(NamedTuple):
    """A time that the host waited, and the entries that it moved if that was for a copy."""

    cause: str
    entries: int = 0


@functools.cache
def device():
    torch.utils.backend_registration._setup_privateuseone_for_python_backend(DEVICE_TYPE)
    return torch.device(DEVICE_TYPE, 0)


class DeviceTensor(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, contents):
        layout = {"strides": contents.stride(), "storage_offset": contents.storage_offset()}
        tensor = cls._make_wrapper_subclass(
            cls, contents.shape, dtype=contents.dtype, device=device(), **layout
        )
        tensor.contents = contents
        return tensor

    def __repr__(self):
        return f"DeviceTensor({self.contents})"

    def tolist(self):
        return self.cpu().tolist()

    def __reduce_ex__(self, protocol):
        return torch.Tensor.to, (self.cpu(), device())

    @classmethod
    def __torch_dispatch__(cls, *call):
        raise RuntimeError("A tensor on the simulated device was used outside its Simulator.")


class Simulator(TorchDispatchMode):
    """While this is entered, tensors can be made on `device()` or moved there."""

    def __init__(self, *, like_mps=False):
        super().__init__()
        self._like_mps = like_mps
        self._waits, self._operations = [], []

    @classmethod
    def _should_skip_dynamo(cls):
        return False  # Nothing here is compiled, and importing the compiler takes seconds.

    def __enter__(self):
        # Otherwise `torch.tensor(data, device=...)` allocates where no mode can see it.
        self._lifted = torch._C._only_lift_cpu_tensors()
        torch._C._set_only_lift_cpu_tensors(True)
        return super().__enter__()

    def __exit__(self, *error):
        torch._C._set_only_lift_cpu_tensors(self._lifted)
        return super().__exit__(*error)

    @contextlib.contextmanager
    def waits(self):
        """Yield a list that collects each `Wait` in the block."""
        self._waits = []
        yield self._waits
        self._waits = []

    @contextlib.contextmanager
    def operations(self):
        """Yield a list that collects the name of each operation on the device in the block."""
        self._operations = []
        yield self._operations
        self._operations = []

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        tensors = list(_tensors_in([*args, *kwargs.values()]))
        starts_there = any(isinstance(tensor, DeviceTensor) for tensor in tensors)
        target = kwargs.get("device")
        ends_there = starts_there if target is None else target.type == DEVICE_TYPE
        if not (starts_there or ends_there):
            return operation(*args, **kwargs)

        name = operation.overloadpacket.__name__
        self._refuse_or_log(name, tensors, kwargs, starts_there != ends_there)
        written = {id(_on_cpu(t)): t for t in tensors} if _writes(operation) else {}

        def placed(result):
            if isinstance(result, tuple | list):
                return type(result)(map(placed, result))
            if id(result) in written:
                return written[id(result)]
            if not (ends_there and isinstance(result, torch.Tensor)):
                return result
            if self._like_mps and result.dtype in (torch.float64, torch.complex128):
                raise TypeError(f"MPS has no {result.dtype}, which {name} returned.")
            # A wrapper cannot carry the lazy bits.
            return DeviceTensor(result.resolve_conj().resolve_neg())

        kwargs = {keyword: _on_cpu(value) for keyword, value in kwargs.items()}
        return placed(operation(*_on_cpu(args), **kwargs))

    def _refuse_or_log(self, name, tensors, kwargs, changes_side):
        self._operations.append(name)
        if self._like_mps and name in _MISSING_ON_MPS:
            raise NotImplementedError(f"MPS has no {name}.")
        if kwargs.get("generator") is not None:
            raise RuntimeError("A generator on the CPU cannot draw on the device.")
        # Kernels take a 0-D tensor on the CPU as a plain number.
        from_host = [t for t in tensors if not isinstance(t, DeviceTensor) and t.ndim]
        if name == "_to_copy":
            moved = tensors if changes_side else []
        elif name == "copy_" or (name in _INDEXING and isinstance(tensors[0], DeviceTensor)):
            moved = from_host
        elif from_host:
            raise RuntimeError(f"{name} got tensors on both the device and the CPU.")
        else:
            moved = []
        self._waits.extend(Wait("copy", tensor.numel()) for tensor in moved)
        masked = name in _INDEXING and any(t.dtype == torch.bool for t in tensors[1:])
        if masked or name in _WAITING:
            self._waits.append(Wait(name))


@functools.cache
def _writes(operation):
    return operation._schema.is_mutable


def _tensors_in(arguments):
    for argument in arguments:
        if isinstance(argument, torch.Tensor):
            yield argument
        elif isinstance(argument, tuple | list):
            yield from _tensors_in(argument)


def _on_cpu(argument):
    if isinstance(argument, tuple | list):
        return [_on_cpu(item) for item in argument]
    if isinstance(argument, DeviceTensor):
        return argument.contents
    return torch.device("cpu") if isinstance(argument, torch.device) else argument
