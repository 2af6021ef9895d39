"""Print the headline table, or those of the named suites, as Markdown."""

import argparse
import contextlib
import importlib
import importlib.metadata
import os
import platform
import re
import subprocess
import sys
from pathlib import Path

import threadpoolctl

from benchmarks import real
from benchmarks.packages import UnavailableError

SUITES = {
    "headline": "headline.run",
    "without-numba": "sparse.without_numba",
    "first-call": "sparse.first_call",
    "sparse-forms": "sparse.forms",
    "products": "products.run",
    "paper": "paper.run",
    "tensors": "tensors.run",
    "models": "models.run",
    "layer": "layer.forward",
    "layer-zca": "layer.zca",
    "launches": "launches.run",
    "estimators": "pca.others",
    "pca-small": "pca.small",
    "containers": "containers.run",
    "supervised": "supervised.run",
    "kernel": "kernel.run",
    "kernel-growth": "kernel.growth",
    "kernel-accuracy": "kernel.accuracy",
    "tables": "tables.run",
    "rank": "rank.run",
    "streaming": "pca.streaming",
    "batches": "batches.run",
    "interpolative": "decompositions.interpolative",
    "choice": "choice.run",
    "robust": "decompositions.robust",
    "new-rows": "new_rows.run",
    "ratings": "ratings.run",
    "memory-map": "large.memory_map",
    "disk": "large.disk",
    "dask": "large.dask",
    "sweep": "sweep.run",
    "stopping": "stopping.run",
    "switches": "switches.run",
    "constants": "constants.run",
    "gpu": "gpu.suite.run",
}


def _processor() -> str:
    described = Path("/proc/cpuinfo")
    text = described.read_text() if described.exists() else ""
    name = re.search(r"model name\s*: (.*)", text)
    vectors = " (AVX-512)" if "avx512f" in text else " (AVX2)" if "avx2" in text else ""
    return (name[1] if name else platform.machine()) + vectors


def _software() -> str:
    versions = []
    for name in ("numpy", "scipy", "torch", "scikit-learn", "dask", "numba"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions.append(f"{name} {importlib.metadata.version(name)}")
    blas = threadpoolctl.ThreadpoolController().select(user_api="blas").info()
    kernels = {f"{lib['internal_api']} ({lib.get('architecture', 'any')} kernel)" for lib in blas}
    return ", ".join([*versions, *sorted(kernels)])


def _run(suite: str) -> None:
    print(f"\n## {suite}\n\n{os.cpu_count()} {_processor()} cores; {_software()}", flush=True)
    module, function = SUITES[suite].rsplit(".", 1)
    try:
        getattr(importlib.import_module(f"benchmarks.{module}"), function)()
    except UnavailableError as error:
        print(f"\nSkipped the rest of the suite {suite}. {error}")
    for name, reason in real.SKIPPED.items():
        print(f"\nSkipped the matrix {name}, which no mean above includes. {reason}")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("suites", nargs="*", help=f"all, or some of {', '.join(SUITES)}")
    chosen = parser.parse_args().suites or ["headline"]
    if chosen == ["all"]:
        chosen = [
            name for name in SUITES if name not in ("gpu", "switches", "constants", "stopping")
        ]
    if unknown := set(chosen) - set(SUITES):
        parser.error(f"no suite named {', '.join(unknown)}; choose from {', '.join(SUITES)}")
    if len(chosen) == 1:
        return _run(chosen[0])
    # A heap that earlier suites have fragmented can more than double the memory of a call.
    command = [sys.executable, "-m", "benchmarks"]
    if failed := [name for name in chosen if subprocess.run([*command, name]).returncode]:
        sys.exit(f"These suites failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
