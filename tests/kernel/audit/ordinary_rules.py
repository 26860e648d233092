"""Rules as people write them, with every extension. `~` stands for a place where `!` may be."""

from functools import cache

ADDRESSES = {
    "ipv4": {"a": "192.0.2.1", "b": "192.0.2.77", "net": "10.0.0.0", "odd": "255.0.255.7", "any": "0.0.0.0/0"},
    "ipv6": {"a": "2001:db8::1", "b": "2001:db8::77", "net": "fd00::", "odd": "ff00:ff::7", "any": "::/0"},
}
_HEADERS = """
~-s {a} | ~-d {b} | ~-s {net}/8 | ~-d {net}/13 | ~-s {net}/16 ~-d {a}/31 | ~-s {a}/{odd} | ~-d {net}/1 | ~-s {any}
~-i eth0 | ~-o eth+ | ~-i + | ~-i fifteen-letters ~-o fourteen-chars+ | ~-i e+ ~-o a.b | -p all | ~-p gre | ~-p 253
"""
_PORTS = """
~--dport 80 | ~--sport 80 | ~--dport 0 | ~--dport 65535 | ~--dport 0:1023 | ~--sport 0:1023 | ~--dport 1024:
~--sport 1024:65535 | ~--dport 0:65535 | ~--sport 0:65535 ~--dport 5 | ~--sport 5 ~--dport 6 | ~--sport 5:9 ~--dport 6
~--sport 0 ~--dport 0 | ~--sport 1:9 ~--dport 0:9 | ~--dport 9:9
"""
_TCP = """
~--syn | ~--tcp-flags ALL NONE | ~--tcp-flags ALL ALL | ~--tcp-flags NONE NONE | ~--tcp-flags SYN ACK
~--tcp-flags SYN,RST RST ~--dport 7 | ~--tcp-option 4 | ~--tcp-option 4 ~--dport 0:9 ~--syn
~--sport 3 ~--dport 4 ~--syn
"""
_WITH_PROTOCOL = """
-p tcp -m tcp | -p udp -m udp | -p tcp -m multiport ~--dports 1,5:9,80 | -p udp -m multiport ~--sports 9,3
-p udplite -m multiport ~--ports 7,20:30 | -p tcp -m multiport --ports 1,2 -m multiport --ports 2,3
-p sctp -m sctp ~--chunk-types any INIT --dport 5 | -p dccp -m dccp ~--dccp-types REQUEST --sport 5
-p tcp -m tcpmss ~--mss 500:1400 | -p tcp -m ecn ~--ecn-tcp-cwr | -p esp -m esp ~--espspi 5:9 | -p ah -m ah ~--ahspi 5
-p 108 -m ipcomp ~--ipcompspi 5 | -p tcp -m osf ~--genre Linux | -p tcp -m osf --genre Linux --ttl 1 --log 1
-p tcp -m tcp ~--dport 1:10 -m tcp ~--dport 5:20 | -p udp -m udp ~--sport 5 -m udp ~--dport 6
-p tcp -m tcp ~--syn -m tcp ~--tcp-flags URG URG | -p tcp -m tcp --tcp-option 2 -m tcp ~--dport 5
-p tcp -m tcp ~--dport 5 -m multiport ~--dports 4:9 | -p udp -m udp --dport 5 -m udp --dport 6
"""
_MATCHES = """
-m addrtype ~--dst-type LOCAL | -m bpf --bytecode "1,6 0 0 1" | -m comment --comment "-j DROP" | -m comment --comment -m
-m comment --comment reorderd:pin | -m connbytes ~--connbytes 5: --connbytes-dir both --connbytes-mode bytes
-m cluster --cluster-total-nodes 2 --cluster-local-node 1 --cluster-hash-seed 1 | -m connlabel ~--label 7
-m connlabel --label 7 --set | -m connlimit --connlimit-above 3 | -m connmark ~--mark 5 | -m connmark ~--mark 0x10/0x30
-m conntrack ~--ctstate NEW,RELATED | -m conntrack ~--ctstate SNAT,UNTRACKED | -m conntrack ~--ctstate DNAT,INVALID
-m conntrack ~--ctstate ESTABLISHED ~--ctorigdst {a} --ctdir REPLY | -m conntrack ~--ctstatus ASSURED
-m conntrack ~--ctproto 6 ~--ctorigdstport 5:9 | -m state ~--state NEW,UNTRACKED | -m state ~--state INVALID
-m state --state NEW,ESTABLISHED,RELATED,INVALID,UNTRACKED | -m cpu ~--cpu 0 | -m devgroup ~--src-group 3
-m dscp ~--dscp 10 | -m dscp ~--dscp-class EF | -m tos ~--tos 0x10 | -m ecn ~--ecn-ip-ect 1 | -m helper ~--helper ftp
-m hashlimit --hashlimit-above 5/sec --hashlimit-mode srcip --hashlimit-name h | -m length ~--length 0:99
-m length ~--length 100 | -m length ~--length 100: | -m iprange ~--src-range {a}-{b} ~--dst-range {net}-{net}
-m iprange ~--dst-range {a}-{b} | -m limit --limit 3/min | -m mac ~--mac-source 02:00:00:00:0a:01 | -m mark ~--mark 0
-m mark ~--mark 0x1234 | -m mark ~--mark 0x100/0xf00 | -m mark ~--mark 3/1 | -m mark ~--mark 0/0
-m mark ~--mark 1/1 -m mark ~--mark 4/6 | -m owner ~--uid-owner 0 | -m owner ~--uid-owner 5-9 ~--gid-owner 7
-m owner ~--gid-owner 7 --suppl-groups | -m owner ~--socket-exists | -m physdev ~--physdev-in tap+
-m physdev ~--physdev-in tap1 ~--physdev-out + --physdev-is-bridged | -m physdev ~--physdev-is-in ~--physdev-is-out
-m physdev ~--physdev-out fifteen-letters ~--physdev-is-bridged | -m pkttype ~--pkt-type broadcast
-m pkttype ~--pkt-type unicast | -m policy --dir in --pol ipsec | -m quota ~--quota 500 | -m cgroup ~--cgroup 5
-m rateest --rateest estimate --rateest-bps 1mbit ~--rateest-lt | -m recent --set --name r
-m recent ~--rcheck --name r
-m rpfilter --loose | -m set ~--match-set listed src | -m set --match-set listed dst ! --update-counters
-m set --match-set listed src --packets-gt 5 | -m set --match-set listed src --return-nomatch ~--bytes-eq 5
-m socket | -m socket --transparent --restore-skmark | -m statistic --mode nth ~--every 3 --packet 0
-m statistic --mode random --probability 0.5 | -m string --algo bm ~--string "-m udp" | -m time --timestart 08:00
-m u32 ~--u32 "0&0xff=5" | -m u32 --u32 0=1 -m u32 --u32 4=1 -m u32 --u32 8=1
"""
_OF_FAMILY = {
    "ipv4": (
        "~-f | ~-p icmp | -p icmp ~--icmp-type 8 | -p icmp ~--icmp-type 3/4 | -p icmp ~--icmp-type any",
        "-m ttl ~--ttl-eq 5 | -m ttl --ttl-lt 5 | -m ttl --ttl-gt 5 | -m ttl --ttl-lt 0 | -m realm ~--realm 5",
    ),
    "ipv6": (
        "~-p icmpv6 | -p icmpv6 ~--icmpv6-type 128 | -p icmpv6 ~--icmpv6-type 1/4 | -p icmpv6 ~--icmpv6-type 255 "
        "| -p mh -m mh ~--mh-type 1:3",
        "-m hl ~--hl-eq 5 | -m hl --hl-lt 5 | -m hl --hl-gt 255 | -m frag --fragfirst | -m hbh ~--hbh-len 8 | -m eui64 "
        "| -m dst ~--dst-len 8 | -m rt ~--rt-type 0 | -m ipv6header ~--header frag --soft | -m srh ~--srh-tag 1",
    ),
}
_TARGETS = {
    "filter": "ACCEPT | DROP | RETURN | SUB | REJECT | LOG --log-prefix -j | NFLOG --nflog-group 3 --nflog-prefix x "
    "| NFLOG | NFQUEUE --queue-num 2 | AUDIT --type drop | MARK --set-mark 5 | CONNMARK --save-mark "
    "| SET --add-set listed src | IDLETIMER --timeout 5 --label idle | TEE --gateway {a} | HMARK --hmark-tuple src "
    "--hmark-mod 5 --hmark-rnd 1 | CLASSIFY --set-class 1:2 | SYNPROXY --mss 1400 | REJECT --reject-with tcp-reset",
    "raw": "NOTRACK | CT --notrack | CT --zone 3 | TRACE",
    "mangle": "DSCP --set-dscp 4 | TOS --set-tos 0x10 | CHECKSUM --checksum-fill | CONNSECMARK --save "
    "| TCPOPTSTRIP --strip-options 3 | TPROXY --on-port 5 | TCPMSS --set-mss 1300",
    "nat": "DNAT --to-destination {a} | SNAT --to-source {a} | MASQUERADE | REDIRECT --to-ports 5 "
    "| NETMAP --to {net}/24",
}
_REPLIES = {
    "ipv4": "net-unreach host-unreach proto-unreach net-prohib host-prohib admin-prohib",
    "ipv6": "no-route adm-prohibited addr-unreach policy-fail reject-route",
}
_MANGLING = {
    "ipv4": "TTL --ttl-dec 1 | ECN --ecn-tcp-remove",
    "ipv6": "HL --hl-dec 1 | SNPT --src-pfx {net}/64 --dst-pfx {net}/64 | DNPT --src-pfx {net}/64 --dst-pfx {net}/64",
}


