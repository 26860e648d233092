"""The differential test for rules whose text misleads: those that nft writes, and those that iptables misorders."""

import random
import subprocess
from collections import Counter

import pytest

from reorderd.config import Config
from reorderd.kernel.backend import Reorder
from reorderd.kernel.texts import Audited
from reorderd.planning.planner import TablePlanner
from reorderd.rules.model import OPAQUE_PREFIX
from tests import random_rules as values
from tests.helpers import LONG, dump
from tests.kernel.host import run
from tests.kernel.lab import Lab, boundary_packet, observers

RULE_SETS, PACKETS = (200, 600) if LONG else (5, 300)
OPERATORS = ("", "", "", "!= ", "!= ", "< ", "> ", "<= ", ">= ")


def native_tests(rng, family):
    """One of each kind, over the values that the packets have."""
    ip, hops, protocol, icmp = (
        ("ip", "ttl", "protocol", "icmp") if family == "ipv4" else ("ip6", "hoplimit", "nexthdr", "icmpv6")
    )
    operator, negation = rng.choice(OPERATORS), rng.choice(["", "", "!= "])
    transport, side = rng.choice(["tcp", "udp"]), rng.choice(["sport", "dport"])
    low, high = sorted(rng.sample(values.PORTS, 2))
    source, other = (values.address(family, 0, host) for host in sorted(rng.sample(values.HOSTS, 2)))
    return [
        f"{ip} saddr {operator}{source}",
        f"{ip} saddr {negation}{source}-{other}",
        f"{ip} saddr {negation}{values.address(family, 1, 0)}/{24 if ip == 'ip' else 120}",
        f"{ip} daddr {operator}{values.address(family, 0, rng.choice(values.LOCAL_HOSTS))}",
        f"{ip} {hops} {operator}{rng.choice(values.TTLS)}",
        f"{ip} {protocol} {negation}{transport}",
        f"{ip} length {operator}{rng.choice(values.LENGTHS)}",
        f"{ip} dscp {negation}{rng.choice(values.DSCPS)}",
        f"meta l4proto {operator}{transport}",
        f'iifname {negation}"{rng.choice([*values.INTERFACES, "eth*", "eth+"])}"',
        f"meta mark {operator}{rng.randint(0, 2)}",
        f"meta mark & 1 {negation or '== '}{rng.randint(0, 1)}",
        f"meta pkttype {negation}{rng.choice(['host', 'broadcast'])}",
        f"meta length {operator}{rng.choice(values.LENGTHS)}",
        f"@ll,48,48 {negation}0x{rng.choice(values.MACS).replace(':', '')}",
        f"{transport} {side} {operator}{low}",
        f"{transport} {side} {negation}{low}-{high}",
        f"{transport} {side} & 0x0f {negation or '== '}{low & 15}",
        f"{transport} sport {low} {transport} dport {operator}{high}",
        f"th {side} {operator}{low}",
        f"sctp {side} {operator}{low}",
        f"tcp flags & (syn | ack) {negation or '== '}syn",
        f"tcp flags {rng.choice(['syn', '== syn', '!= ack'])}",
        f"{icmp} type {negation}echo-request",
        f"{icmp} code {operator}1",
        f"limit rate {rng.choice(['', 'over '])}1/hour burst {rng.randint(2, 30)} packets",
        f"log group {values.LOG_GROUP} prefix native{low}",
        f"meta mark set {rng.randint(0, 2)}",
    ]


def printable_kinds(host, ip):
    """iptables refuses a whole table over some expressions, and then there is nothing to reorder."""
    kinds = []
    for kind, test in enumerate(native_tests(random.Random(0), host.family)):
        run("nft", f"add table {ip} filter; add chain {ip} filter A; flush chain {ip} filter A")
        run("nft", f"add rule {ip} filter A {test} counter accept")
        printed = subprocess.run([host.tool("-save"), "-t", "filter"], capture_output=True, check=False)
        if not printed.returncode and b"-A A" in printed.stdout:
            kinds.append(kind)
    run("nft", "flush ruleset")
    return kinds


def misordered_rule(rng):
    transport = rng.choice(["tcp", "udp"])
    ports = [
        f"-m {transport} {rng.choice(['', '! '])}--{side}port {rng.choice(values.PORTS)}"
        for side in rng.sample("sdd", 2)
    ]
    acting = rng.choice([f"-m limit --limit 1/hour --limit-burst {rng.randint(2, 9)}", "-m quota --quota 900", ""])
    return f"-p {transport} {ports[0]} {acting} {ports[1]} -j {rng.choice(['ACCEPT', 'DROP'])}"


