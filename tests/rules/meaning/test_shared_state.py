"""Rules that no packet meets together can still depend on each other."""

import random
from dataclasses import replace

import pytest

from reorderd.errors import InputError
from reorderd.rules.check.verify import check_chain, check_tables
from reorderd.rules.dumps.reader import parse
from reorderd.rules.meaning.interpret import Interpreter, interpret
from reorderd.rules.meaning.pairs import commute, example_packet, why_not
from reorderd.rules.owners import context_of
from tests.helpers import FILTER, dump, meanings, port
from tests.rules.meaning.test_pairs import judge

IPV6 = replace(FILTER, family="ipv6")
ESTIMATE = "-j RATEEST --rateest-name {} --rateest-interval 250ms --rateest-ewmalog 500ms"
LOOKUP = "-m set --match-set a src"
COUNT_TEST = "-i eth7 -m set --match-set b src ! --update-counters --bytes-gt 9 -j DROP"


def limit(rate, name="x"):
    return f"-m hashlimit --hashlimit-upto {rate}/sec --hashlimit-name {name} -j ACCEPT"


# (a rule, one that may be loaded before it, one that may not)
NAMES = {
    "a hashlimit's name": (limit(1), limit(2, "y"), limit(2)),
    "its sense": (limit(1), limit(1).replace("upto", "above"), limit(1).replace("-j", "--hashlimit-srcmask 8 -j")),
    "its spellings": (limit(1), limit(1).replace("-upto", ""), limit(2, '"x"').replace("-name ", "-na=")),
    "a mask": ("-m recent --set", "-m recent --update --mask 255.255.255.255", "-m recent --set --mask 255.0.0.0"),
    "the default list": ("-m recent --set --mask 8", "-m recent --set --name a", "-m recent --set --name DEFAULT"),
    "an estimator": (ESTIMATE.format("e"), ESTIMATE.format("e"), "-m rateest --rateest e --rateest-gt"),
    "a second estimator": ("-m rateest --rateest1 d --rateest2 e", "-m rateest --rateest e", ESTIMATE.format("e")),
    "a name cut short": (f"-m rateest --rateest {'e' * 15}", ESTIMATE.format("e" * 14), ESTIMATE.format("e" * 16)),
    "a timer": tuple(f"-j IDLETIMER --timeout {options}" for options in ("5 --label a", "6 --label b", "6 --label a")),
    "a cluster address": ("-j CLUSTERIP --new", "-j LED --led-trigger-id a", "-j CLUSTERIP"),
    "an unknown match": tuple(f"-m novel --name q --quota {size} -j DROP" for size in (1, 1, 2)),
    "an unknown target": ("-m novel --name q", "-m nfacct --nfacct-name q", "-j NOVEL --name q"),
    "a name past an unknown word": (f"-m novel {limit(1)}", "-m limit -j ACCEPT", limit(2)),
}


@pytest.mark.parametrize("case", NAMES)
def test_the_load_order_holds_where_a_name_has_two_settings(case):
    rule, harmless, contesting = NAMES[case]
    assert judge(f"-i eth0 {rule}", f"-i eth1 {harmless}")
    assert not judge(f"-i eth0 {rule}", f"-i eth1 {contesting}")
    pair = meanings([f"-i eth0 {rule}", f"-i eth1 {contesting}"])
    assert all(each.load_order_matters for each in pair)
    assert "load" in why_not(*pair, ("rule 1", "rule 2"))
    assert example_packet(*pair) is None


@pytest.mark.parametrize(
    "spec",
    ["-m limit", LOOKUP, "-m connlabel --label 1 --set", "-j CT --helper ftp --zone 1", "-j NFLOG --nflog-group 1"],
)
def test_other_names_leave_the_load_order_free(spec):
    assert not interpret(spec, FILTER).load_order_matters


