"""Which chains and rules an index leaves in plain sight, and why."""

from collections import defaultdict

from reorderd.indexing.builder import MANY_LEAVERS
from reorderd.indexing.problem import Problem
from reorderd.indexing.recognition import names_its_family
from reorderd.indexing.tree import Level
from reorderd.planning.planner import TablePlanner
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.programs.keepers import chain_keeper, rule_keeper
from reorderd.rules.programs.program import Harm
from reorderd.text import matches_any

_BUSY_SHARE = 0.01


def why_chain_is_kept(planner: TablePlanner, name: str) -> str | None:
    if not (found := chain_keeper(planner.table, name)):
        return None
    program, harm = found
    if harm is Harm.BATCH:  # That goes through iptables-restore, which has no drop-in.
        return f"it can never be indexed: {program.name} {harm.value}"
    if matches_any(name, planner.config.drop_in):
        return None
    step = "Let it call the drop-in iptables, and name the chain in the config key `drop_in`"
    return ". ".join(filter(None, [f"{program.name} {harm.value}", step, program.advice]))


def why_visible(planner: TablePlanner, chain: str, rule: Meaning) -> str | None:
    """Why the rule must stay in its own chain, if it must."""
    if rule.pinned:
        return "pinned"
    if rule.unknown:
        return "not understood"
    if rule.load_order_matters:
        return "names shared state, which depends on the order of loading"
    if names_its_family(rule):
        return "has -4 or -6, and a guard would keep the file from loading in the other family"
    if planner.anchor_stateful and rule.keeps_state:
        return "keeps state, which a move would reset on nft"
    if rule.target in planner.survey.altered:
        return "leads to an altered part of an index"
    keeper = rule_keeper(rule)
    if keeper and not matches_any(chain, planner.config.drop_in):
        return f"{keeper.name} may look it up by specification"
    return None


def why_leavers_stay(problem: Problem, chain: str) -> str:
    if problem.seal is None:
        return f"RETURN or goto; ending the chain with `-A {chain} -j RETURN` would let the index take such rules"
    if problem.seal in problem.visible:
        return "RETURN or goto, and the chain's last rule must stay visible"
    if len(problem.leavers) < MANY_LEAVERS:
        return "RETURN or goto, and too few to be worth hiding the rest of the chain"
    return "RETURN or goto that other rules hold in place, or that too few share a test with"


def _why_no_test_is_shared(problem: Problem, position: int) -> str:
    rule = problem.rules[position]
    if problem.space.box_of(rule, unstable=()) == problem.space.everything:
        return "tests no address, interface, protocol or port that a guard could share"
    return "its target may rewrite what it tests, as SNPT does in IPv6 mangle; the other tables have no such limit"


def kept_out(problem: Problem, tree: Level, chain: str) -> dict[str, list[int]]:
    """The rules that no guard hides, by reason. The largest group comes first."""
    reasons = defaultdict(list)
    busy, leavers_reason = _BUSY_SHARE * sum(problem.exits), why_leavers_stay(problem, chain)
    for rule in sorted(item for item in tree if isinstance(item, int)):
        if rule in problem.visible:
            reason = problem.visible[rule]
        elif problem.seal is not None and rule > problem.seal:
            reason = "stands behind a rule that takes every packet"
        elif problem.boxes[rule] == problem.space.everything:
            reason = _why_no_test_is_shared(problem, rule)
        elif problem.exits[rule] > busy:
            reason = "busy, so cheapest on top"
        elif rule in problem.leavers:
            reason = leavers_reason
        else:
            reason = "too few rules that may stand next to it share a test with it"
        reasons[reason].append(rule)
    return dict(sorted(reasons.items(), key=lambda entry: -len(entry[1])))
