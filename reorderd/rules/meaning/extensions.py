"""What every match and target of iptables-extensions(8) means for reordering.

An extension or an option that is not listed here may do anything: see `interpret`.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from typing import NamedTuple

from reorderd.rules.meaning import arguments as read
from reorderd.rules.meaning import fields
from reorderd.rules.meaning.fields import Field


class RuleState(Enum):
    """What an extension remembers between packets, and so what a new copy of its rule would lose."""

    NONE = "none"
    SHARED = "kept by name, outside the rule"
    PHASE = "a count that a new copy restarts"
    RATE = "tokens that a new copy refills"
    BUDGET = "an allowance that a new copy refills"
    BINDING = "a path that a new copy looks up again"


class Flow(Enum):
    """Where a packet goes after the target."""

    VERDICT = "ends the chain"
    ACTION = "ends the chain, with a side effect"
    RETURN = "ends the chain, back to the caller"
    CONTINUE = "goes on"
    JUMP = "calls a chain"
    GOTO = "leaves for a chain"
    UNKNOWN = "unknown"


CALLS = (Flow.JUMP, Flow.GOTO)


class Option(NamedTuple):
    name: str
    arity: int
    reader: read.Reader | None = None
    acts: bool = False
    """With this option, an otherwise pure match has a side effect."""


@dataclass(frozen=True)
class Extension:
    options: Mapping[str, Option] = field(default_factory=dict)
    state: RuleState = RuleState.NONE
    writes: tuple[Field, ...] = ()
    flow: Flow | None = None
    """None for a match."""


def _options(listing: str, *modelled: tuple[str, read.Reader], acting: str = "") -> dict[str, Option]:
    """Build an option table from a listing like `dport|destination-port= syn`, with one `=` for each argument."""
    options = {}
    unmodelled = ((entry, None) for entry in f"{listing} {acting}".split())
    for entry, reader in (*unmodelled, *modelled):
        names = entry.rstrip("=").split("|")
        option = Option(names[0], entry.count("="), reader, entry in acting.split())
        options.update({f"--{name}" if len(name) > 1 else f"-{name}": option for name in names})
    return options


def _match(listing: str, *modelled: tuple[str, read.Reader], state: RuleState = RuleState.NONE) -> Extension:
    return Extension(_options(listing, *modelled), state)


def _target(flow: Flow, listing: str = "", *writes: Field, state: RuleState = RuleState.NONE) -> Extension:
    return Extension(_options(listing), state, writes, flow)


HEADER = _match(
    "match|m= jump|j= goto|g= set-counters|c== ipv4|4 ipv6|6",
    ("source|src|s=", read.networks(fields.SOURCE)),
    ("destination|dst|d=", read.networks(fields.DESTINATION)),
    ("in-interface|i=", read.interface(fields.IN_INTERFACE)),
    ("out-interface|o=", read.interface(fields.OUT_INTERFACE)),
    ("protocol|p=", read.protocol),
    ("fragment|fragments|f", read.fragment),
)


def _ports(read_number: Callable[[str, int], int]) -> tuple[tuple[str, read.Reader], ...]:
    return (
        ("sport|source-port=", read.port_range(fields.SOURCE_PORT, read_number)),
        ("dport|destination-port=", read.port_range(fields.DESTINATION_PORT, read_number)),
    )


# tcp and sctp call xtables_parse_port. udp and dccp declare XTTYPE_PORTRC, which goes to getaddrinfo.
_PORTS, _DECIMAL_PORTS = _ports(read.number), _ports(read.decimal)
_ADDRESSES = (*fields.SOURCE.values(), *fields.DESTINATION.values())
_MARK_OPERATIONS = "set-xmark= set-mark= and-mark= or-mark= xor-mark="
_RANDOM = "random random-fully"

MATCHES: dict[str, Extension] = {
    "addrtype": _match("src-type= dst-type= limit-iface-in limit-iface-out"),
    "ah": _match("ahspi= ahlen= ahres"),
    "bpf": _match("bytecode= object-pinned=", state=RuleState.BINDING),
    "cgroup": _match("path= cgroup=", state=RuleState.BINDING),
    "cluster": Extension(
        _options("cluster-total-nodes= cluster-local-node= cluster-local-nodemask= cluster-hash-seed="),
        RuleState.SHARED,
        writes=(fields.PACKET_TYPE,),
    ),
    "comment": _match("comment="),
    "connbytes": _match("connbytes= connbytes-dir= connbytes-mode="),
    "connlabel": Extension(_options("label=", acting="set")),
    "connlimit": _match(
        "connlimit-upto= connlimit-above= connlimit-mask= connlimit-saddr connlimit-daddr", state=RuleState.BUDGET
    ),
    "connmark": _match("", ("mark=", read.mark(fields.CONNMARK))),
    "conntrack": _match(
        "ctproto= ctorigsrc= ctorigdst= ctreplsrc= ctrepldst= ctorigsrcport= ctorigdstport= "
        "ctreplsrcport= ctrepldstport= ctstatus= ctexpire= ctdir=",
        ("ctstate=", read.states),
    ),
    "cpu": _match("cpu="),
    "dccp": _match("dccp-types= dccp-option=", *_DECIMAL_PORTS),
    "devgroup": _match("src-group= dst-group="),
    "dscp": _match("", ("dscp=", read.exactly(fields.DSCP)), ("dscp-class=", read.dscp_class)),
    "dst": _match("dst-len= dst-opts="),
    "ecn": _match("ecn-tcp-cwr ecn-tcp-ece ecn-ip-ect="),
    "esp": _match("espspi="),
    "eui64": _match(""),
    "frag": _match("fragid= fraglen= fragres fragfirst fragmore fraglast"),
    "hashlimit": _match(
        "hashlimit-upto|hashlimit= hashlimit-above= hashlimit-burst= hashlimit-mode= hashlimit-name= "
        "hashlimit-srcmask= hashlimit-dstmask= hashlimit-htable-size= hashlimit-htable-max= "
        "hashlimit-htable-expire= hashlimit-htable-gcinterval= hashlimit-rate-match hashlimit-rate-interval=",
        state=RuleState.SHARED,
    ),
    "hbh": _match("hbh-len= hbh-opts="),
    "helper": _match("helper="),
    "hl": _match("", ("hl-eq|hl=", read.exactly(fields.TTL)), ("hl-lt=", read.ttl_below), ("hl-gt=", read.ttl_above)),
    "icmp": _match("", ("icmp-type=", read.icmp_type)),
    "icmp6": _match("", ("icmpv6-type=", read.icmp_type)),
    "ipcomp": _match("ipcompspi= compres"),
    "iprange": _match(
        "",
        ("src-range=", read.address_range(fields.SOURCE)),
        ("dst-range=", read.address_range(fields.DESTINATION)),
    ),
    "ipv6header": _match("header= soft"),
    "ipvs": _match("ipvs vproto= vaddr= vport= vdir= vmethod= vportctl="),
    "length": _match("", ("length=", read.length)),
    "limit": _match("limit= limit-burst=", state=RuleState.RATE),
    "mac": _match("", ("mac-source=", read.mac)),
    "mark": _match("", ("mark=", read.mark(fields.MARK))),
    "mh": _match("mh-type="),
    "multiport": _match(
        "",
        ("sports|source-ports=", read.port_list(fields.SOURCE_PORT)),
        ("dports|destination-ports=", read.port_list(fields.DESTINATION_PORT)),
        ("ports=", read.port_list(fields.DESTINATION_PORT)),  # Either port; `interpret` adds the source side.
    ),
    "nfacct": _match("nfacct-name=", state=RuleState.SHARED),
    "osf": Extension(_options("genre= ttl=", acting="log=")),
    "owner": _match(
        "socket-exists suppl-groups",
        ("uid-owner=", read.owner(fields.UID)),
        ("gid-owner=", read.owner(fields.GID)),
    ),
    "physdev": _match(
        "",
        ("physdev-in=", read.bridge_port(fields.PHYSDEV_IN)),
        ("physdev-out=", read.bridge_port(fields.PHYSDEV_OUT)),
        ("physdev-is-in", read.any_bridge_port(fields.PHYSDEV_IN)),
        ("physdev-is-out", read.any_bridge_port(fields.PHYSDEV_OUT)),
        ("physdev-is-bridged", read.any_bridge_port(fields.PHYSDEV_OUT)),
    ),
    "pkttype": _match("", ("pkt-type=", read.packet_type)),
    "policy": _match("dir= pol= strict reqid= spi= proto= mode= tunnel-src= tunnel-dst= next"),
    "quota": _match("quota=", state=RuleState.BUDGET),
    "rateest": _match(
        "rateest1|rateest= rateest2= rateest-delta rateest-bps1|rateest-bps= rateest-pps1|rateest-pps= "
        "rateest-bps2= rateest-pps2= rateest-lt rateest-gt rateest-eq",
        state=RuleState.SHARED,
    ),
    "realm": _match("realm="),
    "recent": _match(
        "set rcheck update remove seconds= reap hitcount= rttl name= rsource rdest mask=", state=RuleState.SHARED
    ),
    "rpfilter": _match("loose validmark accept-local invert"),
    "rt": _match("rt-type= rt-segsleft= rt-len= rt-0-res rt-0-addrs= rt-0-not-strict"),
    "sctp": _match("chunk-types==", *_PORTS),
    "set": Extension(
        _options(
            "match-set|set== return-nomatch update-counters update-subcounters",
            acting="packets-eq= packets-lt= packets-gt= bytes-eq= bytes-lt= bytes-gt=",
        )
    ),
    "socket": Extension(_options("nowildcard transparent", acting="restore-skmark"), writes=(fields.MARK,)),
    "srh": _match(
        "srh-next-hdr= srh-hdr-len-eq= srh-hdr-len-gt= srh-hdr-len-lt= srh-segs-left-eq= srh-segs-left-gt= "
        "srh-segs-left-lt= srh-last-entry-eq= srh-last-entry-gt= srh-last-entry-lt= srh-tag= srh-psid= "
        "srh-nsid= srh-lsid="
    ),
    "state": _match("", ("state=", read.states)),
    "statistic": _match("mode= probability= every= packet=", state=RuleState.PHASE),
    "string": _match("algo= from= to= icase string= hex-string="),
    "tcp": _match("tcp-option=", *_PORTS, ("tcp-flags==", read.tcp_flags), ("syn", read.syn)),
    "tcpmss": _match("mss="),
    "time": _match("datestart= datestop= timestart= timestop= monthdays= weekdays= contiguous kerneltz utc localtz"),
    "tos": _match("tos="),
    "ttl": _match(
        "",
        ("ttl-eq|ttl=", read.exactly(fields.TTL)),
        ("ttl-lt=", read.ttl_below),
        ("ttl-gt=", read.ttl_above),
    ),
    "u32": _match("u32="),
    "udp": _match("", *_DECIMAL_PORTS),
    "udplite": _match("", *_DECIMAL_PORTS),
}

TARGETS: dict[str, Extension] = {
    "ACCEPT": _target(Flow.VERDICT),
    "DROP": _target(Flow.VERDICT),
    "RETURN": _target(Flow.RETURN),
    "QUEUE": _target(Flow.ACTION),
    "AUDIT": _target(Flow.CONTINUE, "type="),
    "CHECKSUM": _target(Flow.CONTINUE, "checksum-fill"),
    "CLASSIFY": _target(Flow.CONTINUE, "set-class="),
    "CLUSTERIP": _target(
        Flow.CONTINUE,
        "new hashmode= clustermac= total-nodes= local-node= hash-init=",
        fields.CONNMARK,
        fields.PACKET_TYPE,
        state=RuleState.SHARED,
    ),
    "CONNMARK": _target(
        Flow.CONTINUE,
        f"{_MARK_OPERATIONS} save-mark restore-mark nfmask= ctmask= mask= left-shift-mark= right-shift-mark=",
        fields.MARK,
        fields.CONNMARK,
    ),
    "CONNSECMARK": _target(Flow.CONTINUE, "save restore"),
    "CT": _target(
        Flow.CONTINUE,
        "notrack helper= timeout= ctevents= expevents= zone= zone-orig= zone-reply=",
        fields.STATE,
        fields.CONNMARK,
    ),
    "DNAT": _target(Flow.ACTION, f"to-destination= persistent {_RANDOM}"),
    "DNPT": _target(Flow.CONTINUE, "src-pfx= dst-pfx=", *_ADDRESSES),
    "DSCP": _target(Flow.CONTINUE, "set-dscp= set-dscp-class=", fields.DSCP),
    "ECN": _target(Flow.CONTINUE, "ecn-tcp-remove ecn-tcp-cwr= ecn-tcp-ece= ecn-ip-ect="),
    "HL": _target(Flow.CONTINUE, "hl-set= hl-dec= hl-inc=", fields.TTL),
    "HMARK": _target(
        Flow.CONTINUE,
        "hmark-tuple= hmark-mod= hmark-offset= hmark-rnd= hmark-src-prefix= hmark-dst-prefix= "
        "hmark-sport-mask= hmark-dport-mask= hmark-spi-mask= hmark-proto-mask= hmark-sport= hmark-dport= "
        "hmark-spi=",
        fields.MARK,
    ),
    "IDLETIMER": _target(Flow.CONTINUE, "timeout= label= alarm", state=RuleState.SHARED),
    "LED": _target(Flow.CONTINUE, "led-trigger-id= led-delay= led-always-blink", state=RuleState.SHARED),
    "LOG": _target(
        Flow.CONTINUE,
        "log-level= log-prefix= log-tcp-sequence log-tcp-options log-ip-options log-uid log-macdecode",
    ),
    "MARK": _target(Flow.CONTINUE, _MARK_OPERATIONS, fields.MARK),
    "MASQUERADE": _target(Flow.ACTION, f"to-ports= {_RANDOM}"),
    "NETMAP": _target(Flow.ACTION, "to="),
    "NFLOG": _target(Flow.CONTINUE, "nflog-group= nflog-prefix= nflog-range= nflog-size= nflog-threshold="),
    "NFQUEUE": _target(Flow.ACTION, "queue-num= queue-balance= queue-bypass queue-cpu-fanout"),
    "NOTRACK": _target(Flow.CONTINUE, "", fields.STATE, fields.CONNMARK),
    "RATEEST": _target(Flow.CONTINUE, "rateest-name= rateest-interval= rateest-ewmalog=", state=RuleState.SHARED),
    "REDIRECT": _target(Flow.ACTION, "to-ports= random"),
    "REJECT": _target(Flow.VERDICT, "reject-with="),
    "SECMARK": _target(Flow.CONTINUE, "selctx="),
    "SET": _target(
        Flow.CONTINUE, "add-set== del-set== map-set== exist timeout= map-mark map-prio map-queue", fields.MARK
    ),
    "SNAT": _target(Flow.ACTION, f"to-source= persistent {_RANDOM}"),
    "SNPT": _target(Flow.CONTINUE, "src-pfx= dst-pfx=", *_ADDRESSES),
    "SYNPROXY": _target(Flow.CONTINUE, "sack-perm timestamp wscale= mss= ecn"),
    # A SYN that has no MSS option grows by one.
    "TCPMSS": _target(Flow.CONTINUE, "set-mss= clamp-mss-to-pmtu", fields.LENGTH),
    "TCPOPTSTRIP": _target(Flow.CONTINUE, "strip-options="),
    "TEE": _target(Flow.CONTINUE, "gateway= oif="),
    "TOS": _target(Flow.CONTINUE, "set-tos= and-tos= or-tos= xor-tos=", fields.DSCP),
    "TPROXY": _target(Flow.ACTION, "on-port= on-ip= tproxy-mark=", fields.MARK),
    "TRACE": _target(Flow.CONTINUE),
    "TTL": _target(Flow.CONTINUE, "ttl-set= ttl-dec= ttl-inc=", fields.TTL),
    "ULOG": _target(Flow.CONTINUE, "ulog-nlgroup= ulog-prefix= ulog-cprange= ulog-qthreshold="),
}

LOGGING_TARGETS = frozenset({"LOG", "NFLOG", "ULOG"})

# The match that `-p` loads when one of its options turns up.
PROTOCOL_MATCHES = {
    1: "icmp", 6: "tcp", 17: "udp", 33: "dccp", 50: "esp", 51: "ah", 58: "icmp6", 108: "ipcomp",
    132: "sctp", 135: "mh", 136: "udplite",
}  # fmt: skip


def writable_fields(family: str, table: str, *, unknown: bool) -> frozenset[Field]:
    """Return the fields that a called chain may write in this table, or else an `unknown` extension."""
    writable = {fields.MARK, fields.CONNMARK, fields.DSCP, fields.TTL, fields.LENGTH, fields.PACKET_TYPE}
    if table == "raw":
        writable.add(fields.STATE)
    if (family, table) == ("ipv6", "mangle"):  # SNPT and DNPT
        writable.update(_ADDRESSES)
    if unknown and table in ("raw", "mangle"):
        writable.update(fields.ALL_FIELDS)
    return frozenset(writable)
