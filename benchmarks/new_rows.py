"""Robust PCA of rows that were not fitted, beside least squares on the same components."""

import functools
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np

import rla
from benchmarks import real
from benchmarks.harness import once, relative, table
from tests import tables

# The frames that are fitted, and the change of grey, out of 255, that counts as foreground.
_FITTED, _FOREGROUND = 400, 30
_TABLES = 60
# This share of a table's new entries is moved by this many standard deviations.
_CORRUPTED, _SHIFT = 0.05, 20


def _frames(video: np.ndarray, **options: float) -> list[Any]:
    old, new = video[:_FITTED], video[_FITTED:]
    fitting = once(lambda: rla.rrpca(old, rng=0, **options))
    splitting = once(functools.partial(fitting.result.split, new))
    fit, split = fitting.result, splitting.result
    alone = min(once(functools.partial(fit.split, frame[None])).seconds for frame in new[:5])
    Vh = np.linalg.svd(fit.L, full_matrices=False).Vh[: fit.rank]
    expected = np.abs(new - np.median(old, axis=0)) > _FOREGROUND
    found = (np.abs(S) > _FOREGROUND for S in (split.S, new - new @ Vh.T @ Vh))
    overlaps = (f"{np.sum(x & expected) / np.sum(x | expected):.2f}" for x in found)
    seconds = fitting.seconds / len(old), splitting.seconds / len(new), alone
    times = (f"{1e3 * x:.1f}" for x in seconds)
    named = ", ".join(f"{name}={value}" for name, value in options.items())
    return [named or "defaults", fit.rank, *overlaps, *times]


def _errors(A: np.ndarray) -> tuple[float, float, float]:
    """Return the errors at corrupted entries of new rows, and how far the fitted rows move."""
    rng, deviations = np.random.default_rng(0), A.std(axis=0)
    old, new = np.array_split(rng.permutation(A), 2)
    is_moved = rng.permutation(new.size).reshape(new.shape) < _CORRUPTED * new.size
    dirty = new + is_moved * _SHIFT * deviations * rng.choice([-1, 1], new.shape)
    robust = rla.estimators.RobustPCA(scale=True, random_state=0).fit(old)
    own = ((L - A.mean(axis=0)) / deviations for L in (robust.split(old).L, robust.low_rank_))
    cleaned = robust.split(dirty).L, robust.inverse_transform(robust.transform(dirty))
    ours, least_squares = (np.abs((L - new) / deviations)[is_moved].mean() for L in cleaned)
    return ours, least_squares, relative(*own)


def _over_tables() -> Iterator[list[str]]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        errors = np.array([_errors(A) for A in tables.tables(_TABLES).values()])
    for name, reduce in {"median": np.median, "worst": np.max}.items():
        yield [name, *(f"{x:.2f}" for x in reduce(errors, axis=0))]


def run() -> None:
    header = ["over the tables", "split", "least squares", "fitted rows"]
    table(f"New rows of {_TABLES} tables", header, _over_tables())
    video = real.street_video()
    header = ["fit", "rank", "overlap", "by least squares", "fit, ms", "split, ms", "one frame, ms"]
    settings = {}, {"tol": 1e-3}, {"lam": 0.003, "tol": 1e-3}
    rows = (_frames(video, **options) for options in settings)
    table("New frames of the street video", header, rows)
