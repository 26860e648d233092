"""Indexes written by hand: a sound and an unsound one for each clause of the proof."""

import pytest

from reorderd.rules.check.guards import is_plain_guard
from reorderd.rules.check.verify import check_tables
from reorderd.rules.dumps.reader import parse
from reorderd.rules.guard_names import guard_name
from reorderd.rules.owners import context_of
from tests.helpers import dump, meanings

ONE, TWO, FAR = "-s 10.0.0.1/32", "-s 10.0.0.2/32", "-s 10.9.0.0/16"
NET = "-s 10.0.0.0/24"
SSH, PORTS = "-p tcp -m tcp --dport 22", "-p tcp -m tcp --dport 20:29"
LISTED, UIDS = "-p tcp -m multiport --dports 20:29", "-m owner --uid-owner 1000-1009"


def tables(rules, family="ipv4", table="filter"):
    """Rules are parted by `;`, and stand in the chain L unless a `NAME:` has come before them."""
    chain, lines = "L", []
    for rule in rules.split("; "):
        if not rule.startswith(("-", "!")):
            chain, rule = rule.split(": ", 1)
        lines.append(f"{chain} {rule}")
    chains = dict.fromkeys(["L", "SUB", *(line.split()[0] for line in lines)])
    return parse(dump("OUTPUT -j L", *lines, chains=chains, table=table), "the test", family).tables


def complaint(flat, indexed, **where):
    return "\n".join(map(str, check_tables(tables(flat, **where), tables(indexed, **where), context_of)))


def behind(guard, rule, **where):
    return complaint(rule, f"{guard} -j G; G: {rule}", **where)


@pytest.mark.parametrize(
    ("guard", "rule"),
    [
        (NET, f"{ONE} -j DROP"),
        (NET, f"{NET} -j SUB"),
        (NET, "-m iprange --src-range 10.0.0.0-10.0.0.255 -j DROP"),
        (NET, f"{ONE} -m limit --limit 1/sec -j LOG"),
        (f"! {FAR}", f"{ONE} -j DROP"),
        ("-o eth+", "-o eth1+ -j DROP"),
        ("-p tcp", f"{SSH} -j ACCEPT"),
        (PORTS, "-p tcp -m multiport --dports 20,29 -j ACCEPT"),
        (PORTS, f"{SSH} -m limit --limit 1/sec -j ACCEPT"),
        (LISTED, "-p tcp -m multiport --dports 20,29 -m tcp --syn -j ACCEPT"),
        (UIDS, "-p udp -m owner --uid-owner 1009 -j DROP"),
        (f"{NET} -m comment --comment mine", f"{ONE} -j DROP"),
    ],
)
def test_a_guard_that_covers_its_rule_is_sound(guard, rule):
    assert behind(guard, rule) == ""


@pytest.mark.parametrize(
    ("guard", "rule", "packet"),
    [
        (NET, "-s 10.0.0.0/23 -j DROP", "src=10.0.1.0"),
        (NET, "-m iprange --src-range 10.0.0.0-10.0.1.0 -j DROP", "src=10.0.1.0"),
        (NET, f"! {FAR} -j DROP", "src="),
        (NET, "-d 10.0.0.1/32 -j DROP", "dst=10.0.0.1"),
        (NET, "-s 10.0.0.1/255.0.255.255 -j DROP", "src="),
        (f"! {ONE}", f"{NET} -j DROP", "src=10.0.0.1"),
        (LISTED, "-p tcp -m multiport --dports 20,30 -j DROP", "dport=30"),
        (UIDS, "-m owner --uid-owner 1009-1010 -j DROP", "uid=1010"),
        ("-m owner --uid-owner 0-4294967294", "-m owner ! --uid-owner 5 -j DROP", "uid="),
        ("-o eth1", "-o eth1+ -j DROP", "out=eth1"),
        ("-p tcp", "! -p udp -j DROP", "proto="),
        (PORTS, "-p tcp -m multiport --dports 20,30 -j DROP", "dport=30"),
        (PORTS, "-p tcp -m multiport --ports 22 -j DROP", "sport=22"),
        (PORTS, "-p udp -m udp --dport 22 -j DROP", "proto=udp"),
        (PORTS, "-p tcp -m limit --limit 1/sec -m tcp --dport 22 -j DROP", "dport="),
    ],
)
def test_a_narrow_guard_is_named_with_the_rule_and_a_packet(guard, rule, packet):
    text = behind(guard, rule)
    assert "too narrow" in text
    assert f"guard: -A L {guard} -j G" in text
    assert f"rule: -A G {rule}" in text
    assert packet in text.partition("example packet: ")[2]


