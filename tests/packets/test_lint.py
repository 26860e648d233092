"""What lint says of small rule sets, and above all what it does not."""

import pytest

from reorderd import lint, parse
from reorderd.packets.model import contents
from reorderd.packets.questions import lint as linting
from tests.helpers import dump

SSH, WEB, BANNED = "-p tcp --dport 22", "-p tcp --dport 80", "-s 192.0.2.66"
OPEN_FLOWS = "-m conntrack --ctstate RELATED,ESTABLISHED -j ACCEPT"


def found(*rules, policy="DROP", table="filter", more="", family="ipv4"):
    """Rules without a chain's name are INPUT's."""
    lines = [f"INPUT {rule}" if rule[0] in "-!" else rule for rule in rules]
    chains = {line.split()[0] for line in lines if line[0].islower()}
    text = more + dump(*lines, table=table, chains=sorted(chains), policy=f"{policy} [0:0]")
    report = lint(parse(text, family=family).tables)
    assert not report.undecided
    return [
        f"{each.level} {each.kind} {each.label}: {', '.join(cause.label for cause in each.causes)}"
        for each in report.findings
        if each.number
    ]


@pytest.mark.parametrize(
    ("rules", "expected"),
    [
        ([OPEN_FLOWS, "-j REJECT", f"{SSH} -j ACCEPT"], "error shadowed INPUT 3: INPUT 2"),
        (
            ["-s 10.0.0.0/9 -j DROP", "-s 10.128.0.0/9 -j DROP", "-s 10.0.0.0/8 -j ACCEPT"],
            "error shadowed INPUT 3: INPUT 1, INPUT 2",
        ),
        (["-j a", f"{SSH} -j ACCEPT", "a -p icmp -j ACCEPT", "a -j DROP"], "error shadowed INPUT 2: INPUT 1"),
        (["-p tcp -g a", f"{SSH} -j ACCEPT", "a -j LOG"], "error shadowed INPUT 2: INPUT 1"),
        (["-p tcp -j a", "a -p udp -j ACCEPT"], "error callers a 1: INPUT 1"),
        (["-j a", "a -o eth0 -j ACCEPT"], "warning callers a 1: INPUT 1"),
        ([f"{SSH} -j DROP", "-j a", f"a {SSH} -j ACCEPT"], "error shadowed a 1: INPUT 1"),
        (["-j a", "-j ACCEPT", "a -j RETURN", f"a {BANNED} -j DROP"], "error shadowed a 2: a 1"),
        (["-i eth+ -j DROP", "-i eth0.5 -j ACCEPT"], "error shadowed INPUT 2: INPUT 1"),
        (["-s 10.0.0.1/255.0.0.1 -j DROP", "-s 10.9.9.3 -j ACCEPT"], "error shadowed INPUT 2: INPUT 1"),
        ([f"{BANNED} -j DROP", f"{SSH} -j ACCEPT", f"{SSH} -j ACCEPT"], "warning duplicate INPUT 3: INPUT 2"),
        ([f"{SSH} -j DROP", f"{SSH} --syn -j REJECT"], "warning covered INPUT 2: INPUT 1"),
        (["-j DROP", "-m limit --limit 1/sec -j LOG"], "warning covered INPUT 2: INPUT 1"),
        (["-j DROP", "-m geoip --src-cc XY -j ACCEPT"], "error shadowed INPUT 2: INPUT 1"),
        (["-m addrtype --dst-type LOCAL -j DROP"] * 2, "warning duplicate INPUT 2: INPUT 1"),
        (["-m state --state NEW -m state --state INVALID -j DROP"], "warning impossible INPUT 1: "),
        (["-j MARK --set-mark 1", "-m mark --mark 2 -j LOG"], "warning covered INPUT 2: INPUT 1"),
        (["-p tcp -m multiport --dports 22,80 -j DROP", f"{SSH} -j ACCEPT"], "error shadowed INPUT 2: INPUT 1"),
        ([f"{SSH} -j ACCEPT", f"{WEB} -j ACCEPT", f"{BANNED} -j DROP"], "error useless_ban INPUT 3: INPUT 1, INPUT 2"),
        ([f"{SSH} -j ACCEPT", "-j DROP", f"{BANNED} -j DROP"], "error useless_ban INPUT 3: INPUT 1"),
        ([f"{SSH} -j ACCEPT", f"{BANNED} -j a", "a -j LOG", "a -j DROP"], "error useless_ban INPUT 2: INPUT 1"),
    ],
)
def test_a_finding_has_its_level_and_its_causes(rules, expected):
    assert found(*rules) == [expected]


