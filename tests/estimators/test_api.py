"""The estimators as members of scikit-learn: its checks, pipelines and pickles."""

import inspect
import io
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import decomposition
from sklearn.datasets import load_iris
from sklearn.exceptions import NotFittedError
from sklearn.linear_model import RidgeClassifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import Pipeline
from sklearn.utils.estimator_checks import check_estimator

import rla
from rla.estimators import (
    CCA,
    LDA,
    PCA,
    PCR,
    ColumnSelector,
    KernelPCA,
    LowRankImputer,
    Nystroem,
    RobustPCA,
    TruncatedSVD,
)
from tests.matrices import halving

ESTIMATORS = [PCA, TruncatedSVD, RobustPCA, ColumnSelector]


@pytest.mark.parametrize(
    "estimator",
    [
        *(kind() for kind in ESTIMATORS),
        PCA(2),
        PCA(1, whiten=True, svd_solver="randomized"),
        LowRankImputer(),
        PCR(),
        LDA(),
        LDA(shrinkage="auto"),
        CCA(1),
        KernelPCA(),
        KernelPCA(2, kernel="rbf"),
        KernelPCA(2, kernel="precomputed"),
        Nystroem(n_components=5),
    ],
    ids=repr,
)
@pytest.mark.filterwarnings("ignore:The ranks of X and Y", "ignore:n_components > n_samples")
def test_scikit_learns_checks_pass(estimator):
    results = check_estimator(estimator, on_skip=None, on_fail=None)
    missed = {r["check_name"]: r["exception"] for r in results if r["status"] != "passed"}
    missed.pop("check_array_api_input", None)  # Skipped unless SCIPY_ARRAY_API is set.
    if isinstance(estimator, CCA):  # Skipped for any class of that name.
        del missed["check_regressor_data_not_an_array"]
    if getattr(estimator, "kernel", None) == "precomputed":
        del missed["check_estimators_nan_inf"]  # Its input is also too narrow, which is said first.
    if isinstance(estimator, PCA) and (estimator.whiten or estimator.n_components is None):
        # Weights are not repeated rows: those would change the divisor and the count of components.
        missed = {name: error for name, error in missed.items() if "weight_equivalence" not in name}
    assert len(results) > 40
    assert not missed


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD])
def test_parameters_and_fitted_attributes_are_scikit_learns(kind):
    theirs = getattr(decomposition, kind.__name__)

    def parameters(cls):
        return [(p.name, p.kind, p.default) for p in inspect.signature(cls).parameters.values()]

    def missing(ours, theirs):
        return {name for name in dir(theirs) if name[0] != "_"} - set(dir(ours))

    assert parameters(kind) == parameters(theirs)
    assert not missing(kind().fit(halving()), theirs().fit(halving()))


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_grid_search_over_a_pipeline_of_frames(kind):
    X, y = load_iris(return_X_y=True, as_frame=True)
    X, y = X[y > 0], y[y > 0]
    pipeline = Pipeline([("reduce", kind(random_state=0)), ("classify", RidgeClassifier())])
    size = "reduce__" + ("n_features_to_select" if kind is ColumnSelector else "n_components")
    search = GridSearchCV(pipeline.set_output(transform="pandas"), {size: [1, 4]}, cv=3).fit(X, y)
    assert search.best_params_ == {size: 4}
    assert search.best_score_ > 0.9
    names = [f"{kind.__name__.lower()}{i}" for i in range(4)]
    for reduced in (
        search.best_estimator_[0].transform(X),
        kind(4).set_output(transform="pandas").fit_transform(X),
    ):
        assert list(reduced) == (list(X) if kind is ColumnSelector else names)
        assert reduced.index.equals(X.index)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_reordered_columns_are_refused(kind):
    frame = pd.DataFrame(halving(20, 3), columns=list("abc"))
    with pytest.raises(ValueError, match="same order"):
        kind(2).fit(frame).transform(frame[list("cba")])


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_a_failed_first_fit_leaves_it_unfitted(kind):
    estimator = kind(2)
    with pytest.raises(ValueError, match="inf"):
        estimator.fit(halving() + np.inf)
    with pytest.raises(NotFittedError):
        estimator.transform(halving())