@pytest.mark.parametrize(
    "test",
    [
        "-m mark --mark 1",
        "-m conntrack --ctstate NEW",
        "-m limit --limit 1/sec",
        "-m mac --mac-source 02:00:00:00:00:01",
        "-f",
        "-p tcp -m tcp",
        "-p tcp -m tcp --syn",
        "-p tcp -m tcp --dport 0:65535",
        "-p tcp -m multiport --ports 22",
        "-p tcp -m multiport --dports 0:65535",
        "-m owner --gid-owner 5",
        "-m owner --uid-owner backup",
        "-m owner --uid-owner 5 --socket-exists",
        "-p tcp -m tcp ! --sport 1 ! --dport 2",
        "-s 10.0.0.1/255.0.255.255",
        "-s gateway",
        "-m novel",
        "-6",
    ],
)
def test_a_guard_may_test_nothing_else_even_if_its_rule_does(test):
    assert "may test only" in behind(test, f"{test} -j DROP")


@pytest.mark.parametrize(
    "test", ["-s 10.0.0.0/16,10.0.0.0/24", "-d 10.0.0.1,10.0.0.2", "--source=10.0.0.1,10.0.0.1", "-s 0/0,0/0"]
)
def test_a_guard_may_not_load_as_several_rules(test):
    """The reader splits such a line, but tables can come from elsewhere."""
    assert behind(test, f"{test} -j DROP")
    assert not is_plain_guard(*meanings([f"{test} -j SUB"]))


@pytest.mark.parametrize("rule", [SSH, "-p tcp -m tcp -m multiport --dports 22"])
def test_a_multiport_guard_may_hold_only_rules_that_ignore_later_fragments(rule):
    assert "turns away fragments" in behind(LISTED, f"{rule} -j DROP")


def test_a_goto_by_uid_may_not_skip_the_fragments_that_an_ipv6_protocol_drops():
    own, other = "-m owner --uid-owner 1000 -j DROP", "-p tcp -m owner --uid-owner 5 -j DROP"
    flat, indexed = f"-o lo {own}; -o lo {other}", f"-o lo -j G; G: {UIDS} -g H; -o lo {other}; H: -o lo {own}"
    assert complaint(flat, indexed) == ""
    assert "goto skips" in complaint(flat, indexed, family="ipv6")


RETURNS = f"{ONE} -j RETURN; {TWO} -g SUB"
SEALED = f"{RETURNS}; -j DROP"
DROPS = f"{ONE} -j DROP; {FAR} -j DROP"
TAIL = f"G: {RETURNS}; -g R"


