"""Timing, memory and errors, measured the same way for every contender."""

import contextlib
import ctypes
import dataclasses
import math
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import scipy.sparse
import scipy.sparse.linalg

Call = Callable[[], Any]

REPEATS = 5
# Long enough for one library's spinning threads to fall asleep before the next starts.
PAUSE = 0.15
# A contender this many times slower than the best so far is timed once: noise cannot save it.
_HOPELESS = 6


@dataclasses.dataclass
class Run:
    seconds: float
    result: Any


def once(call: Call, pause: float = PAUSE) -> Run:
    time.sleep(pause)
    start = time.perf_counter()
    result = call()
    return Run(time.perf_counter() - start, result)


def race(calls: dict[str, Call], repeats: int = REPEATS) -> dict[str, Run]:
    """Run the contenders in turn, and return the best time of each."""
    best = {name: once(call) for name, call in calls.items()}
    peers = [run.seconds for name, run in best.items() if not name.startswith("rla")]
    cutoff = _HOPELESS * min(peers, default=math.inf)
    for _ in range(repeats - 1):
        for name, call in calls.items():
            if best[name].seconds < cutoff or name.startswith("rla"):
                best[name].seconds = min(best[name].seconds, once(call).seconds)
    return best


def peak_megabytes(call: Call) -> float:
    """Return how far a call raises the resident memory. NaN except on Linux with glibc."""
    with contextlib.suppress(OSError, AttributeError):
        ctypes.CDLL("libc.so.6").malloc_trim(0)
        Path("/proc/self/clear_refs").write_text("5")
        before = psutil.Process().memory_info().rss
        call()
        status = Path("/proc/self/status").read_text()
        return (1024 * int(status.split("VmHWM:")[1].split()[0]) - before) / 1e6
    return math.nan


class Yardstick:
    """Errors of rank-k approximations to a matrix, against the optimal one."""

    def __init__(self, A: Any, k: int, values: np.ndarray | None = None) -> None:
        self._A = A = A.astype(float, copy=False)
        self._energy = float(np.linalg.norm(A.data if scipy.sparse.issparse(A) else A) ** 2)
        if values is None and min(A.shape) > 2000:
            values = scipy.sparse.linalg.svds(A, k, return_singular_vectors=False, rng=0)[::-1]
        elif values is None:
            gram = A.T @ A if A.shape[0] >= A.shape[1] else A @ A.T
            values = np.sqrt(np.abs(np.linalg.eigvalsh(gram)[::-1]))
        self.optimum = math.sqrt(self._energy - np.sum(values[:k] ** 2))

    def excess(self, factors: Sequence[Any]) -> float:
        """Return ``‖A − U S Vh‖_F`` over the optimal error, minus 1."""
        U, S, Vh = (np.asarray(factor, dtype=float) for factor in factors)
        left = U * S
        cross = np.sum(left * (self._A @ Vh.T))
        squared = self._energy - 2 * cross + np.sum((left.T @ left) * (Vh @ Vh.T))
        return math.sqrt(squared) / self.optimum - 1


def relative(approximation: Any, truth: np.ndarray) -> float:
    return float(np.linalg.norm(approximation - truth) / np.linalg.norm(truth))


def ms(seconds: float) -> str:
    return f"{seconds * 1e3:.0f}" if seconds >= 0.01 else f"{seconds * 1e3:.2g}"


def percent(share: float) -> str:
    return f"{100 * share:.2g}%" if share >= 1e-6 else "< 0.0001%"


def table(title: str, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Print a Markdown table, each row as soon as it is measured."""
    print(f"\n### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)


def summary(name: str, ratios: Sequence[float]) -> None:
    mean = math.exp(np.mean(np.log(ratios)))
    print(f"\n{name}: geometric mean {mean:.2f}×, least {min(ratios):.2f}×", flush=True)
