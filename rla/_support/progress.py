"""Progress bars. tqdm is imported only when one is asked for."""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any


def _bar(**options: Any) -> Any:
    from tqdm.auto import tqdm

    # tqdm's monitor thread would outlive the call.
    return type("Bar", (tqdm,), {"monitor_interval": 0})(**options)


@contextlib.contextmanager
def pass_meter(shown: bool) -> Iterator[Callable[[float], object]]:
    """Yield a function that counts passes over the input, or fractions of one."""
    if not shown:
        yield float
        return
    with _bar(desc="rla", bar_format="{desc}: {n:.2f} passes over the data [{elapsed}]") as bar:
        yield bar.update


@contextlib.contextmanager
def iteration_meter(shown: bool, name: str, maxiter: int | None) -> Iterator[Callable[..., None]]:
    """Yield a function that counts one iteration and shows its keyword arguments."""
    if not shown:
        yield lambda **_: None
        return
    with _bar(desc=name, total=maxiter) as bar:

        def step(**figures: float) -> None:
            bar.set_postfix(figures, refresh=False)
            bar.update()

        yield step
