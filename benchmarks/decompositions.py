"""Interpolative and CUR decompositions, and robust PCA."""

import math
import shutil
import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import pyrpca
import scipy.linalg.interpolative as sli

import rla
from benchmarks import datasets
from benchmarks.harness import ms, once, peak_megabytes, race, relative, table

# R times itself, so that starting it and reading the matrices is not counted.
_R_SCRIPT = """
read <- function(name) matrix(readBin(name, "double", {m} * {n}), {m}, {n})
A <- read("A.bin"); truth <- read("truth.bin"); set.seed(0)
seconds <- system.time(result <- rsvd::rrpca(A))[["elapsed"]]
cat(seconds, norm(result$L - truth, "F") / norm(truth, "F"))
"""


def interpolative() -> None:
    A = datasets.tiger()
    runs = race(
        {
            "rla.rid": lambda: rla.rid(A, 100, rng=0),
            "rla.rcur": lambda: rla.rcur(A, 100, rng=0),
            "SciPy": lambda: sli.interp_decomp(A, 100, rng=0),
        }
    )
    idx, projection = runs["SciPy"].result
    rebuilt = {name: runs[name].result.reconstruct() for name in ("rla.rid", "rla.rcur")}
    rebuilt["SciPy"] = sli.reconstruct_matrix_from_id(A[:, idx[:100]], idx, projection)
    peer = runs["SciPy"].seconds
    table(
        "Interpolative and CUR, 1600×1200, k = 100",
        ["", "ms", "error", "speed-up over SciPy's ID"],
        (
            [
                name,
                ms(run.seconds),
                f"{relative(rebuilt[name], A):.3f}",
                f"{peer / run.seconds:.1f}×",
            ]
            for name, run in runs.items()
        ),
    )


def _in_r(A: np.ndarray, truth: np.ndarray) -> tuple[float, float] | None:
    """Return the time and error of R's `rsvd::rrpca`, or None if that is not installed."""
    if not shutil.which("Rscript"):
        return None
    with tempfile.TemporaryDirectory() as folder:
        A.T.tofile(Path(folder, "A.bin"))
        truth.T.tofile(Path(folder, "truth.bin"))
        Path(folder, "run.R").write_text(_R_SCRIPT.format(m=A.shape[0], n=A.shape[1]))
        done = subprocess.run(["Rscript", "run.R"], cwd=folder, capture_output=True, text=True)
    if done.returncode:
        return None
    seconds, error = map(float, done.stdout.split())
    return seconds, error


def _robust_row(name: str, A: np.ndarray, truth: np.ndarray) -> list[Any]:
    def ours() -> rla.RobustPCAResult:
        return rla.rrpca(A, rng=0)

    rounds = [(once(ours), _in_r(A, truth)) for _ in range(5)]
    seconds, L = min(run.seconds for run, _ in rounds), rounds[0][0].result.L
    r_seconds, r_error = min((r for _, r in rounds if r), default=(math.nan, math.nan))
    python = once(lambda: pyrpca.rpca_pcp_ialm(A, max(A.shape) ** -0.5, tol=1e-5, verbose=False))
    return [
        name,
        f"{seconds:.2f} ({relative(L, truth):.3g})",
        f"{r_seconds:.2f} ({r_error:.3g})",
        f"{python.seconds:.1f} ({relative(python.result[0], truth):.3g})",
        f"{r_seconds / seconds:.1f}×",
        f"{peak_megabytes(ours) * 1e6 / A.nbytes:.1f}×",
    ]


def robust() -> None:
    header = ["matrix", "rla", "R", "pyrpca", "speed-up over R", "rla's memory over the input"]
    table("Robust PCA: s (error of L)", header, [_robust_row("noisy twos", *datasets.noisy_twos())])