@pytest.mark.parametrize("accounting", [False, True])
def test_a_lookup_counts_whatever_the_later_tests_say(accounting):
    context = replace(FILTER, preserve_accounting=accounting)
    late, early = f"-p udp {LOOKUP} -m udp --dport 53 -j ACCEPT", f"-p udp --dport 53 {LOOKUP} -j ACCEPT"
    assert not judge(port(80), late, context)
    assert not judge(port(80, "DROP"), late.replace("ACCEPT", "DROP"), context)
    assert judge(port(80), early, context)
    assert judge(port(80), late.replace(LOOKUP, f"{LOOKUP} ! --update-counters"), context)
    assert "counts it in an ipset" in why_not(*meanings([port(80), late], context), ("rule 1", "rule 2"))


def test_only_a_blocklist_passes_its_own_verdict_and_only_while_no_rule_tests_counters():
    blocklist, drop = f"{LOOKUP} -m comment --comment bans -j DROP", port(80, "DROP")
    assert judge(blocklist, drop)
    assert not judge(f"{LOOKUP} -j ACCEPT", port(80))
    assert not judge("-m set ! --match-set a src -j DROP", drop)
    assert check_chain("C", [blocklist, drop, COUNT_TEST], [drop, blocklist, COUNT_TEST], FILTER)
    file = parse(dump(f"PREROUTING {COUNT_TEST}", table="raw") + dump(f"INPUT {blocklist}", f"INPUT {drop}"))
    assert check_tables(file.tables, parse(file.render({("ipv4 filter", "INPUT"): [1, 0]})).tables, context_of)
    interpreter = Interpreter(FILTER)
    assert commute(interpreter(blocklist), interpreter(drop))
    interpreter.follow(replace(FILTER, set_counters_tested=True))
    assert not commute(interpreter(blocklist), interpreter(drop))


def test_matches_that_drop_valid_packets_are_not_pure():
    assert not judge("-p tcp -m tcpmss --mss 1:500 -j ACCEPT", "-s 192.0.2.1 -j ACCEPT")
    assert judge("-p tcp --dport 1 -m tcpmss --mss 1:500 -j ACCEPT", "-p tcp --dport 2 -j DROP")
    assert not judge("-m eui64 -j ACCEPT", "-s 2001:db8::1 -j ACCEPT", IPV6)


@pytest.mark.parametrize(
    ("first", "second", "swaps"),
    [
        ("-s 2001:db8::1 -j ACCEPT", port(53), False),
        ("-m hl --hl-eq 1 -j LOG", "! -p tcp -m hl --hl-eq 2 -j DROP", False),
        ("-s 2001:db8::1 -j ACCEPT", "-p udp -m iprange --src-range 2001:db8::2-2001:db8::9 -j DROP", False),
        ("-s 2001:db8::1 -j ACCEPT", "-p all -j ACCEPT", False),
        ("-s 2001:db8::1 -j DROP", port(53, "DROP"), True),
        ("-i lo -j ACCEPT", f"-i eth0 {port(53)}", True),
        ("-p tcp -j LOG", port(53), True),
        ("-m state --state ESTABLISHED -j ACCEPT", port(53), True),
        ("-i lo -j ACCEPT", f"-m conntrack --ctstate NEW {port(53)}", True),
    ],
)
def test_an_ipv6_rule_with_a_protocol_may_drop_fragments(first, second, swaps):
    assert judge(first, second, IPV6) == swaps
    assert swaps or "fragments" in why_not(*meanings([first, second], IPV6), ("rule 1", "rule 2"))


def problems(before, after):
    return "".join(map(str, check_tables(parse(before).tables, parse(after).tables, context_of)))


