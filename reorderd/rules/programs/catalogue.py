"""The programs that reorderd recognises. Where two claim a chain or a rule, the earlier one gets it."""

from reorderd.rules.programs import evidence
from reorderd.rules.programs.program import Harm, Program

_HOOK = "(?:PREROUTING|INPUT|FORWARD|OUTPUT|POSTROUTING)"
_CALICO = "(?:cali(?:[ft][wh]|p[io])?|felix)-.+"

# fmt: off
PROGRAMS = (
    # These check or delete single rules by specification, in their own chains and in shared ones.
    Program("fail2ban", "run", "(?:f2b|fail2ban)-.*", sets="(?:f2b|fail2ban)-.*", comments="(?i:f2b-|fail2ban).*",
        advice="Or it can keep its bans in an ipset: set `banaction = iptables-ipset-proto6` in jail.local"),
    Program("sshguard", "run", "(?i:sshguard).*", sets="sshguard.*"),
    Program("reaction", "read", "reaction"),
    Program("WiFiDog", "read", "WiFiDog_.+|WD_.+_.+"),
    Program("Nodogsplash or openNDS", "read", "nds[A-Z]{3}|nodogsplash_.+"),
    Program("netavark", "run", "NETAVARK[-_].*", comments="netavark .*"),
    Program("CNI plugins", "run", "CNI-(?!ADMIN$).*", other_chains="CNI-ADMIN", interfaces=r"cni\d+",
        comments='CNI .*|(?:dnat )?name: ".*" id: ".*'),
    Program("Cilium", "read", "(?:OLD_)?CILIUM_.*", sets="cilium_.*", comments="cilium[:-].*"),
    Program("flannel", "read", "FLANNEL-.*", interfaces=r"flannel[.-]?\w+", comments="flanneld .*"),
    Program("Weave Net", "read", "WEAVE(?:-.*)?", sets="weave-.*", interfaces="weave"),
    Program("Istio", "read", "ISTIO_.*"),
    Program("NetBird", "read", "NETBIRD-.*"),
    Program("mwan3", "read", "mwan3_.*"),

    # These do so in some of their chains, and flush and refill the others.
    Program("ufw", "run", "ufw6?-user-(?:limit|logging-.+)", "ufw6?-user-(?:input|output|forward)", (evidence.OLD_UFW,),
        other_chains="ufw6?-.+", advice="From version 0.36.1 on, its lists of rules can be indexed"),
    Program("LXD", "read", "lxd_nic_.*", other_chains="lxd_.*", interfaces=r"lxd(?:br|fan)\d+",
        comments="generated for LXD .*"),
    Program("Incus", "read", "incus_nic_.*", other_chains="incus_.*", interfaces=r"incusbr\d+",
        comments="generated for Incus .*"),

    # These do so only in shared chains.
    Program("CrowdSec", "read", other_chains="(?i:crowdsec).*", sets="crowdsec.*", comments="(?i:crowdsec).*"),
    Program("fwsnort", "read", other_chains="FWSNORT_.+"),
    Program("NetworkManager", "read", other_chains="nm-sh-.*", comments="nm-shared-.*"),
    Program("sshuttle", "read", other_chains="sshuttle-.*"),
    Program("LXC", "read", interfaces=r"lxcbr\d+"),
    Program("Waydroid", "read", interfaces=r"waydroid\d+"),
    Program("Podman", "read", interfaces=r"(?:cni-)?podman\d+"),
    Program("Multipass", "read", comments="generated for Multipass .*"),
    Program("Amazon VPC CNI", "read", other_chains=r"AWS-(?:SNAT|CONNMARK)-CHAIN-\d+", comments="AWS[ ,].*"),
    Program("strongSwan", "read", shape="--pol ipsec .*--reqid "),
    Program("wg-quick", "read", interfaces=r"wg(?:\d+|[-_].*)", comments=r"a?wg-quick\(8\) rule for .*"),
    Program("libvirt or LXC", "read", shape=r"^-s (\S+) ! -d \1 .*-j MASQUERADE"),

    # Shorewall also deletes from `dynamic`. Proxmox compares a signature at each chain's end, and looks no rule up.
    Program("Shorewall", "run", "dynamic|UPnP|forwardUPnP", "DOCKER-USER",
        ("shorewall", evidence.SHOREWALL_WITH_DOCKER), Harm.COPY),
    Program("Proxmox VE", "read", r"PVEFW-.*|(?:GROUP-.+|(?:tap|veth)\d+i\d+)-(?:IN|OUT)", harm=Harm.BATCH,
        other_chains=r"fwbr\d+(?:v\d+)?-(?:FW|IN|OUT|IPS)"),

    # These list a chain, and then delete by number.
    Program("psad", "run", "PSAD_.*", owned="PSAD_BLOCK_.+"),
    Program("fwknop", "run", "FWKNOP_.*", comments=r"_exp_\d+.*", owned="FWKNOP_.+"),
    Program("miniupnpd", "read", "MINIUPNPD.*|UPNP|upnp", owned="MINIUPNPD(?:-.+)?"),
    Program("APF", "run", "TG?(?:ALLOW|DENY)", going_by="its set of chains, such as TALLOW with TDENY",
        find_owned=lambda seen: seen.together("TALLOW TDENY TGALLOW TGDENY")),

    # These keep their own order. The chain DOCKER-USER is the user's, but the jump into it is not.
    Program("Docker", "run", "DOCKER(?!-USER$)(?:[-_].*)?", other_chains="DOCKER-USER", sets="docker-ext-bridges-.*",
        interfaces=r"docker(?:\d+|_gwbridge)|br-[0-9a-f]{12}",
        shape=r"^-s (\S+) -d \1 .*-j MASQUERADE"  # The next line is for encrypted overlay networks.
        r"|--dir in --pol \w+ -m udp --dport \d+ -m (?:u32|bpf) |-j MARK --set-xmark 0xd0c4e3/",
        owned="DOCKER(?:-(?:ISOLATION.*|INGRESS|OVERLAY|FORWARD|BRIDGE|CT|INTERNAL)|_OUTPUT|_POSTROUTING)?",
        find_more=evidence.docker_dispatched),
    Program("Kubernetes", "read", "KUBE-.*", harm=Harm.BATCH, other_chains="IP-MASQ-AGENT", sets="KUBE-.*",
        interfaces="kube-bridge",
        comments=r"(?:kubernetes|kube-proxy|kube-router|kubenet|ip-masq-agent|ip-masq)\b.*",
        going_by="the KUBE- chains", maybe_owned="KUBE-.+",
        owned="KUBE-(?:SERVICES|FORWARD|FIREWALL|NODE-?PORTS?|POSTROUTING|EXTERNAL-SERVICES|LOAD-BALANCER|HOSTPORTS"
        "|IPTABLES-HINT|(?:SVC|SEP|SVL|EXT|XLB|FW|HP|MARK|PROXY|KUBELET|IPVS|ROUTER|NWPLCY|POD-FW|PORTALS|NODEPORT)-.+)"),
    Program("Calico", "read", _CALICO, harm=Harm.BATCH, sets="cali[46].*", comments="cali:.*",
        going_by="its chain names and cali: comments", find_owned=evidence.calico_hashed, maybe_owned=_CALICO,
        owned=f"(?:cali|felix)-(?:{_HOOK}|(?i:from|to|fw|tw|fh|th|pi|po|pri|pro|nat|fip|failsafe)-.+)"),
    Program("libvirt", "read", "LIBVIRT_.*|libvirt-.*|(?:F[IJOP]|H[IJ])-(?:vnet|tap|macvtap).*", interfaces=r"virbr\d+",
        shape=r"^-s \S+ -d (?:224\.0\.0\.0/24|255\.255\.255\.255/32|ff02::/16) -j RETURN",
        owned="LIBVIRT_(?:INP|OUT|FW[IOX]|PRT)|libvirt-(?:in|out|in-post|host-in)", maybe_owned="(?:F[IJOP]|H[IJ])-.+"),
    Program("Tailscale", "read", "ts-(?:input|forward|postrouting)", interfaces=r"tailscale\d+",
        owned="ts-(?:input|forward|postrouting)"),
    Program("CSF", "guessed", "(?:DENY|ALLOW|GDENY|GALLOW|ALLOWDYN)(?:IN|OUT)|LOCAL(?:IN|OUT)PUT",
        other_chains="LOGDROP(?:IN|OUT)", going_by="its set of chains, such as LOCALINPUT with LOCALOUTPUT",
        find_owned=lambda seen: seen.together("LOCALINPUT LOCALOUTPUT", "LOGDROPIN LOGDROPOUT ALLOWIN DENYIN INVDROP")),

    # These work out a rule's number, also in the built-in chains. They may claim any name, so they come last.
    Program("Vyatta, VyOS or EdgeOS", "read", going_by="its hook chains or its comments like NAME-10",
        owned="VYATTA_.+|(?:VYOS|UBNT)_.*HOOK.*|VZONE_.+|WANLOADBALANCE_(?:PRE|OUT)",
        find_owned=evidence.vyatta_commented,
        maybe_owned="(?:VYOS|UBNT|ISP)_.+|.+_CONNTRACK|WANLOADBALANCE.*", find_more=evidence.vyatta_rule_sets),
    Program("OpenStack Neutron", "read", going_by="the neutron- chains of its agent",
        owned="(?:neutron|quantum)-(?:filter-top|postrouting-bottom"
        f"|(?:openvswi|linuxbri|l3-agent|dhcp-age|vpn-agen|meter|metering)-.+|.+-{_HOOK})",
        maybe_owned="(?:neutron|quantum)-.+", find_more=evidence.neutron_agents),
    Program("Puppet", "read", going_by="comments that start with a rule number", find_owned=evidence.puppet_numbered),
    Program("firewalld", "run", f"{_HOOK}_(?:direct|(?:IN_|OUT_)?ZONES.*|POLICIES.*)", other_chains="RFC3964_IPv4",
        going_by=f"nftables' {evidence.FIREWALLD_TABLE}, or its _direct, _ZONES, _POLICIES or zone _allow chains",
        owned=f"{_HOOK}_(?:direct|(?:IN_|OUT_)?ZONES(?:_SOURCE)?|POLICIES(?:_pre|_post)?)"
        f"|{evidence.ZONE}(?:ZONE_)?(?:public|trusted|internal|external|home|work|dmz|block|drop){evidence.ZONE_PART}",
        find_owned=evidence.firewalld_chains, find_more=evidence.firewalld_direct_chains),
)
# fmt: on
