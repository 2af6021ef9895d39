"""Rules that count the singular values above what noise alone would reach."""

from typing import NamedTuple

import numpy as np

from rla._decompositions.rank.noise import Spectrum

# The 99% point of the Tracy–Widom law for real matrices.
_TRACY_WIDOM = 2.02
# The next four are empirical. The benchmark suite `constants` shows what moving each one does.
# The edge of a very tall or wide matrix is so sharp that the error in equalising its noise would
# cross it. So a value must also be this many times the typical singular value of the noise.
_MIN_RISE = 1.1
# A component is strong if it is this many times the edge. Only those are removed before the noise
# is estimated, since nearer ones are mostly noise.
_STRONG = 1.25
# The edge for that test is taken no further than this share of the way down the spectrum.
_MAX_DEPTH = 0.33
# The ratio of one singular value to the next that counts as a sharp drop.
_SHARP_DROP = 3
#: Onatski's rule takes the slope of this many values past the last one counted.
SLOPE_VALUES = 5


class Count(NamedTuple):
    rank: int
    threshold: float
    #: How many lie far enough above the threshold to be certainly signal.
    strong: int


def _edges(spectrum: Spectrum, min_rise: float) -> np.ndarray:
    """Return the 99% point of the largest value of white noise, with σ² from each value onwards.

    For a×b noise of variance σ², its square is ``σ² (r² + 2.02 r (1/√a + 1/√b)^(1/3))`` with
    ``r = √a + √b`` (Johnstone 2001). It is raised to at least `min_rise` times σ √max(a, b).
    """
    _, values, rest, least, shape = spectrum
    counts = np.arange(min(len(values), *shape))
    a, b = shape[0] - counts, shape[1] - counts
    variances = (rest + np.cumsum(values[::-1] ** 2)[::-1][counts]) / (a * b)
    reach = a**0.5 + b**0.5
    edges = np.sqrt(variances * (reach**2 + _TRACY_WIDOM * reach * (a**-0.5 + b**-0.5) ** (1 / 3)))
    return np.maximum(np.maximum(edges, min_rise * np.sqrt(variances * np.maximum(a, b))), least)


def horn_count(spectrum: Spectrum) -> Count:
    """Count the values above the edge of noise that has all of the matrix's variance.

    That is Horn's parallel analysis, with the edge from a formula and not from a simulation.
    """
    edge = float(_edges(spectrum, min_rise=0)[0])
    rank = int(np.count_nonzero(spectrum.values > edge))
    return Count(rank, edge, rank)


def tracy_widom_count(spectrum: Spectrum) -> Count:
    """Count the values until one is under the edge of noise made of itself and all after it."""
    values, shape, edges = spectrum.values, spectrum.shape, _edges(spectrum, _MIN_RISE)
    rank = int(np.argmax(np.append(values[: len(edges)] <= edges, True)))
    # Past the middle of the spectrum, noise that is not yet equalised looks like signal.
    reference = edges[min(rank, len(edges) - 1, int(_MAX_DEPTH * min(shape)))]
    strong = min(int(np.count_nonzero(values > _STRONG * reference)), rank)
    return Count(rank, float(edges[min(rank, len(edges) - 1)]), strong)


def strong_up_to_last_drop(spectrum: Spectrum, count: Count) -> Count:
    """Count none past the last sharp drop as strong, since those may be a few noisy columns."""
    values = spectrum.values[: count.strong + 1]
    (drops,) = np.nonzero(values[:-1] > _SHARP_DROP * values[1:])
    return count._replace(strong=int(drops[-1]) + 1) if drops.size else count


def onatski_count(spectrum: Spectrum) -> Count:
    """Count up to the last gap that is wider than the slope of the next values explains.

    This is the edge distribution estimator of Onatski (2010). Even for correlated noise, λⱼ near
    the edge is linear in ``j^(2/3)``. A gap ``λⱼ − λⱼ₊₁`` counts if it is over twice that slope.
    """
    energies, least = spectrum.values[: min(spectrum.shape)] ** 2, spectrum.rounding
    rank = most = max(len(energies) - SLOPE_VALUES, 0)
    for _ in range(most + 1):
        tail = energies[rank : rank + SLOPE_VALUES]
        places = np.arange(rank, rank + len(tail)) ** (2 / 3)
        gap = max(-2 * np.polyfit(places, tail, 1)[0] if len(tail) > 1 else 0, least**2)
        (wide,) = np.nonzero(-np.diff(energies[: rank + 1]) > gap)
        earlier, rank = rank, int(wide[-1]) + 1 if wide.size else 0
        if rank == earlier:
            break
    return Count(rank, float(np.sqrt(energies[rank] + gap)), rank)
