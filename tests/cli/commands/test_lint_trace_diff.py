"""The three commands on files, and what plan, verify and graph have to do with them."""

import json
import sys
from pathlib import Path

import networkx
import pytest

from reorderd import dependency_graph, parse
from reorderd.demo import blocklist
from tests.helpers import dump, port
from tests.kernel.host import run

HIDDEN = dump((5, "INPUT -p udp -j REJECT"), f"INPUT {port(53)}")
PACKET = "--src", "192.0.2.66", "--dst", "192.0.2.1", "--proto", "udp"


def answer(cli, *arguments, **more):
    return json.loads(cli(*arguments, "--json", **more).stdout)


def ends(trace):
    return {(each["verdict"], each["chain"], each["number"]): each["condition"] for each in trace["outcomes"]}


def test_lint_fails_for_an_error_and_names_the_line(cli):
    (finding,) = answer(cli, "lint", "-", stdin=HIDDEN, status=1)["findings"]
    expected = {"family": "ipv4", "table": "filter", "chain": "INPUT", "number": 2, "line": 6, "level": "error"}
    assert finding.items() >= (expected | {"never_matches": True}).items()
    assert [cause["number"] for cause in finding["causes"]] == [finding["gets"]["number"]] == [1]
    assert "to 192.0.2.1 port 53, in eth0: rejected by INPUT 1" in cli("lint", "-", stdin=HIDDEN, status=1).output


def test_many_duplicates_take_a_few_lines_and_do_not_fail(cli):
    bans = [f"INPUT -s 10.0.{number >> 8}.{number & 255} -j DROP" for number in range(300)]
    for rules in (bans * 2, bans[:1] * 301):
        text = cli("lint", "-", stdin=dump(*rules)).output
        assert "300 warnings" in text
        assert len(text.splitlines()) < 10


def test_a_file_with_an_index_has_the_numbers_of_its_flat_chain_and_its_own_lines(cli):
    bans = blocklist.specs(blocklist.prefixes(300))
    Path("flat").write_text(dump(*(f"INPUT {spec}" for spec in (*bans, f"-s {bans[7].split()[1]} {port(53)}"))))
    cli("plan", "flat", "--index", "INPUT", "-o", "indexed")
    (error,) = (each for each in answer(cli, "lint", "indexed", status=1)["findings"] if each["level"] == "error")
    saved = parse(cli("save", "indexed").stdout).tables[0].chains["INPUT"].specs
    for rule in (error, *error["causes"]):
        assert (rule["chain"], saved[rule["number"] - 1]) == ("INPUT", rule["rule"])
        assert Path("indexed").read_text().splitlines()[rule["line"] - 1].endswith(rule["rule"])
    assert "No packet gets another verdict" in cli("diff", "flat", "indexed").output


def test_a_comment_stays_text(cli):
    Path("rules").write_text(dump((5, "INPUT -j DROP"), 'INPUT -m comment --comment "<b>\x1b[2J" -j ACCEPT'))
    Path("open").write_text(dump('INPUT -m comment --comment "\x1b[2J" -j ACCEPT'))
    shown = [cli("lint", "rules", status=1), cli("diff", "rules", "open", status=1), cli("trace", "open", *PACKET)]
    assert all("\\x1b[2J" in result.output for result in shown)
    cli("plan", "rules", "--html", "page")
    assert "&lt;b&gt;\\x1b[2J" in Path("page").read_text().partition("do not do what they say")[2]


def test_trace_gives_each_outcome_with_its_condition(cli):
    rules = dump(
        "INPUT -i lo -j ACCEPT", "INPUT -m set --match-set bad src -j DROP", f"INPUT {port(53)}", policy="DROP [0:0]"
    )
    assert ends(answer(cli, "trace", "-", *PACKET, "--chain", "INPUT", stdin=rules)) == {
        ("DROP", "INPUT", 2): "`-m set --match-set bad src` matches",
        ("ACCEPT", "INPUT", 3): "`-m set --match-set bad src` does not match and the destination port is 53",
        ("DROP", "INPUT", None): "`-m set --match-set bad src` does not match and the destination port is not 53",
    }
    assert ends(answer(cli, "trace", "-", *PACKET, "--in", "lo", "--chain", "INPUT", stdin=rules)) == {
        ("ACCEPT", "INPUT", 1): None
    }
    assert (
        ends(answer(cli, "trace", "-", *PACKET, stdin=rules))["ACCEPT", "FORWARD", None]
        == "it is addressed to another host"
    )
    assert ends(answer(cli, "trace", "-", *PACKET, "--out", "eth0", stdin=rules)) == {("ACCEPT", "OUTPUT", None): None}


@pytest.mark.parametrize(
    ("flags", "complaint"),
    [
        ("--src 10.0.0.0/8", "--src is `10.0.0.0/8`, but must be one IP address"),
        ("--src 10.1", "--src is `10.1`, but must be one IP address"),
        ("--dst ::1", "must be one IPv4 address"),
        ("--src ::2 --dst ::1", "holds no ipv6 rules"),
        ("--proto all", "must be one protocol"),
        ("--dport 70000", "must be one port"),
        ("--proto icmp --dport 5", "icmp has none"),
        ("--in eth+", "one interface's name"),
        ("--state OLD", "must be one of NEW"),
        ("--chain mine", "must be INPUT, FORWARD or OUTPUT"),
        ("--chain INPUT --out eth0", "has no outgoing interface"),
    ],
)
def test_trace_refuses_what_is_not_one_packet(cli, flags, complaint):
    assert complaint in cli("trace", "-", *PACKET, *flags.split(), stdin=dump("INPUT -s 10.0.0.1"), status=2).output


