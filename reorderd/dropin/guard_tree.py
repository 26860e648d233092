"""The flat chain that an index stands for, worked out from a printout alone.

If INPUT holds `-s 10.0.0.0/8 -j RD-x` and then `-j LOG`, and RD-x holds two rules, the flat chain has those two and
then the LOG. A rule's *location* is the chain that really holds it, with its position there.
"""

from __future__ import annotations

from reorderd.dropin.printout import (
    Chains,
    ChangedMeanwhileError,
    UnprintableError,
    chains_in,
    part_of,
    print_chains,
    read_chains,
)
from reorderd.dropin.real import Real

TYPE_CHECKING = False  # Without importing typing.
if TYPE_CHECKING:
    from collections.abc import Callable

RuleLocation = tuple[str, int]
"""The position counts from 0."""
_FEW_CHAINS = 12


def is_guard_chain(name: str) -> bool:
    """Tell a guard chain by its name. Nobody else uses these four letters, so the slow digest is not checked."""
    if len(name) == 28:
        return name.startswith("RD-") and not name[3:].strip("jqxzJQXZ")
    if len(name) != 20 or not name.startswith("RD-"):
        return False
    from reorderd.rules.guard_names import is_guard_name

    return is_guard_name(name)


def called_by(spec: str) -> str:
    """Return the chain that a rule may jump or go to."""
    before, _, name = spec.rpartition(" ")
    return name if before[-3:] in ("-j", "-g", " -j", " -g") else ""


def guarded_by(spec: str) -> str:
    """Return the guard chain that a rule leads to, if any."""
    return name if " RD-" in spec and is_guard_chain(name := called_by(spec)) else ""


class Tree:
    """A user's chain and the guard chains below it. With `enters`, only those whose guard it accepts."""

    def __init__(self, chains: Chains, root: str, enters: Callable[[str], bool] | None = None) -> None:
        self.chains, self.root, self._enters = chains, root, enters
        self.locations: list[RuleLocation] = []
        """Of the user's rules, in the order in which packets meet them."""
        self.specs: list[str] = []
        self.guards: dict[str, str] = {}
        """Each guard chain, and the rule that leads to it."""
        self.is_indexed = False
        self.is_one_printout = False
        """Whether one run of iptables printed all of it, so that no commit can have come in between."""
        self._walk(root, outermost=True)

    def _walk(self, chain: str, *, outermost: bool) -> None:
        for position, spec in enumerate(self.chains.get(chain, ())):
            if "RD-" not in spec or not (inner := guarded_by(spec)):
                self.locations.append((chain, position))
                self.specs.append(spec)
                continue
            self.is_indexed, is_bare_goto = True, spec.startswith("-g")
            # Inside the tree, a bare goto only sends the packets that matched nothing on to the continuation.
            if (
                inner not in self.guards
                and (outermost or not is_bare_goto)
                and (not self._enters or self._enters(spec))
            ):
                self.guards[inner] = spec
                self._walk(inner, outermost=is_bare_goto)

    def is_continuation(self, chain: str) -> bool:
        """Tell whether the chain holds the end of the user's chain, which all gotos of the index lead on to."""
        return self.guards.get(chain, "").startswith("-g")


def unused_guards(chains: Chains) -> list[str]:
    """Return the guard chains that no chain of the user's leads to."""
    used: set[str] = set()
    pending = [name for name in chains if not is_guard_chain(name)]
    while pending:
        new = {guarded_by(spec) for spec in chains.get(pending.pop(), ()) if "RD-" in spec} - used
        used |= new
        pending += new
    return [name for name in chains if name not in used and is_guard_chain(name)]


def read_tree(real: Real, table: str, root: str, enters: Callable[[str], bool] | None = None) -> Tree:
    """Print a chain and its guard chains. Other chains of the table need not be printable."""
    # nft fetches only the chains that are named. Legacy fetches the whole table for each question, so it is asked once.
    if real.backend == "legacy":
        try:
            return _tree_in(real, table, print_chains(real, table), root, enters)
        except UnprintableError:
            pass
    tree = Tree(chains := read_chains(real, table, root), root, enters)
    while missing := [name for name in tree.guards if name not in chains]:
        outcome = real.batch(table, [["-S", name] for name in missing])
        if outcome.status:
            for name in missing:  # This names a chain that cannot be printed. Otherwise one has gone.
                if not read_chains(real, table, name):
                    break
            raise ChangedMeanwhileError(table)
        chains |= chains_in(real, table, outcome.stdout)
        if not all(name in chains for name in missing):
            raise UnprintableError(table, root, outcome)
        tree = Tree(chains, root, enters)
    return tree


def _tree_in(real: Real, table: str, text: str, root: str, enters: Callable[[str], bool] | None) -> Tree:
    """Read a tree from the table's printout. A search for one address reads only the few chains on its way."""
    chains: Chains = {}
    missing = [root]
    while missing:
        is_few = '"' not in text and len(chains) + len(missing) <= _FEW_CHAINS
        chains |= chains_in(real, table, part_of(text, missing) if is_few else text)
        tree = Tree(chains, root, enters)
        missing = [name for name in tree.guards if name not in chains and name not in missing and is_few]
    tree.is_one_printout = True
    return tree


def may_hold_guards(real: Real, table: str, chain: str) -> bool:
    """Tell whether a chain that `-S` cannot print may be indexed."""
    if real.backend == "legacy":  # -L names each target even where a library is missing.
        listing = real.in_table(table, "-n", f"-L{chain}")
        return bool(listing.status) or any(map(is_guard_chain, listing.stdout.split()))
    from reorderd.dropin.launch import allow_all_imports

    allow_all_imports()
    from reorderd.kernel.netlink import Netlink
    from reorderd.kernel.nft.comparing import live_rules
    from reorderd.rules.model import Table

    with Netlink() as link:
        rules = live_rules(link, Table(real.family, table), [chain])[chain]
    return any(b"RD-" in rule.raw for rule in rules)
