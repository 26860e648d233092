"""Recognising the chains of other managers, which count on their own order.

A name that an administrator might choose too is not enough: something else in the table must point the same way.
An owner's text names the kind of evidence and never a rule, since a new text has rules interpreted again.
"""

import re
from collections.abc import Collection, Iterable, Iterator, Sequence
from fnmatch import fnmatchcase

from reorderd.rules.meaning.interpret import Context
from reorderd.rules.meaning.lookups import any_tests_set_counters
from reorderd.rules.model import Table
from reorderd.rules.owner_comments import comments_of

_HOOK = "(?:PREROUTING|INPUT|FORWARD|OUTPUT|POSTROUTING)"
_ZONE = "(?:IN|OUT|FWD[IO]?|PRE|POST)_"
_ZONE_PARTS = ("log", "deny", "allow")
_ZONE_PART = "_(?:pre|log|deny|allow|post)"

_DOCKER = "Docker, going by the chain's name"
_KUBERNETES = "Kubernetes, going by the KUBE- chains"
_CALICO = "Calico, going by its chain names and cali: comments"
_LIBVIRT = "libvirt, going by the chain's name"
_TAILSCALE = "Tailscale, going by the chain's name"
_CSF = "CSF, going by its set of chains, such as LOCALINPUT with LOCALOUTPUT"
_FIREWALLD = "firewalld, going by its layout of _direct, _ZONES, _POLICIES or zone _allow chains"
_NEUTRON = "OpenStack Neutron, going by the neutron- chains of its agent"
_VYATTA = "Vyatta, VyOS or EdgeOS, going by its hook chains or its comments like NAME-10"
_PUPPET = "Puppet, going by comments that start with a rule number"

# Names that nobody else would choose.
_SURE = {
    _KUBERNETES: "KUBE-(?:SERVICES|FORWARD|FIREWALL|NODE-?PORTS?|POSTROUTING|EXTERNAL-SERVICES|LOAD-BALANCER|HOSTPORTS"
    "|IPTABLES-HINT|(?:SVC|SEP|SVL|EXT|XLB|FW|HP|MARK|PROXY|KUBELET|IPVS|ROUTER|NWPLCY|POD-FW|PORTALS|NODEPORT)-.+)",
    _CALICO: f"(?:cali|felix)-(?:{_HOOK}|(?i:from|to|fw|tw|fh|th|pi|po|pri|pro|nat|fip|failsafe)-.+)",
    _DOCKER: "DOCKER(?:-(?:ISOLATION.*|INGRESS|FORWARD|BRIDGE|CT|INTERNAL)|_OUTPUT|_POSTROUTING)?",
    _LIBVIRT: "LIBVIRT_(?:INP|OUT|FW[IOX]|PRT)|libvirt-(?:in|out|in-post|host-in)",
    _TAILSCALE: "ts-(?:input|forward|postrouting)",
    _FIREWALLD: f"{_HOOK}_(?:direct|(?:IN_|OUT_)?ZONES(?:_SOURCE)?|POLICIES(?:_pre|_post)?)"
    f"|{_ZONE}(?:ZONE_)?(?:public|trusted|internal|external|home|work|dmz|block|drop){_ZONE_PART}",
    _NEUTRON: "(?:neutron|quantum)-(?:filter-top|postrouting-bottom"
    f"|(?:openvswi|linuxbri|l3-agent|dhcp-age|vpn-agen|meter|metering)-.+|.+-{_HOOK})",
    _VYATTA: "VYATTA_.+|(?:VYOS|UBNT)_.*HOOK.*|VZONE_.+",
}
# Names that count in a table where their manager is at work.
_LIKELY = {
    _KUBERNETES: "KUBE-.+",
    _CALICO: "(?:cali|felix)-.+",
    _LIBVIRT: "(?:F[IJOP]|H[IJ])-.+",
    _NEUTRON: "(?:neutron|quantum)-.+",
    _VYATTA: "(?:VYOS|UBNT)_.+|.+_CONNTRACK|WANLOADBALANCE.*",
}
_SURE_OWNERS = list(_SURE)
_SURE_NAME = re.compile("|".join(f"({pattern})" for pattern in _SURE.values()))
_CSF_CHAINS = ("LOCALINPUT", "LOCALOUTPUT")
_CSF_COMPANIONS = ("LOGDROPIN", "LOGDROPOUT", "ALLOWIN", "DENYIN", "INVDROP")
_ZONE_CHAIN = re.compile(f"({_ZONE}.+?)(?:{_ZONE_PART})?")
_VYATTA_DISPATCH = re.compile("VYATTA_FW_.+_HOOK|VZONE_.+")
_JUMP = re.compile(r"(?:-[jg]|--jump|--goto) (\S+)")

Owners = dict[str, str]


