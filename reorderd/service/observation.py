"""Making sense of a live table: what it holds, what the state file adds to that, and what has happened since.

Each reading gives one `Observation`, and nothing changes that afterwards. The table's record in the state is lined up
with the rules in the same step, so that both describe the same moment.
"""

import os
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from functools import partial
from typing import NamedTuple

from reorderd.indexing.finding.partial_loads import Sighting, judge_loads
from reorderd.planning.planner import Recalled, Skip, TablePlanner, damaged
from reorderd.service.memory.arrivals import FLAT, Outline
from reorderd.service.memory.history import ChainHistory
from reorderd.service.memory.state import TableState


class OrderUndone(NamedTuple):
    """Somebody has put the chain into a costlier order."""

    chain: str


class WorthSaving(NamedTuple):
    """The state in memory holds something that other commands should find in the file."""


Event = OrderUndone | WorthSaving


class Observation(NamedTuple):
    planner: TablePlanner
    events: list[Event]


def observe(planner: TablePlanner, memory: TableState) -> Observation:
    """Line `memory` up with the planner's table, and return a planner that knows both."""
    on_record, misplaced_before = partial(_holds_recorded_rules, planner, memory), _misplaced(memory)
    loads = judge_loads(planner.stored, planner.survey, memory.sightings, planner.cut_off, on_record, time.monotonic())
    events: list[Event] = list(_follow(planner, memory.chains, loads.incomplete))
    if _waiting(loads.sightings) != _waiting(memory.sightings) or _misplaced(memory) != misplaced_before:
        events.append(WorthSaving())
    memory.sightings, memory.old_sightings = loads.sightings, None
    joined = {name: history.joined for name, history in memory.chains.items()}
    held = _misplaced(memory) | {name: damaged(how) for name, how in planner.damage.items()}
    return Observation(planner.recalling(Recalled(os.urandom(16).hex(), joined, held, loads)), events)


def _waiting(sightings: Mapping[int, Sighting]) -> dict[int, Sighting]:
    return {series: seen for series, seen in sightings.items() if seen.waiting_since is not None}


def _misplaced(memory: TableState) -> dict[str, Skip]:
    return {name: Skip("misplaced", str(each.misplaced[0])) for name, each in memory.chains.items() if each.misplaced}


def _holds_recorded_rules(planner: TablePlanner, memory: TableState, chain: str, series: int) -> bool:
    history = memory.chains.get(chain)
    history = history and (history.earlier or history)
    if history is None or history.series != series:
        return False
    return not Counter(history.specs) - Counter(planner.table.chains[chain].specs)


def _follow(planner: TablePlanner, histories: dict[str, ChainHistory], incomplete: Collection[str]) -> Iterator[Event]:
    """Line each chain's history up with its rules."""
    chains = planner.table.chains
    for old in [name for name, history in histories.items() if name not in chains and history.own_orders]:
        for new in (name for name, chain in chains.items() if len(chain.rules) == len(histories[old].specs)):
            if chains[new].specs == histories[old].specs != histories.get(new, ChainHistory()).specs:
                histories[new] = histories.pop(old)  # It was renamed.
                break
    for name, chain in chains.items():
        history, index = histories.setdefault(name, ChainHistory()), planner.survey.indexes.get(name)
        if chain.unreadable:
            continue
        if history.specs and not chain.rules and not index:
            history.misplaced = []
            continue
        outline = Outline.of(index.tree) if index and name not in incomplete else FLAT
        if history.earlier and history.earlier.series in outline.series:  # A script has loaded the same index again.
            history = histories[name] = history.earlier
        if history.follow(chain, planner.rules[name], outline):
            yield OrderUndone(name)
