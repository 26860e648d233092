"""`-C`, and finding the chain that holds a rule.

Only iptables can tell whether two rules are the same. So the answer is "no such rule" only once it has said so for each
chain that could hold the rule, and no commit has moved a rule meanwhile.
"""

import os

from reorderd.dropin.arguments import Action, Command
from reorderd.dropin.guard_tree import RuleLocation, Tree, read_tree
from reorderd.dropin.printout import ChangedMeanwhileError
from reorderd.dropin.real import OTHER_PROBLEM, PARAMETER_PROBLEM, Outcome, Real, RealError
from reorderd.dropin.rule_prefilter import Prefilter, single_rules

_FEW_CHAINS = 2


class Search:
    """For a command that stands for a single rule."""

    def __init__(self, real: Real, command: Command, tree: Tree) -> None:
        self.command, self._real, self.prefilter = command, real, Prefilter(real, command)
        self.tree = Tree(tree.chains, tree.root, self.prefilter.passes)
        self.candidates: dict[str, list[RuleLocation]] = {}
        """By the chain that holds them, in the order in which packets meet them."""
        for at in self.prefilter.candidates(self.tree.specs):
            self.candidates.setdefault(self.tree.locations[at][0], []).append(self.tree.locations[at])

    def specs_in(self, chain: str) -> list[str]:
        return [self.tree.chains[chain][position] for _, position in self.candidates[chain]]

    def check_in(self, chain: str) -> Outcome:
        return self._real.run(self.command.aimed_at(chain, action=Action.CHECK))

    def chains_to_ask(self) -> list[str]:
        """Return the candidates' chains, less the guard chains in which iptables has already found nothing."""
        guards = [name for name in self.candidates if name != self.tree.root]
        rule = self.command.rule_for_a_batch()
        if len(guards) <= _FEW_CHAINS or rule is None:
            return list(self.candidates)
        holders = self._holders_among(guards, rule)
        return [name for name in self.candidates if name in holders or name == self.tree.root]

    def _holders_among(self, chains: list[str], rule: list[str]) -> set[str]:
        """Ask about many chains in one run of iptables. If that fails, any of them may hold the rule.

        A batch ends at the first -C that fails. So in a rehearsal, each chain gets a marker and the rule, and loses
        the first such rule and then the entry in the marker's place. The marker stays only if an older rule matched.
        A scratch chain that surely holds the rule shows that this works with the iptables at hand.
        """
        token = os.urandom(8).hex()
        sizes = {name: len(self.tree.chains[name]) for name in chains} | {token: 1}
        lines = [["-N", token], ["-A", token, *rule]]
        for name, size in sizes.items():
            lines.append(["-I", name, str(size + 1), "-m", "comment", "--comment", token])
            lines += [["-A", name, *rule], ["-D", name, *rule], ["-D", name, str(size + 1)]]
        printed = self._real.rehearse(self.command.table, [*lines, ["-S"]]) or ""
        marked = {line.split(" ")[1] for line in printed.split("\n") if token in line.partition(" --comment ")[2]}
        return marked if token in marked else set(chains)

    def check(self) -> Outcome:
        """Run `-C` until iptables finds the rule. The user's chain comes last, since rules may have come into it."""
        chains = self.chains_to_ask()
        for chain in chains + [self.tree.root] * (chains[-1:] != [self.tree.root]):
            if (outcome := self.check_in(chain)).status != OTHER_PROBLEM:
                break
        return outcome

    def still_holds_for(self, later: Tree) -> bool:
        """Tell whether a later printout would have led to the same guard chains."""
        again = Search(self._real, self.command, later)
        differing = self.candidates.keys() ^ again.candidates.keys()
        return again.tree.guards == self.tree.guards and differing <= {self.tree.root}


def check(real: Real, command: Command, root: str) -> Outcome:
    """Give the result of `-C` on the flat chain, which is also that of a `-D` that finds nothing."""
    singles, passes = single_rules(real, command), Prefilter(real, command).passes
    tree, whole, missed = read_tree(real, command.table, root, passes), Outcome(), []
    for single in singles:
        outcome = (search := Search(real, single, tree)).check()
        if outcome.status == PARAMETER_PROBLEM:
            raise RealError(real.run(command.words))  # It words the error for the user's own chain and action.
        whole = Outcome(whole.status or outcome.status, whole.stdout + outcome.stdout, whole.stderr or outcome.stderr)
        if outcome.status and (search.candidates or not tree.is_one_printout):
            missed.append(search)
        if whole.status and real.backend == "nft":  # Legacy goes on, and prints every rule under -v.
            break
    if missed:
        later = read_tree(real, command.table, root, passes)
        if not all(search.still_holds_for(later) for search in missed):
            raise ChangedMeanwhileError(command.table)
    return whole
