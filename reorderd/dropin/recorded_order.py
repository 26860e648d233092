"""The administrator's order in state.json, as the drop-in looks it up and keeps it true."""

from __future__ import annotations

from reorderd.dropin.guard_tree import RuleLocation, Tree, called_by
from reorderd.errors import StateError
from reorderd.runs import start_of_run
from reorderd.service.memory.state_json import DamagedStateError, read_state, write_state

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
        """Tell whether the chain is neither indexed nor reordered."""
        return not self.tree.guards and self.ranks == sorted(self.ranks)

    @property
    def locations(self) -> list[RuleLocation]:
        """Return where the rules stand, in the administrator's order."""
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
    """For one family and back end. With `trouble`, the file is neither believed nor written."""

    def __init__(self, directory: str, family: str, backend: str, trouble: str | None = None) -> None:
        self._path, self._family, self._backend = f"{directory}/state.json", family, backend
        self._changed, self.trouble = False, trouble
        self.is_damaged = False
        self.reload()

    def reload(self) -> None:
        self._state: dict[str, Any] = {"tables": {}}
        try:
            if not self.trouble and (state := read_state(self._path))["backend"] in (None, self._backend):
                self._state = state
        except StateError as error:
            self.trouble, self.is_damaged = str(error), isinstance(error, DamagedStateError)

    def _chains(self, table: str) -> dict[str, dict[str, Any]]:
        chains: dict[str, dict[str, Any]] = self._state["tables"].get(f"{self._family} {table}", {}).get("chains", {})
        return chains

    @property
    def is_committing(self) -> bool:
        return any(
            known["committing"] for table in self._state["tables"].values() for known in table["chains"].values()
        )

    def has_moved(self, table: str, chain: str | None) -> bool:
        """Tell whether reorderd has ever committed to the chain, or with None to any chain of the table."""
        chains = self._chains(table)
        return any(
            known["own_orders"] or known["committing"] or known["original"] != sorted(known["original"])
            for known in (chains.values() if chain is None else filter(None, [chains.get(chain)]))
        )

    def mentions(self, table: str, names: list[str]) -> bool:
        """Tell whether a chain that reorderd has changed has one of the names, or a rule that calls one."""
        moved = ((name, known) for name, known in self._chains(table).items() if self.has_moved(table, name))
        return any({name, *map(called_by, known["rules"])}.intersection(names) for name, known in moved)

    def start_in(self, table: str, tree: Tree) -> int | None:
        """Return where all the recorded rules stand unbroken in the flat chain, if they do."""
        if not (known := self._chains(table).get(tree.root)):
            return None
        if (start := start_of_run(known["rules"], tree.specs)) is not None:
            return start
        return start_of_run([spec.removeprefix(OPAQUE_PREFIX) for spec in known["rules"]], tree.specs)

    def order_of(self, table: str, tree: Tree) -> Order | None:
        """Return the order, or None unless the chain is as recorded, but for rules that were prepended or appended."""
        known = self._chains(table).get(tree.root)
        if not known or known["committing"] or known.get("interposed") or (start := self.start_in(table, tree)) is None:
            return None
        end = start + len(known["rules"])
        if any(chain != tree.root for chain, _ in tree.locations[:start] + tree.locations[end:]):
            return None
        ranks = [*range(start), *map(start.__add__, known["original"]), *range(end, len(tree.specs))]
        return Order(tree, tree.locations, [*tree.specs[:start], *known["rules"], *tree.specs[end:]], ranks)

    def record(self, table: str, chain: str, order: Order) -> None:
        """Note the chain after an edit, so that a rule which is deleted and added again does not get its old place."""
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

    def forget_rule(self, table: str, chain: str, spec: str) -> None:
        """Note that the only rule with this text has gone."""
        known = self._chains(table).get(chain)
        if not known or not self.has_moved(table, chain) or known["rules"].count(spec) != 1:
            return
        at = known["rules"].index(spec)
        del known["rules"][at], known["hits"][at]
        gone = known["original"].pop(at)
        known["original"] = [rank - (rank > gone) for rank in known["original"]]
        if "joined" in known:
            known["joined"] = [other - (other > at) for other in known["joined"] if other != at]
        self._changed = True

    def forget(self, table: str, chain: str | None) -> None:
        """Note that the chain, or with None each chain of the table, has lost its rules."""
        chains = self._chains(table)
        for name in list(chains) if chain is None else [chain]:
            self._changed |= chains.pop(name, None) is not None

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
