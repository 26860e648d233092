"""The names of guard chains. They are all that tells an index from a user's chains, so they prove themselves.

People filter their rules with grep, so a name has only the letters j, q, x and z, never twice in a row: no word,
number or address is spelt that way. Behind `RD-` stands a letter for the chain's rank, which decides where
`iptables -S` lists it. The other 24 letters are one number, with these fields:

    series   shared by the chains of one index, and by no index that was built apart
    serial   tells the chains of a series apart
    size     the entries that the chain was made with
    tie      a digest that ties the name to its guard's test
    check    a digest of all the rest

Saved rules hold such names, and those of release 0.2.0, so both formats must stay readable.
"""

import hashlib
import re
from base64 import b32encode
from functools import lru_cache
from ipaddress import IPv4Address, IPv6Address
from typing import NamedTuple

from reorderd.text import encode

PREFIX = "RD-"
OLD_SERIES = -1
"""The names of release 0.2.0 do not tell which index they belong to."""
_RANKS = "JQXZ"
_LETTERS = "jqxzJQXZ"
_LENGTH = 24
_BITS = (26, 10, 7, 12, 7)
_FOLLOWERS = {last: [letter for letter in _LETTERS if letter.lower() != last.lower()] for last in _LETTERS}
_BASE = len(_LETTERS) - 2
_IPV6 = re.compile(r"(?<=-[sd] )[0-9a-f]*:[0-9a-f:.]*")


class _Fields(NamedTuple):
    series: int
    serial: int
    size: int
    tie: int = 0
    check: int = 0


def _hash(*parts: str) -> bytes:
    return hashlib.blake2b(encode("\0".join(parts)), digest_size=5).digest()


def _number(bits: int, *parts: str | int) -> int:
    return int.from_bytes(_hash(*map(str, parts))) % (1 << bits)


def _tie(fields: _Fields, test: str) -> int:
    # Versions of Python print some IPv6 addresses differently.
    return _number(_BITS[3], *fields[:3], _IPV6.sub(lambda found: IPv6Address(found[0]).packed.hex(), test))


def _check(rank: str, fields: _Fields) -> int:
    return _number(_BITS[4], rank, *fields[:4])


def guard_name(seed: str, test: str, attempt: int | str, *, size: int = 0, rank: int = 0) -> str:
    """Make a guard chain's name. `seed` is the name of a chain of the same index, or any text to start a series.

    `test` is a `GuardTest.text`. Another `attempt` gives another serial.
    """
    sibling = _fields(seed)
    series = sibling.series if sibling else _number(_BITS[0], seed)
    fields = _Fields(series, _number(_BITS[1], attempt), min(size, (1 << _BITS[2]) - 1))
    letters, fields = [_RANKS[min(rank, len(_RANKS) - 1)]], fields._replace(tie=_tie(fields, test))
    number = 0
    for bits, value in zip(_BITS, fields._replace(check=_check(letters[0], fields)), strict=True):
        number = number << bits | value
    for _ in range(_LENGTH):
        number, digit = divmod(number, _BASE)
        letters.append(_FOLLOWERS[letters[-1]][digit])
    return PREFIX + "".join(letters)


@lru_cache(1 << 14)
def _fields(name: str) -> _Fields | None:
    letters = name.removeprefix(PREFIX)
    if letters == name or len(letters) != 1 + _LENGTH or letters[0] not in _RANKS:
        return None
    number = 0
    for at in range(_LENGTH, 0, -1):
        followers = _FOLLOWERS.get(letters[at - 1], [])
        if letters[at] not in followers:
            return None
        number = number * _BASE + followers.index(letters[at])
    values = []
    for bits in reversed(_BITS):
        number, value = divmod(number, 1 << bits)
        values.append(value)
    fields = _Fields(*reversed(values))
    return fields if not number and fields.check == _check(letters[0], fields) else None


def is_guard_name(name: str) -> bool:
    return name.startswith(PREFIX) and (_fields(name) is not None or is_old_name(name))


def was_named_for(name: str, test: str) -> bool:
    if fields := _fields(name):
        return fields.tie == _tie(fields, test)
    spellings = (test, _IPV6.sub(_mapped_in_hex, test), _IPV6.sub(_mapped_with_dots, test))
    return is_old_name(name) and any(name[10:15] == _old_digest(name[3:10], text) for text in spellings)


def series_of(name: str) -> int:
    return fields.series if (fields := _fields(name)) else OLD_SERIES


def least_size(name: str) -> int:
    """Return how many rules and guards the chain was made with at least, a closing goto not counted."""
    return fields.size if (fields := _fields(name)) else 1


# Release 0.2.0: `RD-`, a serial of 7 characters, a digest of that and the test as Python printed it, and a digest of
# all that. Python 3.13 prints ::ffff:1.2.3.4 with dots, where earlier ones print ::ffff:102:304.


def is_old_name(name: str) -> bool:
    return len(name) == 20 and name.startswith(PREFIX) and name[15:] == _old_digest(name[:15])


def _old_digest(*parts: str) -> str:
    return b32encode(_hash(*parts)).decode().lower()[:5]


def _mapped_in_hex(found: re.Match[str]) -> str:
    mapped = IPv6Address(found[0]).ipv4_mapped
    return found[0] if mapped is None else f"::ffff:{int(mapped) >> 16:x}:{int(mapped) & 0xFFFF:x}"


def _mapped_with_dots(found: re.Match[str]) -> str:
    mapped: IPv4Address | None = IPv6Address(found[0]).ipv4_mapped
    return found[0] if mapped is None else f"::ffff:{mapped}"
