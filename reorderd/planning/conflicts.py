"""All the dependencies of a chain at once: `pairs.commute` for whole rows, on bitsets.

Per field, the rules are sorted by where their ranges start and end. The rules that overlap a range are
those that start before its end and end after its start: two lookups and one AND.
"""

from bisect import bisect_left, bisect_right
from collections import Counter, defaultdict
from collections.abc import Sequence
from itertools import accumulate
from operator import or_

from reorderd.ordering.bitsets import bitset, members
from reorderd.planning.lookalikes import earlier_lookalikes
from reorderd.rules.meaning.fields import DESTINATION_PORT, SOURCE_PORT, Field
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.named_state import ANY_NAME, Claim
from reorderd.rules.meaning.pairs import effects_commute
from reorderd.rules.meaning.values import Values, common_value

# An index takes memory in the square of its size, so long chains are indexed a block at a time.
_BLOCK = 8192


def dependencies(rules: Sequence[Meaning]) -> list[int]:
    """Return, for each rule, the bitset of the earlier rules that it may not pass."""
    rows = _by_effects(rules)
    _add_load_order(rules, rows)
    _add_fragments(rules, rows)
    for position, earlier in earlier_lookalikes(rules):
        rows[position] |= earlier
    return rows


def _add_load_order(rules: Sequence[Meaning], rows: list[int]) -> None:
    holders: dict[Claim, int] = defaultdict(int)
    by_name: dict[tuple[str, bytes], int] = defaultdict(int)
    everyone = 0
    for position, rule in enumerate(rules):
        if not rule.claims:
            continue
        bit, settings = 1 << position, Counter(claim.name for claim in set(rule.claims))
        for claim in rule.claims:
            rivals = everyone if claim.name == ANY_NAME else by_name[claim.name] | by_name[ANY_NAME]
            rows[position] |= rivals & ~holders[claim]
        for claim in rule.claims:
            by_name[claim.name] |= bit
            if settings[claim.name] == 1:  # With two settings for a name, a rule agrees with no other.
                holders[claim] |= bit
        everyone |= bit


def _add_fragments(rules: Sequence[Meaning], rows: list[int]) -> None:
    kinds = {rule.on_fragments and rule.on_fragments.verdict for rule in rules if rule.meets_fragments}
    if kinds == {"DROP"} or not any(rule.on_fragments for rule in rules):
        return
    meeting = bitset(position for position, rule in enumerate(rules) if rule.meets_fragments)
    for position, row in enumerate(_by_effects([rule.on_fragments or rule for rule in rules])):
        if rules[position].meets_fragments:
            rows[position] |= row & meeting


def _by_effects(rules: Sequence[Meaning]) -> list[int]:
    evidence = [_evidence(rule) for rule in rules]
    uses = Counter(values for region in evidence for values in region.values())
    repeated = {values for values, count in uses.items() if count > 3}
    rows = [0] * len(rules)
    for start in range(0, len(rules), _BLOCK):
        block = _Block(rules[start : start + _BLOCK], evidence[start : start + _BLOCK], repeated)
        for position in range(start + 1, len(rules)):
            row = block.conflicts(rules[position], evidence[position], position - start)
            if row:
                rows[position] |= row << start
    return rows


def _evidence(rule: Meaning) -> dict[Field, Values]:
    if rule.pinned:
        return {}
    if not rule.writes:
        return rule.region
    return {tested: values for tested, values in rule.region.items() if tested not in rule.writes}


