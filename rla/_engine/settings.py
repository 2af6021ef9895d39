"""The options that steer range finding, checked once."""

import dataclasses
import math
from typing import Any

from rla._engine.sketches import DISTRIBUTIONS, Random
from rla._inputs.earlier import start_vectors
from rla._operators.base import Operator
from rla._support import checks
from rla._support.common import Array

METHODS = ("auto", "subspace", "krylov", "lu", "power")
# A gradient divides by the gaps between values, so its factors converge to this residual.
_FOR_GRADIENTS = 1e-5


@dataclasses.dataclass(frozen=True)
class Settings:
    p: int
    #: With `until_converged`, only the iterations that a widened sketch gets under `tol`.
    q: int
    until_converged: bool
    method: str
    sdist: str
    random: Random
    #: Right vectors to start from, as columns.
    init: Array | None = None
    #: A tighter bound on converged residuals. Zero asks for all that the input's precision allows.
    residual: float = math.inf

    @classmethod
    def checked(
        cls,
        A: Operator,
        p: Any,
        q: Any,
        rng: Any,
        method: Any = "auto",
        sdist: Any = "normal",
        init: Any = None,
    ) -> "Settings":
        checks.choice("method", method, METHODS)
        checks.choice("sdist", sdist, DISTRIBUTIONS)
        p = checks.integer("p", p, 0)
        until_converged = isinstance(q, str) and q == "auto"
        if isinstance(q, str) and not until_converged:
            raise ValueError(f"q must be an integer of at least 0, or 'auto', but got q={q!r}.")
        q = 2 if until_converged else checks.integer("q", q, 0, why=", or 'auto'")
        random, start = Random(rng, A.backend), start_vectors(A, init)
        residual = math.inf if A.tracked is None else _FOR_GRADIENTS
        return cls(p, q, until_converged, method, sdist, random, start, residual)

    @property
    def keeps_blocks(self) -> bool:
        """Whether an open-ended iteration builds a Krylov space or starts afresh each time."""
        return self.method in ("auto", "krylov")

    def width(self, A: Operator, k: int) -> int:
        """Return the paper's l, the columns in a sketch."""
        return min(k + self.p, *A.shape)

    def require_room(self, A: Operator, width: int) -> None:
        """Refuse a sketch whose blocks would not fit in memory."""
        m, n = A.shape
        A.backend.require_memory(
            3 * width * (n if A.distributed else m + n),
            A.dtype,
            f"A sketch of {width} columns of a {m}x{n} matrix",
            "Ask for a smaller k, or a larger tol.",
        )

    def test_matrix(self, A: Operator, width: int) -> Array:
        self.require_room(A, width)
        return self.random.test_matrix(A, width, self.sdist)
