"""The programs that reorderd recognises. Where two claim a chain or a rule, the earlier one gets it."""

from reorderd.rules.programs import layouts
from reorderd.rules.programs.layouts import OLD_UFW, SHOREWALL_WITH_DOCKER, ZONE, ZONE_PART
from reorderd.rules.programs.program import Harm, Order, Program, Sight

_HOOK = "(?:PREROUTING|INPUT|FORWARD|OUTPUT|POSTROUTING)"
_NAME = "the chain's name"

_BANS = (
    Program(
        "fail2ban",
        "run",
        (Sight(r"(?:f2b|fail2ban)-.*", sets=r"(?:f2b|fail2ban)-.*", comments=r"(?i:f2b-|fail2ban).*"),),
        advice="Or it can keep its bans in an ipset: set `banaction = iptables-ipset-proto6` in jail.local",
    ),
    Program("sshguard", "run", (Sight(r"(?i:sshguard).*", sets=r"sshguard.*"),)),
    Program("reaction", "read", (Sight("reaction"),)),
    # These two only flush their own chains.
    Program("CrowdSec", "read", (Sight(jumps=r"(?i:crowdsec).*", sets=r"crowdsec.*", comments=r"(?i:crowdsec).*"),)),
    Program("fwsnort", "read", (Sight(jumps=r"FWSNORT_(?:INPUT|OUTPUT|FORWARD)"),)),
    # These list a chain, and then delete by number.
    Program("psad", "run", (Sight(r"PSAD_.*"),), Order(_NAME, "PSAD_BLOCK_.+")),
    Program("fwknop", "run", (Sight(r"FWKNOP_.*", comments=r"_exp_\d+.*"),), Order(_NAME, "FWKNOP_.+")),
    Program("miniupnpd", "read", (Sight(r"MINIUPNPD.*|UPNP|upnp"),), Order(_NAME, "MINIUPNPD(?:-.+)?")),
)

# A portal logs a client out with -D, and reads its traffic with -L.
_CAPTIVE_PORTALS = (
    Program("WiFiDog", "read", (Sight(r"WiFiDog_.+|WD_.+_.+"),)),
    Program("Nodogsplash or openNDS", "read", (Sight(r"nds[A-Z]{3}|nodogsplash_.+"),)),
)

_FRONT_ENDS = (
    Program(
        "ufw",
        "run",
        (
            Sight(r"ufw6?-user-(?:limit|logging-.+)", jumps=""),
            # Newer ones flush and refill these at each delete.
            Sight(r"ufw6?-user-(?:input|output|forward)", jumps="", beside=(OLD_UFW,)),
        ),
        advice="From version 0.36.1 on, its lists of rules can be indexed",
    ),
    Program(
        "Shorewall",
        "run",
        (
            Sight("dynamic"),
            Sight("UPnP|forwardUPnP", jumps="", harm=Harm.COPY),
            Sight("DOCKER-USER", jumps="", harm=Harm.COPY, beside=("shorewall", SHOREWALL_WITH_DOCKER)),
        ),
    ),
    Program(
        "CSF",
        "guessed",
        (Sight(r"(?:DENY|ALLOW|GDENY|GALLOW|ALLOWDYN)(?:IN|OUT)|LOCAL(?:IN|OUT)PUT"),),
        Order(
            "its set of chains, such as LOCALINPUT with LOCALOUTPUT",
            proof=lambda scene: scene.together("LOCALINPUT LOCALOUTPUT", "LOGDROPIN LOGDROPOUT ALLOWIN DENYIN INVDROP"),
        ),
    ),
    # It removes a host by specification, and then lists these chains and deletes by number.
    Program(
        "APF",
        "run",
        (Sight(r"TG?(?:ALLOW|DENY)"),),
        Order(
            "its set of chains, such as TALLOW with TDENY",
            proof=lambda scene: scene.together("TALLOW TDENY TGALLOW TGDENY"),
        ),
    ),
    # It compares a signature at the end of each chain, and looks no rule up.
    Program(
        "Proxmox VE",
        "read",
        (Sight(r"PVEFW-.*|(?:GROUP-.+|(?:tap|veth)\d+i\d+)-(?:IN|OUT)", jumps="PVEFW-.*", harm=Harm.BATCH),),
    ),
    # It edits the built-in chains by position too, as does Neutron.
    Program(
        "Vyatta, VyOS or EdgeOS",
        "read",
        order=Order(
            "its hook chains or its comments like NAME-10",
            "VYATTA_.+|(?:VYOS|UBNT)_.*HOOK.*|VZONE_.+",
            layouts.vyatta_commented,
            "(?:VYOS|UBNT)_.+|.+_CONNTRACK|WANLOADBALANCE.*",
            layouts.vyatta_rule_sets,
        ),
    ),
)

