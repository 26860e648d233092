"""An index leaves nf_tables few more rules to validate than the flat chain does."""

from functools import cache

import pytest

from reorderd.demo import blocklist
from reorderd.indexing.building.nft_validation import allowed_walk, quick_to_validate, walked
from reorderd.indexing.tree import Guard, count_guards, rules_in
from reorderd.rules.check.verify import check_tables
from reorderd.rules.dumps.reader import parse
from reorderd.rules.owners import context_of
from tests.helpers import dump
from tests.indexing.chains import indexed


def staged(guards, continuation, first=0):
    """Guards of ten rules each, the later ones stronger, ahead of a rest."""
    stage = [Guard((), list(range(first + 10 * at, first + 10 * at + 10)), gain=at) for at in range(guards)]
    return [*stage, Guard((), continuation, goto=True, is_continuation=True, gain=float("inf"))]


def test_the_weakest_guards_go_and_no_more_than_must():
    tree, sizes = staged(100, [1000]), [1] * 1000 + [500]
    bounded = quick_to_validate(tree, sizes)
    assert [guard.gain for guard in bounded[:-1] if isinstance(guard, Guard)] == list(range(92, 100))
    assert walked(bounded, sizes) == allowed_walk(sizes) == 5500
    assert rules_in(bounded) == rules_in(tree)


def test_the_tails_of_a_rest_within_a_rest_multiply():
    tree, sizes = staged(50, staged(50, [1000], first=500)), [1] * 1001
    assert walked(tree, sizes) == 500 + 51 * (500 + 51)
    bounded = quick_to_validate(tree, sizes)
    assert walked(bounded, sizes) <= allowed_walk(sizes)
    assert count_guards(bounded) > 10


def test_a_short_rest_costs_no_guard():
    tree = staged(100, [1000])
    assert quick_to_validate(tree, [1] * 1001) is tree


def rules_on_all_paths(text):
    """As Linux 6.1 walks the table."""
    chains = parse(text).tables[0].chains

    @cache
    def through(name):
        targets = (rule.spec.split()[-1] for rule in chains[name].rules)
        return sum(1 + (through(target) if target in chains else 0) for target in targets)

    return through("LIST")


@pytest.mark.parametrize("behind", ["rules", "a call"])
def test_a_list_of_returns_with_much_behind_it_is_indexed_within_the_bound(behind):
    listed = [f"LIST -s {network} -j RETURN" for network in blocklist.prefixes(1500)]
    ports = [f"-p tcp -m tcp --dport {1000 + 2 * number} -j ACCEPT" for number in range(100)]
    continuation = (
        [f"LIST {spec}" for spec in ports] if behind == "rules" else ["LIST -j SUB", *(f"SUB {spec}" for spec in ports)]
    )
    text = dump("INPUT -j LIST", *listed, *continuation, "LIST -j DROP", chains=["LIST", "SUB"])
    _, output = indexed(text, "LIST")
    assert output.count(" -g RD-") > 40
    assert rules_on_all_paths(output) < 1.2 * allowed_walk([1] * rules_on_all_paths(text))
    assert check_tables(parse(text).tables, parse(output).tables, context_of) == []
