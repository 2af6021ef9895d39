"""Plots of a `PCAResult`, on matplotlib. Each draws on an Axes and returns it."""

from rla._support.common import missing_extra as _missing_extra

try:
    import matplotlib as _matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise _missing_extra("rla.plot", "matplotlib", "plot") from error

from rla.plot._plots import biplot, contributions, correlations, individuals, scree

__all__ = ["biplot", "contributions", "correlations", "individuals", "scree"]
