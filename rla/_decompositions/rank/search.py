"""Counting the components and estimating the noise from their residual, in turn."""

import dataclasses
import functools
import math
from typing import Literal, NamedTuple

from rla._decompositions.rank.edges import (
    SLOPE_VALUES,
    Count,
    horn_count,
    onatski_count,
    strong_up_to_last_drop,
    tracy_widom_count,
)
from rla._decompositions.rank.gaps import (
    ends_at_a_gap,
    falls_smoothly,
    is_crowded,
    last_gap,
    noise_free_count,
)
from rla._decompositions.rank.noise import Equalized, NoiseModel, Spectrum
from rla._engine.settings import Settings
from rla._inputs.opening import Input
from rla._support.common import Array, warn

# Values that are computed at first, and at least this many beyond those counted.
_FIRST_VALUES, _SPARE_VALUES = 16, SLOPE_VALUES + 3
# A spectrum of up to this many values is computed whole, which costs little more.
_SHORT = 64
# Without `max_rank`, a gap is sought among this many values, or if a drop is likely, this many.
_DEPTH, _MAX_DEPTH = 128, 256
# The values decay fast if they leave under this share of the squared norm.
_FAST_DECAY = 0.01
_MAX_ROUNDS = 8
# A gap may still appear if even the first value is under this many times the threshold, and the
# number of strong values grew by this factor in the last round.
_WEAK, _GROWTH = 3, 1.1
# A large count has no exact value, and has converged once a round changes it by under this share.
# The share is empirical, and the benchmark suite `constants` shows what moving it does.
_DRIFT = 0.04

#: The result of a round: the data has no noise; the spectrum has no gap; the count has converged;
#: it has not, and no rounds remain; or another round is needed.
Outcome = Literal["exact", "smooth", "settled", "unsettled", "again"]


class Estimate(NamedTuple):
    rank: int
    values: Array
    threshold: float
    #: Without a gap, the count is that of parallel analysis.
    has_gap: bool = True
    #: The number of values that were searched for a gap, if a larger `max_rank` would search more.
    searched: int | None = None


