"""`-D` with a specification.

The goal is to delete the very rule that iptables would delete from the flat chain, and to leave the index standing.
iptables says which chains hold such a rule. If that does not show which copy is the administrator's first, the chain is
put back and the command runs as it was typed.
"""

import contextlib
from collections import Counter

from reorderd.dropin.arguments import Command
from reorderd.dropin.editing import on_the_flat_chain
from reorderd.dropin.finding import Search, check
from reorderd.dropin.guard_tree import Tree, read_tree
from reorderd.dropin.printout import read_chains
from reorderd.dropin.real import OTHER_PROBLEM, PARAMETER_PROBLEM, Outcome, Real
from reorderd.dropin.recorded_order import Order
from reorderd.dropin.rule_prefilter import Prefilter, head_of, single_rules
from reorderd.dropin.session import Session
from reorderd.errors import ReorderdError


def delete(session: Session, command: Command, root: str) -> Outcome:
    real, table = session.real, command.table
    tree = read_tree(real, table, root, Prefilter(real, command).passes)
    if session.is_untouched(table, tree):
        return real.run(command.words)
    session.require_lock()
    searches = [Search(real, single, tree) for single in single_rules(real, command)]
    if not all(search.candidates for search in searches):
        outcome = None
    elif len(searches) == 1 and list(map(len, searches[0].candidates.values())) == [1]:
        outcome = _delete_the_only_candidate(session, searches[0])
    else:
        outcome = _delete_the_first_copies(session, [search.command for search in searches], root)
    if outcome and outcome.status not in (OTHER_PROBLEM, PARAMETER_PROBLEM):
        return outcome
    # Nothing was deleted. Either there is no such rule, or there was doubt about which it is.
    if (checked := check(real, command, root)).status:
        return checked
    return on_the_flat_chain(session, command, root)


def _may_take_the_catch_all(search: Search, chain: str) -> bool:
    """Without the rule that takes every packet, those in the continuation would skip whatever is appended next."""
    return search.tree.is_continuation(chain) and not all(map(head_of, search.specs_in(chain)))


def _delete_the_only_candidate(session: Session, search: Search) -> Outcome | None:
    """Do an ordinary unban, for which neither the other rules nor their order matter."""
    (chain,) = search.candidates
    if _may_take_the_catch_all(search, chain):
        return None
    outcome = session.real.run(search.command.aimed_at(chain))
    if not outcome.status:
        session.recorded.forget_rule(search.command.table, search.tree.root, *search.specs_in(chain))
    return outcome


def _delete_the_first_copies(session: Session, singles: list[Command], root: str) -> Outcome | None:
    """Delete all the rules in one commit, or none. Returns None where that cannot be done beyond doubt."""
    real, table = session.real, singles[0].table
    tree, recorded = read_tree(real, table, root), None
    if session.recorded.has_moved(table, root):
        with contextlib.suppress(ReorderdError):  # A rule must go even if its going cannot be recorded.
            recorded = session.order(table, tree)
    order = recorded or Order.as_it_stands(tree)
    searches = [Search(real, single, order.tree) for single in singles]
    if len({tuple(search.prefilter.addresses.items()) for search in searches}) < len(searches):
        return None  # The second deletion of one address depends on the first.
    holders = {search: holder for search in searches if (holder := _first_holder(search, order))}
    if len(holders) < len(searches) or (outcome := _delete_from(real, holders)) is None:
        return None
    if recorded and not outcome.status:
        with contextlib.suppress(ReorderdError):
            session.recorded.record(table, root, _without_the_deleted(real, recorded, holders))
    return outcome


def _first_holder(search: Search, order: Order) -> str | None:
    """Return the chain with the administrator's first copy. Within one chain, reorderd keeps copies in order."""
    chains = search.chains_to_ask()
    if len(chains) > 1:
        answers = {chain: search.check_in(chain).status for chain in chains}
        chains = [chain for chain in chains if not answers[chain]] if max(answers.values()) <= OTHER_PROBLEM else []
    if len(chains) > 1:
        rank = dict(zip(order.live, order.ranks, strict=True))
        if not all(location in rank for chain in chains for location in search.candidates[chain]):
            return None
        ranks = {chain: [rank[location] for location in search.candidates[chain]] for chain in chains}
        chains.sort(key=lambda chain: min(ranks[chain]))
        if max(ranks[chains[0]]) > min(ranks[chains[1]]) and len(set(search.specs_in(chains[0]))) > 1:
            return None
    return chains[0] if chains and not _may_take_the_catch_all(search, chains[0]) else None


def _delete_from(real: Real, holders: dict[Search, str]) -> Outcome | None:
    first = next(iter(holders))
    if len(holders) == 1:
        return real.run(first.command.aimed_at(holders[first]))
    lines = [["-D", chain, *rule] for search, chain in holders.items() if (rule := search.command.rule_for_a_batch())]
    return real.batch(first.command.table, lines) if len(lines) == len(holders) else None


def _without_the_deleted(real: Real, order: Order, holders: dict[Search, str]) -> Order:
    """Take the rules out that have gone. Where several texts were candidates, a new printout tells which."""
    tree: Tree = order.tree
    for search, chain in holders.items():
        gone = set(search.specs_in(chain))
        if len(gone) > 1:
            now = read_chains(real, search.command.table, chain).get(chain, ())
            gone = set(Counter(tree.chains[chain]) - Counter(now))
        if location := next((each for each in search.candidates[chain] if tree.chains[chain][each[1]] in gone), None):
            order = order.without(location)
    return order
