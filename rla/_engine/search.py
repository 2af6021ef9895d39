"""The engine: one loop, which every decomposition runs towards a goal of its own."""

from typing import Any

from rla._engine.goals.base import Goal
from rla._engine.routes import routes
from rla._engine.spaces.base import Space
from rla._operators.base import Operator
from rla._support.common import NonFiniteError


def search(A: Operator, goal: Goal) -> Space:
    """Return a space that holds A's leading vectors as well as the goal asks.

    Routes come cheapest first. Where rounding spoils one, the next starts from the vectors
    that it did get right, and the last is right on any input.

    Starting a route makes the first products. The usual one, `routes._lanczos`, builds a
    `SquaredLanczos`, each step of which is one call of the operator's `gram_times`.
    """
    *shortcuts, safe = routes(A, goal)
    known = goal.settings.init
    for route in shortcuts:
        try:
            with route.started(A, goal, known) as space:
                space = iterate(space, goal)
                if goal.trusts(space):
                    return space
                known = space.sound_vectors(goal.k)
        except NonFiniteError:  # A shortcut may overflow where the safe route does not.
            break
    with safe.started(A, goal, known) as space:
        return iterate(space, goal)


def iterate(space: Any, goal: Goal) -> Space:
    while not (space.is_complete or goal.is_met(space)):
        space = goal.advance(space)
    return space