def rule_set(rng, family, kinds):
    """What iptables loads, and what nft then inserts."""
    maker, ip = values.RuleMaker(rng, family), "ip" if family == "ipv4" else "ip6"
    hops = "ttl" if family == "ipv4" else "hl"
    rules = [maker.rule("filter", "A") for _ in range(4)] + [misordered_rule(rng)]
    rules.append(f"-m {hops} --{hops}-eq {rng.choice(values.TTLS)} -j {rng.choice(['ACCEPT', 'DROP'])}")
    rng.shuffle(rules)
    tables = observers(family) | {"filter": [*(f"INPUT {rule}" for rule in rules), "A -j MARK --set-mark 1"]}
    text = "".join(dump(*listed, table=table, chains="A") for table, listed in tables.items())
    script, favoured = "", rng.sample(kinds, 3)
    for count in range(len(rules), len(rules) + 4):
        tests = [native_tests(rng, family)[kind] for kind in rng.choices(favoured, k=rng.choice([1, 1, 2]))]
        if rng.random() < 0.9:
            tests.insert(len(tests) if rng.random() < 0.9 else 0, "counter")
        verdict = rng.choice(["accept", "accept", "drop", "drop", "return", "jump A", "goto A"])
        script += f"insert rule {ip} filter INPUT index {rng.randrange(count)} {' '.join(tests)} {verdict}\n"
    return text, script


def differs(host, lab, seed, kinds, tally):
    rng = random.Random(seed)
    text, script = rule_set(rng, host.family, kinds)
    packets = [boundary_packet(rng, host.family) for _ in range(PACKETS)]
    fates = []
    for reordered in (False, True):
        host.restore(text.replace("@", f"run{seed}{reordered:d}"))
        if subprocess.run(["nft", "-f", "-"], input=script, text=True, capture_output=True, check=False).returncode:
            tally["refused by nft"] += 1  # Such as `tcp dport` with `udp sport`.
            return None
        if reordered and not reorder(host, rng, tally):
            return None
        fates.append(lab.fates(packets))
    tally.update({"rule sets": 1, "packets": PACKETS})
    return next(((seed, script, *pair) for pair in zip(*fates, strict=True) if pair[0] != pair[1]), None)


def reorder(host, rng, tally):
    backend = host.backend()
    table = backend.snapshot(host.family, "filter")
    if table.chains["INPUT"].unreadable:
        tally["unreadable"] += 1
        return False
    analysis = TablePlanner(table, Config()).analysis("INPUT")
    wish = analysis.dag.order[::-1] if rng.random() < 0.7 else rng.sample(analysis.dag.order, len(analysis.dag.order))
    order = analysis.to_positions(analysis.dag.nearest_order(wish))
    tally["moved rules"] += sum(old != new for new, old in enumerate(order))
    tally["opaque rules"] += sum(spec.startswith(OPAQUE_PREFIX) for spec in table.chains["INPUT"].specs)
    assert order == sorted(order) or backend.commit(table, {"INPUT": Reorder(order)})
    return True


def prepared(host, family):
    host.family = family
    kinds = printable_kinds(host, "ip" if family == "ipv4" else "ip6")
    return Lab(host), kinds


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_rules_that_nft_wrote_are_never_moved_wrongly(nft, family):
    (lab, kinds), tally = prepared(nft, family), Counter()
    for seed in range(10 * RULE_SETS):
        assert differs(nft, lab, seed, kinds, tally) is None
        if tally["rule sets"] == RULE_SETS:
            break
    print(family, len(kinds), "kinds", dict(tally))
    assert tally["rule sets"] == RULE_SETS
    assert tally["moved rules"] > RULE_SETS / 2
    assert 0 < tally["opaque rules"] < 4 * tally["rule sets"]


def test_believing_every_text_is_caught(nft, monkeypatch):
    monkeypatch.setattr("reorderd.kernel.nft.backend.audit", lambda spec, *_: Audited(spec, complete=True))
    lab, kinds = prepared(nft, "ipv4")
    found = next(
        filter(None, (differs(nft, lab, seed, kinds, Counter()) for seed in range(0 if LONG else 19, 300))), None
    )
    print("caught by seed", found and found[0])  # The quick run starts there.
    assert found
