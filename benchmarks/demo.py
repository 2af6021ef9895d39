"""Compress a photograph with `rla.rsvd`, beside the full SVD, and save a picture."""

import argparse
import time
from collections.abc import Callable

import numpy as np
from matplotlib import cbook
from matplotlib.figure import Figure
from PIL import Image, ImageOps

import rla


def load(path: str) -> np.ndarray:
    """Return an image as rows × columns × channels, upright, with values from 0 to 1."""
    with Image.open(path) as stored:
        image = ImageOps.exif_transpose(stored)
        if image.mode.startswith(("I", "F")):  # More than 8 bits of grey.
            grey = np.asarray(image, float)
            return grey[..., None].repeat(3, axis=2) / max(grey.max(), np.finfo(float).tiny)
        white = Image.new("RGBA", image.size, "white")
        return np.asarray(Image.alpha_composite(white, image.convert("RGBA")).convert("RGB")) / 255


def timed(decompose: Callable[[], tuple[np.ndarray, ...]], k: int) -> tuple[float, np.ndarray]:
    """Return the best of three times, and the rank-k approximation."""
    times = []
    for _ in range(3):
        start = time.perf_counter()
        U, S, Vh = decompose()
        times.append(time.perf_counter() - start)
    return min(times), U[:, :k] * S[:k] @ Vh[:k]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    sample = cbook.get_sample_data("grace_hopper.jpg", asfileobj=False)
    parser.add_argument("image", nargs="?", default=sample)
    parser.add_argument("--output", default="demo.png")
    arguments = parser.parse_args()
    try:
        image = load(arguments.image)
    except OSError as error:
        parser.error(f"{error}. Give the path of a JPEG, PNG or other image file.")

    A = image.reshape(len(image), -1)  # The colour channels lie side by side.
    k = max(min(image.shape[:2]) // 10, 1)
    print(f"{image.shape[1]}x{image.shape[0]} pixels at rank {k}, which keeps", end=" ")
    print(f"{k * (sum(A.shape) + 1) / A.size:.0%} of the numbers")
    panels = {"original": image}
    for name, decompose in (
        ("rla.rsvd", lambda: rla.rsvd(A, k, rng=0)),
        ("full SVD", lambda: np.linalg.svd(A, full_matrices=False)),
    ):
        seconds, approximation = timed(decompose, k)
        error = np.linalg.norm(A - approximation) / (np.linalg.norm(A) or 1)
        line = f"{name}: {1e3 * seconds:.1f} ms, error {error:.4f}"
        panels[line] = approximation.reshape(image.shape).clip(0, 1)
        print(line)

    height = min(4 * image.shape[0] / image.shape[1], 8) + 0.5
    figure = Figure(figsize=(12, height), layout="constrained")
    for ax, (title, picture) in zip(figure.subplots(1, 3), panels.items(), strict=True):
        ax.imshow(picture)
        ax.set_title(title)
        ax.set_axis_off()
    figure.savefig(arguments.output, dpi=110)
    print(f"Saved {arguments.output}")


if __name__ == "__main__":
    main()