@pytest.mark.parametrize(
    "rules",
    [
        *([f"{test} -j DROP", f"{test} -j ACCEPT"] for test in (
            "-m limit --limit 1/sec", "-m set --match-set bad src", "-m recent --rcheck", "-m geoip --src-cc XY",
            "-s host.example", "-m time --timestart 10:00", "-m statistic --mode random --probability 0.5",
        )),
        ["-m set --match-set bad src -j DROP", "-m set ! --match-set bad src -j DROP", "-j ACCEPT"],
        ["-m recent --set -j DROP", "-j ACCEPT"],
        ["-j TARPIT", "-j ACCEPT"],
        ["-j a", "-j a", "a -m limit --limit 1/sec -j RETURN", "a -m limit --limit 1/sec -j DROP"],
        ["-p tcp --dport 22 --newer-option -j DROP", f"{SSH} -j ACCEPT"],
        ["-6 -j DROP", "-s 10.0.0.1 -j ACCEPT"],
        ["-m mark --mark 1 -j DROP", "-j a", "-m mark --mark 1 -j ACCEPT", "a -j CONNMARK --restore-mark"],
        ["-m mark --mark 1 -j DROP", "-m socket --restore-skmark", "-m mark --mark 1 -j ACCEPT"],
        ["-m connmark --mark 1 -j DROP", "-m connmark ! --mark 1 -j DROP", "-j ACCEPT"],
        ["-m mac --mac-source 2:0:0:0:0:1 -j DROP", "-m mac ! --mac-source 2:0:0:0:0:1 -j DROP", "-j ACCEPT"],
        ["-m state --state NEW,ESTABLISHED,RELATED,INVALID -j DROP", "-j ACCEPT"],
        ["FORWARD -p tcp --dport 0:1023 -j DROP", "FORWARD -p tcp --dport 1024: -j DROP", "FORWARD -p tcp -j ACCEPT"],
        ["-p udp ! --sport 53 -j DROP", "-p udp ! --sport 53 ! --dport 53 -j ACCEPT"],
        ["-p tcp ! --dport 0:65535 -j DROP", f"{SSH} -j ACCEPT"],
        ["-i eth -j DROP", "-i eth+ -j ACCEPT"],
        ["-s 10.0.0.1/255.0.0.1 -j DROP", "-s 10.9.9.2 -j ACCEPT"],
        ["-j a", f"{SSH} -j ACCEPT", "a -p tcp -g b", "a -j DROP", "b -j LOG"],
        ["-j a", "FORWARD -j a", "a -o eth0 -j ACCEPT"],
        ["-j LOG", "-j LOG"],
        ["-j DROP", f"{SSH} -m comment --comment \"spare, reorderd:ignore\" -j ACCEPT"],
        # Bans that act, that have an exception on purpose, or whose source gets nowhere.
        [OPEN_FLOWS, "-i lo -j ACCEPT", f"{BANNED} -j DROP", f"{SSH} -j ACCEPT"],
        [f"{SSH} -j ACCEPT", f"{BANNED} -j DROP", f"{WEB} -j ACCEPT"],
        [f"{BANNED} {SSH} -j ACCEPT", "-s 192.0.2.0/24 -j DROP"],
        ["-m set --match-set friends src -j ACCEPT", f"{BANNED} -j DROP"],
        [OPEN_FLOWS, "-p icmp -j ACCEPT", "-p udp --sport 67 --dport 68 -j ACCEPT", f"{BANNED} -j DROP"],
        [f"{WEB} -j ACCEPT", f"{BANNED} {SSH} -j DROP"],
    ],
)  # fmt: skip
def test_what_is_not_proved_is_not_claimed(rules):
    assert found(*rules) == []


def test_a_doubled_ban_that_acts_is_only_a_duplicate():
    assert found(f"{SSH} -j ACCEPT", *[f"{BANNED} -j DROP"] * 2, policy="ACCEPT") == [
        "warning duplicate INPUT 3: INPUT 2"
    ]


def test_a_source_that_raw_drops_does_not_get_in():
    assert found(f"{SSH} -j ACCEPT", f"{BANNED} -j DROP", more=dump(f"PREROUTING {BANNED} -j DROP", table="raw")) == []


