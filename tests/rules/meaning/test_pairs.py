import random
from dataclasses import replace

import pytest

from reorderd.planning.conflicts import dependencies
from reorderd.rules.check.crossings import suspect_crossings
from reorderd.rules.check.verify import check_chain
from reorderd.rules.meaning.extensions import MATCHES, TARGETS, Flow
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.meaning.pairs import commute, example_packet, why_not
from tests.helpers import FILTER, meanings
from tests.random_rules import RuleMaker

# (tests of a DROP rule, tests that are disjoint from them, tests that overlap them)
FIELDS = [
    ("-s 192.0.2.0/25", "-s 192.0.2.128/25", "-s 192.0.2.127"),
    ("-d 192.0.2.0/255.255.255.0", "--destination 192.0.3.0/24", "--dst 192.0.2.9"),
    ("! -s 192.0.2.0/24", "-s 192.0.2.64/26", "-s 192.0.2.0/23"),
    ("-s ! 192.0.2.0/24", "-s 192.0.2.64/26", "-s 198.51.100.1"),
    ("-s 172.0.0.5/255.0.0.255", "-s 172.16.9.6", "-s 172.16.9.0/24"),
    ("! -s 172.0.0.5/255.0.0.255", "-s 172.16.9.5", "-s 172.16.9.4/31"),
    ("-s 192.0.2.1,192.0.2.9", "-s 192.0.2.2", "-s 192.0.2.9"),
    ("-m iprange --dst-range 192.0.2.3-192.0.2.7", "-d 192.0.2.8/29", "-d 192.0.2.0/30"),
    ("-i veth+", "-i vlan7", "-i veth"),
    ("! -o br+", "-o br-1", "-o b+"),
    ("-i eth1", "-i eth10", "-o eth2"),
    ("-m physdev --physdev-out tap1", "-m physdev --physdev-out tap10", "-m physdev --physdev-in tap2"),
    ("-m physdev --physdev-in tap+", "-m physdev --physdev-in vnet0", "-i br0 -m physdev --physdev-in tap"),
    ("-m physdev ! --physdev-in tap+", "-m physdev --physdev-in tap3", "-m physdev ! --physdev-is-in"),
    ("-m physdev ! --physdev-out +", "-m physdev --physdev-out +", "-m physdev ! --physdev-out tap0"),
    ("-m physdev ! --physdev-is-bridged", "-m physdev --physdev-is-out", "-m physdev --physdev-is-in"),
    ("-p gre", "-p 50", "-p 47"),
    ("! -p udp", "-p UDP", "-p all"),
    ("-f", "! -f", "-p udp"),
    ("-p tcp --dport ssh", "-p tcp --destination-port 23:", "-p tcp --dport :22"),
    ("-p tcp --dport 010", "-p tcp --dport 10", "-p tcp --dport 8"),
    ("-p udp -m udp ! --sport 1:1023", "-p udp --sport domain", "-p udp --dport 53"),
    ("-p sctp -m sctp --dport 9", "-p sctp --dport 10", "-p sctp --dport 9 --chunk-types any INIT"),
    ("-p tcp -m multiport --dport 25,80:90", "-p tcp --dport 26:79", "-p tcp --dport 90"),
    ("-p udp -m multiport --ports 123", "-p udp --sport 1 --dport 2", "-p udp --sport 123 --dport 2"),
    ("-p udp -m multiport ! --ports 123", "-p udp -m multiport --ports 123", "-p udp -m multiport --ports 124"),
    ("-p tcp --syn", "-p tcp --tcp-flags ACK ACK", "-p tcp --tcp-flags URG URG"),
    ("-p tcp ! --syn", "-p tcp --tcp-flags ALL SYN", "-p tcp --tcp-flags SYN SYN"),
    ("-p icmp --icmp-type echo-request", "-p icmp --icmp-type 0", "-p icmp --icmp-type 255"),
    ("-p icmp --icmp-type 3/4", "-p icmp --icmp-type port-unreachable", "-p icmp --icmp-type 3"),
    ("-m state --state NEW", "-m conntrack --ctstate RELATED", "-m conntrack --ctstate SNAT"),
    ("-m conntrack ! --ctstate DNAT,INVALID", "-m state --state INVALID", "-m state --state NEW"),
    ("-m mac --mac-source 02:00:00:00:00:0A", "-m mac --mac-source 02:00:00:00:00:0b", "-m mac --mac 2:0:0:0:0:a"),
    ("-m mark --mark 0x100/0xf00", "-m mark --mark 0x200/0xf00", "-m mark --mark 0x1/0xf"),
    ("-m connmark ! --mark 7", "-m connmark --mark 0x7", "-m mark --mark 7"),
    ("-m pkttype --pkt-type broadcast", "-m pkttype --pkt-type multicast", "-m pkttype ! --pkt-type host"),
    ("-m length --length 0:99", "-m length --length 100:", "-m length --length 99"),
    ("-m dscp --dscp-class EF", "-m dscp --dscp 0x2d", "-m dscp --dscp 46"),
    ("-m ttl --ttl-lt 5", "-m ttl --ttl-gt 4", "-m ttl --ttl-eq 4"),
    ("-m owner --uid-owner 100-200", "-m owner --uid-owner 0", "-m owner --uid-owner backup"),
    ("-m owner --gid-owner 4", "-m owner --gid-owner 5", "-m owner --gid-owner 5 --suppl-groups"),
    ("-m owner ! --uid-owner 0-4294967294", "-m owner --uid-owner 1", "-m owner ! --uid-owner 1"),
]
FIELDS_V6 = [
    ("-s 2001:db8::/64", "-s 2001:db8:0:1::/64", "-s 2001:db8::1"),
    ("-d ::1/::ffff", "-d 2001:db8::2", "-d 2001:db8::/32"),
    ("-p ipv6-icmp --icmpv6-type 255", "-p icmpv6 -m icmp6 --icmpv6-type echo-request", "-p 58"),
    ("-m hl --hl-eq 255", "-m hl --hl-lt 255", "-m hl --hl-gt 1"),
]
STAY = {
    "a log line": ("-p udp -j NFLOG", "-p udp -j ACCEPT"),
    "two log lines": ("-j LOG --log-prefix a", "-j LOG --log-prefix b"),
    "a counting rule": ("-s 192.0.2.1", "-j DROP"),
    "a count and a chain": ("-s 192.0.2.1", "-j SUB"),
    "a count and a proxy, which may take the packet": ("-s 192.0.2.1", "-p tcp -j SYNPROXY"),
    "a count and a copy": ("-s 192.0.2.1", "-j TEE --gateway 192.0.2.9"),
    "a count and a trace": ("-s 192.0.2.1", "-j TRACE"),
    "a count of bytes that are written": ("-m u32 --u32 0x0=0x0", "-p tcp -j ECN --ecn-tcp-remove"),
    "a count of a set that is written": ("-m set --match-set a src ! --update-counters", "-j SET --add-set a src"),
    "a count of a label that is written": ("-m connlabel --label 1", "-m connlabel --label 1 --set -j LOG"),
    "a count and a match that may drop": ("-s 192.0.2.1", "-p tcp -m tcpmss --mss 9 -j LOG"),
    "a count and a full table": ("-s 192.0.2.1", "-m connlimit --connlimit-above 3 -j LOG"),
    "a count and an unknown match": ("-s 192.0.2.1", "-m novel"),
    "a count that is pinned": ("-s 192.0.2.1", "-m comment --comment reorderd:pin"),
    "a count in a set and a log line": ("-m set --match-set a src", "-j LOG"),
    "two counts that share a list": ("-m recent --set", "-m recent --rcheck"),
    "a target in a comment": ('-m comment --comment "x\\" -j ACCEPT" -j DROP', "-j ACCEPT"),
    "an option as a comment": ("-m comment --comment -s -j DROP", "-j ACCEPT"),
    "an address in a prefix": ('-j LOG --log-prefix "-s 192.0.2.1"', "-s 192.0.2.2 -j DROP"),
    "different replies": ("-j REJECT", "-j REJECT --reject-with icmp-host-prohibited"),
    "return and accept": ("-j RETURN", "-j ACCEPT"),
    "two jumps": ("-p udp -j SUB", "-s 192.0.2.1 -j SUB"),
    "a goto": ("-g SUB", "-j RETURN"),
    "state before the port": ("-p udp -m quota --quota 9 -m udp --dport 1 -j DROP", "-p udp --dport 2 -j DROP"),
    "state before an implied match": ("-p udp -m limit --dport 1 -j DROP", "-p udp --dport 2 -j DROP"),
    "state with one verdict": ("-m recent --rcheck -j DROP", "-j DROP"),
    "a written mark": ("-m mark --mark 4 -j CONNMARK --restore-mark", "-m mark --mark 5 -j DROP"),
    "a mark that the second writes": ("-m mark --mark 4 -j DROP", "-m mark --mark 5 -j MARK --set-mark 4"),
    "a mark that a match writes": ("-m mark --mark 4 -m socket --restore-skmark -j DROP", "-m mark --mark 5 -j DROP"),
    "what a chain may write": ("-m dscp --dscp 1 -j SUB", "-m dscp --dscp 2 -j DROP"),
    "a longer SYN": ("-p tcp -m length --length 40 -j TCPMSS --set-mss 9", "-m length --length 44 -j DROP"),
    "an unknown target": ("-m connmark --mark 1 -j TARPIT", "-m connmark --mark 2 -j DROP"),
    "an unknown match": ("-p udp -m geoip --src-cc XX -m udp --dport 1 -j DROP", "-p udp --dport 2 -j DROP"),
    "an unknown option": ("-p udp -m udp --dport 1 --novel -j DROP", "-p udp --dport 2 -j DROP"),
    "a header after an unknown match": ("-m novel --name -p udp -j DROP", "-p tcp -j ACCEPT"),
    "two targets": ("-j DROP -j ACCEPT", "-j ACCEPT"),
    "two negated ports, which nft fuses": ("-p udp ! --sport 1 ! --dport 2 -j DROP", "-p udp --dport 2 -j ACCEPT"),
    "a host name": ("-s gateway.example -j DROP", "-s 192.0.2.1 -j ACCEPT"),
    "a set and its negation": ("-m set --match-set a src -j DROP", "-m set ! --match-set a src -j ACCEPT"),
    "a set's counters": ("-m set --match-set a src --packets-gt 3 -j DROP", "-j DROP"),
    "times of day": ("-m time --timestop 08:00 -j DROP", "-m time --timestart 09:00 -j ACCEPT"),
    "routes": ("-m addrtype --dst-type LOCAL -j DROP", "-m addrtype ! --dst-type LOCAL -j ACCEPT"),
    "a test that nothing passes": ("! -s 0.0.0.0/0 -j DROP", "-j ACCEPT"),
    "a pin": ('-p udp -m comment --comment "keep, reorderd:pin" -j DROP', "-p tcp -j DROP"),
    "a pin after an unknown match": ("-p udp -m novel -m comment --comment reorderd:pin -j DROP", "-p tcp -j DROP"),
    "an opaque rule": ("<opaque> -p udp -j DROP", "-p tcp -j DROP"),
}
SWAP = {
    "one verdict": ("-s 192.0.2.0/24 -j DROP", "-p udp -j DROP"),
    "two counts": ("-s 192.0.2.1", "-d 192.0.2.1 -m comment --comment in"),
    "a count and a log line": ("-p udp -m multiport --ports 53", "-j NFLOG"),
    "a count and a limited log line": ("-m string --string x --algo bm", "-m limit -j LOG"),
    "a count and a lookup": ("-s 192.0.2.1", "-m set --match-set a src -j LOG"),
    "one reply, two spellings": ("-j REJECT", "-p udp -j REJECT --reject-with icmp-port-unreachable"),
    "two returns": ("-p udp -j RETURN", "-i lo -j RETURN"),
    "a pure match that is not modelled": ("-m addrtype --dst-type LOCAL -j ACCEPT", "-j ACCEPT"),
    "a set": ("-m set --match-set a src,dst -j DROP", "-j DROP"),
    "the port before the state": ("-p udp --dport 1 -m limit -j LOG", "-p udp --dport 2 -j DROP"),
    "the header before the state": ("-m limit --limit 1/s -s 192.0.2.1 -j LOG", "-s 192.0.2.2 -j DROP"),
    "the header before an unknown match": ("-p udp -m novel --x 1 -j DROP", "-p tcp -j ACCEPT"),
    "the port before an unknown target": ("-p tcp --dport 1 -j TARPIT --honeypot", "-p tcp --dport 2 -j DROP"),
    "a disjoint jump": ("-i lo -j SUB", "-i eth0 -g SUB"),
    "a jump and the state": ("-m state --state NEW -j SUB", "-m state --state ESTABLISHED -j ACCEPT"),
    "a mark and an address": ("-s 192.0.2.1 -j MARK --set-mark 1", "-s 192.0.2.2 -m mark --mark 1 -j DROP"),
}


