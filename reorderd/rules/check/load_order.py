"""For the independent check: the order in which two files load the rules of different chains and tables."""

from collections import Counter, defaultdict, deque
from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import NamedTuple

from reorderd.rules.check.crossings import name_crossings
from reorderd.rules.dumps.savefile import FileChain
from reorderd.rules.meaning.interpret import Context, Meaning, interpret
from reorderd.rules.model import FAMILIES, Family, Table


class _Line(NamedTuple):
    label: str
    chain: str
    spec: str
    position: int


class LoadedRule(NamedTuple):
    label: str
    chain: str
    name: str
    meaning: Meaning


def crossed_in_loading(
    before: Sequence[Table], after: Sequence[Table], contexts: Mapping[str, Context]
) -> tuple[LoadedRule, LoadedRule] | None:
    """Find two rules that give one name different settings, and that `after` loads the other way round.

    Live tables have no lines: iptables-save prints them chain by chain, in an order that no reordering changes.
    """
    chains = (chain for table in (*before, *after) for chain in table.chains.values() if chain.rules)
    if not all(isinstance(chain, FileChain) and len(chain.lines) == len(chain.rules) for chain in chains):
        return None
    for family in FAMILIES:  # Each has its own loader.
        old, new = _in_load_order(before, family), _in_load_order(after, family)
        # A rule that an index has put into another chain names no state: `flatten` sees to that.
        old, new = _also_in(old, new), _also_in(new, old)
        runs = _runs(old)
        if runs == _runs(new) and len(runs) == len(set(runs)):
            continue
        places: dict[tuple[str, ...], deque[int]] = defaultdict(deque)
        for place, line in enumerate(new):
            places[line[:3]].append(place)
        rules = [interpret(line.spec, contexts[line.label]) for line in old]
        for pair in name_crossings(rules, [places[line[:3]].popleft() for line in old]):
            first, second = (_described(old[at], rules[at]) for at in pair)
            return first, second
    return None


def _in_load_order(tables: Sequence[Table], family: Family) -> list[_Line]:
    lines = {
        number: _Line(table.label, chain.name, rule.spec, position)
        for table in tables
        if table.family == family
        for chain in table.chains.values()
        if isinstance(chain, FileChain)
        for position, (number, rule) in enumerate(zip(chain.lines, chain.rules, strict=True))
    }
    return [lines[number] for number in sorted(lines)]


def _also_in(lines: Sequence[_Line], others: Sequence[_Line]) -> list[_Line]:
    left = Counter(line[:3] for line in others)
    shared = []
    for line in lines:
        if left[line[:3]]:
            left[line[:3]] -= 1
            shared.append(line)
    return shared


def _runs(lines: Sequence[_Line]) -> list[tuple[str, str]]:
    return [chain for chain, _ in groupby(line[:2] for line in lines)]


def _described(line: _Line, meaning: Meaning) -> LoadedRule:
    return LoadedRule(line.label, line.chain, f"{line.label} {line.chain} rule {line.position + 1}", meaning)
