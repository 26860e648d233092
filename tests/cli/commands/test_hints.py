"""A long chain gets a far cheaper index, or the true reason and a step that helps."""

import json
import re

import pytest

from tests.helpers import dump
from tests.indexing.chains import block_list

PRICE = "-D, -C, -L and -Z"


def plain(*rules, **more):
    """As iptables-save prints it without -c: policy counters, and none on the rules."""
    return re.sub(r"(?m)^\[\d+:\d+\] ", "", dump(*rules, policy="ACCEPT [5000:300000]", **more))


def listed(shape, chain="LIST"):
    rules = [f"{chain} {part.format(n=n)}" for n in range(1, 251) for part in shape.split("|")]
    return plain(f"INPUT -j {chain}", *rules, chains=[chain])


@pytest.mark.parametrize(
    ("shape", "chain", "step"),
    [
        ("-s 192.0.2.{n} -j ACCEPT", "WiFiDog_lo_Incoming", "drop_in"),
        ("-s 192.0.2.2/32 -d 192.0.2.2/32 -p tcp -m tcp --dport {n} -j MASQUERADE", "LIST", "Docker"),
        ("-m mac --mac-source 02:00:00:00:00:{n:02x} -j ACCEPT", "LIST", "hash:mac"),
        ("-s 192.0.2.{n} -j RETURN", "LIST", "`-A LIST -j RETURN`.* appended after that would be dead"),
        ("-s host{n}.example -j DROP", "LIST", "load the rules and save them"),
        ("-s 192.0.2.{n} -j LOG|-d 192.0.2.{n} -j DROP", "LIST", "same field together"),
        ("-m mark --mark {n} -j DROP", "LIST", "a chain of their own"),
    ],
)
def test_what_would_be_refused_is_not_suggested_and_both_messages_give_the_step(cli, shape, chain, step):
    hint = cli("plan", "-", stdin=listed(shape, chain), status=2).output
    refusal = cli("plan", "-", "--index", chain, stdin=listed(shape, chain)).output
    assert "--index" not in hint
    assert "No index for" in refusal
    assert re.search(step, hint)
    assert re.search(step, refusal)


def test_an_index_that_gains_little_says_what_is_in_the_way(cli):
    text = listed("-i br0 -m mac --mac-source 02:00:00:00:00:{n:02x} -j ACCEPT|-s 192.0.2.{n} -j ACCEPT")
    assert re.search("limited by 250 rules.*hash:mac", cli("plan", "-", "--index", "LIST", stdin=text).output)


def test_a_suggestion_and_an_index_both_give_the_price_once(cli):
    text = dump(*block_list(600), policy="ACCEPT [900:900]")
    hint = cli("plan", "-", stdin=text).output
    (flags,) = re.findall(r"Try (.*)", hint)
    built = cli("plan", "-", *flags.split(), stdin=text).output
    assert "a new index" in built
    assert hint.count(PRICE) == built.count(PRICE) == 1
    assert PRICE in cli("plan", "-", stdin=plain(*block_list(600)), status=2).output


def test_apply_gives_the_price(nft):
    nft.load(*block_list(60))
    assert PRICE in nft.reorderd("apply", "--index", "INPUT")


@pytest.mark.parametrize("beside", ["", dump((9, "OUTPUT -j ACCEPT"), table="raw")])
def test_policy_counters_alone_give_no_total(cli, beside):
    text = plain(*block_list(60)) + beside
    data = json.loads(cli("plan", "-", "--index", "INPUT", "--json", stdin=text).stdout)
    assert (data["total"]["packets"], data["indexes"][0]["before"]["counted"]) == (0, None)
    result = cli("plan", "-", "--index", "INPUT", "--output", "-", stdin=text)
    assert "Total" not in result.stderr
    assert "[5000:300000]" in result.stdout


def test_a_chain_in_another_table_is_pointed_to(cli, nft):
    text = dump("PREROUTING -j LIST", "LIST -j DROP", chains=["LIST"], table="raw")
    nft.restore(text)
    for file in (["-"], []):
        words = cli("plan", *file, "--index", "LIST", stdin=text, status=2).output
        assert "LIST is in the raw table: add --table raw" in words


def test_the_first_message_says_that_manage_would_not_help(cli):
    words = cli("plan", "-", "--index", "KUBE-SERVICES", stdin=listed("-d 192.0.2.{n} -j DROP", "KUBE-SERVICES")).output
    assert "can never be indexed" in words
    assert "overrides" not in words


def test_a_chain_whose_planning_fails_gives_an_error_after_the_plan(cli, monkeypatch):
    monkeypatch.setattr("reorderd.planning.indexer.tree_safe_for_deletes", lambda *_: 1 / 0)
    assert "ZeroDivisionError" in cli("plan", "-", "--index", "INPUT", stdin=dump(*block_list(60)), status=3).stdout
    assert "Try" not in cli("plan", "-", stdin=plain(*block_list()), status=2).output
