"""Which chains have changed in each table since somebody last asked."""

from collections.abc import Iterable

from reorderd.rules.model import Family


class Changes:
    def __init__(self) -> None:
        self._chains: dict[tuple[Family, str], set[str]] = {}
        """A table is missing if anything in it may have changed."""

    def note(self, family: Family, table: str, chains: Iterable[str] | None) -> None:
        if chains is None:
            self._chains.pop((family, table), None)
        elif (family, table) in self._chains:
            self._chains[family, table].update(chains)

    def lose_track(self) -> None:
        self._chains.clear()

    def take(self, family: Family, table: str) -> frozenset[str] | None:
        chains, self._chains[family, table] = self._chains.get((family, table)), set()
        return None if chains is None else frozenset(chains)