class RankSearch:
    """The count for one matrix, which goes no further than `most`."""

    def __init__(
        self,
        given: Input,
        center: bool,
        settings: Settings,
        is_correlated: bool = False,
        most: float = math.inf,
    ) -> None:
        self._noise = NoiseModel(given, center, settings.random.on_host())
        if is_correlated and 0 < (size := min(self._noise.shape)) < 2 * SLOPE_VALUES:
            is_correlated = False
            warn(
                f"noise='correlated' needs {2 * SLOPE_VALUES} rows and columns to detect a gap in "
                f"the spectrum, but A has {size}. noise='independent' was used instead, which may "
                "count some correlated noise as components.",
                UserWarning,
            )
        self._A, self._is_correlated, self._most = given.matrix, is_correlated, most
        self._settings = dataclasses.replace(settings, until_converged=is_correlated)
        self._rule = onatski_count if is_correlated else tracy_widom_count
        depth = _MAX_DEPTH if most == math.inf else most + _SPARE_VALUES
        self._limit = int(min(depth, *self._A.shape))
        self._k = min(_FIRST_VALUES if min(self._A.shape) > _SHORT else _SHORT, self._limit)

    def run(self) -> Estimate:
        A, noise = self._A, self._noise
        if not min(noise.shape):
            return Estimate(0, A.backend.zeros((self._k,), A.backend.real(A.dtype)), 0.0)
        counts, unsettled = list[Count](), list[tuple[Spectrum, Count]]()
        standardized = noise.equalized()
        first, count, outcome = self._round(standardized, counts)
        spectrum = first
        while outcome == "again":
            if counts and min(count.rank + _SPARE_VALUES, *A.shape) <= self._k:  # Not cut short.
                unsettled.append((spectrum, count))
            if count.strong == self._k > _FIRST_VALUES:
                count = count._replace(strong=last_gap(spectrum, count) or count.strong)
            counts.append(count if counts else strong_up_to_last_drop(spectrum, count))
            noise.estimate_from_residual(spectrum, counts[-1].strong)
            spectrum, count, outcome = self._round(noise.equalized(), counts)
        if outcome == "unsettled":  # The smallest count has the best equalised noise.
            spectrum, count = min([*unsettled, (spectrum, count)], key=lambda x: x[1].rank)
        if outcome == "exact" or count.rank >= self._most:
            return self._estimate(spectrum, count)
        if outcome != "smooth" and ends_at_a_gap(spectrum, count):
            return self._estimate(spectrum, count)
        return self._without_a_gap(standardized, first)

    def _round(self, equalized: Equalized, earlier: list[Count]) -> tuple[Spectrum, Count, Outcome]:
        """Count at one estimate of the noise, with as many values as that takes."""
        outcome: Outcome = "again"
        while True:
            spectrum = equalized.spectrum(self._k, self._settings)
            self._settings = dataclasses.replace(self._settings, init=spectrum.found.V)
            # Later rounds magnify columns that have little noise, and their rounding with them.
            if not earlier and (exact := noise_free_count(spectrum)):
                return spectrum, exact, "exact"
            count = self._rule(spectrum.without_null_values())
            is_telling = count.strong == self._k or not _may_hide_a_gap(spectrum, count, earlier)
            is_telling = is_telling or (outcome == "smooth" and bool(earlier))
            if _has_converged(count, earlier):
                outcome = "settled"
            else:
                outcome = "unsettled" if len(earlier) + 1 == _MAX_ROUNDS else "again"
            if is_telling and count.rank < self._most and falls_smoothly(spectrum, count):
                outcome = "smooth"
            k = min(self._next_k(equalized, spectrum, count, outcome), self._limit)
            if k == self._k:
                return spectrum, count, outcome
            self._k = k

    def _next_k(
        self, equalized: Equalized, spectrum: Spectrum, count: Count, outcome: Outcome
    ) -> int:
        k, full = self._k, min(self._A.shape)
        if outcome in ("settled", "unsettled") and is_crowded(count) and full <= _MAX_DEPTH:
            return full  # Dependent rows raise the noise's edge, and show only in the last values.
        if self._most == math.inf and k >= _DEPTH and not _may_drop_soon(spectrum):
            return k
        # Unequal noise inflates the count, so until the last round only strong values are sought.
        wanted = (count.strong if outcome == "again" else count.rank) + _SPARE_VALUES
        if outcome == "smooth" and count.strong < k:
            wanted = min(wanted, full // 2)
        # Onatski's rule sees no gap beyond its values, and one is likely if they decay fast.
        if self._is_correlated and spectrum.rest < _FAST_DECAY * equalized.energy:
            wanted = 2 * k
        return k if k >= wanted else _SHORT if count.strong == k < _SHORT else 2 * k

    def _without_a_gap(self, standardized: Equalized, spectrum: Spectrum) -> Estimate:
        if exact := noise_free_count(spectrum, is_last_resort=True):
            return self._estimate(spectrum, exact)
        while (count := horn_count(spectrum)).rank == len(spectrum.values) < self._limit:
            settings = dataclasses.replace(self._settings, init=spectrum.found.V)
            spectrum = standardized.spectrum(min(2 * count.rank, self._limit), settings)
        limit = min(self._limit, _DEPTH) if self._most == math.inf else self._limit
        searched = self._k if limit <= self._k < min(self._A.shape) else None
        return self._estimate(spectrum, count)._replace(has_gap=False, searched=searched)

    def _estimate(self, spectrum: Spectrum, count: Count) -> Estimate:
        return Estimate(int(min(count.rank, self._most)), spectrum.found.S, count.threshold)


def _may_drop_soon(spectrum: Spectrum) -> bool:
    """Tell whether the last value is still large, or a few more like it would use up the rest."""
    k, last = len(spectrum.values), spectrum.values[-1]
    few = min(k / 2, (min(spectrum.shape) - k) / 4)
    return horn_count(spectrum).rank == k or spectrum.rest < few * last**2


def _may_hide_a_gap(spectrum: Spectrum, count: Count, earlier: list[Count]) -> bool:
    """Unequal noise may hide a gap in the first round, and while the strong count is growing."""
    are_weak = spectrum.values[0] < _WEAK * count.threshold
    return not earlier or (are_weak and count.strong > _GROWTH * earlier[-1].strong)


def _has_converged(count: Count, earlier: list[Count]) -> bool:
    """Tell whether the count agrees with that of the last round."""
    is_near = functools.partial(math.isclose, rel_tol=_DRIFT)
    if not (earlier and is_near(count.strong, earlier[-1].strong)):
        return False
    # The first count is no evidence, as it took all of the matrix for noise.
    return count.rank == count.strong or (
        len(earlier) > 1 and is_near(count.rank, earlier[-1].rank)
    )