def judge(first, second, context=FILTER):
    """The pair's answer, on which the definition, the index and the verifier must agree both ways round."""
    answers = set()
    for specs in ([first, second], [second, first]):
        rules = meanings(specs, context)
        answers |= {commute(*rules), not dependencies(rules)[1], not check_chain("C", specs, specs[::-1], context)}
    (answer,) = answers
    return answer


@pytest.mark.parametrize(
    ("family", "tests", "disjoint", "overlapping"),
    [("ipv4", *row) for row in FIELDS] + [("ipv6", *row) for row in FIELDS_V6],
)
def test_modelled_fields(family, tests, disjoint, overlapping):
    context = Context(family)
    assert judge(f"{tests} -j DROP", f"{disjoint} -j ACCEPT", context)
    assert not judge(f"{tests} -j DROP", f"{overlapping} -j ACCEPT", context)


@pytest.mark.parametrize("case", STAY)
def test_pairs_that_stay(case):
    assert not judge(*STAY[case])
    assert why_not(*meanings(STAY[case]), ("rule 1", "rule 2"))


@pytest.mark.parametrize("case", SWAP)
def test_pairs_that_swap(case):
    assert judge(*SWAP[case])


def test_preserve_accounting_keeps_overlapping_rules_of_one_verdict():
    context = replace(FILTER, preserve_accounting=True)
    assert not judge(*SWAP["one verdict"], context)
    assert judge("-p tcp -j DROP", "-p udp -j DROP", context)


