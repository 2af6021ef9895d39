"""Check what a plot is given, and bring it to the host as NumPy arrays and text."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np

from rla._decompositions.pca_result import PCAResult
from rla._support import checks
from rla._support.common import Array
from rla.backends import backend_of

# More colours than this cannot be told apart.
_MOST_GROUPS = 20
_LONGEST_NAME = 40

#: Options that stop matplotlib from reading a name as mathtext or TeX.
AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}


class Groups(NamedTuple):
    """The names of the groups, and for each row the position of its group among them."""

    names: list[str]
    of_row: np.ndarray


def on_host(values: Array) -> np.ndarray:
    """Return real values in double precision, in which squares of float32 cannot overflow."""
    return np.asarray(backend_of(values).to_host(values), dtype=float)


def check_result(pca: Any) -> None:
    if not isinstance(pca, PCAResult):
        raise TypeError(
            f"pca must be a PCAResult, but got {type(pca).__name__}. Pass what rla.rpca returns."
        )


def checked_plane(pca: PCAResult, components: Any) -> list[int]:
    """Return the indices of two different real components."""
    check_result(pca)
    k = pca.rotation.shape[1]
    if k < 2:
        raise ValueError("This plot needs 2 components, but pca has 1. Call rpca with k=2 or more.")
    if backend_of(pca.rotation).is_complex(pca.rotation.dtype):
        raise TypeError(
            "pca has complex components, which do not fit in a plane. Use scree, or call rpca "
            "on the real and imaginary parts as separate columns."
        )
    problem = (
        f"components must be two different integers from 0 to {k - 1}, such as (0, 1) for PC1 "
        f"and PC2, but got components={components!r}."
    )
    try:
        first, second = (checks.integer("components", index, 0, k - 1) for index in components)
    except TypeError:
        raise TypeError(problem) from None
    except ValueError:
        raise ValueError(problem) from None
    if first == second:
        raise ValueError(problem)
    return [first, second]


def scores_in(pca: PCAResult, plane: list[int]) -> np.ndarray:
    if pca.x is None:
        raise ValueError(
            "This plot shows scores, but pca was made with retx=False. Call rpca with retx=True."
        )
    return columns_on_host(pca.x, plane)


def columns_on_host(matrix: Array, plane: list[int]) -> np.ndarray:
    """Fetch just two columns, as all the scores may not fit in the host's memory."""
    return np.column_stack([on_host(matrix[:, index]) for index in plane])


def column_names(pca: PCAResult, columns: np.ndarray) -> list[str]:
    names = pca.feature_names or range(pca.rotation.shape[0])
    return [_one_short_line(names[column]) for column in columns]


def checked_groups(groups: Any, n_rows: int) -> Groups | None:
    """Return the groups in sorted order, or as they first appear if they have no order."""
    if groups is None:
        return None
    labels = _labels_on_host(groups)
    if labels.shape != (n_rows,):
        got = f"shape {labels.shape}" if labels.ndim else repr(groups)
        raise ValueError(
            f"groups must hold one label for each of the {n_rows} rows, but got {got}. "
            "Pass a list, a vector or a column of a data frame."
        )
    # Matched as text, since NaN is not equal to itself.
    texts = [str(label) for label in labels]
    distinct = dict(zip(texts, labels, strict=True))
    if len(distinct) > _MOST_GROUPS:
        raise ValueError(
            f"groups has {len(distinct)} different labels, but colours can tell only "
            f"{_MOST_GROUPS} apart. Merge rare labels, or cut a continuous value into bins."
        )
    try:
        order = sorted(distinct, key=lambda text: (text == "nan", distinct[text]))
    except TypeError:
        order = list(distinct)
    position = {text: index for index, text in enumerate(order)}
    return Groups(list(map(_one_short_line, order)), np.array([position[text] for text in texts]))


def _labels_on_host(groups: Any) -> np.ndarray:
    if hasattr(groups, "__dlpack__"):
        return backend_of(groups).to_host(groups)
    return np.asarray(groups, dtype=object)


def _one_short_line(name: Hashable) -> str:
    text = "".join(letter if letter.isprintable() else " " for letter in str(name))
    if len(text) <= _LONGEST_NAME:
        return text
    # Long names tend to differ at their ends.
    kept = (_LONGEST_NAME - 1) // 2
    return f"{text[:kept]}…{text[-kept:]}"
