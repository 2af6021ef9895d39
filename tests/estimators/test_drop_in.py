"""scikit-learn's own tests, run on our estimators in place of theirs."""

import functools
import os
import re
import subprocess
import sys
from pathlib import Path

import sklearn.cross_decomposition
import sklearn.decomposition
import sklearn.discriminant_analysis
import sklearn.impute
import sklearn.kernel_approximation

import rla

# The tests that may fail, and why.
OF_PCA = {
    "test_pca_svd_solver_auto": "It reads a private attribute.",
    "test_fit_mle_too_few_samples": "The message is worded otherwise.",
    "test_pca_validation": "Likewise, and arpack takes as many components as there are.",
    "test_n_components_mle_error": "Every solver takes 'mle'.",
    "test_sparse_pca_solver_error": "Every solver takes sparse data.",
    "test_too_many_components": "TruncatedSVD with arpack takes as many as there are features.",
    "test_pca_score": "Whitening does not change the likelihood, as the manual says.",
}
OF_LDA = {
    "test_lda_predict": "The default solver takes shrinkage, where scikit-learn's refuses it.",
    "test_lda_orthogonality": "A discriminant that separates nothing is zero, and is not dropped.",
    "test_get_feature_names_out": "The names start with the name of the class, which is lda.",
}
OF_CCA = {"test_copy": "The data is never changed."}
OF_KERNEL_PCA = {
    "test_kernel_pca_precomputed_non_symmetric": "Two fits differ in the last bit.",
    "test_precomputed_kernel_not_psd": "The randomized solver finds the positive components too.",
}
OF_NYSTROEM = {"test_nystroem_callable": "Choosing landmarks takes more calls of the function."}
#: The files, which of their tests, the excuses, and the fewest that pass.
SUITES = {
    "PCA": (
        ["decomposition/tests/test_pca.py", "decomposition/tests/test_truncated_svd.py"],
        "not (test_pca_sparse[ and _matrix)",  # Its 108 cases have sparse arrays too.
        OF_PCA,
        200,
    ),
    "LDA": (["tests/test_discriminant_analysis.py"], "not qda", OF_LDA, 30),
    "CCA": (["cross_decomposition/tests/test_pls.py"], "CCA or loadings_converges", OF_CCA, 10),
    "KernelPCA": (["decomposition/tests/test_kernel_pca.py"], "", OF_KERNEL_PCA, 34),
    "Nystroem": (["tests/test_kernel_approximation.py"], "ystroem", OF_NYSTROEM, 7),
    "imputer": (["impute/tests/test_common.py"], "LowRankImputer", {}, 12),
}


def pytest_configure():
    """Swap the classes. This runs only in the subprocess, which loads this file as a plugin."""
    ours = rla.estimators
    sklearn.decomposition.PCA, sklearn.decomposition.TruncatedSVD = ours.PCA, ours.TruncatedSVD
    sklearn.discriminant_analysis.LinearDiscriminantAnalysis = ours.LDA
    sklearn.cross_decomposition.CCA = ours.CCA
    sklearn.decomposition.KernelPCA = ours.KernelPCA
    sklearn.kernel_approximation.Nystroem = ours.Nystroem
    sklearn.impute.KNNImputer = functools.partial(
        ours.LowRankImputer, keep_empty_features=False, random_state=0
    )


def test_scikit_learns_own_tests_pass(tmp_path):
    # One process runs them all, since most of each suite's time would go on imports.
    root = Path(sklearn.__file__).parent
    (tmp_path / "pytest.ini").touch()
    options = ["-c", tmp_path / "pytest.ini", "--rootdir", root, "--tb=short", "-qrpfE"]
    plugins = ["-p", __name__, "-p", "no:cacheprovider"]
    selections = {file: chosen for files, chosen, *_ in SUITES.values() for file in files}
    keywords = " or ".join(
        f"({Path(file).name} and ({chosen or 'test'}))" for file, chosen in selections.items()
    )
    files = [root / file for file in selections]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, *plugins, "-k", keywords, *files],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
        env=os.environ | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"},
    )
    outcomes = re.findall(r"^(PASSED|FAILED|ERROR) (\S+?)::(\w+)", done.stdout, re.MULTILINE)
    for name, (files, _, excused, fewest) in SUITES.items():
        own = [(outcome, test) for outcome, file, test in outcomes if file.endswith(tuple(files))]
        failed = {test for outcome, test in own if outcome != "PASSED"}
        assert failed <= set(excused), done.stdout
        assert failed or not excused, f"Some must fail, so {name} was not swapped."
        assert sum(outcome == "PASSED" for outcome, _ in own) >= fewest, done.stdout
