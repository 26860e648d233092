"""Whether a range of uids holds just the uids between its ends."""

from functools import cache
from pathlib import Path

_MAP = Path("/proc/self/uid_map")


@cache
def uid_ranges_are_true() -> bool:
    """The kernel translates only the two ends, and a container's map can put a uid between them elsewhere."""
    try:
        return len(_MAP.read_text().splitlines()) <= 1
    except OSError:  # A system without user namespaces.
        return True
