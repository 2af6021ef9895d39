"""scikit-learn's own tests of PCA and TruncatedSVD, run on ours in place of theirs."""

import re
import subprocess
import sys
from pathlib import Path

import sklearn.decomposition

import rla

#: The tests that may fail, and why.
EXCUSED = {
    "test_pca_svd_solver_auto": "It reads a private attribute.",
    "test_fit_mle_too_few_samples": "The message is worded otherwise.",
    "test_pca_validation": "Likewise, and arpack takes as many components as there are.",
    "test_n_components_mle_error": "Every solver takes 'mle'.",
    "test_sparse_pca_solver_error": "Every solver takes sparse data.",
    "test_too_many_components": "TruncatedSVD with arpack takes as many as there are features.",
    "test_pca_score": "Whitening does not change the likelihood, as the manual says.",
}


def pytest_configure():
    """Swap the classes. This runs only in the subprocess, which loads this file as a plugin."""
    sklearn.decomposition.PCA = rla.estimators.PCA
    sklearn.decomposition.TruncatedSVD = rla.estimators.TruncatedSVD


def test_scikit_learns_own_tests_pass(tmp_path):
    folder = Path(sklearn.decomposition.__file__).parent / "tests"
    (tmp_path / "pytest.ini").touch()
    options = ["-c", tmp_path / "pytest.ini", "-p", __name__, "-p", "no:cacheprovider", "-qrfE"]
    files = [folder / "test_pca.py", folder / "test_truncated_svd.py"]
    done = subprocess.run(
        [sys.executable, "-m", "pytest", *options, "--tb=short", *files],
        capture_output=True,
        text=True,
        cwd=Path(__file__).parents[2],
    )
    failed = set(re.findall(r"^(?:FAILED|ERROR) \S*?::(\w+)", done.stdout, re.MULTILINE))
    assert failed <= set(EXCUSED), done.stdout
    assert failed, "Some tests pin scikit-learn's messages, so the swap did not happen."
    assert int(re.search(r"(\d+) passed", done.stdout)[1]) > 200
