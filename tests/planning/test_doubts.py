"""Counters that are missing, reset, or of different ages."""

import json
import random
from pathlib import Path

import pytest

from tests.helpers import dump, port

BLOCK_LIST = [f"INPUT {port(number, 'DROP')}" for number in range(1, 5)] + [(20, f"INPUT {port(5, 'DROP')}")]


@pytest.fixture
def plan(cli):
    return lambda *rules, **more: json.loads(cli("plan", "-", "--json", stdin=dump(*rules, **more)).stdout)


def doubts(data):
    return {doubt["chain"]: doubt["kind"] for doubt in data["doubts"]}


def test_a_policy_counter_of_zero_is_doubted_beside_the_figure(cli, plan):
    lines = cli("plan", "-", "--html", "page", stdin=dump(*BLOCK_LIST)).stdout.splitlines()
    total = next(at for at, line in enumerate(lines) if line.startswith("Total"))
    assert "policy counter of ipv4 filter INPUT may be missing" in lines[total + 1]
    assert '</div>\n<p class="warning">Warning: the policy counter' in Path("page").read_text()
    data = plan(*BLOCK_LIST)
    assert data["total"]["fall_through_unknown"]
    assert data["chains"][0]["fall_through_unknown"]
    assert "`iptables -S -Z`" in data["notes"][0]


@pytest.mark.parametrize(
    ("more", "policy"),
    [([], "ACCEPT [7:0]"), ([(7, "INPUT -j REJECT")], "ACCEPT [0:0]"), (["INPUT -j END", "END -j DROP"], "DROP [0:0]")],
)
def test_no_doubt_where_the_policy_is_counted_or_out_of_reach(plan, more, policy):
    data = plan(*BLOCK_LIST, *more, policy=policy, chains=["END"])
    assert (data["doubts"], data["notes"], data["total"]["fall_through_unknown"]) == ([], [], False)


@pytest.mark.parametrize(("policy", "doubt"), [(0, "zero"), (30, "reset")])
@pytest.mark.parametrize("witness", ["-p udp -j LOG", "-p udp", "-p udp -j EMPTY"])
def test_any_hit_proves_that_a_packet_got_that_far(plan, witness, policy, doubt):
    data = plan((5020, f"INPUT {witness}"), *BLOCK_LIST, chains=["EMPTY"], policy=f"ACCEPT [{policy}:0]")
    assert (data["total"]["packets"], data["total"]["before"], doubts(data)) == (5020, 6, {"INPUT": doubt})
    assert data["total"]["gain"] < 1.01


@pytest.mark.parametrize("returned", [4000, 0], ids=["counted", "zeroed"])
def test_packets_that_came_back_from_a_called_chain_are_not_lost(plan, returned):
    called = [f"SUB -s 192.0.2.{host} -j DROP" for host in range(3)] + [(returned, "SUB -j RETURN")]
    total = plan((4000, "INPUT -p udp -j SUB"), *BLOCK_LIST, *called, chains=["SUB"])["total"]
    assert (total["packets"], total["before"]) == (4000, 10)
    assert total["gain"] < 1.01


def test_a_called_chain_with_older_counters_weighs_what_was_sent_to_it(plan):
    called = [f"SUB {port(1)}", (10**6, f"SUB {port(2)}"), "SUB -j DROP"]
    data = plan((10, "INPUT -p udp -j SUB"), *called, chains=["SUB"], policy="ACCEPT [90:0]")
    assert (data["total"]["before"], data["total"]["after"]) == pytest.approx((1.2, 1.1))
    assert doubts(data) == {"SUB": "older"}


def test_a_called_chain_that_was_zeroed_later_is_named(plan):
    data = plan((900, "INPUT -j SUB"), (9, "SUB -j DROP"), chains=["SUB"])
    assert doubts(data) == {"SUB": "younger"}


def test_hits_that_no_packet_can_add_to_promise_no_saving(plan):
    data = plan((1, "INPUT -j DROP"), *BLOCK_LIST)
    assert (data["total"]["before"], data["chains"]) == (1, [])


def test_a_shared_chain_is_no_evidence_of_a_reset(plan):
    rules = [(500, "INPUT -p udp -j SUB"), (500, "OUTPUT -p udp -j SUB"), (500, f"SUB {port(1)}")]
    assert "INPUT" not in doubts(plan(*rules, chains=["SUB"], policy="ACCEPT [3:0]"))


def longest_walk(chains, name):
    length = 0
    for _, test, target in chains[name]:
        called = target.split()[1]
        length += 1 + (longest_walk(chains, called) if called in chains else 0)
        if not test and (called in ("DROP", "RETURN") or target.startswith("-g")):
            break
    return length


def test_no_counters_give_a_figure_above_the_rules_that_a_packet_can_meet(plan):
    rng, names = random.Random(1), ["INPUT", "A", "B", "C"]
    for _ in range(150):
        chains = {}
        for depth, name in enumerate(names):
            calls = [f"-{how} {called}" for called in names[depth + 1 :] for how in "jjg"]
            chains[name] = [(rng.choice([1, 900]), "-p tcp", f"-j {called}") for called in names[depth + 1 :][:1]]
            for _ in range(rng.randint(1, 5)):
                test = rng.choice(["", *(f"-p udp --dport {number}" for number in range(4))])
                target = rng.choice(["-j DROP", "-j RETURN", "-j LOG", "-j NOVEL", *calls])
                chains[name].append((rng.choice([0, 3, 1000, 10**7]), test, target))
        rules = [(hits, f"{name} {test} {target}") for name in names for hits, test, target in chains[name]]
        total = plan(*rules, chains=names[1:], policy=f"ACCEPT [{rng.choice([0, 5, 10**5])}:0]")["total"]
        assert 1 - 1e-9 <= total["after"] <= total["before"] <= longest_walk(chains, "INPUT") + 1e-6, rules


def test_rules_in_another_table_are_not_called_no_rules(cli):
    text = dump((5, "PREROUTING -p udp -j REDIRECT"), table="nat")
    assert "the filter table has no rules" in cli("plan", "-", stdin=text).stdout
