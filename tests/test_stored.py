"""What users stored with a release opens whole in every later one.

`tests/stored` holds one file for each release that changed a format. Never rewrite one;
add the current release's with ``python -m tests.test_stored``.
"""

import io
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import rla
from tests.matrices import relative

FOLDER = Path(__file__).parent / "stored"
# Symmetric and positive semidefinite, of rank 2, and built without random numbers.
FACTOR = np.column_stack([1.0 + np.arange(12) % 3, np.arange(12) % 4])
A = FACTOR @ FACTOR.T


def everything():
    state = io.BytesIO()
    torch.save(rla.nn.PCA(2).fit(torch.tensor(A)).state_dict(), state)
    estimators = rla.estimators
    return {
        "results": [
            rla.rsvd(A, 2),
            rla.rqb(A, 2),
            rla.reigh(A, 2),
            rla.rid(A, 2),
            rla.rid(A, 2, mode="row"),
            rla.rcur(A, 2),
            rla.rrpca(A),
        ],
        "pca": rla.rpca(A, 2, whiten=True),
        "summary": rla.rpca(A, 2).summary(),
        "stream": rla.StreamingSVD(2, center=True).update(A[:5]),
        "transformers": [
            estimators.PCA(2, whiten=True).fit(A),
            estimators.TruncatedSVD(2).fit(A),
            estimators.RobustPCA(lam=1).fit(A),
        ],
        "partial": estimators.PCA(2).partial_fit(A[:5]),
        "selector": estimators.ColumnSelector(2).fit(A),
        "state_dict": state.getvalue(),
    }


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning")
@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_stored_objects_still_work(path):
    stored = pickle.loads(path.read_bytes())
    centered = np.linalg.svd(A - A.mean(axis=0), compute_uv=False)[:2]
    for result in [*stored["results"], stored["pca"]]:
        assert relative(result.reconstruct(), A) < 1e-5
    np.testing.assert_allclose(stored["pca"].transform(A).var(axis=0, ddof=1), 1)
    assert stored["summary"].cumulative[-1] == pytest.approx(1)
    np.testing.assert_allclose(stored["stream"].update(A[5:]).result().S, centered)
    np.testing.assert_allclose(stored["partial"].partial_fit(A[5:]).singular_values_, centered)
    for transformer in stored["transformers"]:
        assert relative(transformer.inverse_transform(transformer.transform(A)), A) < 1e-4
    assert relative(stored["selector"].transform(A) @ stored["selector"].components_, A) < 1e-12
    module = rla.nn.PCA(2)
    module.load_state_dict(torch.load(io.BytesIO(stored["state_dict"]), weights_only=True))
    assert relative(module.inverse(module(torch.tensor(A))).numpy(), A) < 1e-6


def test_pickles_name_no_private_module():
    assert b"rla._" not in pickle.dumps(everything())


@pytest.mark.parametrize("stateful", [rla.rpca(A, 2), rla.StreamingSVD(2)], ids=["pca", "stream"])
def test_a_later_format_is_refused(stateful):
    with pytest.raises(ValueError, match="Upgrade rla"):
        stateful.__setstate__(stateful.__getstate__() | {"format": 99})


if __name__ == "__main__":
    with (FOLDER / f"{rla.__version__}.pickle").open("xb") as file:
        pickle.dump(everything(), file)