def test_diff_names_the_newly_accepted_first(cli):
    for name, number in (("old", 22), ("new", 8443)):
        Path(name).write_text(dump(f"INPUT -p tcp --dport {number} -j ACCEPT", policy="DROP [0:0]"))
    assert (
        "TCP from anywhere to port 8443: dropped by the policy, now accepted by INPUT 1"
        in cli("diff", "old", "new", status=1).output
    )
    changes = answer(cli, "diff", "old", "new", status=1)["changes"]
    assert [(each["example"]["dport"], each["before"]["number"], each["after"]["verdict"]) for each in changes] == [
        (8443, None, "ACCEPT"),
        (22, 1, "DROP"),
    ]
    assert "`reorderd diff`" in cli("verify", "old", "new", status=1).output


@pytest.mark.parametrize(
    ("old", "new", "status"),
    [
        ([port(22), port(80)], ["-p udp -m multiport --dports 80,22 -j ACCEPT"], 0),
        (["-m limit -j ACCEPT"], ["-m limit -j LOG", "-m limit -j ACCEPT"], 0),
        (["-m set --match-set a src -p tcp -j ACCEPT"], ["-m set ! --match-set a src -j DROP", "-p tcp -j ACCEPT"], 0),
        (["-m limit --limit 1/sec -j ACCEPT"], ["-m limit --limit 9/sec -j ACCEPT"], 1),
        (["-m limit --limit 1/sec -j ACCEPT"], ["-m limit --limit 1/sec -j ACCEPT"] * 2, 1),
        (["-m set --match-set a src -j ACCEPT"], ["-m set --match-set b src -j ACCEPT"], 1),
        ([], ["-m mark --mark 1 -j ACCEPT"], 1),
        ([], ["-j REJECT"], 1),
        ([], ["-j TARPIT"], 1),
        ([], ["-f -j ACCEPT"], 0),
    ],
)  # fmt: skip
def test_diff_goes_by_verdicts_and_not_by_text(cli, old, new, status):
    for name, rules in (("old", old), ("new", new)):
        Path(name).write_text(dump(*(f"INPUT {rule}" for rule in rules), policy="DROP [0:0]"))
    cli("diff", "old", "new", status=status)
    cli("diff", "new", "old", status=status)


def test_bad_input_has_status_2(cli):
    Path("loop").write_text(dump("a -j b", "b -j a", chains="ab"))
    Path("four").write_text(dump("INPUT -s 10.0.0.1"))
    Path("six").write_text(dump("INPUT -s ::1"))
    assert "jump loop" in cli("lint", "loop", status=2).output
    assert "different families" in cli("diff", "four", "six", status=2).output
    assert "only one of the two" in cli("diff", "-", "-", status=2).output
    assert "holds no ipv6 rules" in cli("lint", "four", "--family", "ipv6", status=2).output


def test_plan_mentions_the_errors_in_a_line_and_still_succeeds(cli):
    assert "1 error that no order mends, as in INPUT 2. `reorderd lint`" in cli("plan", "-", stdin=HIDDEN).output
    assert answer(cli, "plan", "-", stdin=HIDDEN)["lint"] == {"errors": 1, "complete": True}
    assert "lint" not in cli("plan", "-", "--no-lint", stdin=HIDDEN).output


def test_the_graph_is_the_same_in_every_form(cli):
    text = dump(
        (7, f"INPUT {port(53)}"),
        'INPUT -p udp -m comment --comment "<\x01é" -j DROP',
        "INPUT -j ACCEPT",
        "INPUT -j DROP",
    )
    graph = dependency_graph(parse(text).tables[0], "INPUT")
    assert (list(graph.edges), graph.nodes[1]["packets"]) == ([(1, 2), (2, 3), (3, 4)], 7)
    data = answer(cli, "graph", "INPUT", "--file", "-", stdin=text)
    assert {node.pop("id"): node for node in data["nodes"]} == dict(graph.nodes)
    assert [(edge["source"], edge["target"]) for edge in data["edges"]] == list(graph.edges)
    read = networkx.parse_graphml(cli("graph", "INPUT", "--file", "-", "--format", "graphml", stdin=text).stdout, int)
    assert (list(read.edges), read.nodes[1]) == (list(graph.edges), graph.nodes[1])
    assert "<\\x01é" in read.nodes[2]["rule"]


def test_only_graphml_needs_networkx(cli, monkeypatch):
    monkeypatch.setitem(sys.modules, "networkx", None)
    cli("graph", "INPUT", "--file", "-", "--json", stdin=HIDDEN)
    assert (
        "install python3-networkx"
        in cli("graph", "INPUT", "--file", "-", "--format=graphml", stdin=HIDDEN, status=3).output
    )
    script = "import sys, reorderd; reorderd.dependency_graph, reorderd.lint; print('networkx' in sys.modules)"
    assert run(sys.executable, "-c", script).strip() == "False"
