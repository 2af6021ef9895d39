"""The number of components, from the largest singular value that equalised noise would have."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, Literal

from rla._decompositions.rank.search import Estimate, RankSearch
from rla._decompositions.results import Stored, describe
from rla._engine.settings import Settings
from rla._inputs.opening import Input, opened
from rla._support import checks
from rla._support.common import Array, public, warn

# Each round starts from the last one's vectors, so a few iterations will do.
_OVERSAMPLING, _ITERATIONS = 6, 2


@public
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class RankResult(Stored):
    """The number of components above the noise, as `estimate_rank` returns it.

    Attributes
    ----------
    rank : int
        The estimated number of components.
    values : array
        The leading singular values, once the noise is equalised over rows and columns. There are
        a few more than `rank`. Those below the threshold are only approximate. If the spectrum has
        no gap, the rows and columns are scaled by their total variance instead.
    threshold : float
        The singular value that a component had to exceed to be counted.
    """

    rank: int
    values: Array
    threshold: float

    def __repr__(self) -> str:
        return describe(
            self, rank=self.rank, values=self.values, threshold=float(f"{self.threshold:.4g}")
        )


def estimate_rank(
    A: Any,
    *,
    center: bool = True,
    noise: Literal["independent", "correlated"] = "independent",
    max_rank: int | None = None,
    rng: Any = None,
    progress: bool = False,
) -> RankResult:
    """Estimate the rank: the number of components that are stronger than the noise.

    The noise variance may differ between rows and between columns, as it does for counts. The
    columns' units do not matter. Rows of zeros and duplicates of rows are left out.

    Parameters
    ----------
    A : matrix of shape (m, n)
        Anything that `rpca` takes, with no missing values. Sparse data stays sparse.
    center : bool, default True
        Subtract the column means. Otherwise they count as a component.
    noise : {"independent", "correlated"}, default "independent"
        "correlated" is for noise that is smooth in time or space. It looks for the last wide gap
        in the spectrum, and so is more likely to miss a weak component.
    max_rank : int, optional
        An upper limit on the count, and how far to search for a gap. By default, up to 256 singular
        values are searched.
    rng, progress
        As in `rsvd`.

    Returns
    -------
    RankResult
        Its rank is 0 for pure noise. `rla.plot.scree` draws it.

    Warns
    -----
    UserWarning
        If the spectrum has no gap between components and noise, as for most images, texts and
        large tables. The count is then that of parallel analysis. Also if the count reaches
        `max_rank`, or if A has fewer than the 10 rows and columns that "correlated" needs, in which
        case "independent" is used.

    Notes
    -----
    Rows and columns are scaled until the residual of the strong components has the same variance σ²
    everywhere, much as in the Dyson equalizer. A singular value is counted if its square exceeds
    ``σ² (r² + 2.02 r (1/√m + 1/√n)^(1/3))`` with ``r = √m + √n``, the 99% point of the Tracy–Widom
    law. m and n fall by one for each value counted. "correlated" uses Onatski's estimator instead.
    Parallel analysis uses the same formula, with σ² from the whole matrix.

    References
    ----------
    Horn (1965). A rationale and test for the number of factors in factor analysis. Psychometrika
    30(2).

    Johnstone (2001). On the distribution of the largest eigenvalue in principal components
    analysis. Annals of Statistics 29(2).

    Landa and Kluger (2025). The Dyson equalizer: adaptive noise stabilization for low-rank signal
    detection and recovery. Information and Inference 14.

    Onatski (2010). Determining the number of factors from empirical distribution of eigenvalues.
    Review of Economics and Statistics 92(4).

    Examples
    --------
    >>> import numpy as np, rla
    >>> rng = np.random.default_rng(0)
    >>> signal = rng.standard_normal((300, 3)) @ rng.standard_normal((3, 40))
    >>> noise = rng.standard_normal((300, 40)) * np.linspace(0.1, 3, 40)
    >>> rla.estimate_rank(signal + noise, rng=0).rank
    3
    """
    checks.flags(center=center)
    checks.choice("noise", noise, ("independent", "correlated"))
    most = math.inf if max_rank is None else checks.integer("max_rank", max_rank, 1)
    with opened(A, progress=progress) as given:
        settings = Settings.checked(given.matrix, _OVERSAMPLING, _ITERATIONS, rng)
        found = RankSearch(given, bool(center), settings, noise == "correlated", most).run()
    if found.rank >= most:
        warn(
            f"The count reached max_rank={most}, so there may be more components. Raise max_rank.",
            UserWarning,
        )
    else:
        _warn_of_no_gap(found)
    return RankResult(found.rank, found.values, found.threshold)


def components_to_keep(
    given: Input, center: bool, settings: Settings, imputed: Callable[[int], Input] | None = None
) -> int:
    """Return the rank for a PCA, at least 1. Missing values are `imputed` at a given rank."""
    settings = Settings(_OVERSAMPLING, _ITERATIONS, False, "auto", "normal", settings.random)
    found = RankSearch(given, center, settings).run()
    if imputed and found.rank:
        found = _least_that_suffices(
            lambda k: RankSearch(imputed(k), center, settings).run(), found.rank
        )
    _warn_of_no_gap(found)
    if not found.rank:
        warn("No component stands above the noise, so only the first is kept.", UserWarning)
    return max(found.rank, 1)


def _least_that_suffices(count_at: Callable[[int], Estimate], most: int) -> Estimate:
    """Return the smallest rank that leaves only noise when missing values are imputed from it.

    If the rank is too low, as when imputing column means, the pattern of missing values shows up as
    extra components. If it is too high, fitted noise is imputed, and may then be counted as signal.
    """
    found = count_at(most)
    if not found.has_gap or found.rank > most:
        return found
    too_low, enough = 0, max(found.rank, 1)
    while enough - too_low > 1:
        other = count_at(k := (too_low + enough) // 2)
        if other.has_gap and other.rank <= k:
            found, enough = other, max(other.rank, 1)
        else:
            too_low = k
    return found


def _warn_of_no_gap(found: Estimate) -> None:
    if found.has_gap:
        return
    seen = found.values.shape[0]
    message = (
        "The spectrum has no gap between components and noise, so the rank is not well defined. "
        f"Parallel analysis was used instead, and gives {'at least ' * (found.rank == seen)}"
        f"{found.rank}. You can choose k yourself, or ask for a fraction of the variance, as in "
        "rpca(A, 0.9)."
    )
    if found.searched:
        message += (
            f" To search for a gap past {found.searched} values, give estimate_rank a larger "
            "max_rank."
        )
    warn(message, UserWarning)
