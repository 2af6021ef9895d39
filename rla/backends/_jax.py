"""The JAX backend."""

import contextlib
from collections.abc import Iterator

import jax

from rla._support.common import Array
from rla.backends._portable import Backend


class JaxBackend(Backend):
    def __init__(self, array: Array) -> None:
        # A tracer has no device, and fails later with JAX's own message.
        device = getattr(array, "device", None)
        if isinstance(device, jax.sharding.Sharding) and len(device.device_set) > 1:
            raise TypeError(
                f"This JAX array lies on {len(device.device_set)} devices, and rla works on one. "
                "Gather it with jax.numpy.asarray(jax.device_get(array))."
            )
        super().__init__(jax.numpy, device)

    @contextlib.contextmanager
    def scope(self) -> Iterator[None]:
        # On a GPU or TPU, JAX's float32 products otherwise keep 10 bits or fewer.
        with super().scope(), jax.default_matmul_precision("highest"):
            yield
