"""What the two back ends have in common."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from reorderd.kernel.texts import Audit
from reorderd.rules.model import Family, Table
from reorderd.rules.rewrite import Kept, Rewrite


class Reorder(NamedTuple):
    order: Sequence[int]
    """The old positions, from 0, as they are to stand."""
    stateful: Collection[int] = ()
    """The old positions of the rules that a copy would reset."""


class Backend(Protocol):
    name: str
    replaces_whole_table: bool
    """If so, a commit renews every rule's state. If not, only a moved rule's."""

    def has_rules(self) -> bool: ...

    def snapshot(self, family: Family, name: str) -> Table:
        """Read the table's rules and counters. A table that does not exist has no chains, and is not created."""

    def changed_chains(self, family: Family, table: str) -> frozenset[str] | None:
        """Return the stored chains that others have changed since the last call for this table.

        None if any may have, as at the first call. It is a hint, cheap enough for every second, and never raises.
        """

    def newest_handle(self, table: Table, chains: Collection[str]) -> int:
        """Return the highest handle among the rules of these chains, or 0 where rules have none."""

    def audit_in(self, table: Table) -> Audit:
        """Return the function that holds a rule's printed text against its bytes, for this table."""

    def commit(self, planned: Table, changes: Mapping[str, Reorder]) -> dict[str, list[int]]:
        """Reorder those of the chains that still are as in the snapshot `planned`, and read them back.

        Returns the order that each changed chain reached. That falls short of the wanted one only if the
        moves had to be split and another writer came in between.
        """

    def rewrite(self, planned: Table, rewrite: Rewrite, stateful: Collection[Kept] = ()) -> bool:
        """Make the whole change and read it back, unless a chain that it names is no longer as in `planned`.

        Where that can be helped, the `stateful` rules are not renewed. May raise BatchTooLargeError.
        """