def matches_any(name: str, patterns: Sequence[str]) -> bool:
    return any(name == pattern or fnmatchcase(name, pattern) for pattern in patterns)


def context_of(table: Table, *, manage: Sequence[str] = (), preserve_accounting: bool = False) -> Context:
    """`manage` names the chains that are ours whatever they look like."""
    owners = _owners_in(table)
    if manage:
        owners = {name: owner for name, owner in owners.items() if not matches_any(name, manage)}
    tested = any_tests_set_counters(rule.spec for chain in table.chains.values() for rule in chain.rules)
    return Context(table.family, table.name, table.user_chains, owners, preserve_accounting, set_counters_tested=tested)


def _owners_in(table: Table) -> Owners:
    owners = {
        name: _SURE_OWNERS[found.lastindex - 1]
        for name in table.chains
        if (found := _SURE_NAME.fullmatch(name)) and found.lastindex
    }
    _claim_by_comments(table, owners)
    present = set(owners.values())
    for owner, pattern in _LIKELY.items():
        if owner in present:
            _claim(owners, owner, filter(re.compile(pattern).fullmatch, table.chains.keys() - owners.keys()))
    _claim(owners, _FIREWALLD, _zone_chains(table, owners))
    if sum(name in table.chains for name in _CSF_CHAINS + _CSF_COMPANIONS) > 1:
        _claim(owners, _CSF, table.chains.keys() & _CSF_CHAINS)
    if _DOCKER in present:
        _claim(owners, _DOCKER, _newer_docker_chains(table, owners))
    if _VYATTA in present:
        _claim(owners, _VYATTA, _called_by(table, filter(_VYATTA_DISPATCH.fullmatch, table.chains)))
    if "neutron-filter-top" in table.chains:
        # An agent names its chains after its program, and hangs the one called PROGRAM-local in here.
        called = _called_by(table, ["neutron-filter-top"])
        prefixes = tuple(name.removesuffix("local") for name in called if name.endswith("-local"))
        _claim(owners, _NEUTRON, (name for name in table.chains if name.startswith(prefixes)))
    for owner in (_VYATTA, _NEUTRON):  # They edit the built-in chains by position too.
        if owner in present:
            _claim(owners, owner, _hooked_builtins(table, _chains_of(owners, owner)))
    return owners


def _claim(owners: Owners, owner: str, names: Iterable[str]) -> None:
    for name in list(names):
        owners.setdefault(name, owner)


def _chains_of(owners: Owners, owner: str) -> set[str]:
    return {name for name, its_owner in owners.items() if its_owner == owner}


def _called_by(table: Table, callers: Iterable[str]) -> set[str]:
    text = "\n".join(rule.spec for name in callers for rule in table.chains[name].rules)
    return table.chains.keys() & _JUMP.findall(text)


def _claim_by_comments(table: Table, owners: Owners) -> None:
    commented = {
        name: comments
        for name, chain in table.chains.items()
        if name not in owners and (comments := comments_of(chain))
    }
    for name, comments in commented.items():
        if comments.has_calico_hash:
            owners[name] = _CALICO
        elif comments.has_vyatta_default or comments.has_vyatta_nat:
            owners[name] = _VYATTA
    if _VYATTA in owners.values():
        _claim(owners, _VYATTA, (name for name, comments in commented.items() if comments.has_vyatta_number))
    if any(comments.proves_puppet for comments in commented.values()):
        _claim(owners, _PUPPET, (name for name, comments in commented.items() if comments.has_number))


def _zone_chains(table: Table, owners: Owners) -> Iterator[str]:
    """Every firewalld gives a zone or a policy one chain, and three or five more that are named after it."""
    zones = {name: found[1] for name in table.chains if (found := _ZONE_CHAIN.fullmatch(name))}
    if not zones:
        return
    known = _chains_of(owners, _FIREWALLD)
    dispatched = _called_by(table, (name for name in known if "_ZONES" in name or "_POLICIES" in name))
    proven = {zone for name, zone in zones.items() if name in known or name in dispatched}
    for name, zone in zones.items():
        # A zone's own name may end like one of the parts.
        for base in (zone, name):
            if base in proven or all(f"{base}_{part}" in table.chains for part in _ZONE_PARTS):
                yield name


def _newer_docker_chains(table: Table, owners: Owners) -> set[str]:
    unsure = {name for name in table.chains if name.startswith("DOCKER-") and name not in owners} - {"DOCKER-USER"}
    return unsure and unsure & _called_by(table, _chains_of(owners, _DOCKER))


def _hooked_builtins(table: Table, hooks: Collection[str]) -> Iterator[str]:
    for name, chain in table.chains.items():
        if chain.policy is not None and not _called_by(table, [name]).isdisjoint(hooks):
            yield name
