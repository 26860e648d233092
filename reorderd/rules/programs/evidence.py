"""Finding a program's chains where their names alone do not tell."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

from reorderd.rules.model import Table
from reorderd.rules.programs.comments import Comments, comments_of

FIREWALLD_TABLE = "table inet firewalld"
"""One of `Table.signs`, as are the next two."""
OLD_UFW = "ufw before 0.36.1"
SHOREWALL_WITH_DOCKER = "Shorewall with DOCKER=Yes"

ZONE = "(?:IN|OUT|FWD[IO]?|PRE|POST)_"
ZONE_PART = "_(?:pre|log|deny|allow|post)"
_ZONE_CHAIN = re.compile(f"({ZONE}.+?)(?:{ZONE_PART})?")
_JUMP = re.compile(r"(?:-[jg]|--jump|--goto) (\S+)")


@dataclass
class Evidence:
    table: Table
    owners: dict[str, str]
    """Of the chains that are claimed so far."""

    @cached_property
    def comments(self) -> dict[str, Comments]:
        unclaimed = (chain for name, chain in self.table.chains.items() if name not in self.owners)
        return {chain.name: comments for chain in unclaimed if (comments := comments_of(chain))}

    def called_by(self, callers: Iterable[str]) -> set[str]:
        text = "\n".join(rule.spec for name in callers for rule in self.table.chains[name].rules)
        return self.table.chains.keys() & _JUMP.findall(text)

    def together(self, names: str, companions: str = "") -> set[str]:
        """Return those of `names` that the table has, if it has at least two of the names and companions."""
        there = self.table.chains.keys() & f"{names} {companions}".split()
        return there & set(names.split()) if len(there) > 1 else set()

    def with_hooked_builtins(self, hooks: set[str]) -> set[str]:
        builtins = self.table.chains.keys() - self.table.user_chains
        return hooks | {name for name in builtins if self.called_by([name]) & hooks}


def calico_hashed(seen: Evidence) -> Iterator[str]:
    return (name for name, comments in seen.comments.items() if comments.has_calico_hash)


def puppet_numbered(seen: Evidence) -> list[str]:
    proven = any(comments.proves_puppet for name, comments in seen.comments.items() if name not in seen.owners)
    return [name for name, comments in seen.comments.items() if proven and comments.has_number]


def vyatta_commented(seen: Evidence) -> Iterator[str]:
    return (name for name, found in seen.comments.items() if found.has_vyatta_default or found.has_vyatta_nat)


def vyatta_rule_sets(seen: Evidence, own: set[str]) -> set[str]:
    numbered = {name for name, comments in seen.comments.items() if comments.has_vyatta_number}
    dispatched = seen.called_by(name for name in own if re.fullmatch("VYATTA_FW_.+_HOOK|VZONE_.+", name))
    return seen.with_hooked_builtins(own | ((numbered | dispatched) - seen.owners.keys()))


def neutron_agents(seen: Evidence, own: set[str]) -> set[str]:
    """Find the chains of Neutron's agents. Each hangs PREFIX-local or PREFIX-snat into a chain that they all share."""
    called = seen.called_by(own & {"neutron-filter-top", "neutron-postrouting-bottom"})
    prefixes = tuple(found[1] for name in called if (found := re.fullmatch("(.+-)(?:local|snat)", name)))
    return seen.with_hooked_builtins(own | {name for name in seen.table.chains if name.startswith(prefixes)})


def docker_dispatched(seen: Evidence, own: set[str]) -> set[str]:
    """Find the chains that newer versions may add, and those of overlay networks, which are named by their ids."""
    unsure = {name for name in seen.table.chains if name.startswith("DOCKER-")} - own - {"DOCKER-USER"}
    return (unsure and unsure & seen.called_by(own)) | seen.called_by(own & {"DOCKER-OVERLAY"})


def firewalld_chains(seen: Evidence) -> Iterator[str]:
    chains = seen.table.chains
    if FIREWALLD_TABLE in seen.table.signs:  # Its direct rules may then be in any chain, and nothing marks them.
        yield from chains
    # It gives a zone or a policy one chain, and three or five more that are named after it.
    zones = {name: found[1] for name in chains if (found := _ZONE_CHAIN.fullmatch(name))}
    dispatched = seen.called_by(name for name in seen.owners if "_ZONES" in name or "_POLICIES" in name)
    proven = {zone for name, zone in zones.items() if name in seen.owners or name in dispatched}
    for name, zone in zones.items():
        # A zone's own name may end like one of the parts.
        for base in (zone, name):
            if base in proven or all(f"{base}_{part}" in chains for part in ("log", "deny", "allow")):
                yield name


def firewalld_direct_chains(seen: Evidence, own: set[str]) -> set[str]:
    """Find every chain that a direct rule leads to, since `--direct --add-chain` takes any name."""
    reached: set[str] = set()
    callers = {name for name in own if name.endswith("_direct")}
    while callers := seen.called_by(callers) - reached:
        reached |= callers
    return reached
