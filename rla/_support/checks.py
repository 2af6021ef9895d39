"""Checks of scalar arguments, each with an error that names the remedy."""

import math
import numbers
import operator
from collections.abc import Collection
from typing import Any

import numpy as np


def integer(name: str, value: Any, low: int, high: int | None = None, why: str = "") -> int:
    """Return `value` as an int from `low` to `high`."""
    allowed = f"of at least {low}" if high is None else f"from {low} to {high}"
    problem = f"{name} must be an integer {allowed}{why}, but got {name}={value!r}."
    if isinstance(value, bool | np.bool_):
        raise TypeError(problem)
    try:
        number = operator.index(value)
    except TypeError:
        raise TypeError(problem) from None
    if number < low or (high is not None and number > high):
        raise ValueError(problem)
    return number


def rank(k: Any, shape: tuple[int, int]) -> int:
    """Return a target rank that a matrix of this shape can have."""
    return integer("k", k, 1, min(shape), f" for a {shape[0]}x{shape[1]} matrix")


def two_rows(name: str, shape: tuple[int, int]) -> None:
    """Refuse a matrix that has no variance to measure."""
    if shape[0] < 2:
        raise ValueError(
            f"{name} needs at least 2 rows to measure variance, but has shape {shape}. "
            "Put one observation in each row."
        )


def positive(name: str, value: Any, below: float = math.inf) -> float:
    """Return `value` as a float above 0 and under `below`."""
    allowed = "above 0" if below == math.inf else f"between 0 and {below:g}, ends excluded"
    problem = f"{name} must be a finite number {allowed}, but got {name}={value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(problem)
    if not 0 < float(value) < below:
        raise ValueError(problem)
    return float(value)


def non_negative(name: str, value: Any, why: str = "") -> float:
    """Return `value` as a finite float of at least 0."""
    problem = f"{name} must be a finite number of at least 0{why}, but got {name}={value!r}."
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(problem)
    if not 0 <= float(value) < math.inf:
        raise ValueError(problem)
    return float(value)


def rank_or_tolerance(k: Any, tol: Any, shape: tuple[int, int]) -> tuple[int, float | None]:
    """Return the rank, which is a cap when there is a tolerance, and the tolerance."""
    if k is None and tol is None:
        raise ValueError(
            f"Pass a target rank k from 1 to {min(shape)}, or a relative error tol such as "
            "tol=0.01; got k=None and tol=None."
        )
    return (
        min(shape) if k is None else rank(k, shape),
        None if tol is None else positive("tol", tol, below=1),
    )


def choice(name: str, value: Any, options: Collection[Any]) -> None:
    """Refuse a value that is not one of `options`."""
    if not isinstance(value, str | numbers.Real) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(f"{name} must be one of {listed}, but got {name}={value!r}.")


def flags(**values: Any) -> None:
    """Refuse switches that are not booleans, since ``"False"`` would count as true."""
    for name, value in values.items():
        if not isinstance(value, int | np.bool_) or value not in (0, 1):
            raise TypeError(f"{name} must be True or False, but got {name}={value!r}.")
