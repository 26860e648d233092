"""The kernel as the judge: an indexed rule set treats every packet as the flat one does, also after later edits."""

import itertools
import random
import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import pytest

from reorderd.cli.output import checked_text
from reorderd.indexing.guards.boxes import Space
from reorderd.indexing.guards.fragments import Fragments
from reorderd.planning.plan import make_plan
from reorderd.rules.check.verify import check_tables
from reorderd.rules.dumps.reader import parse
from reorderd.rules.meaning.fields import PROTOCOL
from reorderd.rules.owners import context_of
from reorderd.service.firewall import Firewall
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.once import apply_table, plan_live_table
from tests.helpers import LONG, dump
from tests.indexing.eager import ListMaker, make_eager, widen_values
from tests.indexing.shapes import SHAPES, ShapeMaker
from tests.kernel import local_lab
from tests.kernel.host import run
from tests.kernel.lab import Lab, boundary_packet, fragments, observers
from tests.kernel.test_fragments import broken, sieve, valid_fragments
from tests.random_rules import LOG_GROUP

RULE_SETS, FRAGMENT_SETS, PACKETS = (440, 80, 1000) if LONG else (8, 4, 300)
SHAPE_SEEDS = range(60) if LONG else (2, 9)
FAMILIES = pytest.mark.parametrize("family", ["ipv4", "ipv6"])
ENTRY = {"filter": "INPUT", "raw": "PREROUTING", "mangle": "PREROUTING", "nat": "PREROUTING"}
LOG = f"-j NFLOG --nflog-group {LOG_GROUP} --nflog-prefix"
KINDS = {
    "guards": r"-[jg] RD-",
    "rests": r"-A (?!RD-)\S+ -g RD-",
    "port guards": r"port \S+ -[jg] RD-",
    "interface guards": r"-[io] .*-[jg] RD-",
    "wildcard guards": r"\+ .*-[jg] RD-",
    "nested guards": r"-A RD-\S+ -[sdiop] .*-[jg] RD-",
    "hidden RETURNs": r"-A RD-.*-j RETURN",
    "hidden gotos": r"-A RD-.*-g [AB]$",
    "hidden logs": r"-A RD-.*LOG",
    "hidden marks": r"-A RD-.*(?i:mark)",
    "hidden state": r"-A RD-.*-m (limit|quota|statistic|recent|hashlimit)",
    "hidden negations": r"-A RD-.* ! ",
    "hidden ranges": r"-A RD-.*iprange",
    "multiport": r"ports \S+ -[jg] RD-",
    "shared port": r"-A RD-.*port .*-m (string|u32)",
    "uids": r"--uid-owner \S+ -[jg] RD-",
    "accounting": r"-A RD-\S+ -[sd] \S+ ?$",  # iptables-nft 1.8.7 ends it with a space.
}
_runs = itertools.count()


@pytest.fixture(autouse=True)
def _many_guards(monkeypatch):
    make_eager(monkeypatch)
    widen_values(monkeypatch)


class Case(NamedTuple):
    table: str
    chain: str
    text: str
    edits: str


def make_case(seed, family, *, forwarding=False, front=(), shape=None):
    """A router has no rule that needs conntrack, so that its fragments stay apart. Nor has a list of uids."""
    rng = random.Random(f"{seed} {family}")
    table, entry = ("filter", "FORWARD") if forwarding else list(ENTRY.items())[seed % 4]
    if local := shape == "uids":
        table, entry = "filter", "OUTPUT"
    maker = ShapeMaker(rng, family, shape) if shape else ListMaker(rng, family, forwarding=forwarding)
    chain = rng.choice([entry, "LIST"])
    rules = [f"{entry} {rule}" for rule in front]
    if chain != entry:
        rules += [f"{entry} -j LIST", f"{entry} {LOG} back"]
    rules += [f"{chain} {rule}" for rule in maker.chain(table, "AB", rng.randint(24, 44))]
    rules += [f"{name} {maker.rule(table, calls)}" for name, calls in (("A", "B"), ("B", "")) for _ in range(2)]
    edits = [f"-A {chain} {LOG} appended", f"-A {chain} {maker.rule(table, 'A')}"]
    first = 1 + (len(front) + (table == "raw")) * (chain == entry)  # The sieve and the lab's observer stay in front.
    edits += [f"-I {chain} {first} {maker.listed(table, 'A', ['-j RETURN'])}" for _ in range(2)]
    if forwarding or local:
        rules, edits = ([line for line in lines if "-m conn" not in line] for lines in (rules, edits))
    if seed % 3 == 0:
        rules = [(int(rng.paretovariate(1.2)), rule) for rule in rules]
    watching = observers(family, conntrack=not forwarding, chain="FORWARD" if forwarding else "INPUT")
    tables = {name: [] for name in (["filter"] if forwarding else ENTRY)} | watching
    tables = local_lab.OBSERVERS | {"filter": []} if local else tables
    tables[table] += rules
    text = "".join(
        dump(*lines, table=name, chains=["A", "B", "LIST"] * (name == table)) for name, lines in tables.items()
    )
    return Case(table, chain, text, "\n".join([f"*{table}", *edits, "COMMIT", ""]))


