"""What the plots draw, read back from their artists."""

import io
import itertools
import subprocess
import sys

import dask.array
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.sparse
import scipy.stats
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_wine

import rla
from rla.plot import biplot, correlations, individuals, scree
from tests.plot.drawn import (
    ALL,
    DATA,
    GROUPS,
    IN_A_PLANE,
    WITH_ARROWS,
    arrows,
    labels,
    points,
)


def test_scree_shows_the_eigenvalues_of_the_covariance():
    variances = np.linalg.eigvalsh(np.cov(DATA.T))[::-1]
    ratio = variances / variances.sum()
    pca = rla.rpca(DATA, 3, scale=False, rng=0)
    for kind, heights in [
        ("variance", variances),
        ("ratio", ratio),
        ("cumulative", ratio.cumsum()),
    ]:
        drawn = scree(pca, kind=kind).lines[0].get_xydata()
        np.testing.assert_allclose(drawn, np.column_stack([[1, 2, 3], heights[:3]]))


def test_individuals_shows_the_chosen_scores(pca):
    ax = individuals(pca, components=(2, 0))
    np.testing.assert_array_equal(points(ax), pca.x[:, [2, 0]])
    share = np.linalg.eigvalsh(np.cov(DATA.T))[-3] / DATA.var(axis=0, ddof=1).sum()
    assert ax.get_xlabel() == f"PC3 ({share:.1%})"
    assert ax.get_legend() is None


@pytest.mark.parametrize("n_groups", [3, 20])
def test_each_point_has_the_colour_of_its_own_legend_entry(pca, n_groups):
    groups = np.arange(30)[::-1] % n_groups
    ax = individuals(pca, groups=groups)
    assert labels(ax.get_legend()) == [str(group) for group in range(n_groups)]
    colors = np.array([handle.get_color()[:3] for handle in ax.get_legend().legend_handles])
    assert len(np.unique(colors, axis=0)) == n_groups
    rows = [pca.x[:, 0].tolist().index(x) for x in points(ax)[:, 0]]
    np.testing.assert_allclose(ax.collections[0].get_facecolor()[:, :3], colors[groups[rows]])


@pytest.mark.parametrize(
    "kind", [list, pd.Series, pd.Categorical, pl.Series, torch.tensor, dask.array.from_array]
)
def test_groups_come_in_any_container(pca, kind):
    assert labels(individuals(pca, groups=kind(GROUPS)).get_legend()) == ["0", "1", "2"]


@pytest.mark.parametrize(
    ("groups", "names"),
    [
        ([2.0, np.nan, 1.0], ["1.0", "2.0"]),
        (["b", None, 1], ["b", "1"]),
        (["b", pd.NA, "a"], ["a", "b"]),
    ],
)
def test_missing_labels_form_no_group(pca, groups, names):
    ax = individuals(pca, groups=groups * 10, ellipses=True)
    assert labels(ax.get_legend()) == names
    assert len(ax.patches) == 2
    assert np.count_nonzero(np.ptp(ax.collections[0].get_facecolors()[:, :3], axis=1) == 0) == 10


@pytest.mark.parametrize("plot", [individuals, biplot])
@pytest.mark.parametrize("keyword", ["groups", "color", "c"])
def test_a_continuous_colour_gets_a_colour_bar(pca, plot, keyword):
    values = pd.Series(np.append(np.nan, DATA[1:, 0]))
    ax = plot(pca, **{keyword: values}, cmap="magma")
    points = ax.collections[0]
    np.testing.assert_array_equal(points.get_array().filled(np.nan), values)
    assert points.get_cmap().name == "magma"
    assert points.colorbar is not None
    assert ax.get_legend() is None


def test_style_keywords_reach_matplotlib(pca):
    sizes = np.arange(30.0)
    points = individuals(pca, groups=[0, 1] * 15, s=sizes, alpha=0.3).collections[0]
    np.testing.assert_allclose(points.get_offsets(), pca.x[points.get_sizes().astype(int), :2])
    assert points.get_alpha() == 0.3
    for plot in IN_A_PLANE:
        assert plot(pca, color="red").collections[0].get_facecolors()[0, :3].tolist() == [1, 0, 0]
    assert scree(pca, ms=9, c="red").lines[0].get_markersize() == 9


@pytest.mark.parametrize("plot", ALL)
def test_a_fitted_estimator_draws_what_its_result_does(plot):
    def picture(fit, **options):
        figure, pixels = Figure((3, 3)), io.BytesIO()
        plot(fit, ax=figure.subplots(), **options)
        figure.savefig(pixels, format="raw", dpi=40)
        return np.frombuffer(pixels.getvalue(), np.uint8).astype(int)

    wine = load_wine(as_frame=True).data
    ours = picture(
        rla.estimators.PCA(3).fit(wine), **({"X": wine} if plot in (individuals, biplot) else {})
    )
    assert np.abs(ours - picture(rla.rpca(wine, 3, scale=False))).max() <= 1


