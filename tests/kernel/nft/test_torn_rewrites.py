"""A rewrite beside transactions that are rolled back lands rightly or not at all, and raises no alarm."""

import sys

import pytest

from reorderd.kernel.nft import dumps
from reorderd.rules.rewrite import Rewrite
from tests.helpers import LONG, port, wait_until
from tests.kernel.nft import rollbacks
from tests.kernel.nft.rollbacks import APPEND, DELETE_RULE, GET_CHAIN, GET_RULE, inserts, phantom_rules
from tests.kernel.nft.test_torn_reads import add_an_empty_rule, disturbed
from tests.kernel.rewriting import block_list, block_list_index, commit, flattening, guard, kept, saved, snapshot

COUNT = 300
SPECS = [rule.removeprefix("INPUT ") for rule in block_list(COUNT)]
# INPUT stays long, so that its read-back can tear too.
TAIL_INDEXED = Rewrite({"INPUT": [*kept("INPUT", *range(COUNT - 2)), guard("RD-a")], "RD-a": kept("INPUT", 298, 299)})
TEARS = {
    "skipped": inserts("INPUT", 20),
    "the end lost": inserts("INPUT", 500),
    "uncommitted": phantom_rules("INPUT", 2, APPEND),
}


def load(host):
    host.load(*block_list(COUNT), chains=["SPARE"])


def is_indexed(host):
    return (host.specs(), host.specs("RD-a")) == ([*SPECS[:-2], "-j RD-a"], SPECS[-2:])


@pytest.mark.parametrize("tear", TEARS)
@pytest.mark.parametrize("which", [0, 1], ids=["comparison", "read-back"])
def test_a_torn_dump_neither_stops_it_nor_raises_an_alarm(nft, tear, which):
    def attempt():
        load(nft)
        planned = snapshot(nft)
        return disturbed(lambda: commit(nft, planned, TAIL_INDEXED), GET_RULE, TEARS[tear], skip=which)

    assert wait_until(attempt) == (True,)
    assert is_indexed(nft)


def test_an_open_transaction_does_not_hide_a_new_jump(nft):
    """Its flush lowers the kernel's count for the chain by as much as the jump has raised it."""

    def attempt():
        nft.load("INPUT -j RD-a", f"RD-a {port(1)}", chains=["SPARE", "RD-a"])
        planned = snapshot(nft)
        nft.iptables("-A OUTPUT -j RD-a")
        rewrite = Rewrite({"INPUT": [*kept("RD-a", 0), *kept("INPUT", 0)], "RD-a": []})
        return disturbed(lambda: commit(nft, planned, rewrite), GET_CHAIN, rollbacks.request(DELETE_RULE, 0, "RD-a"))

    assert wait_until(attempt) == (False,)
    assert nft.specs("RD-a") == [port(1)]


@pytest.mark.parametrize("lands", [False, True], ids=["comparison", "read-back"])
def test_a_chain_that_cannot_be_proven_whole_is_a_conflict_and_no_alarm(nft, monkeypatch, lands):
    load(nft)
    planned, before, read = snapshot(nft), saved(nft), dumps.whole_chains
    readers = [read] * lands
    monkeypatch.setattr(dumps, "whole_chains", lambda *given: readers.pop()(*given) if readers else {})
    assert commit(nft, planned, TAIL_INDEXED) == lands
    assert is_indexed(nft) if lands else saved(nft) == before


def test_an_index_comes_and_goes_beside_rolled_back_transactions(nft):
    load(nft)
    backend, (top, chains) = nft.backend(), block_list_index(COUNT)
    expected = backend.snapshot("ipv4", "filter")
    writer = nft.background([sys.executable, "-m", rollbacks.__name__], "writer")
    rounds, landed = 1000 if LONG else 20, 0
    for turn in range(rounds):
        planned = wait_until(lambda: (table := backend.snapshot("ipv4", "filter")).chains["INPUT"].rules and table)
        for name in {*planned.chains, *expected.chains} - {"OUTPUT"}:
            assert planned.chains[name].specs == expected.chains[name].specs
        rewrite = flattening(planned) if landed % 2 else Rewrite({"INPUT": top} | chains)
        if turn % 3 == 0:  # In a new generation, more must be compared.
            add_an_empty_rule()
        if backend.rewrite(planned, rewrite):
            expected, landed = rewrite.applied_to(planned), landed + 1
    assert writer.poll() is None, writer.log()
    print(f"{landed} of {rounds} landed")
    assert landed > 0.8 * rounds
