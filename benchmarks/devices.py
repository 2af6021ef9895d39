"""Which GPUs this machine has."""

NO_GPU = "No GPU found: neither PyTorch (CUDA or MPS) nor CuPy sees a device."


def present() -> list[str]:
    """Return those of "cuda", "mps" and "cupy" that have a device."""
    import torch

    found = {"cuda": torch.cuda.is_available(), "mps": torch.backends.mps.is_available()}
    try:
        import cupy

        found["cupy"] = cupy.cuda.runtime.getDeviceCount() > 0
    except (ImportError, RuntimeError):
        found["cupy"] = False
    return [name for name, there in found.items() if there]