_CONTAINERS_AND_GUESTS = (
    Program(
        "Docker",
        "run",
        (
            # The chain DOCKER-USER is the user's, but the jump into it is not.
            Sight(
                r"DOCKER(?!-USER$)(?:[-_].*)?",
                jumps=r"DOCKER(?:[-_].*)?",
                sets=r"docker-ext-bridges-.*",
                interfaces=r"docker(?:\d+|_gwbridge)|br-[0-9a-f]{12}",
                shape=r"^-s (\S+) -d \1 .*-j MASQUERADE",
            ),
        ),
        Order(
            _NAME,
            "DOCKER(?:-(?:ISOLATION.*|INGRESS|FORWARD|BRIDGE|CT|INTERNAL)|_OUTPUT|_POSTROUTING)?",
            more=layouts.newer_docker_chains,
        ),
    ),
    Program(
        "Kubernetes",
        "read",
        (
            Sight(
                r"KUBE-.*",
                sets=r"KUBE-.*",
                interfaces="kube-bridge",
                comments=r"(?:kubernetes|kube-proxy|kube-router|kubenet|ip-masq-agent|ip-masq)\b.*",
                harm=Harm.BATCH,
            ),
        ),
        Order(
            "the KUBE- chains",
            "KUBE-(?:SERVICES|FORWARD|FIREWALL|NODE-?PORTS?|POSTROUTING|EXTERNAL-SERVICES|LOAD-BALANCER|HOSTPORTS"
            "|IPTABLES-HINT|(?:SVC|SEP|SVL|EXT|XLB|FW|HP|MARK|PROXY|KUBELET|IPVS|ROUTER|NWPLCY|POD-FW|PORTALS|NODEPORT)-.+)",
            likely="KUBE-.+",
        ),
    ),
    Program(
        "Calico",
        "read",
        (Sight(r"(?:cali|felix)-.*", sets=r"cali[46].*", comments=r"cali:.*", harm=Harm.BATCH),),
        Order(
            "its chain names and cali: comments",
            f"(?:cali|felix)-(?:{_HOOK}|(?i:from|to|fw|tw|fh|th|pi|po|pri|pro|nat|fip|failsafe)-.+)",
            layouts.calico_hashed,
            "(?:cali|felix)-.+",
        ),
    ),
    Program(
        "libvirt",
        "read",
        (
            Sight(
                r"LIBVIRT_.*|libvirt-.*|(?:F[IJOP]|H[IJ])-(?:vnet|tap|macvtap).*",
                interfaces=r"virbr\d+",
                shape=r"^-s \S+ -d (?:224\.0\.0\.0/24|255\.255\.255\.255/32|ff02::/16) -j RETURN",
            ),
        ),
        Order(
            _NAME, "LIBVIRT_(?:INP|OUT|FW[IOX]|PRT)|libvirt-(?:in|out|in-post|host-in)", likely="(?:F[IJOP]|H[IJ])-.+"
        ),
    ),
    Program(
        "OpenStack Neutron",
        "read",
        order=Order(
            "the neutron- chains of its agent",
            "(?:neutron|quantum)-(?:filter-top|postrouting-bottom"
            f"|(?:openvswi|linuxbri|l3-agent|dhcp-age|vpn-agen|meter|metering)-.+|.+-{_HOOK})",
            likely="(?:neutron|quantum)-.+",
            more=layouts.neutron_agents,
        ),
    ),
    Program("LXC", "read", (Sight(interfaces=r"lxcbr\d+"),)),
    Program("libvirt or LXC", "read", (Sight(shape=r"^-s (\S+) ! -d \1 .*-j MASQUERADE"),)),
    # These two flush and refill their ACL chains.
    Program(
        "LXD",
        "read",
        (Sight(r"lxd_nic_.*", r"lxd_.*", interfaces=r"lxd(?:br|fan)\d+", comments=r"generated for LXD .*"),),
    ),
    Program(
        "Incus",
        "read",
        (Sight(r"incus_nic_.*", r"incus_.*", interfaces=r"incusbr\d+", comments=r"generated for Incus .*"),),
    ),
    Program("Multipass", "read", (Sight(comments=r"generated for Multipass .*"),)),
    Program("Waydroid", "read", (Sight(interfaces=r"waydroid\d+"),)),
    Program("Podman", "read", (Sight(interfaces=r"(?:cni-)?podman\d+"),)),
    Program("netavark", "run", (Sight(r"NETAVARK[-_].*", comments=r"netavark .*"),)),
    # CNI-ADMIN is the administrator's.
    Program(
        "CNI plugins",
        "run",
        (Sight(r"CNI-(?!ADMIN$).*", r"CNI-.*", interfaces=r"cni\d+", comments=r'CNI .*|(?:dnat )?name: ".*" id: ".*'),),
    ),
    Program("Amazon VPC CNI", "read", (Sight(comments=r"AWS[ ,].*"),)),
    Program("Cilium", "read", (Sight(r"(?:OLD_)?CILIUM_.*", sets=r"cilium_.*", comments=r"cilium[:-].*"),)),
    Program("flannel", "read", (Sight(r"FLANNEL-.*", interfaces=r"flannel[.-]?\w+", comments=r"flanneld .*"),)),
    Program("Weave Net", "read", (Sight(r"WEAVE(?:-.*)?", sets=r"weave-.*", interfaces="weave"),)),
    Program("Istio", "read", (Sight(r"ISTIO_.*"),)),
)

