"""The plots of a principal component analysis."""

import math
from typing import Any, Literal

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from rla._decompositions.pca.result import PCAResult
from rla._decompositions.rank.rank import RankResult
from rla._support import checks
from rla._support.common import type_name
from rla.plot import _inputs
from rla.plot._arrows import draw_arrows
from rla.plot._points import draw_points

_SCREE_LABELS = {
    "variance": "Variance",
    "ratio": "Proportion of variance",
    "cumulative": "Cumulative proportion of variance",
}
_MAX_MARKERS = 60
# The view is this much wider than what it shows, which leaves room for labels.
_MARGIN = 1.2
# The longest arrow of a biplot reaches past this share of the points.
_ARROW_QUANTILE = 0.95


def scree(
    pca: Any,
    *,
    kind: Literal["variance", "ratio", "cumulative"] = "variance",
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the variance that each component explains.

    Parameters
    ----------
    pca : PCAResult, VarimaxResult, RankResult or fitted rla.estimators.PCA
        In any library and on any device. For a `RankResult`, the plot shows the singular values and
        the noise threshold.
    kind : {"variance", "ratio", "cumulative"}, default "variance"
        The variance itself, its proportion of the total, or the running sum of that.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    **style
        Passed on to matplotlib's `plot`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt, rla
    >>> pca = rla.rpca([[6, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]], scale=False)
    >>> ax = rla.plot.scree(pca, kind="cumulative")
    >>> ax.lines[0].get_ydata().round(2)
    array([0.64, 0.93, 1.  ])
    >>> plt.close(ax.figure)
    """
    checks.choice("kind", kind, _SCREE_LABELS)
    if isinstance(pca, RankResult):
        return _draw_rank(pca, kind, ax, style)
    pca = _inputs.as_result(pca)
    ratio = _inputs.on_host(pca.explained_variance_ratio)
    if kind == "variance":
        heights = _inputs.on_host(pca.sdev) ** 2
    else:
        heights = ratio if kind == "ratio" else np.cumsum(ratio)
    return _draw_scree(heights, kind, ax, style)


def _draw_rank(found: RankResult, kind: str, ax: Axes | None, style: dict[str, Any]) -> Axes:
    if kind != "variance":
        raise ValueError(f"A RankResult has no {kind!r} to show. Leave out kind, or pass a PCA.")
    ax = _draw_scree(_inputs.on_host(found.values), kind, ax, style)
    ax.axhline(found.threshold, color="0.4", linestyle="--", linewidth=1, label="noise threshold")
    ax.set(ylabel="Singular value (noise equalised)", title=f"Rank {found.rank}")
    ax.legend(frameon=False)
    return ax


def _draw_scree(heights: np.ndarray, kind: str, ax: Axes | None, style: dict[str, Any]) -> Axes:
    ax, k = _axes(ax), len(heights)
    markers: dict[str, Any] = {"marker": "o" if k <= _MAX_MARKERS else "", "markersize": 4}
    ax.plot(np.arange(1, k + 1), heights, **markers | normalize_kwargs(style, Line2D))
    ax.update_datalim([(0.5, 0), (k + 0.5, 1 if kind == "cumulative" else 0)])
    ax.margins(x=0)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5]))
    ax.set(xlabel="Principal component", ylabel=_SCREE_LABELS[kind])
    return ax


def individuals(
    pca: Any,
    *,
    components: tuple[int, int] = (0, 1),
    X: Any = None,
    groups: Any = None,
    ellipses: bool = False,
    labels: Any = False,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the scores of the observations on two components.

    Parameters
    ----------
    pca : PCAResult, VarimaxResult or fitted rla.estimators.PCA
        Of real data, with at least two components. For the result of `rla.rlda`, or a fitted
        `rla.estimators.LDA`, the plot shows the discriminant scores, coloured by class.
    components : pair of ints, default (0, 1)
        The columns of ``pca.x`` to show: (0, 1) is PC1 and PC2.
    X : matrix, optional
        Rows to show in place of the fitted ones. An estimator needs them, as it keeps no scores.
    groups : vector of length m, optional
        A label for each row. A Series is matched by its index, and a list or an array by
        position. Each group gets a colour and a legend entry.
        There may be up to 20 groups, and rows with a missing label are grey. To colour by a
        continuous value, pass ``color=values`` instead.
    ellipses : bool, default False
        Draw the ellipse that would contain 95% of each group if it were normally distributed.
        A group needs at least three rows.
    labels : bool or vector of length m, default False
        True labels the points with the data's index, and a vector gives a label for each row. Only
        the 100 farthest from the origin are labelled. Missing and empty labels are skipped.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    **style
        Passed on to matplotlib's `scatter`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt, rla
    >>> pca = rla.rpca([[6, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]], scale=False)
    >>> ax = rla.plot.individuals(pca, groups=["east", "east", "west", "west"])
    >>> ax.get_xlabel()
    'PC1 (64.3%)'
    >>> plt.close(ax.figure)
    """
    of_classes = _inputs.discriminants(pca, X, groups)
    pca, classes = of_classes or (_inputs.as_result(pca, X), groups)
    groups = groups if {"c", "color"} & set(style) else classes
    plane = _inputs.checked_plane(pca, components)
    checks.flags(ellipses=ellipses)
    points = _inputs.scores_in(pca, plane)
    groups, labels = _inputs.in_order_of_points(pca, X, groups, labels, style)
    groups = _inputs.checked_colors(groups, len(points), style)
    named = _inputs.row_labels(labels, pca, X, points)

    ax = _axes(ax)
    draw_points(ax, points, groups, ellipses, style)
    _draw_plane(ax, pca, plane)
    if named[1]:
        ax.margins((_MARGIN - 1) / 2)
        ax.autoscale_view()
        draw_arrows(ax, points[:0], [], named)
    return ax


def correlations(
    pca: Any,
    *,
    components: tuple[int, int] = (0, 1),
    top: int = 10,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the correlations of the columns with two components, in the unit circle.

    A column near the circle is well explained by the two. Constant columns are left out.

    Parameters
    ----------
    pca : PCAResult, VarimaxResult or fitted rla.estimators.PCA
        Of real data, scaled or not, with at least two components.
    components : pair of ints, default (0, 1)
        The columns of ``pca.rotation`` to show: (0, 1) is PC1 and PC2.
    top : int, default 10
        The number of columns that get an arrow with their name or index. Those nearest the circle
        are chosen, and the others are dots. At most 100 are labelled, if there is room.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    **style
        Passed on to matplotlib's `scatter`.

    Returns
    -------
    matplotlib.axes.Axes

    Notes
    -----
    The correlations are as accurate as the components. With ``center=False`` the means are not
    subtracted, so they are cosine similarities.

    Examples
    --------
    >>> import matplotlib.pyplot as plt, rla
    >>> pca = rla.rpca([[6, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]], scale=False)
    >>> ax = rla.plot.correlations(pca, top=2)
    >>> sorted(text.get_text() for text in ax.texts)
    ['0', '1']
    >>> plt.close(ax.figure)
    """
    pca = _inputs.as_result(pca)
    plane = _inputs.checked_plane(pca, components)
    top = checks.integer("top", top, 0)
    columns, tips = _correlations_in(pca, plane)
    order = _longest_first(tips)

    ax = _axes(ax)
    ax.add_patch(Circle((0, 0), 1, fill=False, edgecolor="0.5", linewidth=0.8))
    dots = tips[order[top:]]
    style = {"s": 12, "alpha": 0.6, **style}
    ax.scatter(dots[:, 0], dots[:, 1], **style)
    _draw_plane(ax, pca, plane)
    _show_square(ax, np.array([(-1.0, -1.0), (1.0, 1.0)]))
    draw_arrows(ax, tips[order[:top]], _inputs.column_names(pca, columns[order[:top]]))
    return ax


def biplot(
    pca: Any,
    *,
    components: tuple[int, int] = (0, 1),
    X: Any = None,
    groups: Any = None,
    labels: Any = False,
    top: int = 10,
    ax: Axes | None = None,
    **style: Any,
) -> Axes:
    """Plot the observations as points and the columns as arrows (Gabriel, 1971).

    The arrows are rows of ``pca.rotation``, or of ``pca.loadings`` if the scores are
    whitened, all multiplied by one factor. So the inner product of a point and an arrow is
    proportional to that entry in the rank-2 approximation of the centred and scaled data.

    Parameters
    ----------
    pca, components, X, groups, labels
        As in `individuals`.
    top : int, default 10
        The number of arrows. The longest are drawn, and labelled as in `correlations`.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    **style
        Passed on to matplotlib's `scatter`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt, rla
    >>> pca = rla.rpca([[6, 4, 2], [6, 0, 0], [0, 4, 0], [0, 0, 2]], scale=False)
    >>> ax = rla.plot.biplot(pca, components=(0, 2), top=2)
    >>> ax.get_ylabel()
    'PC3 (7.1%)'
    >>> plt.close(ax.figure)
    """
    pca = _inputs.as_result(pca, X)
    plane = _inputs.checked_plane(pca, components)
    top = checks.integer("top", top, 0)
    points = _inputs.scores_in(pca, plane)
    groups, labels = _inputs.in_order_of_points(pca, X, groups, labels, style)
    groups = _inputs.checked_colors(groups, len(points), style)
    named = _inputs.row_labels(labels, pca, X, points)
    directions = _inputs.columns_on_host(pca.loadings if pca.whiten else pca.rotation, plane)
    varying = np.flatnonzero(_inputs.spread_of(pca))
    columns = varying[_longest_first(directions[varying])[:top]]
    reach = np.quantile(np.hypot(*points.T), _ARROW_QUANTILE) or 1
    tips = directions[columns] / (np.hypot(*directions.T).max() or 1) * reach

    ax = _axes(ax)
    draw_points(ax, points, groups, False, style)
    _draw_plane(ax, pca, plane)
    _show_square(ax, np.vstack([points, tips, (0, 0)]))
    draw_arrows(ax, tips, _inputs.column_names(pca, columns), named)
    return ax


def contributions(
    pca: Any, *, component: int = 0, top: int = 10, ax: Axes | None = None, **style: Any
) -> Axes:
    """Plot the columns that contribute most to a component, as bars in percent.

    A column's contribution is its squared loading, as a percentage of the sum over all columns. A
    dashed line marks 100 / n, which is the value if all n columns contributed equally.

    Parameters
    ----------
    pca : PCAResult, VarimaxResult or fitted rla.estimators.PCA
    component : int, default 0
        The column of ``pca.rotation`` to show: 0 is PC1.
    top : int, default 10
        The number of bars.
    ax : matplotlib.axes.Axes, optional
        Where to draw. The default is a new figure.
    **style
        Passed on to matplotlib's `barh`.

    Returns
    -------
    matplotlib.axes.Axes

    Examples
    --------
    >>> import matplotlib.pyplot as plt, rla
    >>> ax = rla.plot.contributions(rla.rpca([[0, 0], [2, 1], [4, 2]], 1, scale=False))
    >>> [round(bar.get_width()) for bar in ax.patches]
    [80, 20]
    >>> plt.close(ax.figure)
    """
    pca, top = _inputs.as_result(pca), checks.integer("top", top, 1)
    component = checks.integer("component", component, 0, pca.rotation.shape[1] - 1)
    shares = pca._part("contributions")[:, component]
    columns = np.argsort(-shares, kind="stable")[:top]

    ax, places = _axes(ax), -np.arange(len(columns))
    ax.barh(places, shares[columns], **style)
    ax.set_yticks(places, _inputs.column_names(pca, columns), **_inputs.AS_TEXT)
    ax.axvline(100 / len(shares), color="0.3", linestyle="--", linewidth=1)
    ax.set_xlabel(f"Contribution to {pca._prefix}{component + 1} (%)", **_inputs.AS_TEXT)
    return ax


def _correlations_in(pca: PCAResult, plane: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """Return the columns that vary, and their correlations with two components."""
    m = pca._n_rows
    deviation = _inputs.spread_of(pca) * math.sqrt(m / (m - 1))
    columns = np.flatnonzero(deviation)
    tips = _inputs.columns_on_host(pca.loadings, plane)[columns] / deviation[columns, None]
    # Approximate components can put a column just outside the circle.
    return columns, tips / np.maximum(np.hypot(*tips.T), 1)[:, None]


def _longest_first(tips: np.ndarray) -> np.ndarray:
    return np.argsort(-np.hypot(*tips.T), kind="stable")


def _axes(ax: Any) -> Axes:
    if ax is None:
        # Not at the top: a server that brings its own Axes should not need pyplot.
        import matplotlib.pyplot as plt

        return plt.subplots(layout="compressed")[1]
    if not isinstance(ax, Axes):
        raise TypeError(f"ax must be one Axes, or None for a new figure, but got {type_name(ax)}.")
    return ax


def _draw_plane(ax: Axes, pca: PCAResult | _inputs.Discriminants, plane: list[int]) -> None:
    """Name the two components, and draw their axes through the origin."""
    ratio = _inputs.on_host(pca.explained_variance_ratio)
    prefix = pca._prefix if isinstance(pca, PCAResult) else "LD"
    for axis, index in zip((ax.xaxis, ax.yaxis), plane, strict=True):
        axis.set_label_text(f"{prefix}{index + 1} ({ratio[index]:.1%})", **_inputs.AS_TEXT)
    for draw_line in (ax.axhline, ax.axvline):
        draw_line(0, color="0.8", linewidth=0.6, zorder=0.5)


def _show_square(ax: Axes, points: np.ndarray) -> None:
    """Fit a view with equal units around the points, so that angles are true."""
    low, high = points.min(axis=0), points.max(axis=0)
    (x, y), half = (low + high) / 2, _MARGIN * (high - low).max() / 2 or 1
    ax.set(xlim=(x - half, x + half), ylim=(y - half, y + half), aspect="equal")
    ax.locator_params(nbins=6)  # The square may be narrower than the room it was given.
