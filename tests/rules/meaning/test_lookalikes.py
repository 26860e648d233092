import random
from itertools import combinations
from unittest import mock

import pytest

from reorderd.config import Config
from reorderd.errors import UnsafeOrderError
from reorderd.planning import lookalikes
from reorderd.planning.conflicts import dependencies
from reorderd.planning.plan import make_plan
from reorderd.rules.check.verify import check_chain
from reorderd.rules.meaning.interpret import Context, Interpreter
from reorderd.rules.meaning.pairs import commute
from reorderd.rules.reader import parse
from tests.helpers import dump, meanings

IPV6 = Context("ipv6")


@pytest.mark.parametrize(
    ("first", "second"),
    [
        ("-s 10.0.0.0/8", "-s 10.0.0.0/24"),
        ("-s 2001:db8::/32", "-s 2001:db8:1::/48"),
        ("-s 2001:db8::/32 -i eth0", "-s 2001:db8::/64 -i eth1"),
        ("-s 2001:db8::/32", "! -s 2001:db8::/64"),
        ("-s 2001:db8::/32 -m comment --comment a", "-s 2001:db8::/64"),
    ],
)
def test_rules_that_iptables_tells_apart_still_commute(first, second):
    context = IPV6 if ":" in first else Context()
    assert commute(*meanings([f"{first} -j ACCEPT", f"{second} -j ACCEPT"], context))


@pytest.mark.parametrize("seed", range(10))
def test_the_planner_and_the_check_agree_with_the_definition(seed):
    rng = random.Random(seed)
    sources = [
        "",
        "-s ::/8",
        "-s fd77::/16",
        "-s fd77::/64",
        "! -s fd77::/64",
        "-s fd78::/16",
        "-s fd77::/32,fd78::/32",
    ]
    destinations = ["", "", "-d fd77::/16", "-d fd77::/128"]
    matches = ["", "", "-m helper --helper ftp", "-m helper --helper sip", "-i eth0"]
    specs = {" ".join(filter(None, map(rng.choice, (sources, destinations, matches, ["-j DROP"])))) for _ in range(40)}
    specs = rng.sample(sorted(specs), len(specs))
    rows, rules = dependencies(list(map(Interpreter(IPV6), specs))), meanings(specs, IPV6)
    assert any(rows)
    for earlier, later in combinations(range(len(specs)), 2):
        assert bool(rows[later] >> earlier & 1) != commute(rules[earlier], rules[later])
    for moved in range(len(specs)):
        violation = check_chain("INPUT", specs, [specs[moved], *specs[:moved], *specs[moved + 1 :]], IPV6)
        assert bool(violation) == bool(rows[moved])
        assert not violation or "-D may take" in str(violation)


def test_an_index_hides_no_rule_whose_later_lookalike_stays_in_sight():
    rules = [f"INPUT -s 2001:db8:{number:x}::/64 -j ACCEPT" for number in range(100)]
    wider = "INPUT -s 2001:db8:7::/48 -j ACCEPT"
    tables = parse(dump(*rules, wider)).tables

    def planned():
        def why_visible(_planner, _chain, rule):
            return "/48" in rule.spec and "a reason"

        with mock.patch("reorderd.planning.indexer.why_visible", why_visible):
            return make_plan(tables, Config(index=("INPUT",)))

    plan = planned()
    plan.verify()
    assert 7 in plan.indexes[0][1].tree
    assert plan.indexes[0][1].after.hidden > 80
    with mock.patch.object(lookalikes, "wrongly_hidden", return_value=[]), pytest.raises(UnsafeOrderError) as error:
        planned().verify()
    assert "`-D` for a hidden rule" in str(error.value.lines)
