import matplotlib
import matplotlib.pyplot as plt
import pytest

import rla
from tests.plot.drawn import DATA

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def pca():
    return rla.rpca(DATA, scale=False)
