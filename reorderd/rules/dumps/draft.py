"""Following the -A, -I, -R, -D, -F and -X lines of one table, to learn which rules iptables-restore would leave."""

from dataclasses import dataclass, field
from itertools import product
from typing import NamedTuple

from reorderd.errors import InputError
from reorderd.rules.dumps.addresses import why_uncountable
from reorderd.rules.dumps.inserts import LAST_INSERTED
from reorderd.rules.meaning.interpret import Context, Meaning, interpret
from reorderd.rules.meaning.pairs import contested_name
from reorderd.rules.model import BUILTIN_CHAINS, FAMILIES, Chain, Family, Rule, Table
from reorderd.text import shorten


class UnclearEditError(InputError):
    """What the line does cannot be told from the file."""


class DraftRule(NamedTuple):
    rule: Rule
    line: int
    """Its place in `SaveFile.lines`."""
    source_line: int
    """The line of the input on which it starts, counted from 1."""
    ahead_of_live: bool = False
    """Under --noflush it stands ahead of the rules that the built-in chain already holds."""


@dataclass
class TableDraft:
    table: Table
    start: int
    """The place of its `*filter` line in `SaveFile.lines`."""
    entries: dict[str, list[DraftRule]] = field(default_factory=dict)
    assumed_empty: set[str] = field(default_factory=set)
    """Built-in chains whose edits mean something else if they hold rules when the file is loaded."""
    deletes_unflushed: bool = False
    """An -X comes before any -F of the whole table, so under --noflush it meets live chains that hold rules."""
    _flushed: set[str] = field(default_factory=set)
    _is_all_flushed: bool = False
    _forgotten: set[str] = field(default_factory=set)
    """Built-in chains whose rules iptables-nft has dropped from its cache, at an -X."""
    _countable: set[int] = field(default_factory=set)
    _deleted_lines: set[int] = field(default_factory=set)
    _has_inserts: bool = False
    _last_clearing: int = 0

    def rules_of(self, name: str) -> list[DraftRule]:
        if name not in self.table.chains:
            if name not in BUILTIN_CHAINS:
                raise InputError(f"chain {shorten(name, 40)} is not declared; add `:{shorten(name, 40)} - [0:0]`")
            self.table.chains[name] = Chain(name, "-")
        return self.entries.setdefault(name, [])

    def insert(self, name: str, number: int, entry: DraftRule) -> None:
        entries = self._at_least(name, number - 1)
        ahead_of_live = self._may_have_live_rules(name) and (number == 1 or entries[number - 2].ahead_of_live)
        if not ahead_of_live:
            self._assume_no_live_rules(name)
        entries.insert(number - 1, entry._replace(ahead_of_live=ahead_of_live))
        self._has_inserts = True

    def replace(self, name: str, number: int, entry: DraftRule) -> None:
        ahead_of_live = self.delete(name, number).ahead_of_live
        self.entries[name].insert(number - 1, entry._replace(ahead_of_live=ahead_of_live))
        self._has_inserts = True

    def delete(self, name: str, number: int) -> DraftRule:
        entry = self._at_least(name, number).pop(number - 1)
        if not entry.ahead_of_live:
            self._assume_no_live_rules(name)
        self._deleted_lines.add(entry.line)
        return entry

    def require_countable(self, name: str, count: int) -> None:
        """Refuse a rule number that counts the chain's first `count` rules, unless every machine counts them alike."""
        if count and name in self._forgotten:
            raise UnclearEditError(
                f"after the -X above, iptables-nft and iptables-legacy count the rules of {name} differently, so this "
                "rule number may mean another place. Leave the number out, or flush the chain first"
            )
        for entry in self._at_least(name, count)[:count]:
            if entry.line not in self._countable and (why := why_uncountable(entry.rule.spec)):
                raise UnclearEditError(
                    f"this rule number counts line {entry.source_line}, which {why}. So the number may mean another "
                    "place. Write the rules in their order, without numbers"
                )
            self._countable.add(entry.line)

    def number_of(self, name: str, spec: str) -> int:
        """Find the rule that -D deletes. iptables takes the first copy in any spelling, so a lookalike is refused."""
        specs = [entry.rule.spec for entry in self.rules_of(name)]
        if spec not in specs:
            raise UnclearEditError(
                f"no earlier line gives {shorten(name, 40)} this rule in the same words, so the file does not show "
                "what -D deletes"
            )
        for earlier in specs[: specs.index(spec)]:
            if all(_may_be_alike(self._meaning(earlier, family), self._meaning(spec, family)) for family in FAMILIES):
                raise UnclearEditError(
                    "an earlier rule may be the same one in other words, and -D would delete that one instead"
                )
        return specs.index(spec) + 1

    def clear(self, command: str, name: str, line: int) -> None:
        """Follow -F, -X or -Z, for one chain or all. The line stays, since under --noflush it acts on live rules."""
        chains, self._last_clearing = self.table.chains, line
        if command == "-F":
            if name:  # Under --noflush, a chain that the file does not declare.
                chains.setdefault(name, Chain(name, "-" if name in BUILTIN_CHAINS else None))
            elif any(self.entries.values()):
                raise UnclearEditError(
                    "the two back ends differ on whether this -F flushes the rules above it. Move it to the top"
                )
            self._flushed.update([name] if name else BUILTIN_CHAINS)
            self._forgotten.difference_update([name] if name else BUILTIN_CHAINS)
            self._is_all_flushed |= not name
            self._deleted_lines.update(entry.line for entry in self.entries.pop(name, ()))
        elif command == "-X":
            self.deletes_unflushed |= not self._is_all_flushed
            meant = [each for each in BUILTIN_CHAINS if name in ("", each)]
            self._forgotten.update(each for each in meant if self._may_have_live_rules(each) or self.entries.get(each))
            for each in self.table.user_chains & ({name} if name else chains.keys()):
                if self.entries.get(each):
                    raise InputError(
                        f"chain {shorten(each, 40)} cannot be deleted, since it holds rules. Flush it first"
                    )
                del chains[each]

    def finish(self, lines: list[str]) -> dict[str, list[int]]:
        """Give the chains their rules, sort `lines` into the rules' order, and return each chain's places in it."""
        chains = {name: entries for name, entries in self.entries.items() if entries}
        for name, entries in chains.items():
            self.table.chains[name].rules = [entry.rule for entry in entries]
        if not (self._deleted_lines or self._has_inserts or self._last_clearing):
            return {name: [entry.line for entry in entries] for name, entries in chains.items()}
        new_place: dict[int, int] = {}
        texts: dict[int, tuple[str, str]] = {}
        reversed_lines: set[int] = set()
        for name, entries in chains.items():
            if (ahead_of_live := self.count_inserted(name)) > 1:
                reversed_lines.update(entry.line for entry in entries[:ahead_of_live])
            if 0 < ahead_of_live < len(entries):
                self.table.pins = {**self.table.pins, entries[ahead_of_live - 1].rule.spec: LAST_INSERTED}
            for place, entry in zip(sorted(entry.line for entry in entries), entries, strict=True):
                texts[place] = name, lines[entry.line]
                new_place[entry.line] = place
        if self._has_inserts:
            self._require_same_load_order(new_place, reversed_lines)
        kept = [line for line in range(self.start, len(lines)) if line not in self._deleted_lines]
        # A rule must follow every flush, and the declaration of the chain that it jumps to.
        kept.sort(key=lambda line: line in texts or (line > self._last_clearing and lines[line][:1] != ":"))
        lines[self.start :] = [texts[line][1] if line in texts else lines[line] for line in kept]
        # Every line that named an empty built-in chain may be gone.
        for name in (self.entries.keys() - chains.keys()) & set(BUILTIN_CHAINS):
            if not any(line.startswith(f":{name} ") or line == f"-F {name}" for line in lines[self.start :]):
                self.table.chains.pop(name, None)
        places: dict[str, list[int]] = {}
        for place, line in enumerate(kept, self.start):
            if line in texts:
                places.setdefault(texts[line][0], []).append(place)
        return places

    def count_inserted(self, name: str) -> int:
        """Count the chain's leading rules that go ahead of the live ones under --noflush."""
        return sum(entry.ahead_of_live for entry in self.entries.get(name, ()))

    def _at_least(self, name: str, count: int) -> list[DraftRule]:
        if count > len(entries := self.rules_of(name)):
            raise UnclearEditError(
                f"the earlier lines give {shorten(name, 40)} too few rules for that number, so it must mean a live rule"
            )
        return entries

    def _may_have_live_rules(self, name: str) -> bool:
        """Tell whether --noflush leaves live rules in the chain. Declaring a user's chain flushes it."""
        return name in BUILTIN_CHAINS and name not in self._flushed

    def _assume_no_live_rules(self, name: str) -> None:
        if self._may_have_live_rules(name):
            self.assumed_empty.add(name)

    def _meaning(self, spec: str, family: Family = "ipv4") -> Meaning:
        return interpret(spec, Context(family, self.table.name))

    def _require_same_load_order(self, new_place: dict[int, int], reversed_lines: set[int]) -> None:
        """Refuse to move lines that set the same named state up differently, since the first to be loaded wins.

        `reversed_lines` change places once more when they are written with -I.
        """
        meanings = {entry.line: self._meaning(entry.rule.spec) for each in self.entries.values() for entry in each}
        named = {line: rule for line, rule in meanings.items() if rule.load_order_matters and not rule.unknown}
        moved = [line for line in named if new_place[line] != line or line in reversed_lines]
        for line, other in product(moved, named):
            may_cross = line in reversed_lines or (line < other) != (new_place[line] < new_place[other])
            if may_cross and line != other and contested_name(named[line], named[other]):
                raise UnclearEditError(
                    f"`{shorten(named[line].spec, 60)}` shares a name with a rule that has other settings, so the "
                    "order of loading decides what both do, and reorderd cannot keep that order among -I lines"
                )


def _may_be_alike(first: Meaning, second: Meaning) -> bool:
    is_vague = first.unknown or second.unknown or first.unread or second.unread
    return first.target == second.target and bool(is_vague or first.region == second.region)
