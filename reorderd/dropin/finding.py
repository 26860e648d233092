"""`-C`: finding the chain that holds a rule."""

import _socket

from reorderd.dropin.arguments import Command
from reorderd.dropin.printout import Tree, read_tree
from reorderd.dropin.real import PARAMETER_PROBLEM, Outcome, Real
from reorderd.dropin.rule_prefilter import Prefilter, may_pass, single_rules


def address_family(real: Real) -> int:
    return _socket.AF_INET if real.stem == "iptables" else _socket.AF_INET6


class Search:
    """For one rule."""

    def __init__(self, real: Real, command: Command, tree: Tree) -> None:
        self.command, self._real, self._tree = command, real, tree
        family = address_family(real)
        self.candidates = [
            at
            for at in Prefilter(command, family).candidates(tree.specs)
            if may_pass(family, tree.guards.get(tree.locations[at][0], ""), tree.specs[at])
        ]
        self.chains = list(dict.fromkeys(tree.locations[at][0] for at in self.candidates))

    def holder(self) -> tuple[str, Outcome]:
        """The first chain in which iptables finds it. Failing that, iptables' error message."""
        for chain in self.chains or [self._tree.root]:
            outcome = self._real.run(self.command.aimed_at(chain, letter="C"))
            if outcome.status != 1:
                break
        return chain, outcome


def check(real: Real, command: Command, root: str) -> tuple[Outcome, bool]:
    """What `-C` gives, which is also what a failing `-D` does, and whether that holds even if a commit came between.

    A commit cannot make a rule appear or hide it from a printout. It can only move it away before iptables looks.
    """
    whole, certain = Outcome(), True
    first, *others = singles = single_rules(command, address_family(real))
    pieces = [] if others else Prefilter(first, address_family(real)).pieces
    tree = read_tree(real, command.table, root, *pieces[:1])
    for single in singles:
        search = Search(real, single, tree)
        outcome = search.holder()[1]
        certain &= not (outcome.status and search.candidates)
        if outcome.status == PARAMETER_PROBLEM:
            return real.run(command.words), True
        whole = Outcome(whole.status or outcome.status, whole.stdout + outcome.stdout, whole.stderr or outcome.stderr)
        if whole.status and real.backend == "nft":  # Legacy goes on, and prints every rule under -v.
            break
    return whole, certain