@pytest.mark.parametrize(
    ("flat", "indexed", "problem"),
    [
        # The flat form must be a safe reordering, and hold each rule once.
        (f"{FAR} -j ACCEPT; {ONE} -j DROP", f"{NET} -j G; {FAR} -j ACCEPT; G: {ONE} -j DROP", ""),
        (f"{SSH} -j ACCEPT; {ONE} -j DROP", f"{NET} -j G; {SSH} -j ACCEPT; G: {ONE} -j DROP", "may not pass"),
        (f"{ONE} -j DROP; {TWO} -j DROP", f"{NET} -j G; G: {ONE} -j DROP", "not the same"),
        (f"{ONE} -j LOG", f"{NET} -j G; {NET} -j G; G: {ONE} -j LOG", "just one guard"),
        (f"{ONE} -j LOG", f"{NET} -j G; G: {ONE} -j LOG; SUB: {NET} -j G", "just one guard"),
        (f"{ONE} -j LOG", f"{ONE} -j LOG; G: {ONE} -j LOG", "only one of the two"),
        # Every guard on the way counts.
        (DROPS, f"-s 10.0.0.0/8 -j G; G: {NET} -j H; {FAR} -j DROP; H: {ONE} -j DROP", ""),
        (DROPS, f"{NET} -j G; G: -s 10.0.0.0/8 -j H; H: {DROPS}", "too narrow"),
        # RETURN and goto.
        (SEALED, f"{NET} -g G; -g R; {TAIL}; R: -j DROP", ""),
        (SEALED, f"{NET} -g H; -g R; H: -s 10.0.0.0/30 -g G; -g R; {TAIL}; R: -j DROP", ""),
        (SEALED, f"{NET} -j G; -j DROP; G: {RETURNS}", "means something else"),
        (f"{TWO} -g SUB", f"{NET} -j G; G: {TWO} -g SUB", "means something else"),
        (SEALED, f"{NET} -j H; -g R; H: {NET} -g G; G: {RETURNS}; R: -j DROP", "means something else"),
        (SEALED, f"{NET} -g G; -g R; G: {RETURNS}; R: -j DROP", "must end in `-g R`"),
        (SEALED, f"{NET} -g G; -g R; G: {RETURNS}; -j R; R: -j DROP", "must end in `-g R`"),
        (SEALED, f"{NET} -g G; -g R; G: {RETURNS}; {NET} -g R; R: -j DROP", "must end in `-g R`"),
        (SEALED, f"{NET} -g H; -g R; H: {NET} -g G; {TAIL}; R: -j DROP", "must end in `-g R`"),
        # What a goto skips.
        (f"{SEALED}", f"{NET} -g G; -j DROP; G: {RETURNS}", "appended to L"),
        (f"{ONE} -j DROP", f"{NET} -g G; G: {ONE} -j DROP", "appended to L"),
        (f"{FAR} -j LOG; {SEALED}", f"{NET} -g G; {FAR} -j LOG; -g R; {TAIL}; R: -j DROP", ""),
        (f"{RETURNS}; {SSH} -j LOG; -j DROP", f"{NET} -g G; {SSH} -j LOG; -g R; {TAIL}; R: -j DROP", "goto skips"),
        (DROPS, f"-s 10.0.0.0/8 -j G; G: {NET} -g H; {FAR} -j DROP; H: {ONE} -j DROP", ""),
        (f"{ONE} -j DROP; {NET} -j LOG", f"{NET} -j G; G: {NET} -g H; {NET} -j LOG; H: {ONE} -j DROP", "goto skips"),
        # The rest must take every packet.
        (f"{RETURNS}; -j RETURN", f"{NET} -g G; -g R; {TAIL}; R: -j RETURN", ""),
        (f"{SEALED}; -j LOG", f"{NET} -g G; -g R; -j LOG; {TAIL}; R: -j DROP", ""),
        *(
            (f"{RETURNS}; {last}", f"{NET} -g G; -g R; {TAIL}; R: {last}", "can get through")
            for last in (
                "-j LOG",
                "-j SUB",
                "-p tcp -j DROP",
                "-m connmark --mark 0/0 -j DROP",
                "-m limit -j DROP",
                "-6 -j DROP",
            )
        ),
        (f"{RETURNS}; -j LOG; -j DROP", f"{NET} -g G; -g R; -j DROP; {TAIL}; R: -j LOG", "skipped: -A L -j DROP"),
    ],
)
def test_the_shape_of_an_index(flat, indexed, problem):
    text = complaint(flat, indexed)
    assert problem in text
    assert bool(text) == bool(problem), text


@pytest.mark.parametrize(
    ("rule", "problem"),
    [
        ("-m comment --comment reorderd:pin -j DROP", "pinned"),
        ("-m novel -j DROP", "own chain"),
        ("-j NOVEL", "own chain"),
        ("-m recent --set --name x", "own chain"),
    ],
)
def test_some_rules_must_stay_in_their_chain(rule, problem):
    assert problem in behind(NET, f"{ONE} {rule}")


@pytest.mark.parametrize("target", ["SUB", "SNPT --src-pfx fd00::/64 --dst-pfx fd01::/64"])
def test_a_guard_may_not_test_what_a_rule_behind_it_can_rewrite(target):
    where = {"family": "ipv6", "table": "mangle"}
    assert "may rewrite" in behind("-s fd00::/16", f"-s fd00::/64 -j {target}", **where)
    assert behind("-o eth+", f"-o eth0 -j {target}", **where) == ""


