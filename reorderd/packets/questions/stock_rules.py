"""Rules that a program writes on every host, whether that host needs them or not. One that never matches is no error.

With a single network, Docker's `DOCKER-ISOLATION-STAGE-2 -o docker0 -j DROP` is called only for other interfaces. And
behind `ufw allow from any`, nothing is left for the rules that ufw keeps for the end.
"""

import re
from collections.abc import Iterable
from functools import cached_property

from reorderd.packets.model.tables import Place, TableModel
from reorderd.rules.programs.owners import context_of

# The chains of these hold nothing of the administrator's own, unlike those of Puppet or firewalld.
_PROGRAMS = ("Docker", "Kubernetes", "Calico", "libvirt", "Tailscale")
_UFW_FIXED = re.compile(
    r"ufw6?-(?:after|skip-to-policy|track|reject|not-local|logging|before-logging|user-(?:limit|logging))(?:-.*)?"
)
_UFW_EDITABLE = re.compile(r"ufw6?-before-(?:input|output|forward)")


class StockRules:
    def __init__(self, table: TableModel) -> None:
        self._table = table

    @cached_property
    def _owners(self) -> dict[str, str]:
        owners = context_of(self._table.source).owners
        return {chain: name for chain, owner in owners.items() if (name := owner.partition(",")[0]) in _PROGRAMS}

    def writer_of(self, place: Place, causes: Iterable[Place], *, loses: bool) -> str | None:
        """The program whose business alone it is that the rule does not act, if there is one."""
        if _UFW_FIXED.fullmatch(place.chain.name) or _UFW_FIXED.fullmatch(place.target.name):
            return "ufw"
        if _UFW_EDITABLE.fullmatch(place.chain.name) and not loses:
            return "ufw"
        owner = self._owners.get(place.chain.name)
        is_its_own = (
            owner in (self._owners.get(cause.chain.name), self._owners.get(cause.target.name)) for cause in causes
        )
        return owner if owner and all(is_its_own) else None
