"""A setting of the whole process, held at one value while any call is running."""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

Restore = Callable[[], None]


class HeldSetting:
    def __init__(self, change: Callable[..., Restore | None]) -> None:
        """`change` sets the value and returns how to undo that, or None if it was set already."""
        self._change, self._lock = change, threading.Lock()
        self._calls = 0
        self._restore: Restore | None = None

    @property
    def is_held(self) -> bool:
        return self._calls > 0

    @contextlib.contextmanager
    def held(self, *value: Any) -> Iterator[None]:
        """Hold the setting. Of calls that overlap, the last to end restores it."""
        with self._lock:
            self._restore = self._change(*value) or self._restore
            self._calls += 1
        try:
            yield
        finally:
            with self._lock:
                self._calls -= 1
                if self._calls == 0 and self._restore:
                    restore, self._restore = self._restore, None
                    restore()
