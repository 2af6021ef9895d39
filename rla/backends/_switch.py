"""A setting of the whole process, held at one value while any call is running."""

import threading
from collections.abc import Callable

Restore = Callable[[], None]


class HeldSetting:
    def __init__(self, change: Callable[[], Restore | None]) -> None:
        """`change` sets the value and returns how to undo that, or None if it was set already."""
        self._change, self._lock = change, threading.Lock()
        self._calls = 0
        self._restore: Restore | None = None

    def __enter__(self) -> None:
        with self._lock:
            self._restore = self._change() or self._restore
            self._calls += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._calls -= 1
            if self._calls == 0 and self._restore:
                restore, self._restore = self._restore, None
                restore()
