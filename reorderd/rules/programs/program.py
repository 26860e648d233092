"""What an entry of the catalogue says. Patterns match whole names, and hold no capturing groups."""

import re
from collections.abc import Callable, Iterable
from enum import Enum
from functools import lru_cache
from typing import Literal, NamedTuple, TypeVar

from reorderd.rules.programs.layouts import Scene

_Entry = TypeVar("_Entry")


class Order(NamedTuple):
    """The program counts on the positions of its rules. Its chains are left alone, and jumps into them are pinned.

    That costs the user much, so a name that an administrator might choose too is not evidence enough.
    """

    going_by: str
    """The kind of evidence, and never a rule, since a new text has rules interpreted again."""
    sure: str = ""
    """Names that nobody else would choose."""
    proof: Callable[[Scene], Iterable[str]] | None = None
    """Finds chains by other evidence."""
    likely: str = ""
    """Names that count once a chain is known to be the program's."""
    more: Callable[[Scene, set[str]], Iterable[str]] | None = None
    """Finds further chains from those."""


class Harm(Enum):
    """What an index would do to the program."""

    LOOKUP = "looks its rules up by specification, and would not find them"
    COPY = "copies this chain alone when it reloads, and would fail without the guard chains"
    BATCH = "flushes, refills and deletes its chains in one batch, which fails while a guard chain jumps to one"


class Sight(NamedTuple):
    """What the program must find where it left it. A wrong guess costs little, so a likely name is enough."""

    chains: str = ""
    """These get no index."""
    jumps: str | None = None
    """Rules with these targets stay in their chain. By default, the same as `chains`."""
    sets: str = ""
    """So do rules that name these sets, interfaces or comments, or whose text has this shape, which may hold groups."""
    interfaces: str = ""
    comments: str = ""
    shape: str = ""
    harm: Harm = Harm.LOOKUP
    beside: tuple[str, ...] = ()
    """If given, `chains` counts only in a table that has one of these as a chain or as a sign."""


class Program(NamedTuple):
    name: str
    known: Literal["run", "read", "guessed"]
    """Whether it was run beside reorderd, or only its source was read, or not even the part that deletes."""
    sight: tuple[Sight, ...] = ()
    order: Order | None = None
    advice: str = ""


def finder(entries: Iterable[tuple[str, _Entry]]) -> Callable[[str], _Entry | None]:
    """Gives the first entry whose pattern matches a name."""
    listed = [(pattern, entry) for pattern, entry in entries if pattern]
    either = re.compile("|".join(f"({pattern})" for pattern, _ in listed), re.DOTALL)

    @lru_cache(4096)
    def find(name: str) -> _Entry | None:
        found = either.fullmatch(name)
        return listed[found.lastindex - 1][1] if found and found.lastindex else None

    return find
