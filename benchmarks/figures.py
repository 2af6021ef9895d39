"""Draw the manual's pictures. The speed chart reads its figures from docs/performance.md."""

import re
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from sklearn.datasets import load_sample_image

import rla
from benchmarks.harness import Yardstick, relative

DOCS = Path(__file__).parent.parent / "docs"


def _finish(figure: Figure, name: str) -> None:
    for ax in figure.axes:
        ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(DOCS / "images" / name, dpi=110)


def accuracy() -> None:
    A = load_sample_image("china.jpg").mean(axis=2)
    values, ranks = np.linalg.svd(A, compute_uv=False), range(5, 151, 5)
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    left, right = figure.subplots(1, 2)
    for q in (0, 1, 2):
        errors = [relative(rla.rsvd(A, k, q=q, rng=0).reconstruct(), A) for k in ranks]
        left.plot(ranks, errors, label=f"q = {q}")
    best = [np.linalg.norm(values[k:]) / np.linalg.norm(values) for k in ranks]
    left.plot(ranks, best, "k:", label="best possible")
    left.set(xlabel="rank k", ylabel="relative error", ylim=0, title="k sets the error")
    yardstick = Yardstick(A, 30, values)
    for method, p, style in (("subspace", 10, "C7s--"), ("auto", 10, "C4o-"), ("auto", 30, "C3o-")):
        results = (rla.rsvd(A, 30, p=p, q=q, method=method, rng=0) for q in range(4))
        right.semilogy([yardstick.excess(r) for r in results], style, label=f"{method}, p = {p}")
    right.set(xlabel="q", xticks=range(4), ylabel="error over the best, minus 1")
    right.set_title("p and q close the gap (k = 30)")
    for ax in (left, right):
        ax.legend(frameon=False)
    _finish(figure, "accuracy.png")


def plots() -> None:
    """Run the example on the page itself, so that the picture is what it draws."""
    page = (DOCS / "plots.md").read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    exec(re.findall(r"```python\n(.*?)```", page, re.DOTALL)[0], names)
    names["figure"].savefig(DOCS / "images" / "plots.png", dpi=90)


def speed() -> None:
    page = (DOCS / "performance.md").read_text(encoding="utf-8")
    figure = Figure(figsize=(8, 4), layout="constrained")
    ax = figure.subplots()
    for offset, heading in ((-0.2, "At the defaults"), (0.2, "Within 0.1% of the best error")):
        section = page.split(f"### {heading}")[1].split("\n#")[0]
        rows = re.findall(r"^\| (.+?) \| (\d+) \|.*\| ([\d.]+)× \|$", section, re.MULTILINE)
        bars = ax.barh(
            np.arange(len(rows)) + offset, [float(r[2]) for r in rows], 0.38, label=heading
        )
        ax.bar_label(bars, fmt="%.1f×", padding=2, fontsize=8)
    ax.set_yticks(range(len(rows)), [f"{name}, k = {k}" for name, k, _ in rows])
    ax.invert_yaxis()
    ax.axvline(1, color="black", linewidth=0.8)
    ax.set_xlabel("speed of rla.rsvd over the fastest peer on each matrix")
    figure.legend(loc="outside upper right", ncols=2, frameon=False)
    _finish(figure, "speed.png")


if __name__ == "__main__":
    accuracy()
    plots()
    speed()