def test_an_ipv6_fragment_that_hides_its_protocol_passes_a_test_and_its_negation():
    rules = "-p tcp -j DROP", "! -p tcp -j DROP", "-j ACCEPT"
    assert (len(found(*rules)), found(*rules, family="ipv6")) == (1, [])


def test_a_rule_that_only_a_fragment_can_match_is_reported_but_not_called_dead():
    rules = "FORWARD -p tcp -m multiport --dports 22,80 -j DROP", f"FORWARD {SSH} -j ACCEPT"
    for more, is_dead in (((), False), ((f"OUTPUT {OPEN_FLOWS}",), True)):
        (finding,) = lint(parse(dump(*rules, *more)).tables).errors
        assert (finding.never_matches, "fragment" in finding.message) == (is_dead, not is_dead)


@pytest.mark.parametrize(
    ("rules", "level"),
    [
        ([f"{WEB} -j DROP"], "error"),
        ([f"{BANNED} -j DROP"], "error"),
        ([f"{WEB} -j DROP", "FORWARD -i eth0 -m conntrack --ctorigdstport 80 -j DROP"], "warning"),
        ([f"{WEB} -j DROP", "FORWARD -m conntrack --ctstate DNAT --ctorigdstport 80 -j DROP"], None),
        ([f"{WEB} -j DROP", "FORWARD -j DROP"], None),
        ([f"{SSH} -j DROP", "-s 127.0.0.0/8 -j DROP", "-p tcp -j REJECT"], None),
    ],
)
def test_a_deny_in_input_that_a_dnat_leads_around(rules, level):
    nat = dump(f"PREROUTING -m addrtype --dst-type LOCAL {WEB} -j DNAT --to 172.17.0.2:8080", table="nat")
    expected = [f"{level} bypassed INPUT 1: nat PREROUTING 1, the policy of FORWARD"] if level else []
    assert found(*rules, policy="ACCEPT", more=nat) == expected


def test_a_second_dnat_of_the_same_port_loses():
    rules = [f"PREROUTING {WEB} -j DNAT --to 10.0.0.{host}" for host in (1, 2, 1)]
    expected = [
        "error shadowed nat PREROUTING 2: nat PREROUTING 1",
        "warning duplicate nat PREROUTING 3: nat PREROUTING 1",
    ]
    assert found(*rules, table="nat", policy="ACCEPT") == expected


def test_dockers_isolation_of_a_single_network_is_no_error_unless_the_administrator_hides_it():
    first, second = "DOCKER-ISOLATION-STAGE-1", "DOCKER-ISOLATION-STAGE-2"
    rules = [f"FORWARD -j {first}", f"{first} -i br0 ! -o br0 -j {second}", f"{second} -o br0 -j DROP"]
    (finding,) = lint(parse(dump(*rules, chains=(first, second))).tables).findings
    assert (finding.level, finding.kind, finding.never_matches) == ("warning", "stock", True)
    assert lint(
        parse(dump("FORWARD -j ACCEPT", *rules, f"{second} -o br1 -j DROP", chains=(first, second))).tables
    ).errors


def test_each_chain_that_nothing_calls_gets_one_note():
    findings = lint(parse(dump("a -j b", "b -j DROP", chains="abc")).tables).findings
    assert [(each.level, each.chain, each.number) for each in findings] == [("note", name, None) for name in "abc"]


def test_a_search_that_gives_up_claims_nothing(monkeypatch):
    monkeypatch.setattr(linting, "_STEPS_FOR_A_RULE", 100)
    rules = [f"INPUT -s 10.0.0.{host} -j DROP" for host in range(64)]
    report = lint(parse(dump(*rules, "INPUT -s 10.0.0.0/26 -j ACCEPT")).tables)
    assert (report.findings, report.undecided) == ([], 1)


def test_a_list_of_many_blocks_gets_the_same_findings(monkeypatch):
    rules = [
        f"-s 10.0.{number * 37 % 101}.0/{24 - number % 3} -j {('DROP', 'ACCEPT')[number % 7 == 0]}"
        for number in range(200)
    ]
    expected = found(*rules, policy="ACCEPT")
    monkeypatch.setattr(contents, "BLOCK", 8)
    monkeypatch.setattr(contents, "_QUESTIONS_BEFORE_A_SUMMARY", 50)
    assert len(expected) > 100
    assert found(*rules, policy="ACCEPT") == expected
