"""Guessing a new rule's text from a known rule whose bytes differ only in the addresses.

Once iptables has printed `-s 192.0.2.1/32 -j DROP`, the template `-s …/32 -j DROP` gives the text of each further ban.
Having it printed would cost as much as printing the whole table. The audit still has to confirm every word.
"""

import re
import socket
from collections.abc import Callable

from reorderd.rules.guard_names import PREFIX
from reorderd.rules.model import Family

Shape = tuple[bytes, list[bytes]]
"""A rule's bytes without its addresses, and those: the source first, and only if they are tested."""

_ADDRESSES = re.compile(r"((?:! )?-[sd] )([0-9a-f.:]+)(/\S+)(?:( (?:! )?-d )([0-9a-f.:]+)(/\S+))?")
_MOST_PATTERNS = 1000


class TextTemplates:
    def __init__(self, family: Family, shape_of: Callable[[bytes], Shape]) -> None:
        self._shape_of = shape_of
        self._domain, self._size = (socket.AF_INET, 4) if family == "ipv4" else (socket.AF_INET6, 16)
        self._patterns: dict[bytes, tuple[str, ...]] = {}
        """For each shape, the text around the addresses."""
        self._shapes: dict[tuple[str, ...], bytes] = {}

    def learn(self, raw: bytes, spec: str) -> None:
        """Make a template of `spec`, which iptables has printed for `raw`."""
        if PREFIX in spec or not (found := _ADDRESSES.match(spec)):  # No two guards are alike.
            return
        start, _, length, between, second, last = found.groups("")
        rest = spec[found.end() :]
        pattern = (start, length + between, last + rest) if second else (start, length + rest)
        if pattern in self._shapes:
            return
        if len(self._shapes) >= _MOST_PATTERNS:  # As when each rule has a comment of its own.
            self._patterns.pop(self._shapes.pop(next(iter(self._shapes))), None)
        shape, addresses = self._shape_of(raw)
        self._shapes[pattern] = shape
        if self._filled(pattern, addresses) == spec:
            self._patterns[shape] = pattern

    def guess(self, raw: bytes) -> str | None:
        if not self._patterns:
            return None
        shape, addresses = self._shape_of(raw)
        return self._filled(self._patterns[shape], addresses) if shape in self._patterns else None

    def _filled(self, pattern: tuple[str, ...], addresses: list[bytes]) -> str | None:
        # Some versions of iptables leave out an address of zeros.
        if len(addresses) != len(pattern) - 1 or not all(any(one) and len(one) <= self._size for one in addresses):
            return None
        words = [socket.inet_ntop(self._domain, address.ljust(self._size, b"\0")) for address in addresses]
        return "".join(text + word for text, word in zip(pattern, [*words, ""], strict=True))
