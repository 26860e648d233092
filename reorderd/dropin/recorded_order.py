"""The administrator's order in state.json, as the drop-in looks it up and keeps it true."""

from __future__ import annotations

from reorderd.dropin.printout import RuleLocation, Tree, called_by
from reorderd.runs import start_of_run
from reorderd.service.memory.state_json import DamagedStateError, NewerStateError, read_state, write_state

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any

# As in `rules.model`, which is slow to import.
OPAQUE_PREFIX = "<opaque> "


class Order:
    """The lists go by the rules' positions in the flat chain that packets meet."""

    def __init__(self, tree: Tree, live: list[RuleLocation], specs: list[str], ranks: list[int]) -> None:
        self.tree, self.live = tree, live
        self.specs = specs
        """As state.json spells them."""
        self.ranks = ranks
        """Each rule's position in the administrator's order."""

    @classmethod
    def as_it_stands(cls, tree: Tree) -> Order:
        return cls(tree, tree.locations, tree.specs, list(range(len(tree.specs))))

    @property
    def is_flat(self) -> bool:
        """Neither indexed nor reordered."""
        return not self.tree.guards and self.ranks == sorted(self.ranks)

    @property
    def locations(self) -> list[RuleLocation]:
        """In the administrator's order."""
        return [self.live[at] for at in sorted(range(len(self.ranks)), key=self.ranks.__getitem__)]

    def without(self, location: RuleLocation) -> Order:
        if location not in self.live:  # It was in an altered part of the index.
            return self
        at = self.live.index(location)
        gone = self.ranks[at]
        live, specs, ranks = list(self.live), list(self.specs), [rank - (rank > gone) for rank in self.ranks]
        del live[at], specs[at], ranks[at]
        return Order(self.tree, live, specs, ranks)


class RecordedOrders:
    """For one family and back end. The commit lock is held while this lives."""

    def __init__(self, directory: str, family: str, backend: str) -> None:
        self._path, self._family, self._backend = f"{directory}/state.json", family, backend
        self._changed = False
        self.reload()

    def reload(self) -> None:
        self._state: dict[str, Any] = {"tables": {}}
        self.is_strange = False
        """The file is damaged or from a later release, so only the daemon's own reader may judge it."""
        try:
            state = read_state(self._path)
        except (DamagedStateError, NewerStateError):
            self.is_strange = True
            return
        if state["backend"] in (None, self._backend):
            self._state = state

    def _chains(self, table: str) -> dict[str, dict[str, Any]]:
        chains: dict[str, dict[str, Any]] = self._state["tables"].get(f"{self._family} {table}", {}).get("chains", {})
        return chains

    def has_moved(self, table: str, chain: str) -> bool:
        """Whether reorderd has ever committed to the chain. If not, its order is the administrator's."""
        known = self._chains(table).get(chain)
        return known is not None and bool(
            known["own_orders"] or known.get("committing") or known["original"] != sorted(known["original"])
        )

    def order_of(self, table: str, tree: Tree) -> Order | None:
        """None unless the chain is as recorded, but for rules that were prepended or appended."""
        known = self._chains(table).get(tree.root)
        if not known or known.get("committing") or known.get("interposed"):
            return None
        start = start_of_run(known["rules"], tree.specs)
        if start is None:
            start = start_of_run([spec.removeprefix(OPAQUE_PREFIX) for spec in known["rules"]], tree.specs)
        if start is None:
            return None
        end = start + len(known["rules"])
        if any(chain != tree.root for chain, _ in tree.locations[:start] + tree.locations[end:]):
            return None
        ranks = [*range(start), *map(start.__add__, known["original"]), *range(end, len(tree.specs))]
        return Order(tree, tree.locations, [*tree.specs[:start], *known["rules"], *tree.specs[end:]], ranks)

    def record(self, table: str, chain: str, order: Order) -> None:
        """Otherwise a rule that is deleted and added again between two polls would get its old place back."""
        if not self.has_moved(table, chain):
            return
        known = self._chains(table)[chain]
        hits = dict(zip(known["rules"], known["hits"], strict=True))
        joined = {known["rules"][at] for at in known.get("joined", ())}
        known |= {"rules": order.specs, "original": order.ranks, "hits": [hits.get(spec, 0) for spec in order.specs]}
        known["joined"] = [at for at, spec in enumerate(order.specs) if spec in joined or spec not in hits]
        if not order.tree.guards:
            known.pop("series", None)
            del known["joined"]
        if order.ranks == sorted(order.ranks):
            known.pop("interposed", None)
        self._changed = True

    def forget(self, table: str, chain: str) -> None:
        self._changed |= self._chains(table).pop(chain, None) is not None

    def rename(self, table: str, old: str, new: str) -> None:
        chains = self._chains(table)
        self.forget(table, new)
        if old in chains:
            chains[new] = chains.pop(old)
        for known in chains.values():
            known["rules"] = [spec[: -len(old)] + new if called_by(spec) == old else spec for spec in known["rules"]]
        self._changed |= bool(chains)

    def save(self) -> None:
        if self._changed:
            write_state(self._path, self._state)
            self._changed = False
