"""What the decompositions ask of the engine: triplets, at a rank or within a tolerance."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Concatenate, Literal, ParamSpec

from rla._engine.budget import Budget
from rla._engine.convergence import Convergence
from rla._engine.exact import FullSVD, projected
from rla._engine.gauge import Gauge
from rla._engine.goal import Goal
from rla._engine.gram import GramEigenbasis
from rla._engine.schemes import range_finder
from rla._engine.search import search
from rla._engine.settings import Settings
from rla._engine.share import USUAL_RANK, Share, fewest_reaching
from rla._engine.space import Space
from rla._engine.squared import SquaredLanczos
from rla._engine.tolerance import Tolerance, smallest_rank, warn_if_missed
from rla._kernels.basics import adjoint, combine, require_finite
from rla._kernels.qr import orthonormalize, recondition
from rla._kernels.svd import Triplets, thin_svd
from rla._operators.base import Operator
from rla._support.common import Array

P = ParamSpec("P")
#: What is wanted of U: singular vectors; "scores", for which ``U S`` equals ``A V``; or nothing.
Left = Literal["vectors", "scores", "none"]


def at_any_scale(
    decompose: Callable[Concatenate[Operator, P], Triplets],
) -> Callable[Concatenate[Operator, P], Triplets]:
    """Run a decomposition on entries of order 1, and scale its singular values back."""

    @functools.wraps(decompose)
    def scaled(A: Operator, /, *args: P.args, **options: P.kwargs) -> Triplets:
        A, unit = A.balanced()
        return _scaled_back(decompose(A, *args, **options), A, unit)

    return scaled


def _scaled_back(found: Triplets, A: Operator, unit: Array | None) -> Triplets:
    U, S, V = found.in_precision(A.dtype)
    if unit is not None:
        S = S * unit[..., 0]
    if unit is not None or found.V.dtype != A.dtype:
        require_finite(S[..., None])
    return Triplets(U, S, V)


def upright(A: Operator, settings: Settings) -> tuple[Operator, Settings]:
    """Return A or its adjoint, whichever has the shorter right vectors, with settings to match."""
    if not A.prefers_adjoint:
        return A, settings
    if settings.init is None:
        return A.H, settings
    if settings.q == 0:  # Turning the caller's vectors round would take a third product.
        return A, settings
    return A.H, dataclasses.replace(settings, init=recondition(A @ settings.init))


def goal_at_rank(A: Operator, k: int, settings: Settings, left: Left, flipped: bool) -> Goal:
    finish = 1 + (left == "scores" and flipped)
    if not settings.until_converged:
        return Budget(A, k, settings, finish)
    return Convergence(A, k, settings, finish if left != "none" or flipped else 0)


@at_any_scale
def leading_triplets(A: Operator, k: int, settings: Settings, left: Left = "vectors") -> Triplets:
    """Return k singular triplets."""
    M, settings = upright(A, settings)
    goal = goal_at_rank(M, k, settings, left, M is not A)
    return _finished(search(M, goal), goal, M is not A, left)


def _finished(space: Space, goal: Goal, flipped: bool, left: Left) -> Triplets:
    k, settings = goal.rank(space), goal.settings
    if left == "none" and goal.is_a_promise and not flipped and space.has_final_values(k):
        return space.right_pairs(k)
    if left != "scores" or space.projects != flipped:
        found = space.triplets(k)
        return found.swapped() if flipped else found
    # The triplets would be exact on the other side, so A is multiplied once more.
    count = k if goal.is_a_promise else min(settings.width(space.A, k), space.width)
    found = space.triplets(count)
    return projected(space.A.H if flipped else space.A, found.U if flipped else found.V).first(k)


def triplets_reaching(
    A: Operator, length: float, settings: Settings | None, left: Left = "vectors"
) -> Triplets:
    """Return the fewest triplets whose values have this norm; without settings, exact ones."""
    A, unit = A.balanced()
    length /= 1.0 if unit is None else A.backend.to_host(unit).item()
    if settings is None:
        space = FullSVD(A)
        k = min(fewest_reaching(space.values, length), space.width)
        return _scaled_back(space.triplets(k), A, unit)
    M, settings = upright(A, settings)
    k = min(USUAL_RANK, *A.shape)
    while True:
        goal = goal_at_rank(M, k, settings, left, M is not A)
        if settings.until_converged and settings.keeps_blocks:
            goal = Share(M, k, settings, goal.finish, length)
        found = _finished(search(M, goal), goal, M is not A, left)
        k = fewest_reaching(A.backend.to_host(found.S), length)
        if k <= goal.k or goal.k == min(A.shape):
            return _scaled_back(found.first(min(k, goal.k)), A, unit)
        k = min(2 * goal.k, *A.shape)


@at_any_scale
def exact_triplets(A: Operator, k: int) -> Triplets:
    """Return the k leading triplets, to rounding."""
    return FullSVD(A, most_wanted=2 * k > min(A.shape)).triplets(k)


@at_any_scale
def triplets_within(A: Operator, tol: float, cap: int, settings: Settings) -> Triplets:
    """Return nearly the fewest triplets, up to `cap`, with a relative error of at most `tol`."""
    M, settings = upright(A, settings)
    gauge = Gauge(M, tol, settings.random)
    goal = Tolerance(M, tol, cap, settings, gauge)
    space = search(M, goal)
    rank, error = goal.fewest(space, cap)
    found = space.triplets(rank)
    if isinstance(space, SquaredLanczos | GramEigenbasis):
        # A shortcut's values are only a guide, so what is returned is measured.
        U, S, V = found = found.in_precision(A.dtype)
        left_out = gauge.left_out(U, V * S)
        rank, error = smallest_rank(A, A.backend.to_host(S), left_out, gauge.total, tol, cap)
    warn_if_missed(A, error, tol, rank, cap)
    return found.first(rank) if M is A else found.first(rank).swapped()


def qb_factors(A: Operator, k: int, settings: Settings) -> tuple[Array, Array]:
    """Return Q with min(k + p, m, n) orthonormal columns, and ``B = Qᴴ A``."""
    A, unit = A.balanced()
    Q = _range(A, k, settings)
    Z, width = A.H @ Q, settings.width(A, k)
    if Q.shape[-1] > width:  # A Krylov scheme's blocks hold more than is asked for.
        C = thin_svd(Z, width).V
        Q, Z = combine(Q, C), combine(Z, C)
    B = adjoint(Z) if unit is None else adjoint(Z) * unit
    require_finite(B)
    return Q, B


def _range(A: Operator, k: int, settings: Settings) -> Array:
    width = settings.width(A, k)
    plain = settings.q == 0 or settings.method != "auto" or A.out_of_core
    if plain and not settings.until_converged:
        return range_finder(A, settings.test_matrix(A, width), settings.method, settings.q)
    M = upright(A, settings)[0]
    if settings.until_converged:
        goal: Goal = Convergence(M, k, settings)
    else:
        goal = Budget(M, width, dataclasses.replace(settings, p=0), finish=1 + (M is A))
    space = search(M, goal)
    V = A.backend.cast(space.vectors(width), A.dtype)
    return orthonormalize(A @ V if M is A else V)