def indexed_text(text, family, config):
    file = parse(text, "the test", family)
    plan = make_plan(file.tables, config)
    return checked_text(file, file.render(plan.orders, plan.rewrites), config)


def index_live(host, backend, config, table):
    firewall = Firewall(backend, config, StateDirectory(host.scratch / f"state{next(_runs)}"))
    apply_table(firewall, plan_live_table(firewall, firewall.look(host.family, table)))


def saved(host, table):
    return run(host.tool("-save"), "-c", "-t", table)


def side_effects(text):
    """LOG is silent in a namespace, so its hits stand in for its lines. Only pure verdicts may trade hits."""
    observed = "OUTPUT" if "*raw" in text else "$"  # The observer there also counts the kernel's multicast reports.
    rows = re.findall(rf"(?m)^(\[\d+:\d+\]) -A (?!{observed})\S+(.*)$", re.sub(r"run\d+", "", text))
    return sorted(row for row in rows if not re.search(r"-j (ACCEPT|DROP|REJECT|RETURN)|-[jg] RD-", row[1]))


def compare(host, lab, backend, case, packets, tally):
    """Half of the packets come before the edits, and half behind them."""
    config = host.config(index=(case.chain,), tables=(case.table,), allow_state_reset=True)
    half, expected = len(packets) // 2, None
    for stage in ("flat", "file", "live"):
        name = f"run{next(_runs)}"
        text = case.text.replace("@", name)
        host.restore(indexed_text(text, host.family, config) if stage == "file" else text)
        if stage == "live":
            index_live(host, backend, config, case.table)
        fates = lab.fates(packets[:half])
        run(host.tool("-restore"), "-w", "--noflush", stdin=case.edits.replace("@", name))
        fates += lab.fates(packets[half:])
        rules = saved(host, case.table)
        expected = expected or [*fates, side_effects(rules)]
        for before, after in zip(expected, [*fates, side_effects(rules)], strict=True):
            assert after == before, f"{stage}:\n{case.text}\n{rules}"
        if "RD-" in rules:
            tally.update([f"{stage} indexes", case.table, "called" if case.chain == "LIST" else "built-in"])
            tally.update({kind: len(re.findall(pattern, rules, re.MULTILINE)) for kind, pattern in KINDS.items()})
    tally.update({"rule sets": 1, "packets": len(packets)})
    tally.update(event[0] for fate in fates for event in fate if event[0] in ("accepted", "appended", "back"))


def packet_pool(family, count=4 * PACKETS):
    rng = random.Random(0)
    return [boundary_packet(rng, family) for _ in range(count)]


@FAMILIES
def test_an_index_changes_no_verdict_and_no_side_effect(host, family):
    host.family = family
    lab, backend, pool, tally = Lab(host), host.backend(), packet_pool(family), Counter()
    for seed in range(RULE_SETS):
        compare(host, lab, backend, make_case(seed, family), random.Random(seed).sample(pool, PACKETS), tally)
    print(host.name, family, dict(tally))
    assert min(tally["file indexes"], tally["live indexes"]) >= 0.7 * RULE_SETS
    assert tally["guards"] > 5 * RULE_SETS
    needed = [*ENTRY, "called", "built-in", "appended", "back", "rests", "port guards", "interface guards"]
    assert [
        kind for kind in (*needed, *(KINDS.keys() - set(SHAPES) if LONG else ["hidden RETURNs"])) if not tally[kind]
    ] == []
    assert 0 < tally["accepted"] < tally["packets"]


def router(host, family):
    host.family = family
    return Lab(host, forwarding=True)


@FAMILIES
def test_an_index_changes_nothing_for_valid_fragments_nor_behind_the_sieve(host, family):
    lab, backend, pool, tally = router(host, family), host.backend(), packet_pool(family), Counter()
    for seed in range(FRAGMENT_SETS):
        rng = random.Random(seed)
        spoil, front = (broken, sieve(family)) if seed % 4 == 3 else (valid_fragments, ())
        packets = [part for packet in rng.sample(pool, PACKETS) for part in spoil(rng, packet)][:PACKETS]
        compare(host, lab, backend, make_case(seed, family, forwarding=True, front=front), packets, tally)
    print(host.name, family, "fragments", dict(tally))
    assert tally["port guards"]
    assert 0 < tally["accepted"] < tally["packets"]


