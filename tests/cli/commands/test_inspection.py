"""verify, explain, graph and simulate."""

import json
import re
from pathlib import Path

import pytest

from tests.helpers import dump, port

BAN, SSH, DNS = "INPUT -s 192.0.2.0/24 -p tcp -j DROP", "INPUT -p tcp --dport 22 -j ACCEPT", f"INPUT {port(53)}"


def verify(cli, before, after, *flags, status):
    Path("before").write_text(before)
    return cli("verify", "before", "-", *flags, stdin=after, status=status).stdout


def test_verify_names_both_rules_and_a_packet(cli):
    output = verify(cli, dump(BAN, DNS, SSH), dump(SSH, BAN, DNS), status=1)
    assert f"rule 1 (now 2): -A {BAN}" in output
    assert f"rule 3 (now 1): -A {SSH}" in output
    assert "example packet: proto=tcp src=192.0.2.1 dport=22" in output


@pytest.mark.parametrize(
    ("after", "message"),
    [
        (dump(BAN), "only before: -p tcp --dport 22"),
        (dump(BAN, SSH, SSH), "only after:"),
        (dump(BAN, SSH.replace("INPUT", "OUTPUT")), "not the same"),
        (dump(BAN, SSH, policy="DROP [0:0]"), "policy ACCEPT became DROP"),
        (dump(BAN, SSH, chains=["NEW"]), "NEW: the chain is in only one"),
        (dump(BAN, SSH) + dump(table="raw"), "raw: the table is in only one"),
    ],
    ids=range(6),
)
def test_verify_refuses_what_is_more_than_a_reordering(cli, after, message):
    assert message in verify(cli, dump(BAN, SSH), after, status=1)


def test_verify_ignores_counters_and_knows_preserve_accounting(cli):
    before, after = dump("INPUT -i lo -j ACCEPT", SSH), dump((5, SSH), (7, "INPUT -i lo -j ACCEPT"))
    assert "Safe" in verify(cli, before, after, status=0)
    assert "preserve_accounting is on" in verify(cli, before, after, "--preserve-accounting", status=1)


def test_explain_shows_the_share_the_blocker_and_a_packet(cli):
    output = cli("explain", "INPUT", 3, "--file", "-", stdin=dump((1, DNS), BAN, (3, SSH))).stdout
    assert "75.0% of the chain's packets" in output
    assert "Blocked by rule 2: -s 192.0.2.0/24" in output
    assert "rule 2 ends in DROP, and rule 3 ends in ACCEPT" in output
    assert "Example packet: proto=tcp src=192.0.2.1 dport=22" in output
    assert "earliest safe position is 2" in output


def test_explain_finds_a_chain_of_another_table(cli):
    text = dump() + dump("PREROUTING -j ACCEPT", table="raw")
    assert "Nothing blocks it" in cli("explain", "PREROUTING", 1, "--file", "-", stdin=text).stdout


def test_the_graph_is_reduced(cli):
    text = dump(BAN, DNS, SSH, "INPUT -j REJECT")

    def edges(*flags):
        return re.findall(r"(\d) -> (\d)", cli("graph", "INPUT", "--file", "-", *flags, stdin=text).stdout)

    assert edges() == [("1", "3"), ("2", "4"), ("3", "4")]
    assert edges("--rule", 3) == [("1", "3")]


def simulate(cli, requests, *flags, status=0, **changes):
    problem = {"nodes": list("xaybz"), "dependencies": {"b": ["a"]}, "requests": requests} | changes
    return cli("simulate", "-", "--json", *flags, stdin=json.dumps(problem), status=status)


@pytest.mark.parametrize(
    ("algorithm", "order", "access", "exchange"),
    [("mrf", "abxyz", 4 + 3 + 2 * 3, 3), ("static", "xaybz", 20, 0), ("opt", "abxyz", 10, 3)],
)
def test_simulate(cli, algorithm, order, access, exchange):
    result = json.loads(simulate(cli, ["b"] * 5, "--algorithm", algorithm).stdout)
    assert (result["order"], result["access_cost"], result["exchange_cost"]) == (list(order), access, exchange)


def test_simulate_inserts_deletes_and_repeats_with_a_seed(cli):
    requests = [{"insert": "n", "after": ["a"], "before": ["y"]}, {"delete": "x"}]
    assert json.loads(simulate(cli, requests).stdout)["order"] == list("anybz")
    runs = [simulate(cli, list("zbyaxzyb"), "--algorithm", "rand", "--seed", seed).stdout for seed in (1, 1, 2, 3, 4)]
    assert runs[0] == runs[1]
    assert len(set(runs)) > 1


@pytest.mark.parametrize(
    ("requests", "changes", "message"),
    [
        (["a", "q"], {}, "request 2: there is no node 'q'"),
        ([{"insert": "n", "after": ["b"], "before": ["a"]}], {}, "cycle"),
        ([5], {}, "request 1: expected a name"),
        ([], {"dependencies": {"a": ["b"]}}, "'b' must stand before 'a'"),
        ([], {"nodes": list("aab")}, "listed twice"),
        ([], {"depends": {}}, 'unknown key "depends"'),
        (["a"], {"nodes": list("abcdefghijkl")}, "for small lists"),
    ],
)
def test_simulate_explains_bad_input(cli, requests, changes, message):
    assert message in simulate(cli, requests, "--algorithm", "opt", status=2, **changes).stderr