@pytest.mark.parametrize("target", ["SUB", "CT --notrack", "NOTRACK"])
def test_raw_may_write_the_conntrack_state(target):
    first, second = f"-m state --state INVALID -j {target}", "-m state --state UNTRACKED -j DROP"
    assert not judge(first, second, replace(FILTER, table="raw"))


def test_an_ipv6_mangle_chain_may_translate_addresses():
    pair = "-s 2001:db8:1::/48 -j SUB", "-s 2001:db8:2::/48 -j DROP"
    assert judge(*pair, replace(FILTER, family="ipv6"))
    assert not judge(*pair, replace(FILTER, family="ipv6", table="mangle"))


def test_nat_rules_pass_only_disjoint_ones():
    nat = Context(table="nat")
    assert judge("-p tcp --dport 1 -j DNAT --to 192.0.2.1", "-p tcp --dport 2 -j DNAT --to 192.0.2.2", nat)
    assert not judge("-p tcp -j DNAT --to 192.0.2.1", "-i eth0 -j DNAT --to 192.0.2.2", nat)


def test_a_chain_named_like_a_target_is_no_verdict():
    assert not judge("-p tcp -j REJECT", "-j REJECT", Context(chains=frozenset({"REJECT"})))


def test_the_example_packet_meets_both_rules():
    pair = meanings(["-i eth+ ! -s 10.0.0.0/8 -p tcp --dport 20:25 -j DROP", "-p tcp --syn --dport 25:30 -j ACCEPT"])
    assert example_packet(*pair) == "in=eth0 proto=tcp src=192.0.2.1 dport=25 tcp-flags=SYN"


