"""Run the named suites, or all that need no GPU, and print their tables as Markdown."""

import argparse
import importlib
import importlib.metadata
import os
import platform
import re
from pathlib import Path

SUITES = {
    "svd": "svd.defaults",
    "near-optimal": "svd.near_optimal",
    "converged": "converged.run",
    "sparse": "svd.sparse",
    "tensors": "tensors.run",
    "launches": "launches.run",
    "pca": "pca.run",
    "pca-small": "pca.small",
    "pca-gaps": "pca.gaps",
    "pca-large": "pca_large.run",
    "containers": "containers.run",
    "supervised": "supervised.run",
    "streaming": "pca.streaming",
    "interpolative": "decompositions.interpolative",
    "robust": "decompositions.robust",
    "completion": "decompositions.completion",
    "tolerance": "accuracy.tolerance",
    "eigenpairs": "accuracy.eigenpairs",
    "sketches": "accuracy.sketches",
    "disk": "large.disk",
    "dask": "large.dask",
    "sweep": "sweep.run",
    "gpu": "tensors.on_gpus",
}


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    text = described.read_text() if described.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = " (AVX-512)" if "avx512f" in text else " (AVX2)" if "avx2" in text else ""
    return (name[1] if name else platform.machine()) + vectors


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=", ".join(SUITES))
    chosen = parser.parse_args().suites or [name for name in SUITES if name != "gpu"]
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no suite named {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    packages = ("numpy", "scipy", "torch", "scikit-learn", "dask")
    versions = ", ".join(f"{name} {importlib.metadata.version(name)}" for name in packages)
    print(f"{os.cpu_count()} {_processor()} cores; {versions}")
    for name in chosen:
        module, function = SUITES[name].split(".")
        getattr(importlib.import_module(f"benchmarks.{module}"), function)()


if __name__ == "__main__":
    main()
