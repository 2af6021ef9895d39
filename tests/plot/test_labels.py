"""Labels stay plain text, apart, and beside their own arrows."""

import io
import pickle

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from sklearn.datasets import load_diabetes, load_digits, load_wine

import rla
from rla.plot import biplot, correlations, individuals
from tests.plot.drawn import (
    DATA,
    GROUPS,
    WITH_ARROWS,
    arrows,
    assert_labels_apart,
    labels,
)


@pytest.mark.parametrize("file_format", ["png", "svg", "pdf"])
def test_names_are_text(file_format):
    names = ["$\\nonsense{$", "_hidden", "$x^2$", "50% & <b>", "two\nlines"]
    shown = sorted(name.replace("\n", " ") for name in names)
    ax = biplot(rla.rpca(pd.DataFrame(DATA, columns=names)), groups=names * 6)
    ax.figure.savefig(io.BytesIO(), format=file_format)
    assert sorted(labels(ax)) == labels(ax.get_legend()) == shown
    assert not any(text.get_parse_math() for text in [*ax.texts, *ax.get_legend().texts])


def test_names_stay_out_of_tex(pca):
    ax = Figure().subplots()
    with matplotlib.rc_context({"text.usetex": True}):
        correlations(pca, ax=ax)
        individuals(pca, groups=GROUPS, ax=ax)
    assert not any(text.get_usetex() for text in [*ax.texts, *ax.get_legend().texts])


def test_long_names_keep_both_ends():
    names = [f"start {'x' * 200} end {number}" for number in range(5)]
    ax = correlations(rla.rpca(pd.DataFrame(DATA, columns=names)))
    assert assert_labels_apart(ax) == 5
    assert sorted(label[:5] + label[-1] for label in labels(ax)) == [f"start{n}" for n in range(5)]


@pytest.mark.parametrize("plot", WITH_ARROWS)
def test_labels_stay_apart_after_a_resize_and_a_zoom(plot):
    ax = plot(rla.rpca(load_wine(as_frame=True).data), top=13)
    assert assert_labels_apart(ax) == 13
    ax.figure.set(size_inches=(4, 4), dpi=200)
    assert assert_labels_apart(ax) == 13
    ax.figure.set(size_inches=(6, 6), dpi=100)
    ax.set_xlim(left=0)
    assert assert_labels_apart(ax) == sum(x > 0 for x, _ in arrows(ax).values())


def nearest_arrows(ax):
    """Return for each label that of the arrow which, as drawn, comes nearest to it."""
    ax.figure.canvas.draw()
    names, tips = zip(*arrows(ax).items(), strict=True)
    shafts = [ax.transData.transform(np.linspace((0, 0), tip, 500)) for tip in tips]
    nearest = {}
    for name, text in zip(names, ax.texts, strict=True):
        box = text.get_window_extent().get_points()
        distances = [np.hypot(*(shaft.clip(*box) - shaft).T).min() for shaft in shafts]
        nearest[name] = names[np.argmin(distances)]
    return nearest


@pytest.mark.parametrize("inches", [4, 5, 7])
@pytest.mark.parametrize("plot", WITH_ARROWS)
@pytest.mark.parametrize(("load", "top"), [(load_wine, 7), (load_diabetes, 6)])
def test_a_label_is_nearest_its_own_arrow(plot, inches, load, top):
    ax = plot(rla.rpca(load(as_frame=True).data), top=top)
    ax.figure.set_size_inches(inches, inches)
    assert assert_labels_apart(ax) == top
    assert [(name, other) for name, other in nearest_arrows(ax).items() if name != other] == []


def test_the_label_of_an_arrow_between_two_longer_ones_is_tied_to_its_tip():
    ax = correlations(rla.rpca(load_wine(as_frame=True).data), top=8)
    strays = [name for name, other in nearest_arrows(ax).items() if name != other]
    assert strays == ["proanthocyanins"]
    tied = [segment[0] for segment in ax.collections[-1].get_segments()]
    assert any(np.allclose(start, arrows(ax)["proanthocyanins"]) for start in tied)


def test_labels_of_identical_columns_stay_apart():
    ax = correlations(rla.rpca(np.repeat(DATA[:, :2], 10, axis=1)), top=20)
    assert assert_labels_apart(ax) == 20


def test_labels_avoid_a_legend_inside_the_axes():
    X, y = load_digits(return_X_y=True)
    ax = biplot(rla.rpca(X, 2, rng=0), groups=y, top=20, ax=plt.subplots()[1])
    ax.get_legend().set_loc("center")
    assert assert_labels_apart(ax) == 20


def test_labels_without_room_give_way_until_there_is_some():
    ax = correlations(rla.rpca(load_digits().data, 2, rng=0), top=40)
    ax.figure.set_size_inches(2, 2)
    assert 0 < assert_labels_apart(ax) < 40
    ax.figure.set_size_inches(8, 8)
    assert assert_labels_apart(ax) == 40


def test_a_figure_pickles(pca):
    copy = pickle.loads(pickle.dumps(biplot(pca, groups=GROUPS).figure))
    assert assert_labels_apart(copy.axes[0]) == 5


@pytest.mark.parametrize("plot", WITH_ARROWS)
def test_labels_stay_apart_on_the_papers_digits(plot, paper_data):
    pca = rla.rpca(paper_data.digits()[0], 40, scale=False, rng=0)
    assert assert_labels_apart(plot(pca, top=25)) == 25
