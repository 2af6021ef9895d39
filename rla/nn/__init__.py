"""PyTorch layers: PCA as a module, and low-rank linear layers."""

from rla._support.common import missing_extra

try:
    import torch  # noqa: F401
except ModuleNotFoundError as error:
    raise missing_extra("rla.nn", "torch", "torch") from error

from rla.nn._linear import low_rank_linear
from rla.nn._pca import PCA

__all__ = ["PCA", "low_rank_linear"]

# Pickles then hold the public names, which never move.
PCA.__module__ = low_rank_linear.__module__ = __name__