class _Block:
    def __init__(
        self, rules: Sequence[Meaning], evidence: Sequence[dict[Field, Values]], repeated: set[Values]
    ) -> None:
        self._rules = rules
        self._everyone = (1 << len(rules)) - 1
        self._with_verdict: dict[str, int] = defaultdict(int)
        self._either_port = self._watching = self._counting = 0
        testing: dict[Field, list[int]] = defaultdict(list)
        for position, (rule, region) in enumerate(zip(rules, evidence, strict=True)):
            bit = 1 << position
            for tested in region:
                testing[tested].append(position)
            if rule.verdict and not rule.pinned:
                self._with_verdict[rule.verdict] |= bit
            if rule.only_watches and not rule.pinned:
                self._watching |= bit
                self._counting |= bit * rule.only_counts
            if rule.either_port:
                self._either_port |= bit
        self._testing = {tested: bitset(positions) for tested, positions in testing.items()}
        self._with_port = {side: self._testing.get(side, 0) for side in (SOURCE_PORT, DESTINATION_PORT)}
        self._evidence, self._repeated = evidence, repeated
        self._fields: dict[Field, _FieldIndex] = {}

    def _field(self, tested: Field) -> "_FieldIndex":
        """Return the field's index. It is built on demand, since a list with one verdict needs none."""
        if tested not in self._fields:
            holders: dict[Values, int] = defaultdict(int)
            for position in members(self._testing[tested]):
                holders[self._evidence[position][tested]] |= 1 << position
            self._fields[tested] = _FieldIndex(holders, self._everyone, self._repeated)
        return self._fields[tested]

    def conflicts(self, rule: Meaning, evidence: dict[Field, Values], before: int) -> int:
        row = self._everyone if before >= len(self._rules) else (1 << before) - 1
        if rule.verdict and not rule.pinned:
            row ^= row & self._with_verdict[rule.verdict]
        elif rule.only_watches and not rule.pinned:
            row ^= row & (self._watching if rule.only_counts else self._counting)
        for tested, values in evidence.items():
            if row & self._testing.get(tested, 0):
                row &= self._field(tested).overlapping(values)
                if not row:
                    return 0
        if rule.either_port or self._either_port:
            for position in members(row & self._doubtful(rule, evidence)):
                if effects_commute(self._rules[position], rule):
                    row ^= 1 << position
        return row

    def _doubtful(self, rule: Meaning, evidence: dict[Field, Values]) -> int:
        """Return the rules to judge one by one, since only `--ports`, which spans two fields, may part them."""
        source, destination = (self._everyone if side in evidence else rules for side, rules in self._with_port.items())
        if not rule.either_port:
            return source & destination & self._either_port
        return source & destination | (source | destination) & self._either_port


class _FieldIndex:
    def __init__(self, holders: dict[Values, int], everyone: int, repeated: set[Values]) -> None:
        self._holders = holders
        self._repeated = repeated
        self._answers: dict[Values, int] = {}
        self._untested = everyone - sum(holders.values())
        # Layer k has the k-th range of every rule, so that a rule is in each layer at most once.
        layers: dict[int, list[tuple[int, int, int]]] = defaultdict(list)
        self._plain: list[Values] = []
        self._by_mask: dict[int, list[Values]] = defaultdict(list)
        self._by_pattern: dict[tuple[int, int], list[Values]] = defaultdict(list)
        for values in holders:
            if len(values.patterns) == 1:
                self._by_pattern[values.patterns[0]].append(values)
            if values.patterns:
                self._by_mask[_only_mask(values)].append(values)
                continue
            self._plain.append(values)
            for depth, (low, high) in enumerate(values.ranges):
                layers[depth].append((low, high, holders[values]))
        self._layers = [_Layer(ranges) for ranges in layers.values()]

    def overlapping(self, values: Values) -> int:
        found = self._answers.get(values)
        if found is not None:
            return found
        found = self._untested
        if values.patterns:
            found |= self._scan(values, self._plain)
        else:
            for low, high in values.ranges:
                for layer in self._layers:
                    found |= layer.overlapping(low, high)
        for mask, group in self._by_mask.items():
            same_mask = mask and mask == _only_mask(values)
            found |= self._scan(values, self._by_pattern.get(values.patterns[0], []) if same_mask else group)
        if values in self._repeated:
            self._answers[values] = found
        return found

    def _scan(self, values: Values, candidates: list[Values]) -> int:
        return sum(self._holders[other] for other in candidates if common_value(values, other) is not None)


def _only_mask(values: Values) -> int:
    return values.patterns[0][1] if len(values.patterns) == 1 else 0


class _Layer:
    def __init__(self, ranges: list[tuple[int, int, int]]) -> None:
        ranges.sort(key=lambda entry: entry[0])
        self._lows = [low for low, _, _ in ranges]
        self._started = list(accumulate((rules for _, _, rules in ranges), or_, initial=0))
        ranges.sort(key=lambda entry: entry[1])
        self._highs = [high for _, high, _ in ranges]
        self._ended = list(accumulate((rules for _, _, rules in ranges), or_, initial=0))

    def overlapping(self, low: int, high: int) -> int:
        # Whatever ended before `low` also started before `high`, so XOR takes it out.
        return self._started[bisect_right(self._lows, high)] ^ self._ended[bisect_left(self._highs, low)]
