"""What the guards' own counters say about the traffic through a live index."""

from reorderd.indexing.cost import Load, evaluations
from reorderd.indexing.tree import Level, guards_in
from reorderd.planning.traffic import ChainTraffic
from reorderd.rules.model import Table


def _counters(stored: Table, chain: str, tree: Level) -> dict[str, int]:
    counters, levels = {}, [(chain, tree)]
    for name, level in levels:
        for item, rule in zip(level, stored.chains[name].rules, strict=False):
            if not isinstance(item, int):
                counters[item.name] = rule.packets
                levels.append((item.name, item.items))
    return counters


class GuardCounts:
    """For one chain. Guards go by name, so the counts fit any order of the same tree."""

    def __init__(self) -> None:
        self._last: dict[str, int] | None = None
        self._fresh: dict[str, float] = {}
        self._recent: dict[str, float] = {}
        self._packets = self._evaluations = 0.0

    def restart(self) -> None:
        """Start the averages afresh for another tree. The guards that it shares with the last still count on."""
        self._recent, self._packets, self._evaluations = {}, 0.0, 0.0

    def count(self, stored: Table, chain: str, tree: Level, fresh: ChainTraffic, aging: tuple[float, float]) -> float:
        """Take in a poll, and return the rules and guards that its packets were tested against."""
        last, self._last = self._last, _counters(stored, chain, tree)
        if not tree:
            return 0.0
        if last is None or not fresh.packets:
            self._fresh = dict.fromkeys(self._last, 0.0)
        else:
            # A guard that is new, or was added anew, has counted from zero.
            self._fresh = {
                name: now - last[name] if now >= last.get(name, now + 1) else now for name, now in self._last.items()
            }
        cost = evaluations(tree, self.fresh_load(tree, fresh)) if fresh.packets else 0.0
        kept, weight = aging
        self._recent = {name: self._recent.get(name, 0.0) * kept + more * weight for name, more in self._fresh.items()}
        self._packets = self._packets * kept + fresh.packets * weight
        self._evaluations = self._evaluations * kept + cost * weight
        return cost

    @property
    def per_packet(self) -> float | None:
        """None until packets have come through this tree."""
        return self._evaluations / self._packets if self._packets else None

    def shares(self) -> dict[str, float]:
        return {name: count / self._packets for name, count in self._recent.items()} if self._packets else {}

    def fresh_load(self, tree: Level, fresh: ChainTraffic) -> Load:
        return Load(fresh.packets, fresh.exits, {guard: self._fresh[guard.name] for guard in guards_in(tree)})

    def recent_load(self, tree: Level, recent: ChainTraffic) -> Load:
        shares = self.shares()
        entering = {guard: shares.get(guard.name, 0.0) * recent.packets for guard in guards_in(tree)}
        return Load(recent.packets, recent.exits, entering)
