"""Polling a table that was read before. The chains that have not changed only get their new counters."""

import numpy as np

from reorderd.kernel.legacy.layout import Layout
from reorderd.rules.model import Rule, Table


class SettledTable:
    def __init__(self, layout: Layout, table: Table) -> None:
        """`table` is the snapshot that was made of `layout`."""
        self.layout = layout
        self._rules = {name: chain.rules for name, chain in table.chains.items() if not chain.unreadable}

    def unchanged_in(self, layout: Layout) -> dict[str, list[Rule]]:
        """A chain that no packet has hit gets the very same list."""
        earlier, changed = self.layout, layout.differing_from(self.layout)
        chains = {name: rules for name, rules in self._rules.items() if name not in changed}
        bounds = np.array([layout.chains[name] for name in chains], np.intp).reshape(-1, 2)
        firsts, lengths = bounds[:, 0], bounds[:, 1] - bounds[:, 0]
        owners = np.repeat(np.arange(len(chains)), lengths)
        positions = np.arange(len(owners)) - (np.cumsum(lengths) - lengths)[owners]
        before = np.array([earlier.chains[name][0] for name in chains], np.intp)
        packets = layout.packets[firsts[owners] + positions]
        hit = np.flatnonzero(packets != earlier.packets[before[owners] + positions])
        names, copied = list(chains), -1
        for owner, at, count in zip(owners[hit].tolist(), positions[hit].tolist(), packets[hit].tolist(), strict=True):
            if owner != copied:
                rules = chains[names[owner]] = list(chains[names[owner]])
                copied = owner
            rules[at] = Rule(rules[at].spec, count, 0, rules[at].raw)
        return chains