@FAMILIES
def test_no_guard_drops_a_fragment_at_offset_one_that_its_rules_would_pass(host, family):
    """In the first list no rule drops such a fragment, in the second only from some senders, and in the last all do."""
    lab, backend = router(host, family), host.backend()
    packets = [fragments(packet, 8)[1] for packet in packet_pool(family, 200)]
    watching = observers(family, conntrack=False, chain="FORWARD")
    tables = "".join(dump(*rules, table=name) for name, rules in watching.items())
    tally = Counter()
    for tests in ("-m multiport --dports {0}", "-i eth{1} -m tcp --dport {0}", "-m tcp --dport {0}"):
        rules = [f"FORWARD -p tcp {tests.format(port, port % 2)} -j DROP" for port in range(100, 160)]
        case = Case("filter", "FORWARD", tables + dump(*rules), f"*filter\n-A FORWARD {LOG} appended\nCOMMIT\n")
        compare(host, lab, backend, case, packets, tally)
    assert tally["port guards"]
    assert tally["accepted"]


def block_list_case(seed, family, shape):
    """All its rules drop, so no order of them changes the fate of a TCP fragment at offset 8. Only a guard could."""
    maker, chain = ShapeMaker(random.Random(seed), family, shape), "OUTPUT" if shape == "uids" else "FORWARD"
    maker.variant, maker.protocols = seed // 4 % 5, ["tcp"]
    if seed < 20:  # Plain lists, in which no single rule drops all such fragments.
        maker.uids = range(1000, 1004)
        maker.lookalikes, maker.payload = 0, lambda: "-m string --string nowhere --algo bm"
    # On nft a bare `-m tcp` drops that fragment and a port test does not, which docs/safety.md has among its limits.
    rules = [f"{chain} {maker.shaped()} -j DROP".replace("-m tcp -m", "-m") for _ in range(40)]
    watching = local_lab.OBSERVERS if shape == "uids" else observers(family, conntrack=False, chain=chain)
    text = "".join(dump(*lines, table=name) for name, lines in (watching | {"filter": rules}).items())
    return Case("filter", chain, text, f"*filter\n-A {chain} {LOG} appended\nCOMMIT\n")


