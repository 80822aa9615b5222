"""Holding back Python's collector of cycles while graphs are built."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager


@contextmanager
def collected_afterwards() -> Iterator[None]:
    """Leave the garbage of a block, or of a decorated function, until it ends.

    Copies of a graph are cycles that live just long enough to count as old. They would set off
    scans of every object in the process, which take a fifth as long as the work itself.
    """
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
