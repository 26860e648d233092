"""Ordering the lines of mixed chains. The first rule to load a named table, such as a `recent` list, sets it up."""

import heapq
from collections.abc import Mapping, Sequence
from graphlib import CycleError, TopologicalSorter
from itertools import combinations, pairwise

from reorderd.errors import InputError
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.meaning.pairs import contested_name
from reorderd.rules.model import Table

_ChainLines = Mapping[str, Sequence[int]]


def are_interleaved(places: _ChainLines) -> bool:
    spans = sorted((lines[0], lines[-1]) for lines in places.values() if lines)
    return any(start < end for (_, end), (start, _) in pairwise(spans))


def merge_lines(table: Table, places: _ChainLines, wanted: _ChainLines) -> list[int]:
    """Return the rule lines in their new order. `places` has each chain's lines now, and `wanted` as planned.

    Each line goes as near to its own chain's place as the load order across chains allows.
    """
    place_of = {line: place for name in places for line, place in zip(wanted[name], places[name], strict=True)}
    sorter: TopologicalSorter[int] = TopologicalSorter(dict.fromkeys(place_of, ()))
    for lines in wanted.values():
        for earlier, later in pairwise(lines):
            sorter.add(later, earlier)
    context = Context(table.family, table.name, table.user_chains)
    rules = {
        line: rule
        for name, lines in places.items()
        for line, spec in zip(lines, table.chains[name].specs, strict=True)
        if (rule := interpret(spec, context)).load_order_matters
    }
    for earlier, later in combinations(sorted(rules), 2):
        if contested_name(rules[earlier], rules[later]):
            sorter.add(later, earlier)
    try:
        sorter.prepare()
    except CycleError as error:
        raise InputError(
            f"nothing was written. In {table.label}, rules of different chains share a name, as of a `recent` list, "
            "and the first to be loaded decides its settings. The new order would change which is first. "
            "The chains' lines are mixed in the file: put each chain's lines together, and plan again"
        ) from error
    ready: list[tuple[int, int]] = []
    result = []
    while sorter.is_active():
        for line in sorter.get_ready():
            heapq.heappush(ready, (place_of[line], line))
        result.append(heapq.heappop(ready)[1])
        sorter.done(result[-1])
    return result
