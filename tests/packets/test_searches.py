"""The searches against plain walks of many packets. The kernel tests then hold those walks against the kernel."""

import contextlib
import random
import zlib
from ipaddress import ip_address

import pytest

from reorderd import InputError, Probe, diff, lint, parse, trace
from reorderd.packets.model import variables as the
from reorderd.packets.model.header import Header
from reorderd.packets.model.journey import Firewall, travel
from reorderd.packets.model.values import Values, between, both, fitting, lowest, outside
from reorderd.packets.model.variables import Point, Unknown
from reorderd.packets.model.walking import Walker
from reorderd.packets.questions.wording import outcome_at
from reorderd.rules.meaning import arguments, fields
from tests.helpers import LONG
from tests.packets.generated import boundary_packet, edited, firewall, text_of

SEEDS = range(1000 if LONG else 16)
PACKETS = 400 if LONG else 120


class Tossing(Point):
    """Gives each open question an answer of its own."""

    def __missing__(self, variable):
        if isinstance(variable, Unknown) and variable.like is the.ANSWER:
            return zlib.crc32(f"{self['salt']}{variable.text}{variable.key}".encode()) >> 7 & 1
        return super().__missing__(variable)


@pytest.fixture(autouse=True)
def tossing_in_rewritten_packets(monkeypatch):
    monkeypatch.setattr("reorderd.packets.model.header.Point", lambda point: type(point)(point))


def point_of(packet, rng, family):
    def read(reader, name):
        return reader(family, str(packet[name]))[1].ranges[0][0]

    point = Tossing({"salt": rng.random(), the.FOR_THIS_HOST: int(packet["chain"] == "INPUT")})
    point |= {side[family]: int(ip_address(packet[side[family].name])) for side in (the.SOURCE, the.DESTINATION)}
    point |= {each: read(arguments.interface(each), each.name) for each in (the.IN, the.OUT)}
    numbers = (the.SOURCE_PORT, the.DESTINATION_PORT, fields.TTL, fields.LENGTH, fields.DSCP)
    point |= {each: packet[each.name] for each in numbers if each.name in packet}
    point |= {the.PROTOCOL: read(arguments.protocol, "proto"), the.MAC: read(arguments.mac, "mac")}
    point[the.STATE] = the.STATES.index(packet["state"])
    if "tcp-flags" in packet:
        point[fields.TCP_FLAGS] = arguments.tcp_flags(family, f"ALL {packet['tcp-flags']}")[1].ranges[0][0]
    if "icmp-type" in packet:
        point[the.ICMP[family]] = read(arguments.icmp_type, "icmp-type")
    return point


def odd_point(rng, family):
    """Also with what an ordinary packet has not: marks, other states, and being a fragment."""
    point = point_of(boundary_packet(rng, family), rng, family)
    odd = {the.MARK: 3, the.CONNMARK: 3, the.STATE: 4, the.FRAGMENT: 1, the.DNATED: 1, the.ON_NFT: 1, the.IS_REPLY: 1}
    odd |= {fields.PACKET_TYPE: 1, the.DESTINATION_TYPE: 1, fields.TCP_FLAGS: 63}
    point |= {variable: rng.randint(0, most) for variable, most in odd.items() if rng.random() < 0.4}
    return point


def generated(seed, **kind):
    rng, family = random.Random(seed), ("ipv4", "ipv6")[seed % 4 == 3]
    return rng, family, *firewall(rng, family, tracked=seed % 3 > 0, **kind)


def test_no_walk_hits_a_rule_that_is_called_dead():
    dead_rules = undecided = 0
    for seed in SEEDS:
        rng, family, _, made = generated(seed)
        tables = parse(text_of(made), family=family).tables
        report = lint(tables)
        dead = {(each.table, each.chain, each.number) for each in report.findings if each.never_matches}
        dead_rules, model = dead_rules + len(dead), Firewall(family, tables)
        undecided += bool(report.undecided)
        for _ in range(PACKETS):
            point = odd_point(rng, family)
            for table in model.tables.values():
                for chain in table.entrances:
                    absent = {"FORWARD": {}, "OUTPUT": {the.IN: 0}}.get(chain.name, {the.OUT: 0})
                    hits = Walker(proving=True).walk(chain, Header(Tossing(point | absent))).all_hits()
                    assert not dead & {(table.name, visit.chain.name, hit.position + 1) for visit, hit in hits}, seed
    assert dead_rules > len(SEEDS) > 25 * undecided


