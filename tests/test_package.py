"""The package as a newcomer meets it: its imports, its manual and its demo."""

import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import rla

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def python(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


def test_numpy_use_loads_no_optional_library():
    done = python("-c", "import sys, rla; rla.rpca([[1, 2], [3, 5]]); print(*sys.modules)")
    loaded = set(done.stdout.split())
    assert "rla" in loaded
    assert not loaded & {"torch", "cupy", "dask", "pandas", "matplotlib", "sklearn", "jax", "numba"}


@pytest.mark.parametrize(
    ("part", "module", "package"),
    [
        ("nn", "torch", "torch"),
        ("plot", "matplotlib", "matplotlib"),
        ("estimators", "sklearn", "scikit-learn"),
    ],
)
def test_a_missing_extra_names_its_install_command(part, module, package):
    done = python("-c", f"import sys; sys.modules[{module!r}] = None; import rla; rla.{part}")
    assert f"pip install {package}" in done.stderr


def test_every_public_name_is_documented():
    interface = (ROOT / "docs/interface.md").read_text(encoding="utf-8")
    assert {name for name in vars(rla) if name[0] != "_"} - set(rla.__all__) <= {
        "backends",
        "estimators",
        "nn",
        "plot",
    }
    assert [name for name in rla.__all__ if name not in interface] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_resolve(page, tmp_path, monkeypatch):
    import matplotlib.pyplot as plt

    text = page.read_text(encoding="utf-8")
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", text)
    assert [target for target in targets if not (page.parent / target).exists()] == []
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.DOTALL)), {"__name__": "example"})
    plt.close("all")


@pytest.mark.parametrize("mode", [None, "L", "RGBA", "I;16"])
def test_the_demo_compresses_any_picture(mode, tmp_path):
    given = []
    if mode:
        pixels = np.random.default_rng(0).integers(0, 255, (40, 60), "uint8")
        Image.fromarray(pixels).convert(mode).save(tmp_path / "in.png")
        given = ["in.png"]
    done = python(ROOT / "benchmarks/demo.py", *given, cwd=tmp_path)
    ours, exact = map(float, re.findall(r"error ([\d.]+)", done.stdout))
    assert 0 < exact <= ours < 1.02 * exact
    assert (tmp_path / "demo.png").stat().st_size > 10_000
