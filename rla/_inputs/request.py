"""What a reader of containers is asked for, and what it gives back."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

from rla._support.common import listed

Names = tuple[Hashable, ...]


class Unpacked(NamedTuple):
    """The matrix inside a container, and the names of its columns."""

    matrix: Any
    names: Names | None


class Request(NamedTuple):
    #: The argument's name, for messages.
    name: str = "A"
    #: The columns of an earlier fit, to be found by name.
    columns: Names | None = None
    allow_missing: bool = False
    batches: bool = False
    #: A labelled vector counts as one row.
    one_row: bool = False

    def positions_among(self, names: Sequence[Hashable]) -> list[int] | None:
        """Return where the wanted columns are, or None to take the columns as they come."""
        wanted = self.columns
        if wanted is None or wanted == tuple(names) or len(set(wanted)) < len(wanted):
            return None
        position = {name: place for place, name in enumerate(names)}
        if absent := [name for name in wanted if name not in position]:
            raise ValueError(
                f"{self.name} lacks the columns {listed(absent)}, which the fit used. Add them."
            )
        repeated = {name for place, name in enumerate(names) if position[name] != place}
        if ambiguous := [name for name in wanted if name in repeated]:
            raise ValueError(
                f"{self.name} has the columns {listed(ambiguous)} more than once. Keep one of each."
            )
        return [position[name] for name in wanted]
