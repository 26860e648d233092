"""The chains that a listing shows, and where each of their rules stands."""

from reorderd.dropin.guard_tree import RuleLocation, Tree, called_by, is_guard_chain, unused_guards
from reorderd.dropin.printout import Chains
from reorderd.dropin.recorded_order import Order
from reorderd.dropin.session import Session


class View:
    """Of one chain, or without `root` of the table. Unless `ordered`, the rules' order is not looked up."""

    def __init__(self, session: Session, table: str, chains: Chains, root: str | None, *, ordered: bool = True) -> None:
        roots = [name for name in chains if root in (None, name) and not is_guard_chain(name)]
        trees = (Tree(chains, name) for name in roots)
        ordered = ordered and not session.recorded.trouble  # Then the order in which packets meet them must do.
        self.orders = {tree.root: session.order(table, tree) if ordered else Order.as_it_stands(tree) for tree in trees}
        self.locations = {name: order.locations for name, order in self.orders.items()}
        """By the user's chain, in the administrator's order."""
        self.unused = {name: chains[name] for name in unused_guards(chains)}
        self._root = root
        self._is_untouched = all(session.is_untouched(table, order.tree) for order in self.orders.values())

    @property
    def is_plain(self) -> bool:
        """Tell whether iptables shows just this by itself, and no commit can change that meanwhile."""
        stale = [spec for specs in self.unused.values() for spec in specs if called_by(spec) in self.orders]
        if stale or (self.unused and self._root is None):
            return False
        return self._is_untouched

    def carry_over_to(self, chains: Chains) -> None:
        """Follow a later printout. Those who add rules take no lock."""
        locations = {}
        for name in chains:
            if name in self.orders:
                locations[name] = _carried_over(self.orders[name], chains)
        # What an altered part of an index holds cannot be told in flat rules, so its chains are shown as they are.
        calls = [chains[chain][position] for shown in locations.values() for chain, position in shown]
        altered = {name for spec in calls if "RD-" in spec and is_guard_chain(name := called_by(spec))}
        altered |= {inner for name in altered for inner in Tree(chains, name).guards}
        for name in chains.keys() - locations.keys() if self._root is None else ():
            if name in altered or not is_guard_chain(name):
                locations[name] = [(name, position) for position in range(len(chains[name]))]
        self.locations = {name: locations[name] for name in chains if name in locations}


def _carried_over(order: Order, chains: Chains) -> list[RuleLocation]:
    then, names = order.tree.chains, [order.tree.root, *order.tree.guards]
    if then is chains or all(then.get(name) == chains.get(name) for name in names):
        return order.locations
    from reorderd.dropin.launch import allow_all_imports

    allow_all_imports()
    from reorderd.service.memory.identity import match_rules, original_ranks

    now, old = Tree(chains, order.tree.root), [then[chain][position] for chain, position in order.live]
    matches = match_rules(old, [0] * len(old), now.specs, [0] * len(now.specs))
    return Order(now, now.locations, now.specs, original_ranks(order.ranks, matches, set(matches) - {-1})).locations
