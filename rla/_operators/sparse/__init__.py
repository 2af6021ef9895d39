"""Sparse matrices in memory, of SciPy, PyTorch and CuPy."""