def compare_shape(host, lab, shape, seed, tally):
    """With whole packets and valid fragments. Every other case can take the fragment at offset 8 as well."""
    rng, family = random.Random(seed), host.family
    whole = [boundary_packet(rng, family) for _ in range(PACKETS // 2)]
    packets = whole + [part for packet in whole[::3] for part in valid_fragments(rng, packet)]
    packets += [fragments(packet, 8)[1] for packet in whole[::3] if seed % 2]
    front = ["-p tcp -m tcp -m comment --comment reorderd:pin"] * (seed % 2)
    case = make_case(seed, family, forwarding=shape != "uids", front=front, shape=shape)
    if seed % 4 == 1 and shape != "accounting":
        case = block_list_case(seed, family, shape)
    rng.shuffle(packets)
    if shape == "uids":
        packets = [(rng.choice(local_lab.SENDERS), frame) for _, frame in packets]
    compare(host, lab, host.backend(), case, packets, tally)


def lab_for(host, family, shape):
    host.family = family
    return local_lab.LocalLab(host) if shape == "uids" else router(host, family)


@FAMILIES
@pytest.mark.parametrize("shape", SHAPES)
def test_port_lists_shared_ports_uids_and_counts_fare_as_before(host, family, shape):
    lab, tally = lab_for(host, family, shape), Counter()
    for seed in SHAPE_SEEDS:
        compare_shape(host, lab, shape, seed, tally)
    print(host.name, family, shape, {kind: tally[kind] for kind in ("rule sets", "packets", "guards", shape)})
    assert tally[shape] >= len(SHAPE_SEEDS)
    assert tally["accepted"]


def misread(change):
    """The index sees each rule as `change` leaves it."""

    def plant(patch):
        box_of = Space.box_of
        patch.setattr(Space, "box_of", lambda space, rule, **more: box_of(space, change(rule), **more))

    return plant


def one_uid_short(patch):
    test_of = Space.test_of

    def narrower(space, box):
        test = test_of(space, box)
        return test._replace(uids=(test.uids[0], max(test.uids[0], test.uids[1] - 1))) if test.uids else test

    patch.setattr(Space, "test_of", narrower)


def without_protocol(rule):
    region = {field: values for field, values in rule.region.items() if field is not PROTOCOL}
    return replace(rule, region=region, on_fragments=None)


def always(method):
    return lambda patch: patch.setattr(Fragments, method, lambda *_: True)


# (the fault, the shape, the family, where the long run has found it)
SHAPE_FAULTS = {
    "multiport above tcp": (misread(lambda rule: replace(rule, transport_match="multiport")), "shared port", "ipv4", 9),
    "tcp above multiport": (
        lambda patch: (misread(lambda rule: replace(rule, transport_match=""))(patch), always("drops_no_more")(patch)),
        "multiport",
        "ipv4",
        0,
    ),
    "tcp above a string that comes first": (always("drops_no_more"), "shared port", "ipv4", 0),
    "one uid too narrow": (one_uid_short, "uids", "ipv4", 0),
    "uids above an IPv6 -p": (misread(without_protocol), "uids", "ipv6", 0),
    "uids above tcp": (
        lambda patch: (always("drops_no_fewer")(patch), patch.setattr(Fragments, "uid_guards_need_ports", False)),
        "uids",
        "ipv4",
        17,
    ),
}


@pytest.mark.parametrize("fault", SHAPE_FAULTS)
def test_a_fault_that_is_planted_in_the_builder_is_caught_by_the_kernel(legacy, monkeypatch, fault):
    plant, shape, family, first = SHAPE_FAULTS[fault]
    plant(monkeypatch)
    monkeypatch.setitem(globals(), "checked_text", lambda _, text, __: text)
    monkeypatch.setitem(globals(), "index_live", lambda *_: None)
    lab = lab_for(legacy, family, shape)

    def differs(seed):
        try:
            compare_shape(legacy, lab, shape, seed, Counter())
        except AssertionError as error:
            return str(error).startswith("file:")
        return False

    found = next(filter(differs, range(0 if LONG else first, 60)), None)
    print(fault, found)
    assert found is not None


class Fault(NamedTuple):
    flat: list[str]
    sound: list[str]
    faulty: list[str]
    complaint: str
    family: str = "ipv4"


def within(chain, rules):
    return [f"{chain} {rule}" for rule in rules]


_DROPS, _RETURNS = ([f"-s 10.77.1.{host} -j {target}" for host in (2, 15, 16)] for target in ("DROP", "RETURN"))
_BEHIND_A_GOTO = ["L -g REST", *within("G", _RETURNS), "G -g REST", "REST -j DROP"]


def rewriting_fault(test, writer, reader, complaint, family):
    """The goto skips the reader, which no packet that passes the guard could match if it stayed as it came."""
    rest = [f"L {reader}", "L -g REST", "REST -j RETURN"]
    faulty = [f"L {test} -g G", f"G {test} {writer}", "G -g REST", *rest]
    flat = within("L", [f"{test} {writer}", reader, "-j RETURN"])
    return Fault(flat, [flat[0], *rest], faulty, complaint, family)


FAULTS = {
    "one address too narrow": Fault(
        within("L", _DROPS),
        ["L -m iprange --src-range 10.77.1.2-10.77.1.16 -j G", *within("G", _DROPS)],
        ["L -m iprange --src-range 10.77.1.2-10.77.1.15 -j G", *within("G", _DROPS)],
        "too narrow",
    ),
    "-j for -g": Fault(
        within("L", [*_RETURNS, "-j DROP"]),
        ["L -s 10.77.1.0/27 -g G", *_BEHIND_A_GOTO],
        ["L -s 10.77.1.0/27 -j G", *_BEHIND_A_GOTO],
        "means something else",
    ),
    "a rewritten mark": rewriting_fault(
        "-m mark --mark 0", "-j MARK --set-mark 1", "-m mark --mark 1 -j DROP", "may test only", "ipv4"
    ),
    "a rewritten address": rewriting_fault(
        "-d fd77::/64", "-j DNPT --src-pfx fd77::/64 --dst-pfx fd78::/64", "-d fd78::/64 -j DROP", "may rewrite", "ipv6"
    ),
}


@pytest.mark.parametrize("name", FAULTS)
def test_a_planted_fault_is_caught_by_the_kernel_and_by_the_check(host, name):
    fault = FAULTS[name]
    host.family = fault.family
    lab, packets = Lab(host), packet_pool(host.family, 500)
    host.load(*observers(host.family)["raw"], table="raw")
    texts, fates = [], []
    for rules in (fault.flat, fault.sound, fault.faulty):
        chains = dict.fromkeys(rule.split()[0] for rule in rules)
        texts.append(dump("PREROUTING -j L", f"PREROUTING {LOG} back", *rules, table="mangle", chains=chains))
        host.restore(texts[-1])
        fates.append([[event for event in fate if event[0] != "reply"] for fate in lab.fates(packets)])
    assert fates[0] == fates[1] != fates[2]
    flat, sound, faulty = (parse(text, "the test", host.family).tables for text in texts)
    assert check_tables(flat, sound, context_of) == []
    assert fault.complaint in str(check_tables(flat, faulty, context_of)[0])
