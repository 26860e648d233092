"""For the independent check: putting each guard chain back in its guard's place, with proof that nothing changes.

A guard entered by a jump is exact if it passes every packet that reaches any rule behind it, and those rules
hold no RETURN and no goto. A packet that it turns away would have passed them all untouched.

A guard entered by a goto also skips what stands behind it in its own chain, so none of that may share a packet
with it. It must then go on where its own chain would: by the same closing goto, or by none.

The user's own chain may use gotos only if it ends in one, to a *continuation* that holds its later rules. That chain
must take every packet, or else a rule appended to the user's chain would be skipped.
"""

from collections import defaultdict
from collections.abc import Collection, Hashable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from reorderd.rules.check.guards import PlainGuard, is_plain_guard, reach_of, takes_every_packet
from reorderd.rules.check.violation import Violation
from reorderd.rules.guard_names import is_guard_name
from reorderd.rules.meaning.delete_comparison import PLAIN
from reorderd.rules.meaning.extensions import CALLS, Flow
from reorderd.rules.meaning.interpret import Interpreter, Meaning
from reorderd.rules.meaning.lookalikes import are_lookalikes, why_alike
from reorderd.rules.meaning.pairs import example_packet
from reorderd.rules.meaning.words import split_words
from reorderd.rules.model import Chain, Rule, Table

MAX_DEPTH = 15
"""How many chains nf_tables allows below a built-in one."""
_Path = list[tuple[str, PlainGuard]]  # The guards that lead to a chain, each with the chain that it stands in.


class _UnsoundError(Exception):
    def __init__(self, chains: Iterable[str], violation: Violation) -> None:
        self.chains, self.violation = set(chains), violation


class Flattened(NamedTuple):
    table: Table
    unsound: list[tuple[set[str], Violation]]
    """Guard chains that cannot be put back. If there are any, `table` means nothing."""
    weaknesses: set[Violation]
    """Where the index is exact for whole packets and for now, but no further."""
    hidden: set[str]
    """The rules that stand in guard chains."""
    unused: set[str]
    """The supposed guard chains that no guard leads to. They are not in `table`."""


def flatten(table: Table, guard_chains: Collection[str], interpret: Interpreter) -> Flattened:
    flattener = _Flattener(table, guard_chains, interpret)
    chains, unsound = {}, []
    for name, chain in table.chains.items():
        if name not in guard_chains:
            try:
                rules = list(flattener.outermost(name, 0, []))
                chains[name] = Chain(name, chain.policy, rules=[Rule(rule.spec) for rule in rules])
                flattener.weaknesses.update(_hidden_lookalikes(f"{table.label} {name}", rules, set(chain.specs)))
            except _UnsoundError as error:
                unsound.append((error.chains, error.violation))
    unused = {name for name in table.chains if name in guard_chains and name not in flattener.entered}
    return Flattened(replace(table, chains=chains), unsound, flattener.weaknesses, flattener.hidden, unused)


def _hidden_lookalikes(where: str, rules: list[Meaning], in_sight: set[str]) -> Iterator[Violation]:
    """Yield a violation for each hidden rule in whose place plain `iptables -D` would remove a later one."""
    later_in_sight: dict[Hashable, list[Meaning]] = defaultdict(list)
    for rule in reversed(rules) if any(rule.looks is not PLAIN for rule in rules) else ():
        for look in rule.looks:
            addresses = look.source, look.destination
            if rule.spec in in_sight:
                later_in_sight[addresses].append(rule)
                continue
            for later in later_in_sight.get(addresses, ()):
                if are_lookalikes(rule, later):
                    details = f"hidden: {rule.spec}", f"in sight: {later.spec}", f"why: {why_alike(rule, later)}"
                    yield Violation(where, "`-D` for a hidden rule would remove a later rule that is in sight", details)


