"""The manual's examples run, print what the pages show, and reach their conclusions."""

import re

import numpy as np
import pytest

from benchmarks.packages import UnavailableError
from docs import examples
from tests.nn.test_models import flops

NUMBER = re.compile(r"-?\d[\d,]*\.?\d*(?:e[-+]\d+)?")
PARTS = {
    part.partition("\n")[0].strip("# "): part
    for page in examples.PAGES
    for part in examples.parts(page)
    if "```python" in part
}


def each_trait_has_a_component(traits, **_):
    letters = [{item[0] for item in shares.nlargest(5).index} for _, shares in traits.items()]
    return sorted(map("".join, letters)) == list("ACENO")


def el_nino_comes_first(pattern, warmest, sst, **_):
    peak = pattern.stack(cell=pattern.dims).idxmax().item()
    is_masked = pattern.isnull().values == sst.isnull().all("time").values
    return sorted(warmest) == [1983, 1998] and abs(peak[0]) < 5 and is_masked.all()


def techniques_are_topics(topics, **_):
    found = [set(loadings.nlargest(3).index) for _, loadings in topics.items()]
    return all(
        any(pair <= words for words in found) for pair in [{"oil", "canvas"}, {"gelatin", "silver"}]
    )


def the_people_are_gone(video, background, moving, **_):
    # The median over time is an independent estimate of the empty street.
    errors = [abs(x - np.median(video, axis=0))[moving].mean() for x in (background, video)]
    return errors[0] < 0.1 * errors[1] and 0.005 < moving.mean() < 0.05


def both_eyes_have_one_colour(colours, **_):
    # The rows and columns of patches in the eyes, the brow, the cheek and the background.
    places = (8, 12), (9, 22), (2, 14), (17, 10), (10, 30)
    distances = [(colours[place] - colours[places[0]]).norm() for place in places[1:]]
    return 2 * distances[0] < min(distances[1:])


def whitening_helps_and_is_exported(accuracy, logits, model, images, **_):
    is_exported = np.allclose(logits, model(images[8000:]).detach().numpy(), atol=1e-3)
    return is_exported and accuracy["whitened"] > accuracy["raw"] + 0.02


def the_small_model_is_close_and_cheaper(before, after, model, small, new, **_):
    return 0.88 < before < after and flops(small, dict(new)) < 0.55 * flops(model, dict(new))


CONCLUSIONS = {
    "The traits behind a survey": each_trait_has_a_component,
    "El Niño in sea temperatures": el_nino_comes_first,
    "Types of blood cell": lambda accuracy, **_: accuracy > 0.75,
    "Topics in text": techniques_are_topics,
    "A graph's embedding": lambda agreement, **_: (
        agreement["embedding"] > agreement["pixels"] + 0.05
    ),
    # As Venables and Ripley print them.
    "A table of counts": lambda inertia, **_: np.allclose(inertia**0.5, [0.446, 0.173], atol=5e-4),
    "Imputing missing values": lambda errors, **_: (
        errors["imputer"].wgt < 0.3 * errors["column means"].wgt
    ),
    "Anomalies among tumours": lambda flagged, **_: (
        flagged["benign"] < 0.1 < 0.5 < flagged["malignant"]
    ),
    "A video's background": the_people_are_gone,
    "Kernel PCA of 54,000 diamonds": lambda accuracy, pca, **_: (
        accuracy["kernel components"] > accuracy["two columns"] + 0.03 and len(pca.landmarks) < 1000
    ),
    "Colouring an image by its DINOv2 patches": both_eyes_have_one_colour,
    "Whitening images, and exporting the model": whitening_helps_and_is_exported,
    "Smaller embeddings for retrieval": lambda kept, **_: (
        kept[128][0] + 0.2 < kept[128][2] > max(kept[128][1], 0.78) and kept[128][3] > 0.97
    ),
    "Compressing a model": the_small_model_is_close_and_cheaper,
    "The top of a Hessian's spectrum": lambda values, **_: 4 > values[0] > 5 * values[-1] > 0,
}


def test_every_recipe_has_its_conclusion_checked():
    titles = re.findall(r"(?m)^## (.*)", (examples.ROOT / "docs/recipes.md").read_text("utf-8"))
    assert titles == list(CONCLUSIONS)


def assert_alike(printed, shown):
    """Training and sketching round differently on each CPU, so numbers may differ a little."""
    assert NUMBER.sub("#", printed).split() == NUMBER.sub("#", shown).split()
    for found, expected in zip(NUMBER.findall(printed), NUMBER.findall(shown), strict=True):
        last_digit = 10.0 ** -len(expected.partition(".")[2])
        found, expected = (float(x.replace(",", "")) for x in (found, expected))
        assert found == pytest.approx(expected, rel=0.05, abs=1.01 * last_digit)


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning:scanpy")
@pytest.mark.filterwarnings("ignore:.*LeafSpec")  # Inside torch.onnx.
@pytest.mark.parametrize("title", PARTS)
def test_an_example_prints_what_is_shown(title, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    try:
        for block, printed, names in examples.run(PARTS[title]):  # noqa: B007
            assert_alike(printed, block["shown"] or "")
    except (UnavailableError, OSError) as error:
        if not isinstance(error, UnavailableError) and "huggingface" not in str(error):
            raise
        pytest.skip(f"Its data could not be fetched: {error}")
    assert title not in CONCLUSIONS or CONCLUSIONS[title](**names)
