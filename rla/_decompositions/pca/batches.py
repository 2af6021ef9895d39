"""`rpca` of `Batches`."""

import dataclasses
import numbers
from typing import Any

from rla._decompositions.batches.axes import Wanted, axes_of_batches
from rla._decompositions.batches.opening import Rows, opened_batches
from rla._decompositions.pca.arguments import Preprocessing, checked_components, with_labels
from rla._decompositions.pca.result import PCAResult, summarize
from rla._inputs.batches import Batches


def pca_of_batches(
    A: Batches,
    k: Any,
    columns: tuple[Any, Any, Any, Any],
    whiten: bool,
    missing: str,
    feature_names: Any,
    progress: bool,
    rand: bool,
    **options: Any,
) -> PCAResult:
    """`columns` are the arguments of `Preprocessing`, and `options` those of the settings."""
    with opened_batches(A, f"rpca(k={k}, rand={rand})", progress=progress) as rows:
        _refuse_what_needs_every_row(k, weights=columns[-1], missing=missing)
        given = with_labels(rows.given, None, feature_names)
        preprocessing = Preprocessing.checked(given, *columns)
        wanted = wanted_components(rows, k)._replace(
            center=preprocessing.center, scale=preprocessing.scale
        )
        (S, V), standardization, m = axes_of_batches(rows, wanted, rows.settings(**options), rand)
        pca = summarize(S, V, None, standardization, m, whiten, given)
        fields = vars(dataclasses.replace(pca, _roots=preprocessing.roots))
        return PCAResult(**dict(rows.delivered(list(fields.items()))))


def wanted_components(rows: Rows, k: Any) -> Wanted:
    """Interpret k as `rpca` does, for centred columns that are not scaled."""
    n = rows.matrix.shape[1]
    is_share = isinstance(k, numbers.Real) and not isinstance(k, numbers.Integral)
    if not is_share:
        return Wanted(k, center=True, is_pca=True)
    return Wanted(None, 1 - checked_components(k, (max(n, 2), n)), center=True, is_pca=True)


def _refuse_what_needs_every_row(k: Any, weights: Any, missing: str) -> None:
    if isinstance(k, str) and k == "auto":
        raise ValueError(
            "Batches do not take k='auto'. Pass a count, or a proportion of the variance."
        )
    if weights is not None:
        raise ValueError(
            "Batches do not take weights, since their rows may come in any order. Use "
            "StreamingSVD.update(rows, weights)."
        )
    if missing != "raise":
        raise ValueError(
            f"Batches do not take missing={missing!r}. Impute them first, or pass one array."
        )
