"""Programs that check or delete their rules by specification.

`iptables -C` and `-D` look in one chain only, so such a rule must never move into a guard chain. A wrong guess
merely leaves a rule in plain sight, so a likely name is evidence enough here.
"""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache

from reorderd.rules.meaning.interpret import Meaning


def _finder(patterns: Mapping[str, str]) -> Callable[[str], str | None]:
    """Gives the first program whose pattern matches the whole of a name."""
    programs = list(patterns)
    either = re.compile("|".join(f"({pattern})" for pattern in patterns.values()), re.DOTALL)

    @lru_cache(4096)
    def find(name: str) -> str | None:
        found = either.fullmatch(name)
        return programs[found.lastindex - 1] if found and found.lastindex else None

    return find


# These patterns hold no capturing groups: a group's number is its program.
_by_chain = _finder(
    {
        "fail2ban": r"(?:f2b|fail2ban)-.*",
        "ufw": r"ufw6?-.*",
        "sshguard": r"(?i:sshguard).*",
        "CrowdSec": r"(?i:crowdsec).*",
        "miniupnpd": r"MINIUPNPD.*|UPNP",
        "fwknop": r"FWKNOP_.*",
        "psad": r"PSAD_.*",
        "fwsnort": r"FWSNORT_.*",
        "reaction": r"reaction",
        "CSF": r"(?:DENY|ALLOW|GDENY|GALLOW|ALLOWDYN)(?:IN|OUT)|LOCAL(?:IN|OUT)PUT",
        "APF": r"T(?:ALLOW|DENY|GALLOW|GDENY)",
        "Shorewall": r"dynamic",
        "CNI plugins": r"CNI-.*",
        "netavark": r"NETAVARK[-_].*",
        "LXD": r"lxd_.*",
        "Incus": r"incus_.*",
        "Docker": r"DOCKER(?!-USER$)(?:[-_].*)?",
        "libvirt": r"LIBVIRT_.*|libvirt-.*|(?:F[IJOP]|H[IJ])-(?:vnet|tap|macvtap).*",
        "Kubernetes": r"KUBE-.*",
        "Calico": r"(?:cali|felix)-.*",
        "Cilium": r"(?:OLD_)?CILIUM_.*",
        "flannel": r"FLANNEL-.*",
        "Weave Net": r"WEAVE(?:-.*)?",
        "Istio": r"ISTIO_.*",
        "Tailscale": r"ts-(?:input|forward|postrouting)",
        "NetBird": r"NETBIRD-.*",
        "NetworkManager": r"nm-sh-.*",
        "sshuttle": r"sshuttle-.*",
        "mwan3": r"mwan3_.*",
        "Proxmox VE": r"PVEFW-.*",
        "firewalld": r"(?:INPUT|OUTPUT|FORWARD|PREROUTING|POSTROUTING)_(?:direct|(?:IN_|OUT_)?ZONES.*|POLICIES.*)",
    }
)
_by_set = _finder(
    {
        "fail2ban": r"(?:f2b|fail2ban)-.*",
        "sshguard": r"sshguard.*",
        "CrowdSec": r"crowdsec.*",
        "Kubernetes": r"KUBE-.*",
        "Calico": r"cali[46].*",
        "Cilium": r"cilium_.*",
        "Weave Net": r"weave-.*",
        "Docker": r"docker-ext-bridges-.*",
    }
)
_by_interface = _finder(
    {
        "Docker": r"docker(?:\d+|_gwbridge)|br-[0-9a-f]{12}",
        "libvirt": r"virbr\d+",
        "LXC": r"lxcbr\d+",
        "LXD": r"lxd(?:br|fan)\d+",
        "Incus": r"incusbr\d+",
        "Podman": r"(?:cni-)?podman\d+",
        "CNI plugins": r"cni\d+",
        "Kubernetes": r"kube-bridge",
        "flannel": r"flannel[.-]?\w+",
        "Weave Net": r"weave",
        "Waydroid": r"waydroid\d+",
        "wg-quick": r"wg(?:\d+|[-_].*)",  # From the PostUp and PostDown lines of its config.
        "Tailscale": r"tailscale\d+",
    }
)
_by_comment = _finder(
    {
        "fail2ban": r"(?i:f2b-|fail2ban).*",
        "CrowdSec": r"(?i:crowdsec).*",
        "fwknop": r"_exp_\d+.*",
        "LXD": r"generated for LXD .*",
        "Incus": r"generated for Incus .*",
        "Multipass": r"generated for Multipass .*",
        "wg-quick": r"a?wg-quick\(8\) rule for .*",
        "Kubernetes": r"(?:kubernetes|kube-proxy|kube-router|kubenet|ip-masq-agent|ip-masq)\b.*",
        "Calico": r"cali:.*",
        "Cilium": r"cilium[:-].*",
        "flannel": r"flanneld .*",
        "CNI plugins": r'CNI .*|(?:dnat )?name: ".*" id: ".*',
        "netavark": r"netavark .*",
        "Amazon VPC CNI": r"AWS[ ,].*",
        "NetworkManager": r"nm-shared-.*",
    }
)

# A rule that tests only addresses and ports, and gives a plain verdict, has none of these.
_ANY_SIGN = re.compile(r"-(?:[iog] |m (?!tcp |udp )|j (?!(?:DROP|ACCEPT|REJECT)(?: |$))|-(?:in|out|ma|ju|go))")
_INTERFACE = re.compile(r"(?:^| )(?:-[io]|--(?:in|out)-interface) (\S+)")
_SET = re.compile(r"--(?:match-set|set|add-set|del-set|name) (\S+)")
_BY_SHAPE = (
    ("strongSwan", re.compile(r"--pol ipsec .*--reqid ")),
    ("Docker", re.compile(r"^-s (\S+) -d \1 .*-j MASQUERADE")),
    ("libvirt or LXC", re.compile(r"^-s (\S+) ! -d \1 .*-j MASQUERADE")),
    ("libvirt", re.compile(r"^-s \S+ -d (?:224\.0\.0\.0/24|255\.255\.255\.255/32|ff02::/16) -j RETURN")),
)


def chain_keeper(name: str) -> str | None:
    """The program that looks for its rules in this chain."""
    return _by_chain(name)


def rule_keeper(rule: Meaning) -> str | None:
    """The program that would look for this rule where it stands, in a chain that is not the program's own."""
    spec = rule.spec
    if not _ANY_SIGN.search(spec):
        return None
    # The chain is the user's, but the jump into it is not.
    if keeper := "Docker" if rule.target == "DOCKER-USER" else _by_chain(rule.target):
        return keeper
    for find, names in (
        (_by_comment, rule.comments),
        (_by_set, _SET.findall(spec)),
        (_by_interface, _INTERFACE.findall(spec)),
    ):
        for name in names:
            if keeper := find(name):
                return keeper
    if rule.target in ("MASQUERADE", "RETURN") or "--reqid" in spec:
        return next((program for program, shape in _BY_SHAPE if shape.search(spec)), None)
    return None