def test_ellipses_follow_the_95_percent_contour(pca):
    groups = np.r_[np.zeros(14), np.ones(14), 2, 2]
    ax = individuals(pca, groups=groups, ellipses=True)
    assert len(ax.patches) == 2
    for group, ellipse in enumerate(ax.patches):
        members = pca.x[groups == group, :2]
        outline = ellipse.get_patch_transform().transform([(1, 0), (0, 1), (0.6, -0.8)])
        offsets = outline - members.mean(axis=0)
        distances = np.sum(offsets @ np.linalg.inv(np.cov(members.T)) * offsets, axis=1)
        np.testing.assert_allclose(distances, scipy.stats.chi2.ppf(0.95, df=2))
        assert all(ax.viewLim.contains(*point) for point in outline)


@pytest.mark.parametrize("scale", [False, True, np.arange(1.0, 6)])
@pytest.mark.parametrize("whiten", [False, True])
def test_correlations_are_pearson_correlations(scale, whiten):
    pca = rla.rpca(DATA, scale=scale, whiten=whiten)
    expected = np.corrcoef(DATA.T, pca.x[:, [0, 2]].T)[:5, 5:]
    best = np.argsort(-np.linalg.norm(expected, axis=1))
    ax = correlations(pca, components=(0, 2), top=3)
    assert labels(ax) == [str(column) for column in best[:3]]
    np.testing.assert_allclose([*arrows(ax).values(), *points(ax)], expected[best])
    assert (ax.patches[0].radius, ax.get_aspect()) == (1, 1)


@pytest.mark.parametrize("whiten", [False, True])
def test_biplot_inner_products_give_the_rank_two_data(whiten):
    ax = biplot(rla.rpca(DATA, scale=False, whiten=whiten))
    products = points(ax) @ np.array([arrows(ax)[name] for name in "01234"]).T
    U, S, Vh = np.linalg.svd(DATA - DATA.mean(axis=0))
    expected = U[:, :2] * S[:2] @ Vh[:2]
    np.testing.assert_allclose(products / abs(products).max(), expected / abs(expected).max())


@pytest.mark.parametrize("plot", WITH_ARROWS)
@pytest.mark.parametrize("kind", [np.asarray, scipy.sparse.csr_array])
def test_constant_columns_get_no_arrow(plot, kind):
    pca = rla.rpca(kind(np.insert(DATA, 1, 0.1, axis=1)), 2, rng=0)
    assert sorted(arrows(plot(pca))) == list("02345")


@pytest.mark.parametrize("plot", WITH_ARROWS)
def test_top_zero_draws_no_labels(plot, pca):
    assert labels(plot(pca, top=0)) == []


@pytest.mark.parametrize("plot", ALL)
@pytest.mark.parametrize("data", [np.ones((4, 3)), DATA.astype("float32") * 1e25, DATA[:2]])
def test_degenerate_data_draws_a_finite_view(plot, data):
    options = {"ellipses": True} if plot is individuals else {}
    ax = plot(rla.rpca(data, scale=False), **options)
    ax.figure.draw_without_rendering()
    assert np.isfinite(ax.viewLim.bounds).all()


def drawn_values(pca, groups):
    axes = Figure().subplots(4)
    return [
        scree(pca, ax=axes[0]).lines[0].get_ydata(),
        points(individuals(pca, groups=groups, ax=axes[1])),
        list(arrows(correlations(pca, ax=axes[2])).values()),
        list(arrows(biplot(pca, ax=axes[3])).values()),
    ]


def assert_draws_like_numpy(convert):
    data = DATA.astype("float32")
    found = drawn_values(rla.rpca(convert(data), 3, rng=0), convert(GROUPS.astype("int32")))
    for values, expected in zip(found, drawn_values(rla.rpca(data, 3, rng=0), GROUPS), strict=True):
        np.testing.assert_allclose(values, expected, atol=1e-3)


def test_results_of_every_library(library):
    assert_draws_like_numpy(library.array)


def test_dask_results():
    assert_draws_like_numpy(lambda x: dask.array.from_array(x, chunks=10))


def test_results_that_track_gradients():
    assert_draws_like_numpy(lambda x: torch.tensor(x, requires_grad=x.ndim == 2))


@pytest.mark.parametrize("plot", ALL)
def test_a_given_axes_is_used_and_returned(plot, pca):
    ax = Figure().subfigures(1, 2)[0].subplots()
    assert plot(pca, ax=ax) is ax
    assert ax.has_data()
    assert not plt.get_fignums()


def test_no_group_buries_another_among_12000_points():
    data = np.random.default_rng(0).standard_normal((12000, 2))
    ax = Figure().subplots()
    with matplotlib.rc_context({"axes.prop_cycle": matplotlib.cycler(color=["red", "blue"])}):
        individuals(rla.rpca(data), groups=np.repeat([0, 1], 6000), ax=ax)
    picture = io.BytesIO()
    ax.figure.savefig(picture, format="png")
    picture.seek(0)
    x, y = ax.transData.transform((0, 0)).astype(int)
    middle = plt.imread(picture)[::-1][y - 30 : y + 30, x - 30 : x + 30]
    red, background, blue, _ = middle.mean(axis=(0, 1))
    assert red == pytest.approx(blue, abs=0.05)
    assert background > 0.05