def test_diff_lists_every_change_that_a_walk_shows(monkeypatch):
    monkeypatch.setattr("reorderd.packets.questions.diff._STEPS_FOR_A_RULE", 4000)
    seen = undecided = 0
    for seed in SEEDS:
        rng, family, maker, made = generated(seed, certain=seed % 2)
        versions = [parse(text_of(each), family=family).tables for each in (made, edited(rng, maker, made))]
        difference, models = diff(*versions), [Firewall(family, tables) for tables in versions]
        listed = {(change.before, change.after) for change in difference.changes}
        undecided += bool(difference.undecided)
        assert diff(versions[0], versions[0]).changes == []
        for _ in range(0 if difference.undecided else PACKETS):
            point = odd_point(rng, family)
            point[the.FRAGMENT] *= not any(model.reassembles for model in models)
            ends = [travel(model, Walker(comparing=True), point).end for model in models]
            if ends[0].target.text != ends[1].target.text:
                seen += 1
                assert tuple(map(outcome_at, ends)) in listed, seed
    assert seen > len(SEEDS) > 8 * undecided


def test_a_trace_of_part_of_a_packet_has_the_outcome_of_each_whole_one():
    for seed in SEEDS:
        rng, family, _, made = generated(seed)
        tables, given = parse(text_of(made), family=family).tables, boundary_packet(rng, family)
        found = trace(tables, Probe(given["src"], given["dst"], "udp"))
        outcomes = {(each.table, each.chain, each.number) for each in found.outcomes}
        assert found.complete
        model, fixed = Firewall(family, tables), {name: given[name] for name in ("src", "dst")}
        for _ in range(PACKETS // 2):
            packet = boundary_packet(rng, family) | fixed | {"proto": "udp", "state": "NEW"}
            end = outcome_at(travel(model, Walker(), point_of(packet, rng, family)).end)
            assert (end.table, end.chain, end.number) in outcomes, seed


def test_sets_of_values_are_exact():
    rng, everything = random.Random(1), range(64)

    def some():
        low, mask = rng.randrange(64), rng.randrange(1, 64)
        pattern = rng.randrange(64) & mask, mask
        plain = between(low, rng.randint(low, 63))
        return rng.choice([plain, fitting(*pattern, 63), Values(((0, 63),), unlike=(pattern,)), *outside(plain, 63)])

    for _ in range(400):
        values, members = between(0, 63), set(everything)
        while values:
            assert set(filter(values.holds, everything)) == members
            assert lowest(values) in members
            others = [number for part in outside(values, 63) for number in everything if part.holds(number)]
            assert sorted(others) == sorted(set(everything) - members)
            other = some()
            values, members = both(values, other), set(filter(other.holds, members))
        assert not members


ODD_WORDS = (
    "! -m -j -g -s -p -f -6 --to --ports --mark --dport --ctstate --match-set 0 0/0 : - + , [ ] a,b 70000 1-2 DNAT"
)
ODD_WORDS += " NETMAP REDIRECT SNAT MASQUERADE TPROXY SYNPROXY NFQUEUE HMARK SET TOS TTL DSCP CT MARK CONNMARK A FOO"
ODD_WORDS += (
    " --to-ports --to-destination --to-source --set-mark 10.0.0.0/8 10.0.0.1-10.0.0.9:1-5 set socket physdev owner"
)


def test_rules_that_iptables_would_refuse_get_an_answer_or_a_clear_error(monkeypatch):
    for module, limit in (
        ("diff", "_STEPS_FOR_A_RULE"),
        ("diff", "_STEPS_ONCE_TIRED"),
        ("lint", "_STEPS_FOR_A_RULE"),
        ("trace", "_STEPS"),
    ):
        monkeypatch.setattr(f"reorderd.packets.questions.{module}.{limit}", 100)
    answered = 0
    for seed in SEEDS:
        rng, family, _, made = generated(seed)
        sound = parse(text_of(made), family=family).tables
        for lines in (lines for chains in made.values() for lines in chains.values()):
            for at in rng.sample(range(1, len(lines)), len(lines) // 4):
                words = lines[at].split()
                start = rng.randint(0, len(words))
                words[start : start + rng.randint(0, 3)] = rng.choices(ODD_WORDS.split(), k=rng.randint(0, 2))
                lines[at] = (
                    " ".join(words) if rng.random() < 0.7 else f"-j {' '.join(rng.choices(ODD_WORDS.split(), k=3))}"
                )
        with contextlib.suppress(InputError):
            tables, packet = parse(text_of(made), family=family).tables, boundary_packet(rng, family)
            lint(tables), diff(sound, tables)
            answered += bool(trace(tables, Probe(packet["src"], packet["dst"], "tcp")).outcomes)
    assert answered > len(SEEDS) / 2
