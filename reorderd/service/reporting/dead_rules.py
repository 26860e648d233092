"""Telling the administrator that a rule which has just joined a chain can never match.

This is the daemon's only use of the packet model. What it finds is logged and counted, and plays no part in a commit.
"""

import contextlib
import logging
from collections import Counter
from collections.abc import Callable, Iterator

from reorderd.packets.model.searching import Budget
from reorderd.packets.model.tables import Place, TableModel
from reorderd.packets.model.walking import GaveUpError
from reorderd.packets.questions.answers import Finding
from reorderd.packets.questions.dead_rules import DeadRules
from reorderd.packets.questions.reaching import Proof, Reach
from reorderd.packets.questions.wording import fate_text, packet_text
from reorderd.planning.planner import TablePlanner
from reorderd.rules.model import Table
from reorderd.service.own_order import as_it_acts
from reorderd.service.reporting.logs import journal_fields
from reorderd.text import counted, shorten

_STEPS_FOR_A_RULE = 10_000
_STEPS_FOR_A_POLL = 60_000
_STEPS_AT_LEAST = 10
_LOGGED_FOR_A_POLL = 5

log = logging.getLogger(__name__)

Key = tuple[str, str]
"""A chain's name and a rule's text."""


class JoiningRules:
    """For one table. The rules that stood there at the first poll are left to `reorderd lint`."""

    def __init__(self) -> None:
        self._seen: object = None
        self._specs: dict[str, list[str]] | None = None
        self._model: TableModel | None = None
        self._changed: set[str] = set()
        """The chains that have changed since the model was made."""
        self._waiting: dict[Key, None] = {}
        self._dead: dict[Key, list[str]] = {}
        """The level of each copy that never matches."""
        self.levels: Counter[str] = Counter()

    def poll(self, planner: TablePlanner, in_own_order: Callable[[], Table]) -> None:
        """Judge what has joined, and after any change also what was dead. A long reload takes several polls."""
        is_changed, self._seen = planner.rules is not self._seen, planner.rules
        if not (is_changed or self._waiting):
            return
        try:
            table = as_it_acts(planner)
            if is_changed:
                joined = dict.fromkeys(self._joined(table))
                self._waiting = joined | dict.fromkeys(self._dead) | self._waiting
            if self._waiting and (new := self._judge_waiting(table)):
                self._announce(new, in_own_order())
        except Exception:  # Advice must never cost a poll.
            log.exception("%s: judging the new rules failed. Please report this bug", planner.table.label)
            self._waiting, self._model = {}, None
        self.levels = Counter(level for levels in self._dead.values() for level in levels)

    def _joined(self, table: Table) -> Iterator[Key]:
        is_first, earlier = self._specs is None, self._specs or {}
        self._specs = {
            name: earlier.get(name, []) if chain.unreadable else chain.specs for name, chain in table.chains.items()
        }
        self._changed.update(earlier.keys() ^ self._specs.keys())
        for name, specs in () if is_first else self._specs.items():
            if (old := earlier.get(name, [])) != specs:
                self._changed.add(name)
                added = len(specs) - len(old)
                new = specs[:added] if added > 0 and specs[added:] == old else Counter(specs) - Counter(old)
                yield from ((name, spec) for spec in new)

    def _judge_waiting(self, table: Table) -> list[Key]:
        """Judge as many waiting rules as one poll may, and return those that are newly dead."""
        self._model = self._model.following(table, self._changed) if self._model else TableModel(table)
        self._changed = set()
        judge, left, new = _Judge(self._model, len(self._waiting)), _STEPS_FOR_A_POLL, []
        for key in list(self._waiting):
            budget = Budget(_STEPS_FOR_A_RULE)
            levels = [finding.level for finding in judge.findings(key, budget)]
            new += [key] * (len(levels) > len(self._dead.pop(key, ())))
            self._dead |= {key: list(levels)} if levels else {}
            del self._waiting[key]
            if (left := left - _STEPS_AT_LEAST - (_STEPS_FOR_A_RULE - budget.left)) < 0:
                break
        return new

    def _announce(self, keys: list[Key], table: Table) -> None:
        """Log the newly dead rules, the worst first, with the numbers that the administrator knows."""
        judge = _Judge(TableModel(table, self._model), 1)
        for key in sorted(keys, key=lambda key: "error" not in self._dead[key])[:_LOGGED_FOR_A_POLL]:
            for found in list(judge.findings(key, Budget(_STEPS_FOR_A_RULE)))[-1:]:
                example = (
                    f" {packet_text(found.example)} is {fate_text(found.gets)}." if found.example and found.gets else ""
                )
                log.warning(
                    "%s: the new rule %s %d (%s) %s%s %s",
                    *(
                        table.label,
                        found.chain,
                        found.number,
                        shorten(found.rule, 200),
                        found.message,
                        example,
                        found.mend,
                    ),
                    extra=journal_fields("dead_rule", table, chain=found.chain, rule=found.rule),
                )
        if (more := len(keys) - _LOGGED_FOR_A_POLL) > 0:
            log.warning(
                "%s: %s can never match. `reorderd lint` lists them", table.label, counted(more, "more new rule")
            )


class _Judge:
    def __init__(self, model: TableModel, rules_to_judge: int) -> None:
        self._model, self._is_many = model, rules_to_judge > _LOGGED_FOR_A_POLL
        self._reach = Reach(model, reassembled=model.tracks_connections)
        self._dead = DeadRules(self._reach)
        self._positions: dict[str, dict[str, list[int]]] = {}

    def findings(self, key: Key, budget: Budget) -> Iterator[Finding]:
        """Yield a finding for each copy of the rule that never matches, unless it is a program's stock rule."""
        name, spec = key
        chain = self._model.chains.get(name)
        with contextlib.suppress(GaveUpError):
            for place in (Place(chain, at) for at in self._copies(name, chain.specs, spec)) if chain else ():
                proof = None if place.body.is_ignored else self._reach.judge(place, budget)
                if isinstance(proof, Proof) and not proof.but_for_fragments:
                    finding = self._dead.finding(place, proof, budget)
                    yield from [finding] * (finding.kind != "stock")

    def _copies(self, name: str, specs: list[str], spec: str) -> list[int]:
        if not self._is_many and (count := specs.count(spec)) < 2:
            return [specs.index(spec)] if count else []
        if name not in self._positions:
            positions = self._positions[name] = {}
            for position, each in enumerate(specs):
                positions.setdefault(each, []).append(position)
        return self._positions[name].get(spec, [])
