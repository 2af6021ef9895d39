"""scikit-learn estimators over the decompositions."""

from rla._support.common import missing_extra

try:
    import sklearn  # noqa: F401
except ModuleNotFoundError as error:
    raise missing_extra("rla.estimators", "scikit-learn", "sklearn") from error

from rla.estimators._cca import CCA
from rla.estimators._column_selector import ColumnSelector
from rla.estimators._imputer import LowRankImputer
from rla.estimators._kernel_pca import KernelPCA
from rla.estimators._lda import LDA
from rla.estimators._nystroem import Nystroem
from rla.estimators._pca import PCA
from rla.estimators._pcr import PCR
from rla.estimators._robust_pca import RobustPCA
from rla.estimators._truncated_svd import TruncatedSVD

__all__ = [
    "CCA",
    "LDA",
    "PCA",
    "PCR",
    "ColumnSelector",
    "KernelPCA",
    "LowRankImputer",
    "Nystroem",
    "RobustPCA",
    "TruncatedSVD",
]

# Pickles then hold the public names, which never move.
for _name in __all__:
    globals()[_name].__module__ = __name__