@pytest.mark.parametrize(
    ("guard", "rule", "problem"),
    [
        ("-s fd00::/16", "-s fd00::/64 -p tcp", ""),
        ("-s fd00::/64 -p tcp", "-s fd00::/64 -p tcp", ""),
        ("-s fd00::/16 -p tcp", "-s fd00::/64 -p tcp -m conntrack --ctstate NEW", ""),
        ("-s fd00::/16 -p tcp", "-s fd00::/64 -p tcp", "drops IPv6 fragments"),
        ("-s fd00::/16", "-p tcp -m iprange --src-range fd00::1-fd00::2", "too narrow"),
        ("-s fd00::/64 -p tcp", "-4 -s fd00::/64 -p tcp", "drops IPv6 fragments"),
        (f"-p tcp {UIDS}", f"-p tcp {UIDS}", ""),
        (UIDS, f"-p tcp {UIDS}", "turns away IPv6 fragments"),
        ("-s fd00::/16 -p all", "-s fd00::/64", "may test only"),
    ],
)
def test_an_ipv6_guard_drops_the_fragments_that_its_rules_drop(guard, rule, problem):
    text = behind(guard, f"{rule} -j ACCEPT", family="ipv6")
    assert problem in text
    assert bool(text) == bool(problem), text


@pytest.mark.parametrize(("depth", "sound"), [(14, True), (15, False), (400, False)])
def test_an_index_must_load_on_nf_tables(depth, sound):
    """The chain L is itself one below a built-in chain."""
    path = "".join(f"{NET} -j G{number}; G{number}: " for number in range(depth))
    text = complaint(f"{ONE} -j DROP", f"{path}{ONE} -j DROP")
    assert text == "" if sound else "15 chains" in text


def test_only_a_chain_with_a_guards_name_may_be_dissolved():
    for name, problem in ((guard_name("L", NET, 0), False), ("RD-mine", True), ("G", True)):
        assert bool(complaint(f"{NET} -j {name}; {name}: {ONE} -j DROP", f"{ONE} -j DROP")) == problem


def test_an_unsound_index_is_not_made_sound_by_flattening():
    name = guard_name("L", NET, 0)
    indexed = f"{NET} -j {name}; {name}: {FAR} -j DROP"
    assert "too narrow" in complaint(indexed, f"{FAR} -j DROP")
    assert complaint(indexed, indexed) == ""


IDLE = guard_name("L", NET, 0)
HASHLIMIT = "-m hashlimit --hashlimit-name h --hashlimit-above 1/hour --hashlimit-burst"
ESTIMATOR = "-j RATEEST --rateest-name e --rateest-interval 1s --rateest-ewmalog 2s"


@pytest.mark.parametrize(
    ("used", "unused", "may_come", "may_go"),
    [
        (f"{HASHLIMIT} 2 -j DROP", f"{ONE} -m limit -j DROP", True, True),
        (f"{HASHLIMIT} 2 -j DROP", f"{HASHLIMIT} 100 -j DROP", False, False),
        (f"{HASHLIMIT} 2 -j DROP", f"{HASHLIMIT} 2 -j LOG", False, True),
        (f"{HASHLIMIT} 2 -j DROP", "-m novel", False, False),
        ("-m recent --set", "-m recent --set --mask 255.0.0.0", False, False),
        ("-m rateest --rateest e --rateest-gt --rateest-pps 1", ESTIMATOR, False, False),
        ("-f -j DROP", "-m conntrack --ctstate NEW", False, True),
        ("-f -j DROP", "-j CONNMARK --set-mark 1", False, True),
        ("-m state --state NEW", "-m conntrack --ctstate NEW", True, True),
    ],
)
def test_an_unused_guard_chain_may_come_or_go_unless_loading_it_acts(used, unused, may_come, may_go):
    with_it = f"{IDLE}: {unused}; L: {used}"
    for text, allowed in ((complaint(used, with_it), may_come), (complaint(with_it, used), may_go)):
        assert text == "" if allowed else f"rule: -A {IDLE} {unused}" in text


def test_an_unused_guard_chain_shares_its_names_with_other_tables():
    used = tables(f"{HASHLIMIT} 2 -j DROP")
    rules = f"-j LOG; {IDLE}: {HASHLIMIT} 100"
    assert check_tables(tables(rules, table="raw") + used, tables("-j LOG", table="raw") + used, context_of)