_NETWORKS = (
    Program(
        "Tailscale",
        "read",
        (Sight("ts-(?:input|forward|postrouting)", interfaces=r"tailscale\d+"),),
        Order(_NAME, "ts-(?:input|forward|postrouting)"),
    ),
    Program("NetBird", "read", (Sight(r"NETBIRD-.*"),)),
    # The interfaces are for the PostUp and PostDown lines of its config.
    Program("wg-quick", "read", (Sight(interfaces=r"wg(?:\d+|[-_].*)", comments=r"a?wg-quick\(8\) rule for .*"),)),
    Program("strongSwan", "read", (Sight(shape=r"--pol ipsec .*--reqid "),)),
    Program("mwan3", "read", (Sight(r"mwan3_.*"),)),
    # These only flush their own chains.
    Program("NetworkManager", "read", (Sight(jumps=r"nm-sh-.*", comments=r"nm-shared-.*"),)),
    Program("sshuttle", "read", (Sight(jumps=r"sshuttle-.*"),)),
)

# These may claim a chain of any name, so they come last. firewalld counts its way to a rule's place by priorities.
_ANYWHERE = (
    Program("Puppet", "read", order=Order("comments that start with a rule number", proof=layouts.puppet_numbered)),
    Program(
        "firewalld",
        "run",
        (Sight(f"{_HOOK}_(?:direct|(?:IN_|OUT_)?ZONES.*|POLICIES.*)"),),
        Order(
            "its layout of _direct, _ZONES, _POLICIES or zone _allow chains",
            f"{_HOOK}_(?:direct|(?:IN_|OUT_)?ZONES(?:_SOURCE)?|POLICIES(?:_pre|_post)?)"
            f"|{ZONE}(?:ZONE_)?(?:public|trusted|internal|external|home|work|dmz|block|drop){ZONE_PART}",
            layouts.firewalld_zones,
            more=layouts.firewalld_direct_chains,
        ),
    ),
    Program("firewalld", "run", order=Order(f"nftables' {layouts.FIREWALLD_TABLE}", proof=layouts.beside_firewalld)),
)

PROGRAMS = (*_BANS, *_CAPTIVE_PORTALS, *_FRONT_ENDS, *_CONTAINERS_AND_GUESTS, *_NETWORKS, *_ANYWHERE)
