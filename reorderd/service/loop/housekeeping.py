"""Keeping the daemon small. Planning a long list makes many short-lived objects, beside many that stay."""

import contextlib
import gc
import time
from collections.abc import Iterator

from reorderd.kernel.getsockopt import libc

_THRESHOLD_AT_WORK, _THRESHOLD_AT_REST = 500_000, 20_000
_HEAVY_SECONDS = 0.3


@contextlib.contextmanager
def tidied_up() -> Iterator[None]:
    """Collect garbage after heavy work instead of during it, and give the memory back to the system."""
    started = time.process_time()
    gc.set_threshold(_THRESHOLD_AT_WORK)
    try:
        yield
        if time.process_time() - started > _HEAVY_SECONDS:
            gc.collect()
        with contextlib.suppress(AttributeError):  # Only glibc has it.
            libc().malloc_trim(0)
    finally:
        gc.set_threshold(_THRESHOLD_AT_REST)