def test_the_check_sees_the_load_order_across_chains_and_tables():
    one, other, same = f"INPUT {limit(1)}", f"OUTPUT {limit(2)}", f"OUTPUT {limit(1)}"
    assert "OUTPUT rule 1 may not be loaded before ipv4 filter INPUT rule 1" in problems(
        dump(one, other), dump(other, one)
    )
    assert not problems(dump(one, same), dump(same, one))
    makes, reads = dump(f"OUTPUT {ESTIMATE.format('e')}", table="raw"), dump("INPUT -m rateest --rateest e")
    assert "rateest `e`" in problems(makes + reads, reads + makes)


def test_verify_refuses_another_load_order(cli, tmp_path):
    rules = f"INPUT {limit(1)}", f"OUTPUT {limit(2)}"
    (tmp_path / "before").write_text(dump(*rules))
    assert "hashlimit `x`" in cli("verify", "before", "-", stdin=dump(*rules[::-1]), status=1).output


def test_mixed_lines_are_written_so_that_the_same_rule_is_loaded_first():
    rules = [f"INPUT -i a {limit(1)}", f"OUTPUT {limit(2)}", "INPUT -i b -j DROP"]
    text = parse(dump(*rules)).render({("ipv4 filter", "INPUT"): [1, 0]})
    assert text == dump(rules[2], rules[0], rules[1])


def test_an_order_that_mixed_lines_cannot_have_is_refused():
    rules = [("INPUT", 1, "x"), ("OUTPUT", 1, "y"), ("OUTPUT", 2, "x"), ("INPUT", 2, "y")]
    file = parse(dump(*(f"{chain} -s 192.0.2.{rate} {limit(rate, name)}" for chain, rate, name in rules)))
    with pytest.raises(InputError, match="lines are mixed"):
        file.render({("ipv4 filter", chain): [1, 0] for chain in ("INPUT", "OUTPUT")})


def test_a_jump_is_not_written_ahead_of_its_chain():
    file = parse("*filter\n-A INPUT -i a -j DROP\n-N SUB\n-A INPUT -i b -j SUB\nCOMMIT\n")
    lines = file.render({("ipv4 filter", "INPUT"): [1, 0]}).splitlines()
    assert lines[1:4] == [":SUB - [0:0]", "-A INPUT -i b -j SUB", "-A INPUT -i a -j DROP"]


@pytest.mark.parametrize("seed", range(20))
def test_whatever_is_written_from_mixed_lines_passes_the_check(seed):
    rng = random.Random(seed)
    chains = rng.choices(["INPUT", "FORWARD", "OUTPUT"], k=15)
    tails = [limit(1), limit(2), "-j DROP", "-j DROP"]
    text = dump(*(f"{chain} -s 192.0.2.{at} {rng.choice(tails)}" for at, chain in enumerate(chains)))
    file, orders = parse(text), {}
    for name, chain in file.tables[0].chains.items():
        orders["ipv4 filter", name] = sorted(range(len(chain.rules)), key=lambda at: "hashlimit" in chain.specs[at])
    written = file.render({key: order for key, order in orders.items() if order})
    assert not problems(text, written)
    for name, chain in parse(written).tables[0].chains.items():
        assert chain.specs == [file.tables[0].chains[name].specs[old] for old in orders["ipv4 filter", name]]


def test_no_command_offers_a_packet_for_a_pin(cli):
    text = dump("INPUT -p udp -m comment --comment reorderd:pin -j DROP", (900, f"INPUT {port(53)}"))
    for command in (("explain", "INPUT", 2, "--file", "-"), ("plan", "-"), ("plan", "--json", "-")):
        output = cli(*command, stdin=text).output
        assert "is pinned" in output
        assert "dport=53" not in output


def test_the_planner_leaves_a_blocklist_whose_counters_another_chain_tests(cli):
    rules = f"INPUT {LOOKUP} -j DROP", (900, f"INPUT {port(80, 'DROP')}")
    assert "1 move" in cli("plan", "-", stdin=dump(*rules)).output
    tested = dump(*rules, f"OUTPUT {COUNT_TEST}")
    assert cli("plan", "-", "--output", "-", stdin=tested).stdout == tested
