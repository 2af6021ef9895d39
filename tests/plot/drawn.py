"""A table to plot, and ways to read a plot back from its artists."""

import itertools

import numpy as np
from matplotlib.quiver import Quiver

from rla.plot import biplot, correlations, individuals, scree

IN_A_PLANE = [individuals, correlations, biplot]
WITH_ARROWS = [correlations, biplot]
ALL = [scree, *IN_A_PLANE]

_rng = np.random.default_rng(0)
DATA = _rng.standard_normal((30, 5)) @ _rng.standard_normal((5, 5)) * [1, 2, 3, 4, 5] + 7
GROUPS = np.arange(30) % 3


def points(ax):
    return np.asarray(ax.collections[0].get_offsets())


def arrows(ax):
    """Return the tip of each arrow by its label."""
    (quiver,) = (artist for artist in ax.collections if isinstance(artist, Quiver))
    return dict(zip(labels(ax), np.column_stack([quiver.U, quiver.V]), strict=True))


def labels(artist):
    return [text.get_text().replace("\n", "") for text in artist.texts]


def assert_labels_apart(ax):
    """Check the labels as they are drawn, and return how many show."""
    ax.figure.canvas.draw()
    boxes = [text.get_window_extent() for text in ax.texts if text.get_visible()]
    legend = [] if ax.get_legend() is None else [ax.get_legend().get_window_extent()]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes + legend, 2))
    assert all(ax.bbox.contains(*corner) for box in boxes for corner in box.corners())
    return len(boxes)
