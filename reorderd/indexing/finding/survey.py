"""Finding reorderd's indexes in a table, from its rules alone.

A guard chain counts as part of an index only if putting its rules back in its guard's place would change nothing for
any packet. Otherwise it is *altered*, and is left as it is. An example is a rule for 10.2.0.1 that somebody has added
behind the guard `-s 10.1.0.0/16`: it matches nothing there, but would match in the flat chain.
"""

from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass

from reorderd.indexing.catch_all import takes_every_packet
from reorderd.indexing.finding.alterations import Alterations
from reorderd.indexing.finding.findings import Entry, Index, Series, Survey
from reorderd.indexing.finding.partial_loads import digest_of
from reorderd.indexing.guards.boxes import Box, Space, holds, overlap
from reorderd.indexing.tree import KERNEL_LIMIT, Guard, Level
from reorderd.ordering.positions import position
from reorderd.rules.guard_names import PREFIX, is_guard_name, series_of, was_named_for
from reorderd.rules.meaning.extensions import CALLS, Flow
from reorderd.rules.meaning.fields import IN_INTERFACE, OUT_INTERFACE
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.model import OPAQUE_PREFIX, Chain, Table
from reorderd.rules.rewrite import Kept, NewGuard
from reorderd.text import shorten

_REFUSED_IN = {"PREROUTING": OUT_INTERFACE, "INPUT": OUT_INTERFACE, "OUTPUT": IN_INTERFACE, "POSTROUTING": IN_INTERFACE}


def survey_of(table: Table, interpret: Callable[[str], Meaning]) -> Survey:
    named = {name for name in table.chains if is_guard_name(name)}
    return _Reader(table, named, interpret).survey() if named else Survey()


class _AlteredError(Exception):
    pass


@dataclass
class _Node:
    """A guard while it is read. Its rules get their flat positions only once the whole tree is known."""

    guard: Guard
    items: list["_Item"]


_Item = tuple[Kept, Entry] | _Node


