"""A rule's text is remembered by its bytes for as long as iptables would print those bytes alike."""

import random
import re
from ipaddress import ip_network

import pytest

from reorderd.kernel import name_lookups
from reorderd.kernel.backend import Reorder
from reorderd.kernel.text_templates import TextTemplates
from reorderd.kernel.texts import RuleTexts
from reorderd.rules.rewrite import Kept, Rewrite
from tests.helpers import port, wait_until
from tests.kernel.host import run
from tests.kernel.lab import ipset


def load_with_sets(host, rule, *names):
    """The sets get their numbers in the order given."""
    host.load()
    wait_until(lambda: not re.search("References: [^0]", ipset("list", "-t")))
    ipset("destroy")
    for name in names:
        ipset("create", name, "hash:ip", "skbinfo", "family", "inet" if host.family == "ipv4" else "inet6")
    host.load(f"INPUT {rule}", f"INPUT {port(1)}")


def specs(backend, family="ipv4"):
    return backend.snapshot(family, "filter").chains["INPUT"].specs


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
@pytest.mark.parametrize(
    "rule",
    [
        "-m set --match-set {} src -j DROP",
        "-m set --match-set fixed src -m set ! --match-set {} dst -j DROP",
        "-j SET --add-set {} src",
        "-j SET --add-set fixed src --del-set {} src",
        "-j SET --map-set {} src --map-mark",
    ],
)
def test_a_set_that_takes_anothers_number_is_shown_by_its_own_name(host, family, rule):
    host.family, table = family, "mangle"  # The only one that allows --map-set.
    backend, raws = host.backend(), set()
    ipset("create", "fixed", "hash:ip", "family", "inet" if family == "ipv4" else "inet6")
    ipset("create", "monday", "hash:ip", "skbinfo", "family", "inet" if family == "ipv4" else "inet6")
    for day in ("monday", "tuesday"):
        host.iptables(f"-t {table} -A INPUT {rule.format(day)}")
        (live,) = backend.snapshot(family, table).chains["INPUT"].rules
        assert f" {day} " in live.spec
        raws.add(live.raw)
        host.iptables(f"-t {table} -F")
        wait_until(lambda: ipset("list", "-t").count("References: 0") == 2)
        ipset("rename", day, "tuesday" if day == "monday" else "done")
    assert len(raws) == 1


def test_swapped_sets_keep_their_names_and_sets_made_in_another_order_do_not(host):
    backend, rule = host.backend(), "-m set --match-set {} src -m set --match-set {} dst -j DROP".format
    load_with_sets(host, rule("a", "b"), "a", "b")
    assert specs(backend)[0] == rule("a", "b")
    ipset("swap", "a", "b")
    assert specs(backend) == host.specs()
    load_with_sets(host, rule("b", "a"), "b", "a")
    assert specs(backend)[0] == rule("b", "a")


def test_a_plan_for_the_old_set_is_not_committed_to_the_new_ones_rules(host):
    backend, rule = host.backend(), "-m set --match-set {} src -j DROP".format
    load_with_sets(host, rule("monday"), "monday")
    planned = backend.snapshot("ipv4", "filter")
    load_with_sets(host, rule("tuesday"), "tuesday")
    assert not backend.commit(planned, {"INPUT": Reorder([1, 0])})
    assert not backend.rewrite(planned, Rewrite({"INPUT": [Kept("INPUT", 1), Kept("INPUT", 0)]}))
    assert host.specs() == [rule("tuesday"), port(1)]


def test_a_native_rule_follows_its_interfaces_name(nft):
    nft.load(f"INPUT {port(1)}")
    run("ip", "link", "add", "before", "type", "veth")
    run("nft", "add rule ip filter INPUT iif before counter drop")
    backend = nft.backend()
    assert "-i before" in specs(backend)[1]
    run("ip", "link", "set", "before", "name", "after")
    assert "-i after" in specs(backend)[1]


@pytest.fixture
def printouts(monkeypatch):
    made, real = [], RuleTexts._chains_from
    monkeypatch.setattr(RuleTexts, "_chains_from", lambda self, command: made.append(command) or real(self, command))
    return made


def test_rules_are_printed_again_when_a_file_of_names_changes(host, monkeypatch, printouts):
    (names := host.scratch / "protocols").write_text("")
    monkeypatch.setattr(name_lookups, "_FILES", [names])
    host.load("INPUT -p 89 -j DROP")
    backend = host.backend()
    first = specs(backend)
    printouts.clear()
    assert (specs(backend), printouts) == (first, [])
    names.write_text("routing 89")
    assert specs(backend) == first
    assert printouts


def test_a_list_that_comes_back_after_a_flush_is_not_printed_again(host, printouts):
    rules = [port(number) for number in range(1, 300)]
    backend = host.backend()
    for loaded in (rules, [], rules[:10], rules):
        host.load(*(f"INPUT {rule}" for rule in loaded), "OUTPUT -j ACCEPT")
        assert specs(backend) == loaded
    assert len(printouts) == 1


@pytest.mark.parametrize("family", ["ipv4", "ipv6"])
def test_a_rule_that_differs_from_a_known_one_in_its_addresses_reads_as_printed_without_a_printout(
    host, family, printouts
):
    host.family, rng = family, random.Random(1)
    size = 4 if family == "ipv4" else 16
    forms = ["-s {} -j DROP", "-d {} -j REJECT", "-s {} -d {} -p tcp -m multiport --dports 80,22 -j ACCEPT"]
    forms += ["! -s {} ! -d {} -i eth+ -j RETURN", '-s {} -m comment --comment "-d 10.0.0.1/32" -j DROP']

    def network(length):
        """With runs of zeros, which IPv6 prints in several ways."""
        address = bytes(rng.choice([0, 0, 0, 255, rng.randrange(256)]) for _ in range(size))
        found = ip_network((address, length), strict=False)
        return found if int(found.network_address) else network(length)

    backend = host.backend()
    for _ in range(4):
        lengths = (1, 7, 8, 20, 24, 8 * size - 1, 8 * size)
        host.load(*(f"INPUT {form.format(network(n), network(n))}" for form in forms for n in lengths))
        assert specs(backend, family) == host.specs()
    assert len(printouts) == 1


def test_a_wrong_guess_is_not_believed(host, monkeypatch):
    backend = host.backend()
    monkeypatch.setattr(TextTemplates, "guess", lambda *_: "-s 192.0.2.1/32 -j DROP")
    host.load("INPUT -s 192.0.2.2/32 -j DROP")
    assert specs(backend) == ["-s 192.0.2.2/32 -j DROP"]
