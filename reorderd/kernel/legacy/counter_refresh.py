"""Polling a table that was read before. The chains that have not changed only get their new counters."""

import numpy as np

from reorderd.kernel.legacy.layout import Layout
from reorderd.rules.model import Rule, Table


class SettledTable:
    def __init__(self, layout: Layout, table: Table) -> None:
        """Start from `table`, the snapshot that was made of `layout`."""
        self.layout = layout
        self._rules = {name: chain.rules for name, chain in table.chains.items() if not chain.unreadable}

    def unchanged_in(self, layout: Layout) -> dict[str, list[Rule]]:
        """Return the unchanged chains' rules, with new counters. A chain without hits gets the very same list."""
        earlier, changed = self.layout, layout.differing_from(self.layout)
        chains = {name: rules for name, rules in self._rules.items() if name not in changed}
        for name in self._perhaps_hit(layout) & chains.keys():
            (first, last), (was, _) = layout.chains[name], earlier.chains[name]
            now, then = layout.packets[first:last].tolist(), earlier.packets[was : was + last - first].tolist()
            if now != then:
                chains[name] = [
                    rule if packets == rule.packets else Rule(rule.spec, packets, 0, rule.raw)
                    for rule, packets in zip(chains[name], now, strict=True)
                ]
        return chains

    def _perhaps_hit(self, layout: Layout) -> set[str]:
        if layout.chains is not self.layout.chains:
            return set(layout.chains)
        names, firsts = list(layout.chains), [first for first, _ in layout.chains.values()]
        owners = np.searchsorted(firsts, np.flatnonzero(layout.packets != self.layout.packets), "right") - 1
        return {names[owner] for owner in set(owners.tolist())}