class _Reader:
    def __init__(self, table: Table, named: set[str], interpret: Callable[[str], Meaning]) -> None:
        self._table, self._named, self._interpret = table, named, interpret
        self._space = Space(table.family)
        self._calls = {name: self._guards_in(chain) for name, chain in table.chains.items()}
        self._roots = [name for name in table.chains if name not in named]
        self._reached = self._below(self._roots)
        callers = [*self._roots, *self._reached]
        self._references = Counter(target for name in callers for target in self._calls[name])
        self._altered: dict[str, str] = {}
        self._tails: Counter[str] = Counter()
        self._root = ""
        self._messages = Alterations(table, self._root)
        self._skipping: dict[str, str] = {}

    def _guards_in(self, chain: Chain) -> list[str]:
        """Return the guard chains that a chain leads to. An opaque rule may lead to any that its text names."""
        targets = []
        for spec in (rule.spec for rule in chain.rules if PREFIX in rule.spec):
            targets += spec.split() if spec.startswith(OPAQUE_PREFIX) else [self._interpret(spec).target]
        return [target for target in targets if target in self._named]

    def _below(self, starts: Iterable[str]) -> set[str]:
        found: set[str] = set()
        pending = list(starts)
        while pending:
            new = set(self._calls[pending.pop()]) - found
            found |= new
            pending += new
        return found

    def survey(self) -> Survey:
        survey, chains = Survey(), self._table.chains
        unreadable = {name: chain.unreadable for name, chain in chains.items() if chain.unreadable}
        # An unreadable chain may hold the guard of a chain that looks unused.
        survey.leftovers = set() if unreadable else self._named - self._reached
        # Such a rule sets its state up when it is loaded, even where no packet gets to it.
        acting = {name for name in survey.leftovers if any(rule.load_order_matters for rule in self._rules(name))}
        for name in acting:
            self._give_up(name, self._messages.unused_with_state(name))
        acting |= self._below(acting) - self._reached
        survey.leftovers -= acting
        survey.entangled = self._leading_to(self._reached, survey.leftovers)
        accounted: set[str] = set()
        for name in (name for name in self._roots if self._calls[name]):
            if unreadable and (blind := (own := self._below([name])) & unreadable.keys()):
                survey.unreadable[name] = f"a part of its index cannot be read: {unreadable[min(blind)]}"
                accounted |= own
                continue
            self._root, self._messages = name, Alterations(self._table, name)
            items = self._outermost(name, 0)
            if any(isinstance(item, _Node) for item in items):
                index = survey.indexes[name] = Index([], [], [], self._skipping.get(name))
                index.tree = _numbered(items, index, accounted)
        for name in sorted(self._reached - accounted | acting):
            survey.altered[name] = self._altered.get(name, "it belongs to an altered part of an index")
        survey.causes = {name: reason for name, reason in self._altered.items() if name in survey.altered}
        survey.altered_index_of = {
            name: root for root in self._roots if survey.causes for name in self._below([root]) & survey.causes.keys()
        }
        survey.hidden = self._named - survey.altered.keys()
        survey.series = self._series()
        return survey

    def _series(self) -> dict[int, Series]:
        found: dict[int, Series] = defaultdict(Series)
        for name in sorted(self._named):
            series = found[series_of(name)]
            series.chains.append(name)
            series.entries += len(self._table.chains[name].rules)
            if name not in self._reached:
                series.unused.add(name)
        for series in found.values():
            series.digest = digest_of(self._table, series.chains)
        for name in self._roots:
            for key in set(map(series_of, self._below([name]))):
                found[key].users.append(name)
        return dict(found)

    def _leading_to(self, targets: set[str], among: set[str]) -> set[str]:
        found: set[str] = set()
        while more := {
            name for name in among - found if any(target in targets or target in found for target in self._calls[name])
        }:
            found |= more
        return found

    def _rules(self, chain: str) -> list[Meaning]:
        return [self._interpret(rule.spec) for rule in self._table.chains[chain].rules]

    def _is_guard(self, rule: Meaning) -> bool:
        return rule.target in self._named and rule.flow in CALLS

    def _give_up(self, chain: str, reason: str) -> _AlteredError:
        self._altered.setdefault(chain, reason)
        return _AlteredError()

    def _give_up_for_a_second_caller(self, chain: str) -> _AlteredError:
        """Blame the last rule that leads to it, and if possible one that is outside this index."""
        inside = self._below([self._root])
        callers = [
            (name, rule.spec)
            for name in (*inside, self._root, *(name for name in self._roots if name != self._root))
            if chain in self._calls[name]
            for rule in self._table.chains[name].rules
            if chain in rule.spec
        ]
        return self._give_up(chain, self._messages.second_caller(*callers[-1]))

    def _outermost(self, chain: str, depth: int) -> list[_Item]:
        """Read a user's chain, or a continuation."""
        rules = self._rules(chain)
        if depth:
            self._require_movable(chain, rules)
        items: list[_Item] = [
            (self._is_guard(rule) and rule.flow is Flow.JUMP and self._try(rule, depth)) or (Kept(chain, at),) * 2
            for at, rule in enumerate(rules)
        ]
        end = next(
            (at for at, rule in enumerate(rules) if rule.spec == f"-g {rule.target}" and self._is_guard(rule)), -1
        )
        try:
            return items if end < 0 else self._with_gotos(chain, rules, items, end, depth)
        except _AlteredError:
            return items

    def _with_gotos(self, chain: str, rules: list[Meaning], items: list[_Item], end: int, depth: int) -> list[_Item]:
        continuation, items = rules[end].target, list(items)
        self._tails[continuation], skipped = 0, None
        for at, rule in enumerate(rules[:end]):
            if self._is_guard(rule) and rule.flow is Flow.GOTO:
                later = rules[at + 1 : end]
                self._require_nothing_skipped(
                    rule.target, chain, rule, later if depth else filter(self._is_guard, later)
                )
                skipped = skipped or self._skipped_by(rule, later)
                items[at] = self._node(rule, depth, continuation)
        if not was_named_for(continuation, ""):
            raise self._give_up(continuation, self._messages.edited_guard(rules[end].spec))
        self._require_one_way_in(continuation, depth, tails=self._tails[continuation])
        node = _Node(
            Guard(self._space.everything, [], True, True, continuation), self._outermost(continuation, depth + 1)
        )
        if rules[end + 1 :] and not self._has_catch_all(node):
            if depth:
                raise self._give_up(continuation, self._messages.missing_catch_all(chain))
            rule_text = shorten(rules[end + 1].spec, 80)
            self._skipping[chain] = f"its last rule was deleted, so packets skip the rules appended since: {rule_text}"
        elif skipped:
            self._skipping[chain] = f"some packets skip a rule that was put behind a goto: {shorten(skipped.spec, 80)}"
        items[end] = node
        return items

    def _has_catch_all(self, node: _Node) -> bool:
        return any(
            (item.guard.is_continuation and self._has_catch_all(item))
            if isinstance(item, _Node)
            else takes_every_packet(self._interpret(self._table.chains[item[0].chain].rules[item[0].position].spec))
            for item in node.items
        )

    def _try(self, rule: Meaning, depth: int) -> _Node | None:
        try:
            return self._node(rule, depth, None)
        except _AlteredError:
            return None

    def _node(self, rule: Meaning, depth: int, tail: str | None) -> _Node:
        chain, box = rule.target, self._space.guard_box(rule)
        if box is None or box == self._space.everything:
            raise self._give_up(chain, self._messages.edited_guard(rule.spec))
        self._require_one_way_in(chain, depth)
        rules = self._rules(chain)
        if tail is not None:
            if not rules or rules.pop().spec != f"-g {tail}":
                raise self._give_up(chain, self._messages.missing_goto(tail))
            self._tails[tail] += 1
        self._require_movable(chain, rules)
        boxes = [self._space.box_of(rule, unstable=()) for rule in rules]
        items = [self._item(Kept(chain, at), rules, boxes, box, depth + 1, tail) for at in range(len(rules))]
        return _Node(Guard(box, [], rule.flow is Flow.GOTO, name=chain), items)

    def _item(
        self, origin: Kept, rules: list[Meaning], boxes: list[Box], box: Box, depth: int, tail: str | None
    ) -> _Item:
        """Read one rule behind the guard `box`. `boxes` are those of its chain's rules, whatever they write."""
        chain, rule, own = origin.chain, rules[origin.position], boxes[origin.position]
        place: Entry = origin
        if self._is_guard(rule) and holds(box, own):
            if rule.flow is Flow.GOTO:
                later = range(origin.position + 1, len(rules))
                self._require_nothing_skipped(
                    chain, chain, rule, [rules[at] for at in later if overlap(own, boxes[at])]
                )
                if tail is not None:
                    return self._node(rule, depth, tail)
            if node := self._try(rule, depth):
                return node
            if rule.flow is Flow.GOTO and own == self._space.box_of(rule) and own == self._space.guard_box(rule):
                place = NewGuard(self._space.test_of(own), rule.target, goto=False)
        if not holds(box, self._space.box_of(rule) if rule.writes else own):
            guard, overlaps = self._space.test_of(box).text, overlap(box, own)
            raise self._give_up(chain, self._messages.uncovered_rule(chain, rule.spec, guard, overlaps=overlaps))
        if tail is None and place is origin and rule.flow in (Flow.RETURN, Flow.GOTO):
            raise self._give_up(chain, self._messages.return_or_goto(chain, rule.spec))
        return origin, place

    def _require_one_way_in(self, chain: str, depth: int, tails: int = 0) -> None:
        if self._references[chain] != 1 + tails:
            raise self._give_up_for_a_second_caller(chain)
        if depth >= KERNEL_LIMIT:
            raise self._give_up(chain, self._messages.too_deep())

    def _require_movable(self, chain: str, rules: list[Meaning]) -> None:
        if rule := next((rule for rule in rules if rule.load_order_matters), None):
            raise self._give_up(chain, self._messages.immovable_rule(chain, rule.spec))
        # iptables refuses such a rule only by the name of its own chain, and then loads none of the table.
        refused = _REFUSED_IN.get(self._root)
        if rule := next((rule for rule in rules if refused and refused in rule.region), None):
            raise self._give_up(chain, self._messages.impossible_interface(chain, rule.spec))

    def _skipped_by(self, guard: Meaning, later: Iterable[Meaning]) -> Meaning | None:
        box = self._space.box_of(guard, unstable=())
        return next((rule for rule in later if overlap(box, self._space.box_of(rule, unstable=()))), None)

    def _require_nothing_skipped(self, blamed: str, holder: str, guard: Meaning, later: Iterable[Meaning]) -> None:
        if rule := self._skipped_by(guard, later):
            raise self._give_up(blamed, self._messages.skipped_rule(holder, rule.spec))


def _numbered(items: list[_Item], index: Index, dissolved: set[str]) -> Level:
    level: Level = []
    for item in items:
        if isinstance(item, _Node):
            dissolved.add(item.guard.name)
            item.guard.items = _numbered(item.items, index, dissolved)
            level.append(item.guard)
        else:
            level.append(position(len(index.places)))
            index.origins.append(item[0])
            index.places.append(item[1])
    return level
