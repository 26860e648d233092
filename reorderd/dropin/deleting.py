"""`-D` with a specification. It succeeds only where the real iptables has deleted the rule."""

import contextlib
from collections import Counter

from reorderd.dropin.arguments import Command
from reorderd.dropin.editing import on_the_flat_chain
from reorderd.dropin.finding import Search, address_family, check
from reorderd.dropin.printout import Tree, read_chains, read_tree
from reorderd.dropin.real import PARAMETER_PROBLEM, Outcome, Real
from reorderd.dropin.rule_prefilter import head_of, single_rules
from reorderd.dropin.session import Session
from reorderd.errors import ReorderdError
from reorderd.rules.meaning.words import split_words, unquote


def delete(session: Session, command: Command, root: str) -> Outcome:
    real, table = session.real, command.table
    tree = read_tree(real, table, root)
    if not tree.guards and not session.recorded.has_moved(table, root):
        return real.run(command.words)
    singles = single_rules(command, address_family(real))
    if len(singles) == 1:
        return _delete_one(session, singles[0], tree)
    # iptables deletes all of them or none.
    if (checked := check(real, command, root)[0]).status:
        return checked
    found = [at for single in singles for at in Search(real, single, tree).candidates]
    if len(set(found)) < len(found) or any(_may_be_the_catch_all(tree, at) for at in found):
        return on_the_flat_chain(session, command, root)
    whole = Outcome()
    for done, single in enumerate(singles):
        outcome = _delete_one(session, single, read_tree(real, table, root) if done else tree)
        whole = Outcome(outcome.status, whole.stdout + outcome.stdout, outcome.stderr)
        if whole.status:
            whole.stderr += f"reorderd: only the first {done} of the {len(singles)} rules were deleted\n"
            break
    return whole


def _may_be_the_catch_all(tree: Tree, at: int) -> bool:
    """Without the rule that takes every packet, those in the continuation would skip whatever is appended next."""
    return tree.is_continuation(tree.locations[at][0]) and not head_of(tree.specs[at])


def _delete_one(session: Session, command: Command, tree: Tree) -> Outcome:
    """Copies of a rule always keep their order, so the first that packets meet is the administrator's first."""
    real, table, root = session.real, command.table, tree.root
    order = None
    if session.recorded.has_moved(table, root):
        with contextlib.suppress(ReorderdError):  # A rule must go even if its going cannot be recorded.
            order = session.order(table, tree)
            tree = order.tree
    search = Search(real, command, tree)
    suspects = search.candidates
    if len(search.chains) > 1 or any(_may_be_the_catch_all(tree, at) for at in suspects):
        holder, found = search.holder()
        if found.status:
            return real.run(command.words) if found.status == PARAMETER_PROBLEM else found
        suspects = _narrowed(real, command, tree, holder, suspects)
    if not suspects:
        return real.run(command.words)
    chain, specs = tree.locations[suspects[0]][0], {tree.specs[at] for at in suspects}
    in_doubt = len(specs) > 1 and any(tree.locations[at][0] != chain for at in suspects)
    if in_doubt or any(_may_be_the_catch_all(tree, at) for at in suspects):
        return on_the_flat_chain(session, command, root)
    outcome = real.run(command.aimed_at(chain))
    if order and not outcome.status:
        if len(specs) > 1:
            specs = set(Counter(tree.chains[chain]) - Counter(read_chains(real, table, chain).get(chain, ())))
        if gone := next((tree.locations[at] for at in suspects if tree.specs[at] in specs), None):
            session.recorded.record(table, root, order.without(gone))
    return outcome


def _narrowed(real: Real, command: Command, tree: Tree, holder: str, suspects: list[int]) -> list[int]:
    """Return the rule and its copies. Other rules of its chain may stay among them if that does no harm."""
    there = {tree.specs[at]: at for at in suspects if tree.locations[at][0] == holder}
    copies = Counter(tree.specs[at] for at in suspects)
    delicate = {spec for spec, at in there.items() if copies[spec] > 1 or _may_be_the_catch_all(tree, at)}
    specs = set(there)
    if delicate and len(specs) > 1:
        # With -v, iptables prints the rule that it checks, always in the same spelling.
        wanted = real.run([*["-v"] * (not command.option("v")), *command.aimed_at(holder, letter="C")]).stdout

        def may_be_it(spec: str) -> bool:
            answer = real.run([*real.waiting, "-t", command.table, "-vC", holder, *map(unquote, split_words(spec))])
            return bool(answer.status) or answer.stdout in wanted

        specs -= delicate
        if alike := set(filter(may_be_it, delicate)):
            specs = alike.union(filter(may_be_it, specs))
    return [at for at in suspects if tree.specs[at] in specs]