@cache
def _entries(family, *listings):
    """Each entry, with and without each of its negations."""
    found = [entry.strip() for text in listings for line in text.strip().splitlines() for entry in line.split("|")]
    while any("~" in entry for entry in found):
        found = list(dict.fromkeys(entry.replace("~", sign, 1) for entry in found for sign in ("", "! ")))
    return [entry.format(**ADDRESSES[family]) for entry in found]


def targets(family, table):
    found = list(_entries(family, _TARGETS[table], *[_MANGLING[family]] * (table == "mangle")))
    found += [f"REJECT --reject-with {reply}" for reply in _REPLIES[family].split() if table == "filter"]
    return [f"-p tcp -m tcp --syn -j {target}" for target in found] + ["-g SUB", "-p tcp", ""]


def conditions(family):
    """(those that name no protocol, those that do)"""
    with_protocol, matches = _OF_FAMILY[family]
    transport = [
        f"-p {name} -m {name} {ports}" for name in ("tcp", "udp", "sctp", "dccp") for ports in _entries(family, _PORTS)
    ]
    transport += [f"-p tcp -m tcp {options}" for options in _entries(family, _TCP)]
    return _entries(family, _MATCHES, matches), transport + _entries(family, _HEADERS, _WITH_PROTOCOL, with_protocol)


def mixtures(family, rng, count):
    """Several matches in any order, with ports ahead of and behind those that act."""
    matches, _ = conditions(family)
    for _ in range(count):
        protocol = rng.choice(["tcp", "udp"])
        options = _entries(family, _PORTS, *[_TCP] * (protocol == "tcp"))
        parts = rng.sample(matches, rng.randint(1, 3))
        parts += [f"-m {protocol} {chosen}" for chosen in rng.sample(options, rng.randint(1, 3))]
        rng.shuffle(parts)
        yield f"-p {protocol} {' '.join(parts)} {rng.choice(['-j ACCEPT', '-j DROP', '-g SUB', '-j LOG', ''])}"
