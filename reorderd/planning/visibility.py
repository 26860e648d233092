"""Which chains and rules an index leaves in plain sight, and why."""

from collections import defaultdict
from collections.abc import Sequence

from reorderd.indexing.building.builder import MANY_RETURNS_OR_GOTOS, RULES_PER_GUARD
from reorderd.indexing.building.problem import Problem
from reorderd.indexing.catch_all import names_its_family
from reorderd.indexing.guards.boxes import uid_ranges_are_true
from reorderd.indexing.tree import Level, guards_in
from reorderd.planning.planner import Skip, TablePlanner
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.interpret import PIN_MARKER, Meaning
from reorderd.rules.programs.program import Harm
from reorderd.rules.programs.recognition import program_harmed_by_index, program_looking_up, program_owning_target
from reorderd.text import counted, matches_any

LONG_CHAIN = 200
"""From here on, a chain that does not get `_EXPECTED_GAIN` times fewer tests is told why."""
_EXPECTED_GAIN = 10
_BUSY_SHARE = 0.01
_BY_HAND = "put such rules into a chain of their own, behind a test that only their packets pass"
_FRAGMENTS = (
    "a guard would change which malformed TCP fragments (at offset 8) are dropped, so these rules are tested one by "
    f"one. To allow a guard, drop such fragments first with `-I {{}} -p tcp -m tcp -m comment --comment {PIN_MARKER}`"
)
_SCATTERED_UIDS = "this user namespace maps uids in several pieces, so a guard on a range of uids could miss some"


def why_program_forbids_index(planner: TablePlanner, name: str) -> str | None:
    if not (program := program_harmed_by_index(planner.table, name)):
        return None
    if program.harm is Harm.BATCH:  # That goes through iptables-restore, which has no drop-in.
        return f"it can never be indexed: {program.name} {program.harm.value}"
    if matches_any(name, planner.config.drop_in):
        return None
    step = "Let it call the drop-in iptables, and name the chain in the config key `drop_in`"
    return ". ".join(filter(None, [f"{program.name} {program.harm.value}", step, program.advice]))


def why_skipped_chain_gets_no_index(planner: TablePlanner, name: str, skip: Skip) -> str:
    """Say why a skipped chain gets no index, with any second reason that `manage` would not lift."""
    second = skip.kind == "owned" and why_program_forbids_index(planner, name)
    return (
        f"{skip.reason.partition(' (the config key')[0]}, and even with `manage`, {second}" if second else skip.reason
    )


def why_visible(planner: TablePlanner, chain: str, rule: Meaning) -> str | None:
    """Say why the rule must stay in its own chain, if it must."""
    if rule.pinned:
        return "pinned"
    if rule.unknown:
        return f"not understood, so it may act on any packet; {_BY_HAND}"
    if rule.load_order_matters:
        return f"names shared state, whose settings depend on which rule is loaded first; {_BY_HAND}"
    if names_its_family(rule):
        return "has -4 or -6, and a guard would keep the file from loading in the other family; keep a file for each"
    if planner.anchor_stateful and rule.keeps_state:
        return "keeps state, which a move would reset on nft; index the saved file instead"
    if rule.target in planner.survey.altered:
        return "leads to a guard chain that somebody has changed"
    if program := program_owning_target(rule):
        return f"jumps to a chain of {program.name}, which could not delete that chain if the jump were hidden"
    program = program_looking_up(rule)
    if program and not matches_any(chain, planner.config.drop_in):
        return f"{program.name} may look it up by specification; if it calls the drop-in, name the chain in `drop_in`"
    return None


def why_returns_and_gotos_stay(problem: Problem, chain: str) -> str:
    if problem.catch_all is None:
        return (
            f"RETURN or goto; ending the chain with `-A {chain} -j RETURN` would let the index take such rules, "
            "but any rule appended after that would be dead, so its writers must then insert with -I"
        )
    if problem.catch_all in problem.visible:
        return "RETURN or goto, which an index can hide only with the chain's last rule, and that one must stay visible"
    if len(problem.returns_or_gotos) < MANY_RETURNS_OR_GOTOS:
        return "RETURN or goto, which an index can hide only with all later rules, and too few for that to pay"
    return "RETURN or goto that cannot be grouped with enough others that one guard could cover"