@pytest.mark.parametrize("kind", [PCA, TruncatedSVD, ColumnSelector])
@pytest.mark.parametrize("wrap", [np.asarray, scipy.sparse.lil_array, np.ma.masked_invalid])
def test_missing_entries_are_refused(kind, wrap):
    X = halving()
    X[5, 7] = np.nan
    X = wrap(X)
    if np.ma.isMaskedArray(X):
        X.data[5, 7] = 0
    with pytest.raises(ValueError, match="X contains NaN"):
        kind(2).fit(X)


class PublicNamesOnly(pickle.Unpickler):
    def find_class(self, module, name):
        public = {"rla": rla.__all__, "rla.estimators": rla.estimators.__all__}
        assert module.startswith("numpy") or name in public[module]
        return super().find_class(module, name)


@pytest.mark.parametrize("kind", ESTIMATORS)
def test_pickles_hold_only_arrays_and_public_names(kind):
    X = halving()
    fitted = kind(2).fit(X)
    assert_array_equal(
        PublicNamesOnly(io.BytesIO(pickle.dumps(fitted))).load().transform(X), fitted.transform(X)
    )
    with pytest.raises(ValueError, match="Upgrade rla"):
        kind().__setstate__({**fitted.__getstate__(), "format": 99})


def test_a_stream_goes_on_after_pickling():
    X = halving()
    resumed = PublicNamesOnly(io.BytesIO(pickle.dumps(PCA(2).partial_fit(X[:25])))).load()
    exact = decomposition.PCA(2, svd_solver="full").fit(X)
    assert_allclose(resumed.partial_fit(X[25:]).components_, exact.components_, atol=1e-12)


def test_random_state_as_scikit_learn_takes_it():
    X = np.random.default_rng(0).standard_normal((300, 400))

    def fit(state):
        pca = PCA(2, svd_solver="randomized", iterated_power=0, random_state=state)
        return pca.fit(X).components_.tobytes()

    for make in (int, np.random.RandomState, np.random.default_rng):
        assert fit(make(1)) == fit(make(1)) != fit(make(2))
    state = np.random.RandomState(0)
    assert fit(state) != fit(state)
    np.random.seed(3)  # noqa: NPY002
    assert fit(None) == fit(np.random.RandomState(3))


@pytest.mark.parametrize(
    ("estimator", "message"),
    [
        (PCA("MLE"), "'MLE' is not supported"),
        (PCA(-1), "n_components must be an integer from 0 to 40"),
        (PCA(41), "n_samples=60 and n_features=40"),
        (PCA(1.0), "proportion of the variance"),
        (PCA(tol=-1), "tol must be"),
        (PCA(power_iteration_normalizer="SVD"), "power_iteration_normalizer must be"),
        (PCA(svd_solver="lapack"), "svd_solver must be one of"),
        (PCA(iterated_power=-1), "iterated_power must be"),
        (PCA(n_oversamples=-1), "n_oversamples must be"),
        (PCA(whiten="zca"), "whiten must be"),
        (PCA(random_state="0"), "random_state must be"),
        (TruncatedSVD(41), "n_features=40"),
        (TruncatedSVD(None), "None is not supported"),
        (TruncatedSVD(tol=np.nan), "tol must be"),
        (TruncatedSVD(algorithm="full"), "algorithm must be one of"),
        (TruncatedSVD(n_iter=-1), "n_iter must be"),
        (RobustPCA(41), "n_components must be"),
        (RobustPCA(max_iter=0), "max_iter must be"),
        (RobustPCA(lam=0), "lam must be"),
        (ColumnSelector(41), "n_features_to_select must be"),
        (ColumnSelector(tol=2), "tol must be"),
    ],
    ids=str,
)
def test_bad_or_unsupported_parameters_are_named(estimator, message):
    with pytest.raises((ValueError, TypeError), match=message):
        estimator.fit(halving())


def test_a_missing_scikit_learn_is_named():
    code = "import sys, rla; sys.modules['sklearn'] = None; rla.estimators"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "ImportError: rla.estimators needs scikit-learn" in run.stderr