def called_from(table: Table, starts: Iterable[str], interpret: Interpreter) -> list[set[str]]:
    """Return the chains one call away, two calls away and so on, up to just past MAX_DEPTH."""
    levels = [set(starts)]
    while levels[-1] and len(levels) <= MAX_DEPTH + 1:
        rules = (interpret(rule.spec) for name in levels[-1] for rule in table.chains[name].rules)
        levels.append({rule.target for rule in rules if rule.flow in CALLS and rule.target in table.chains})
    return [level for level in levels[1:] if level]


class _Flattener:
    def __init__(self, table: Table, guard_chains: Collection[str], interpret: Interpreter) -> None:
        self._table, self._guard_chains, self._interpret = table, guard_chains, interpret
        self.entered: set[str] = set()
        self.hidden: set[str] = set()
        self.weaknesses: set[Violation] = set()

    def _violation(self, chain: str, problem: str, *details: str) -> Violation:
        return Violation(f"{self._table.label} {chain}", problem, details)

    def _unsound(self, chain: str, problem: str, *details: str) -> _UnsoundError:
        return _UnsoundError([chain], self._violation(chain, problem, *details))

    def _rules(self, chain: str) -> list[Meaning]:
        return [self._interpret(rule.spec) for rule in self._table.chains[chain].rules]

    def _is_guard(self, rule: Meaning) -> bool:
        return rule.flow in CALLS and rule.target in self._guard_chains

    def _is_closing_goto(self, rule: Meaning) -> bool:
        return self._is_guard(rule) and rule.flow is Flow.GOTO and takes_every_packet(rule)

    def _enter(self, chain: str, guard: Meaning, depth: int) -> None:
        name, line = guard.target, f"guard: -A {chain} {guard.spec}"
        if name in self.entered or name not in self._table.chains:
            raise self._unsound(name, "a guard chain must exist, and have just one guard that leads to it", line)
        self.entered.add(name)
        if depth >= MAX_DEPTH:
            raise self._unsound(name, f"nf_tables loads no more than {MAX_DEPTH} chains in a row", line)
        if not is_plain_guard(guard):
            problem = "a guard must load as one rule, and may test only addresses, interfaces, protocol, ports and uid"
            raise self._unsound(name, problem, line)

    def outermost(self, chain: str, depth: int, path: _Path) -> list[Meaning]:
        """Flatten a user's chain, or the continuation that holds its later rules."""
        rules = self._rules(chain)
        end = next((at for at, rule in enumerate(rules) if self._is_closing_goto(rule)), len(rules))
        if end == len(rules):
            return self._level(chain, rules, depth, path, continuation=None, gotos=False)
        continuation, appended = rules[end].target, rules[end + 1 :]
        try:
            self._enter(chain, rules[end], depth)
            ahead = self._level(chain, rules[:end], depth, path, continuation=continuation, gotos=True)
            behind = self.outermost(continuation, depth + 1, [(chain, PlainGuard(rules[end]))])
            if not any(map(takes_every_packet, behind)):
                problem = f"packets can get through it, and those would skip a rule appended to {chain}"
                if appended:
                    raise self._unsound(continuation, problem, f"skipped: -A {chain} {appended[0].spec}")
                self.weaknesses.add(self._violation(continuation, problem))
        except _UnsoundError as error:
            # The gotos and the continuation stand or fall together.
            gotos = {rule.target for rule in rules if self._is_guard(rule) and rule.flow is Flow.GOTO}
            if error.chains & gotos:
                error.chains |= gotos
            raise
        return ahead + behind + self._level(chain, appended, depth, path, continuation=None, gotos=False)

    def _level(
        self, chain: str, rules: list[Meaning], depth: int, path: _Path, continuation: str | None, gotos: bool
    ) -> list[Meaning]:
        """Flatten these rules of one chain: check each guard, and put the rules behind it in its place."""
        flat = []
        for at, rule in enumerate(rules):
            if self._is_guard(rule):
                self._enter(chain, rule, depth)
                if rule.flow is Flow.GOTO:
                    # A continuation stands for the user's own chain, so only its gotos are to blame.
                    blamed = chain if path and not self._is_closing_goto(path[-1][1].rule) else rule.target
                    self._check_skipped(chain, rule, rules[at + 1 :], blamed, allowed=gotos)
                inner_continuation = continuation if rule.flow is Flow.GOTO else None
                flat += self._behind(rule.target, depth + 1, [*path, (chain, PlainGuard(rule))], inner_continuation)
            else:
                if path:
                    self._check_covered(chain, rule, path)
                flat.append(rule)
        return flat

    def _behind(self, chain: str, depth: int, path: _Path, continuation: str | None) -> list[Meaning]:
        rules, (caller, guard) = self._rules(chain), path[-1]
        line = f"guard: -A {caller} {guard.rule.spec}"
        if continuation is not None:
            if not (rules and rules[-1].target == continuation and self._is_closing_goto(rules.pop())):
                raise _UnsoundError([continuation], self._violation(chain, f"it must end in `-g {continuation}`", line))
        else:
            rules = [
                self._as_jump(rule, rules[at + 1 :]) if rule.flow is Flow.GOTO else rule
                for at, rule in enumerate(rules)
            ]
            for rule in rules:
                if rule.flow is Flow.RETURN or (
                    rule.flow is Flow.GOTO and (not self._is_guard(rule) or not rule.region)
                ):
                    problem = "a RETURN or goto means something else behind a -j guard: it leaves only the guard chain"
                    raise self._unsound(chain, problem, line, f"rule: -A {chain} {rule.spec}")
        try:
            flat = self._level(chain, rules, depth, path, continuation, gotos=True)
        except _UnsoundError as error:
            if continuation is not None and chain in error.chains:
                error.chains.add(continuation)
            raise
        if guard.drops_more_fragments_than(flat):
            problem = "on legacy, the guard's -p drops IPv6 fragments that no rule behind it would"
            self.weaknesses.add(self._violation(chain, problem, line))
        return flat

    def _as_jump(self, rule: Meaning, later: list[Meaning]) -> Meaning:
        """Turn the goto into an altered guard chain into a jump, if it skips nothing and so does just the same."""
        if self._is_guard(rule) or not is_guard_name(rule.target) or not is_plain_guard(rule):
            return rule
        *test, flag, target = split_words(rule.spec)
        if flag != "-g" or rule.writes & rule.region.keys() or any(map(PlainGuard(rule).shares_packets_with, later)):
            return rule
        return self._interpret(" ".join([*test, "-j", target]))

    def _check_skipped(self, chain: str, guard: Meaning, later: list[Meaning], blamed: str, *, allowed: bool) -> None:
        line = f"guard: -A {chain} {guard.spec}"
        if not allowed:
            raise self._unsound(guard.target, f"its goto would skip a rule appended to {chain}", line)
        if skipped := next(filter(PlainGuard(guard).shares_packets_with, later), None):
            packet = example_packet(*(Meaning("", region=reach_of(rule)) for rule in (guard, skipped)))
            details = line, f"rule: -A {chain} {skipped.spec}", f"example packet: {packet}"
            raise self._unsound(blamed, "a guard's goto skips a rule that its packets would meet", *details)

    def _check_covered(self, chain: str, rule: Meaning, path: _Path) -> None:
        line, reach = f"rule: -A {chain} {rule.spec}", reach_of(rule)
        for caller, guard in reversed(path):
            if objection := guard.objection_to(rule, reach):
                problem, packet = objection
                details = [f"guard: -A {caller} {guard.rule.spec}", line, *[f"example packet: {packet}"] * bool(packet)]
                raise self._unsound(guard.rule.target, f"the guard {problem}", *details)
        if rule.load_order_matters:
            problem = "a rule that is not understood, or that names shared state, must be loaded with its own chain"
            raise self._unsound(chain, problem, line)
        self.hidden.add(rule.spec)
