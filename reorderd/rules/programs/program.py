"""What an entry of the catalogue says. Patterns match whole names, and hold no capturing groups."""

import re
from collections.abc import Callable, Iterable
from enum import Enum
from functools import lru_cache
from typing import Literal, NamedTuple

from reorderd.rules.programs.evidence import Evidence


class Harm(Enum):
    LOOKUP = "looks its rules up by specification, and would not find them behind an index, so a delete would fail"
    COPY = "copies this chain alone when it reloads, and would fail without the guard chains"
    BATCH = "flushes, refills and deletes its chains in one batch, which fails while a guard chain jumps to one"


class Program(NamedTuple):
    name: str
    known: Literal["run", "read", "guessed"]
    """Run beside reorderd, or known only from its source, or not even the part of that which deletes."""

    # What it must find where it left it. A wrong guess costs little here, so a likely name is enough.
    chains: str = ""  # These get no index,
    chains_beside: str = ""  # nor do these, in a table that has one of
    beside: tuple[str, ...] = ()  # these as a chain or a sign.
    harm: Harm = Harm.LOOKUP
    advice: str = ""
    other_chains: str = ""  # These are its own too, but may be indexed. A jump to any of its chains stays in sight,
    sets: str = ""  # and so does a rule that names one of these,
    interfaces: str = ""
    comments: str = ""
    shape: str = ""  # or in whose text this is found.

    # The chains in which it counts on positions. They are left alone, so a name that anybody might use is too little.
    going_by: str = "the chain's name"  # The kind of evidence, never a rule: a new text has rules interpreted again.
    owned: str = ""
    find_owned: Callable[[Evidence], Iterable[str]] | None = None  # Finds chains by other evidence than a name.
    maybe_owned: str = ""  # Names that count once one chain is known,
    find_more: Callable[[Evidence, set[str]], Iterable[str]] | None = None  # and further chains that those lead to.

    @property
    def all_chains(self) -> str:
        """The pattern for every chain that is known as the program's by its name."""
        return "|".join(filter(None, [self.chains, self.other_chains, self.owned]))


def finder(programs: Iterable[Program], pattern: Callable[[Program], str]) -> Callable[[str], Program | None]:
    """Return a function that finds the first program whose pattern matches a name."""
    listed = list(filter(pattern, programs))
    either = re.compile("|".join(f"({pattern(program)})" for program in listed), re.DOTALL)

    @lru_cache(4096)
    def find(name: str) -> Program | None:
        found = either.fullmatch(name)
        return listed[found.lastindex - 1] if found and found.lastindex else None

    return find
