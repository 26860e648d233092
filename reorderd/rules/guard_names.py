"""The names of guard chains. They are all that tells an index from a user's chains, so they prove themselves.

A name is `RD-`, a serial, a digest that ties it to its guard's test, and a digest of those two. Saved rules
hold such names, so this format must stay readable.
"""

import hashlib
from base64 import b32encode
from functools import lru_cache

from reorderd.text import encode

PREFIX = "RD-"
_SERIAL, _DIGEST = 7, 5


def _digest(length: int, *parts: str) -> str:
    return b32encode(hashlib.blake2b(encode("\0".join(parts)), digest_size=5).digest()).decode().lower()[:length]


def _name(serial: str, test: str) -> str:
    stem = PREFIX + serial + _digest(_DIGEST, serial, test)
    return stem + _digest(_DIGEST, stem)


def guard_name(indexed_chain: str, test: str, attempt: int) -> str:
    """`test` is a `GuardTest.text`. Each attempt gives another name."""
    return _name(_digest(_SERIAL, indexed_chain, test, str(attempt)), test)


def is_guard_name(name: str) -> bool:
    return name.startswith(PREFIX) and _has_its_digest(name)


@lru_cache(1 << 16)
def _has_its_digest(name: str) -> bool:
    return len(name) == len(PREFIX) + _SERIAL + 2 * _DIGEST and name.endswith(_digest(_DIGEST, name[:-_DIGEST]))


def was_named_for(name: str, test: str) -> bool:
    return name == _name(name[len(PREFIX) : len(PREFIX) + _SERIAL], test)
