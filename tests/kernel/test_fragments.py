"""Fragments and truncated headers, which some rules drop without matching them."""

import random
import socket

import pytest

from reorderd.config import Config
from reorderd.rules.meaning import interpret as meaning
from tests.helpers import LONG, dump, port
from tests.kernel.lab import Lab, boundary_packet, fragments, observers, truncated
from tests.kernel.test_differential import reorder
from tests.random_rules import RuleMaker

RULE_SETS, PACKETS = (150, 400) if LONG else (4, 150)
FAMILIES = pytest.mark.parametrize("family", ["ipv4", "ipv6"])
PIN = "-m comment --comment reorderd:pin"
TRACK = "OUTPUT -m conntrack --ctstate NEW"


def sieve(family):
    """The rules that docs/safety.md recommends against truncated headers."""
    icmp = "-p icmp -m icmp --icmp-type any" if family == "ipv4" else "-p ipv6-icmp -m icmp6 --icmpv6-type 128"
    return ["-p tcp -m tcp", "-p udp -m udp", "-p sctp -m sctp", f"{icmp} {PIN}"]


def router(host, family):
    host.family = family
    lab = Lab(host, forwarding=True)
    watch(host)
    return lab


def watch(host):
    for table, rules in observers(host.family, conntrack=False, chain="FORWARD").items():
        host.load(*rules, table=table)


def passes(host, lab, rules, packets, *more):
    """Whether FORWARD accepts the last of the packets."""
    host.load(*(f"FORWARD {rule}" for rule in rules), *more)
    return any(event[0] == "accepted" for event in lab.fates(packets)[-1])


def packet_of(family, protocol):
    rng, at = random.Random(0), 23 if family == "ipv4" else 20
    return next(packet for packet in iter(lambda: boundary_packet(rng, family), None) if packet[1][at] == protocol)


def valid_fragments(rng, packet):
    return fragments(packet, options=rng.random() < 0.5)


def broken(rng, packet):
    return fragments(packet, 8) if rng.random() < 0.3 else [truncated(packet, rng.choice([1, 2, 4, 7, 8, 12, 19]))]


def first_difference(host, lab, seeds, spoil, *, front=(), conntrack=False):
    for seed in seeds:
        rng = random.Random(seed)
        maker = RuleMaker(rng, host.family)
        maker.tests = [maker.transport, maker.source, *maker.tests[:2]]
        made = [f"{chain} {maker.rule('filter', calls)}" for chain, calls in [("FORWARD", "A")] * 14 + [("A", "")] * 4]
        # Rules of one verdict pass each other most, and so do those that drop without matching.
        made = [rule.partition("-j ")[0] + "-j ACCEPT" if "-j " in rule and seed % 2 else rule for rule in made]
        rules = [f"FORWARD {rule}" for rule in front] + [rule for rule in made if conntrack or "-m conn" not in rule]
        text = dump(*rules, *[TRACK] * conntrack, chains="A")
        state, fates = rng.getstate(), []
        for stage in ("before", "after"):
            host.restore(text.replace("@", f"{stage}{seed}"))
            if stage == "after":
                reorder(host, host.backend(), rng, Config(), tables=["filter"])
            rng.setstate(state)
            packets = [part for _ in range(PACKETS) for part in spoil(rng, boundary_packet(rng, host.family))]
            # The packets' own bytes are left out, since each run numbers its fragments anew.
            fates.append([[event[:2] for event in fate] for fate in lab.fates(packets)])
        if fates[0] != fates[1]:
            return seed, next(pair for pair in zip(*fates, strict=True) if pair[0] != pair[1])
    return None


@FAMILIES
@pytest.mark.parametrize("conntrack", [False, True], ids=["plain", "conntrack"])
def test_a_reordering_changes_nothing_for_valid_fragments_nor_behind_the_sieve(host, family, conntrack):
    lab = router(host, family)
    assert first_difference(host, lab, range(RULE_SETS), valid_fragments, conntrack=conntrack) is None
    assert first_difference(host, lab, range(RULE_SETS), broken, front=sieve(family), conntrack=conntrack) is None


def test_without_the_sieve_truncated_headers_do_show_a_difference(legacy):
    assert first_difference(legacy, router(legacy, "ipv4"), range(100), broken)


def test_ignoring_ipv6_fragments_on_purpose_is_caught(legacy, monkeypatch):
    monkeypatch.setattr(meaning, "_read_fragments", lambda *_: None)
    assert first_difference(legacy, router(legacy, "ipv6"), range(100), valid_fragments)