@pytest.mark.parametrize(
    ("data", "k", "error", "message"),
    [(DATA, 1, ValueError, "k=2 or more"), (DATA + 1j * DATA[::-1], 2, TypeError, "complex")],
)
def test_only_scree_takes_one_component_or_complex_ones(data, k, error, message):
    pca = rla.rpca(data, k, scale=False, rng=0)
    singular_values = np.linalg.svdvals(data - data.mean(axis=0))
    np.testing.assert_allclose(scree(pca).lines[0].get_ydata(), singular_values[:k] ** 2 / 29)
    for plot in IN_A_PLANE:
        with pytest.raises(error, match=message):
            plot(pca)


def test_only_plots_of_points_need_the_scores():
    pca = rla.rpca(DATA, retx=False)
    assert len(arrows(correlations(pca))) == 5
    for plot in (individuals, biplot):
        with pytest.raises(ValueError, match="as X="):
            plot(pca)


@pytest.mark.parametrize(
    ("plot", "options", "error", "message"),
    [
        (scree, {"kind": "bars"}, ValueError, "kind must be one of"),
        (scree, {"ax": [None, None]}, TypeError, "ax must be one Axes"),
        (individuals, {"components": (0, 5)}, ValueError, "from 0 to 4"),
        (individuals, {"components": (1, 1)}, ValueError, "two different"),
        (correlations, {"components": (0, 1, 2)}, ValueError, "two different"),
        (biplot, {"components": 2}, TypeError, "components=2"),
        (individuals, {"groups": [0, 1]}, ValueError, "each of the 30 rows"),
        (biplot, {"groups": "species"}, ValueError, "got 'species'"),
        (individuals, {"groups": range(30)}, ValueError, "30 different labels"),
        (individuals, {"ellipses": "no"}, TypeError, "True or False"),
        (correlations, {"top": -1}, ValueError, "top must be"),
        (biplot, {"top": 0.5}, TypeError, "top must be"),
    ],
)
def test_bad_options_are_refused_before_a_figure_opens(pca, plot, options, error, message):
    with pytest.raises(error, match=message):
        plot(pca, **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("plot", ALL)
def test_other_results_are_refused(plot):
    with pytest.raises(TypeError, match=r"got rla\.SVDResult"):
        plot(rla.rsvd(DATA, 2, rng=0))


def test_missing_matplotlib_names_the_install_command():
    script = "import sys; sys.modules['matplotlib'] = None; import rla; rla.plot"
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "ImportError: rla.plot needs matplotlib" in run.stderr
    assert "pip install matplotlib" in run.stderr


def test_labels_passed_as_a_colour_are_pointed_to_groups(pca):
    with pytest.raises(ValueError, match="groups="):
        individuals(pca, color=pd.Series(GROUPS).astype(str).astype("category"))


def texts(ax):
    ax.figure.draw_without_rendering()
    return [text for text in ax.texts if text.get_visible()]


@pytest.mark.parametrize("plot", [individuals, biplot])
def test_rows_are_labelled_by_the_index_or_as_asked(plot):
    frame = load_wine(as_frame=True).data[::9].rename(index="wine {}".format)
    pca, options = rla.rpca(frame, 2), {"top": 0} if plot is biplot else {}
    drawn = texts(plot(pca, labels=True, ax=Figure().subplots(), **options))
    assert {text.get_text().replace("\n", "") for text in drawn} == set(frame.index)
    boxes = [text.get_window_extent() for text in drawn]
    assert not any(a.overlaps(b) for a, b in itertools.combinations(boxes, 2))
    (only,) = texts(plot(pca, labels=["first"] + [None] * 19, ax=Figure().subplots(), **options))
    assert np.hypot(*(only.get_position() - pca.x[0])) < 1
    with pytest.raises(ValueError, match="each of the 20 rows"):
        plot(pca, labels=["first"])


@pytest.mark.parametrize("plot", [*ALL, rla.plot.contributions])
def test_every_plot_takes_rotated_components(plot):
    ax = plot(rla.rpca(load_wine().data, 3).varimax(), ax=Figure().subplots())
    assert plot is scree or "RC1" in ax.get_xlabel()


def test_contributions_are_the_squares_of_a_direction_largest_first():
    frame = load_wine(as_frame=True).data
    ax = rla.plot.contributions(rla.rpca(frame, 2), component=1, top=3, ax=Figure().subplots())
    shares = pd.Series(100 * np.linalg.eigh(frame.corr())[1][:, -2] ** 2, frame.columns).nlargest(3)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(shares.index)
    np.testing.assert_allclose([bar.get_width() for bar in ax.patches], shares)


def test_the_scree_of_a_rank_shows_its_threshold():
    found = rla.estimate_rank(load_wine().data, rng=0)
    values, threshold = (line.get_ydata() for line in scree(found, ax=Figure().subplots()).lines)
    assert np.count_nonzero(values > threshold[0]) == found.rank
