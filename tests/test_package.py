"""The package as a newcomer meets it: its imports, its manual and its demo."""

import inspect
import re
import runpy
import subprocess
import sys

import numpy as np
import pytest
from PIL import Image

import rla
from docs.examples import PAGES, ROOT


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


def test_the_manual_explains_every_option():
    table = (ROOT / "docs/interface.md").read_text(encoding="utf-8").split("## Options")[1]
    explained = re.findall(r"`(\w+)`", table.split("\n## ")[0])
    functions = filter(inspect.isfunction, map(vars(rla).get, rla.__all__))
    assert {name for f in functions for name in inspect.unwrap(f).__kwdefaults__} - set(
        explained
    ) == set()


def test_the_architecture_lists_every_dispatched_function():
    source = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("rla/**/*.py"))
    dispatched = re.findall(r"singledispatch\ndef (\w+)", source)
    listed = re.findall(r"`(\w+)\(", (ROOT / "docs/architecture.md").read_text(encoding="utf-8"))
    assert dispatched
    assert set(dispatched) - set(listed) == set()


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text() for page in ROOT.glob("docs/reference/*.rst"))
    assert set(rla.__all__) - set(re.findall(r":: (\w+)", pages)) == set()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\(([^)#:]+)(?:#[^)]*)?\)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.fixture
def demo(tmp_path, monkeypatch, capsys):
    """Return a function that runs the demo as a script in `tmp_path`, and returns its output."""
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))

    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["demo.py", *arguments])
        runpy.run_path(str(ROOT / "benchmarks/demo.py"), run_name="__main__")
        return capsys.readouterr().out

    return run


@pytest.mark.parametrize("mode", [None, "L", "RGBA", "I;16"])
def test_the_demo_compresses_any_picture(mode, tmp_path, demo):
    given = []
    if mode:
        pixels = np.random.default_rng(0).integers(0, 255, (40, 60), "uint8")
        Image.fromarray(pixels).convert(mode).save(tmp_path / "in.png")
        given = ["in.png"]
    ours, exact = map(float, re.findall(r"error ([\d.]+)", demo(*given)))
    assert 0 < exact <= ours < 1.02 * exact
    assert (tmp_path / "demo.png").stat().st_size > 10_000


@pytest.mark.parametrize(("mode", "kept"), [("L", 17), ("I;16", 17), ("RGB", 17), (None, 12)])
def test_the_demo_counts_a_grey_picture_once_and_expands_the_home(mode, kept, tmp_path, demo):
    pixels = np.random.default_rng(0).integers(0, 255, (40, 60, 3), "uint8")
    picture = Image.fromarray(pixels[..., 0]).convert(mode) if mode else Image.fromarray(pixels)
    picture.save(tmp_path / "in.png")
    assert f"keeps {kept}% of" in demo("~/in.png")


def test_the_demo_gives_the_best_error_of_a_large_picture_without_a_full_svd(tmp_path):
    pixels = np.random.default_rng(0).integers(0, 255, (100, 41_000), "uint8")
    Image.fromarray(pixels).save(tmp_path / "in.png")
    done = python(ROOT / "benchmarks/demo.py", "in.png", cwd=tmp_path)
    values = np.linalg.svdvals(pixels.astype(float))
    assert f"Gram matrix: {np.linalg.norm(values[10:]) / np.linalg.norm(values):.4f}" in done.stdout