@FAMILIES
@pytest.mark.parametrize("more", [(), (TRACK,)], ids=["plain", "conntrack"])
def test_which_tests_drop_a_truncated_header(host, family, more):
    lab, whole = router(host, family), packet_of(family, socket.IPPROTO_TCP)
    ports, listed = "-p tcp -m tcp --dport 1", "-p tcp -m multiport --dports 1"
    assert passes(host, lab, [ports, listed], [truncated(whole, 20)], *more)
    assert passes(host, lab, [listed], [truncated(whole, 4)], *more)
    assert not passes(host, lab, [listed], [truncated(whole, 3)], *more)
    assert not passes(host, lab, sieve(family), [truncated(whole, 19)], *more)
    if host.name == "legacy":  # On nft it depends on the version of iptables.
        assert not passes(host, lab, [ports], [truncated(whole, 19)], *more)


@FAMILIES
def test_a_later_fragment_never_passes_two_disjoint_port_tests(host, family):
    """Legacy gives it no ports. The port tests that iptables-nft translates read other bytes in their place."""
    lab, parts = router(host, family), fragments(packet_of(family, socket.IPPROTO_UDP))
    tests = ["-m udp --dport 0:1023", "-m udp ! --dport 0:1023", "-m multiport --dports 0:65535"]
    low, high, listed = (not passes(host, lab, [f"-p udp {test} -j DROP"], parts) for test in tests)
    assert low + high <= (host.name == "nft")
    assert not listed
    assert not passes(host, lab, ["-p udp -j DROP"], parts)


def test_dropping_invalid_packets_is_no_sieve_for_untracked_ones(host):
    lab, cut = router(host, "ipv4"), [truncated(packet_of("ipv4", socket.IPPROTO_TCP), 3)]
    invalid, either = (
        "-m conntrack --ctstate INVALID -j DROP",
        ["-j ACCEPT", "-p tcp -m multiport --dports 1 -j ACCEPT"],
    )
    assert not passes(host, lab, [invalid, *either], cut)
    host.iptables("-t raw -A PREROUTING -j CT --notrack")
    assert passes(host, lab, [invalid, *either], cut)
    assert not passes(host, lab, [invalid, *either[::-1]], cut)


def test_only_legacy_drops_a_fragment_that_hides_its_protocol(host):
    lab, whole = router(host, "ipv6"), packet_of("ipv6", socket.IPPROTO_UDP)
    assert passes(host, lab, ["-p tcp"], fragments(whole, options=True)) == (host.name == "nft")
    assert passes(host, lab, ["-p all"], fragments(whole, options=True)) == (host.name == "nft")
    assert passes(host, lab, ["-s 2001:db8::/32 -p tcp", "-i none -p tcp"], fragments(whole, options=True))
    assert passes(host, lab, ["-p tcp"], fragments(whole, options=True), TRACK)


def test_a_valid_datagram_in_two_fragments_is_still_accepted_after_apply(legacy):
    lab, whole = router(legacy, "ipv6"), packet_of("ipv6", socket.IPPROTO_UDP)
    cold, trusted, busy = f"-s 2001:db8::2/128 {port(9)}", "-s fd77::/16 -j ACCEPT", port(443)
    legacy.load(f"FORWARD {cold}", f"FORWARD {trusted}", (99_999, f"FORWARD {busy}"))
    legacy.reorderd("apply")
    assert [fate[-1][0] for fate in lab.fates(fragments(whole, options=True))] == ["accepted"] * 2
    assert [spec for spec in legacy.specs("FORWARD") if "ACCEPT" in spec] == [trusted, busy, cold]


@FAMILIES
def test_a_tcpmss_rule_does_not_get_ahead_to_drop_a_valid_fragment(host, family):
    lab, parts = router(host, family), fragments(packet_of(family, socket.IPPROTO_TCP))
    rules = (
        "-p tcp -j ACCEPT",
        "-p tcp -m tcp ! --syn -m tcpmss --mss 1 -j ACCEPT",
        "-p tcp -m tcpmss --mss 2 -j ACCEPT",
    )
    host.load(*(f"FORWARD {rule}" for rule in rules))
    for seed in range(5):
        reorder(host, host.backend(), random.Random(seed), Config(), tables=["filter"])
        assert [fate[-1][0] for fate in lab.fates(parts)] == ["accepted"] * 2
