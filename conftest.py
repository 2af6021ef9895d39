"""Options and fixtures for the tests and the doctests."""

import os
from typing import Any

import pytest

from benchmarks import datasets, devices
from tests.libraries import LIBRARIES, ON_CPU, Library

# These import CuPy and hold no examples; tests/devices runs them against a stand-in.
collect_ignore = ["rla/backends/_cupy.py", "rla/_operators/sparse/cupy.py"]
collect_ignore_glob = ["tests/devices/cupy_on_host/*"]


def pytest_addoption(parser: pytest.Parser) -> None:
    parser.addoption("--on", default=",".join(ON_CPU), help="array libraries to test on, or gpu")


def pytest_configure(config: pytest.Config) -> None:
    # JAX compiles each operation on first use, and optimising it takes longer than these tests.
    os.environ.setdefault("JAX_DISABLE_MOST_OPTIMIZATIONS", "1")
    on = config.getoption("--on")
    config.option.libraries = devices.present() if on == "gpu" else on.split(",")
    if not config.option.libraries:
        raise pytest.UsageError(devices.NO_GPU)


def pytest_generate_tests(metafunc: pytest.Metafunc) -> None:
    if "library" in metafunc.fixturenames:
        metafunc.parametrize("library", metafunc.config.option.libraries, indirect=True)


@pytest.fixture
def library(request: pytest.FixtureRequest) -> Library:
    return LIBRARIES[request.param]()


@pytest.fixture(scope="session")
def paper_data() -> Any:
    if not datasets.available():
        pytest.skip(datasets.WHERE_TO_GET)
    return datasets