def _why_no_guard_helps(problem: Problem, position: int) -> str:
    rule, space = problem.rules[position], problem.space
    tests_address = fields.SOURCE[space.family] in rule.region or fields.DESTINATION[space.family] in rule.region
    if fields.MAC in rule.region and not tests_address:
        return "tests a MAC address, for which iptables has no mask; keep such addresses in an ipset of type hash:mac"
    if rule.unread and not tests_address:
        return "names a host or the like, which is looked up only on loading; load the rules and save them first"
    if problem.boxes[position] != space.box_of(rule, unstable=()):
        return "its target may rewrite what it tests, as SNPT does in IPv6 mangle; the other tables have no such limit"
    if problem.boxes[position] == space.everything:
        return f"tests no address, interface, protocol, port or uid that a guard could share; {_BY_HAND}"
    neighbours = [at for at in (position - 1, position + 1) if 0 <= at < len(problem.rules)]
    if all(problem.boxes[at] == problem.boxes[position] for at in neighbours):
        return f"differs from the rules beside it in nothing that a guard can test; {_BY_HAND}"
    if any(problem.dag.parents[max(at, position)] >> min(at, position) & 1 for at in neighbours):
        return (
            "a packet can meet both it and a rule beside it, so they keep their order; "
            "if that order does not matter, put the rules that test the same field together"
        )
    return "too few rules that may stand next to it have a test in common with it for a guard to pay"


def _obstacles(problem: Problem, in_the_open: Sequence[int], chain: str) -> dict[int, str]:
    """Say why rules with one port or neighbouring uids get no guard, where they are enough to be worth one."""
    by_uid = [] if uid_ranges_are_true() else [at for at in in_the_open if problem.space.tests_uids(problem.boxes[at])]
    reasons = {_FRAGMENTS.format(chain): problem.fragments.held_back(in_the_open), _SCATTERED_UIDS: by_uid}
    return {at: reason for reason, rules in reasons.items() if len(rules) >= RULES_PER_GUARD for at in rules}


def _by_reason(problem: Problem, level: Level, chain: str, *, on_top: bool) -> dict[str, list[int]]:
    reasons = defaultdict(list)
    busy, returns_reason = _BUSY_SHARE * sum(problem.exits), why_returns_and_gotos_stay(problem, chain)
    in_a_row = sorted(item for item in level if isinstance(item, int))
    hindered = _obstacles(problem, in_a_row, chain)
    for rule in in_a_row:
        has_test = problem.boxes[rule] != problem.space.everything
        if rule in problem.visible:
            reason = problem.visible[rule]
        elif problem.catch_all is not None and rule > problem.catch_all:
            reason = "stands behind a rule that takes every packet"
        elif on_top and has_test and problem.exits[rule] > busy:
            reason = "busy, so cheapest ahead of the guards"
        elif on_top and has_test and rule in problem.returns_or_gotos:
            reason = returns_reason
        else:
            reason = hindered.get(rule) or _why_no_guard_helps(problem, rule)
        reasons[reason].append(rule)
    # What follows a semicolon is a step to take, which a few rules are not worth.
    largest_first = sorted(reasons.items(), key=lambda entry: -len(entry[1]))
    return {
        why if len(rules) >= MANY_RETURNS_OR_GOTOS else why.partition("; ")[0]: rules for why, rules in largest_first
    }


def kept_out(problem: Problem, tree: Level, chain: str) -> dict[str, list[int]]:
    """Group the rules that no guard hides by the reason for that. The largest group comes first."""
    return _by_reason(problem, tree, chain, on_top=True)


def why_no_better(problem: Problem, tree: Level, chain: str, tests: float) -> str | None:
    """Say what keeps a long chain's index from saving more, if it still leaves a packet many `tests`."""
    if len(problem.rules) < LONG_CHAIN or tests * _EXPECTED_GAIN <= len(problem.rules):
        return None
    levels = (tree, *(guard.items for guard in guards_in(tree)))
    longest = max(levels, key=lambda level: sum(isinstance(item, int) for item in level))
    reason, rules = next(iter(_by_reason(problem, longest, chain, on_top=longest is tree).items()))
    return f"{counted(len(rules), 'rule')} in a row, such as rule {rules[0] + 1}: {reason}"
