"""Sparse matrices with no device of their own, whose products rewrite them."""

import numpy as np
import scipy.sparse

from tests.devices.cupy_stand_in.arrays import asarray, ndarray, values_of

_BUFFERS = {
    "csr": ("data", "indices", "indptr"),
    "csc": ("data", "indices", "indptr"),
    "coo": ("data", "row", "col"),
}


class spmatrix:
    pass


class sparray:
    pass


class _Sparse:
    __array_ufunc__ = None

    def __init__(self, arg1, shape=None):
        if scipy.sparse.issparse(arg1):
            self._store(arg1.asformat(self.format, copy=True))
        else:
            self._store(self._scipy_class(values_of(arg1), shape=shape))

    def _store(self, matrix):
        if matrix.dtype.char not in "?fdFD":
            raise ValueError("Only bool, float32, float64, complex64 and complex128 are supported")
        self._shape = matrix.shape
        for name in _BUFFERS[self.format]:
            setattr(self, name, ndarray(getattr(matrix, name)))

    def _values(self, read=values_of):
        data, *pattern = (read(getattr(self, name)) for name in _BUFFERS[self.format])
        parts = (data, tuple(pattern)) if self.format == "coo" else (data, *pattern)
        return self._scipy_class(parts, shape=self.shape)

    def _like(self, matrix):
        return self._family[matrix.format](matrix)

    @property
    def shape(self):
        return self._shape

    @property
    def ndim(self):
        return len(self._shape)

    @property
    def dtype(self):
        return self.data.dtype

    @property
    def nnz(self):
        return self.data.size

    @property
    def T(self):
        return self._like(self._values().T)

    def get(self):
        return self._values(ndarray.get)

    def toarray(self):
        return ndarray(self._values().toarray())

    def tocsr(self, copy=False):
        return self if self.format == "csr" and not copy else self._like(self._values().tocsr())

    def tocoo(self):
        return self._like(self._values().tocoo())

    def astype(self, dtype):
        matrix = self._values()
        matrix.data = matrix.data.astype(dtype)  # SciPy's own would merge duplicates.
        return self._like(matrix)

    def sum_duplicates(self):
        matrix = self._values()
        matrix.sum_duplicates()
        self._store(matrix)

    def __matmul__(self, other):
        if not isinstance(other, ndarray):
            return NotImplemented
        if other.ndim > 2:
            raise ValueError("could not interpret dimensions")
        self.sum_duplicates()
        matrix, X = self._values(), values_of(other)
        if self.format == "csc":  # Its terms are added by atomics, in any order.
            order = np.random.default_rng().permutation(len(X))
            matrix, X = matrix[:, order], X[order]
        return ndarray(np.asfortranarray(matrix @ X))

    def __getitem__(self, key):
        if self.format == "coo":
            raise TypeError("A COO matrix is not subscriptable")
        key = tuple(part if isinstance(part, slice) else values_of(asarray(part)) for part in key)
        return self._like(self._values()[key])


def sparse_classes(real):
    """Return the classes of `cupyx.scipy.sparse`, each with the bases that the real one has."""
    classes = {"spmatrix": spmatrix, "sparray": sparray}
    for kind in ("matrix", "array"):
        family = {}
        for layout in _BUFFERS:
            name = f"{layout}_{kind}"
            original = getattr(real, name)
            bases = [b for b in (spmatrix, sparray) if issubclass(original, vars(real)[b.__name__])]
            members = {
                "format": layout,
                "_family": family,
                "_scipy_class": getattr(scipy.sparse, name),
                "__module__": real.__name__,
            }
            classes[name] = family[layout] = type(name, (_Sparse, *bases), members)
    return classes