def test_a_pin_needs_no_example_packet():
    pair = ["-p udp -m comment --comment reorderd:pin -j DROP", "-p udp --dport 5 -j ACCEPT"]
    assert example_packet(*meanings(pair)) is None
    assert "example" not in str(check_chain("C", pair, pair[::-1], FILTER))


def test_every_listed_extension_and_option_is_understood():
    for flag, table in (("-m", MATCHES), ("-j", TARGETS)):
        for name, extension in table.items():
            for spelling, option in extension.options.items():
                assert not interpret(f"{flag} {name} {spelling}{' 1' * option.arity}", FILTER).unknown
    assert all(target.flow not in (None, Flow.UNKNOWN) for target in TARGETS.values())


@pytest.mark.parametrize("seed", range(40))
def test_the_index_and_the_verifier_agree_with_the_definition(seed, monkeypatch):
    monkeypatch.setattr("reorderd.planning.conflicts._BLOCK", 23)
    monkeypatch.setattr("reorderd.rules.check.crossings._PRINT_BITS", 64)
    monkeypatch.setattr("reorderd.rules.check.crossings._ROWS_AT_ONCE", 7)
    rng = random.Random(seed)
    context = replace(FILTER, family=rng.choice(["ipv4", "ipv6"]), table=rng.choice(["filter", "mangle", "raw"]))
    maker = RuleMaker(rng, context.family, shared_state=seed % 4 > 0)
    specs = [maker.rule(context.table, ["SUB"]) for _ in range(70)]
    for at in rng.sample(range(70), 12):
        specs[at] += rng.choice([" -m novel --name a", " -m novel --name b", f" {maker.shared_hashlimit()}" * 2, ""])
        specs[at] = "-p all " * ("-p " not in specs[at] and rng.random() < 0.2) + specs[at]
    rules = meanings(specs, context)
    bound = {(a, b) for b in range(70) for a in range(b) if not commute(rules[a], rules[b])}
    assert {(a, b) for b, row in enumerate(dependencies(rules)) for a in range(70) if row >> a & 1} == bound
    new = rng.sample(range(70), 70)
    crossing = {(a, b) for b in range(70) for a in range(b) if new[a] > new[b]}
    assert bound & crossing <= set(suspect_crossings(rules, new)) <= crossing


def test_many_distinct_port_lists_are_judged_exactly():
    rng = random.Random(1)

    def rule():
        ports = ",".join(f"{low}:{low + rng.choice([1, 2, 900])}" for low in rng.sample(range(1, 5000), 2))
        other = rng.choice(["", "", f"-m udp --{rng.choice('sd')}port {rng.randrange(5000)}:5000"])
        return f"-p udp -m multiport --{rng.choice(['ports', 'dports', 'dports', 'sports'])} {ports} {other} -j LOG"

    rules = meanings([rule() for _ in range(250)])
    bound = {(a, b) for b in range(250) for a in range(b) if not commute(rules[a], rules[b])}
    assert {(a, b) for b, row in enumerate(dependencies(rules)) for a in range(250) if row >> a & 1} == bound
    assert bound <= set(suspect_crossings(rules, range(249, -1, -1)))
