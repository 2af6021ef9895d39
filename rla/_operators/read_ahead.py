"""Reading the next panel of a file while this one is in use."""

import sys
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

from rla.backends import is_loaded_type

T = TypeVar("T")


def read_ahead(
    source: Any, read: Callable[[slice], T], cuts: Sequence[slice]
) -> Generator[T, None, None]:
    """Yield what is read for each cut, on another thread where `source` is known to allow it."""
    if not _allows_another_thread(source):
        yield from map(read, cuts)
        return
    with ThreadPoolExecutor(1, thread_name_prefix="rla-reader") as reader:
        pending = reader.submit(read, cuts[0])
        for following in [*cuts[1:], None]:
            panel = pending.result()
            if following is not None:
                pending = reader.submit(read, following)
            yield panel


def _allows_another_thread(source: Any) -> bool:
    if not is_loaded_type(source, "h5py", "Dataset"):
        return is_loaded_type(source, "zarr", "Array")
    # Inside `items()` or `visititems()` the caller holds h5py's lock, and a reader would hang.
    lock = getattr(sys.modules.get("h5py._objects"), "phil", None)
    return not getattr(lock, "_is_owned", lambda: True)()
