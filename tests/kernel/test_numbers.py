"""Each option that counts as evidence, in many spellings, held against what the real iptables loads."""

import random
import subprocess
from typing import NamedTuple

import pytest

from reorderd.errors import UnsafeOrderError
from reorderd.rules.dumps.addresses import has_mask_with_gap
from reorderd.rules.meaning import arguments, fields
from reorderd.rules.meaning.extensions import HEADER, MATCHES
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.model import FAMILIES
from tests.helpers import LONG, dump

BYTE, PORT, WORD = 255, 65535, 2**32 - 1


class Shape(NamedTuple):
    """An argument with `{}` for each number, and the largest number that fits there."""

    text: str
    largest: int = 0


def names(*listed):
    return [Shape(spelling) for name in listed for spelling in dict.fromkeys((name, name.lower(), name.upper()))]


def shapes_of_options(family):
    """For each match and option, the shapes of its argument. The header's options have no match."""
    if family == "ipv4":
        hosts = [Shape(text, BYTE) for text in ("{}.{}.2.1", "10.1.{}.{}", "10.{}", "{}")]
        networks = [*hosts, Shape("10.255.255.255/{}", 32), Shape("10.9.9.9/255.{}.0.{}", BYTE), Shape("10/255.255")]
        networks += [Shape("10.9.9.9/255.0.{}.255", BYTE)]
        ranges = [*hosts, Shape("10.0.0.{}-10.0.1.{}", BYTE), Shape("10.{}-11", BYTE), Shape("10.0.0.1-")]
    else:
        networks = [Shape("fd00::{}", 9999), Shape("fd00::ffff/{}", 128), Shape("::ffff:10.0.0.{}", BYTE)]
        networks += [Shape("fd00::9/ffff::{}", 9999), Shape("fd00::9/ffff:f0f0::{}", 9999)]
        ranges = [Shape("fd00::{}-fd01::{}", 9999), Shape("fd00::{}", 9999)]
    ports = [Shape(text, PORT) for text in ("{}", "{}:{}", "{}:", ":{}", "{},{}", "{}:{},{}")] + names("domain")
    marks = [Shape("{}", WORD), Shape("{}/0xffffffff", WORD), Shape("0/{}", WORD)]
    owners = [Shape(text, WORD - 1) for text in ("{}", "{}-{}", "{}:{}", "{}-")] + names("root")
    interfaces = [Shape("eth{}", 99), Shape("{}+", 99), Shape("fifteen-letters"), Shape("sixteen--letters")]
    byte, flag = [Shape("{}", BYTE)], [Shape("")]
    states = names("New", "Invalid,Untracked", "Established,Related")
    icmp = [*byte, Shape("{}/{}", BYTE), Shape("3/{}:{}", BYTE)]
    shapes = {
        "": {"source": networks, "destination": networks, "in-interface": interfaces, "out-interface": interfaces},
        **{match: {"sport": ports, "dport": ports} for match in ("tcp", "udp", "sctp", "dccp")},
        "multiport": dict.fromkeys(("sports", "dports", "ports"), ports),
        "iprange": dict.fromkeys(("src-range", "dst-range"), ranges),
        "mark": {"mark": marks},
        "connmark": {"mark": marks},
        "owner": dict.fromkeys(("uid-owner", "gid-owner"), owners),
        "length": {"length": [Shape(text, PORT) for text in ("{}", "{}:{}", "{}:", ":{}")]},
        "dscp": {"dscp": [Shape("{}", 63)], "dscp-class": names("BE", "EF", "CS1", "CS7", "AF11", "AF43")},
        "mac": {"mac-source": [Shape("2:0:a:0B:{}:{}", 99)]},
        "pkttype": {"pkt-type": names("unicast", "host", "bcast", "broadcast", "mcast", "multicast", "otherhost")},
        "state": {"state": states},
        "conntrack": {"ctstate": states + names("Snat", "New,Dnat")},
        "physdev": dict.fromkeys(("physdev-in", "physdev-out"), interfaces)
        | dict.fromkeys(("physdev-is-in", "physdev-is-out", "physdev-is-bridged"), flag),
    }
    shapes[""]["protocol"] = byte + names(*fields.PROTOCOLS, "all", "mptcp")
    shapes["tcp"] |= {"syn": flag, "tcp-flags": names("All None", "Syn,Ack Syn", "Fin,Rst,Psh,Urg Urg,Fin", "2 2")}
    if family == "ipv4":
        shapes[""]["fragment"] = flag
        shapes["icmp"] = {"icmp-type": icmp + names(*arguments.ICMP_NAMES)}
        shapes["ttl"] = dict.fromkeys(("ttl-eq", "ttl-lt", "ttl-gt"), byte)
    else:
        shapes["icmp6"] = {"icmpv6-type": icmp + names(*arguments.ICMP6_NAMES)}
        shapes["hl"] = dict.fromkeys(("hl-eq", "hl-lt", "hl-gt"), byte)
    return shapes


def starts_of(match):
    """The ways in which a rule comes to have this match."""
    if match in ("tcp", "udp", "sctp", "dccp", "icmp"):
        return [f"-p {match}", f"-p {match} -m {match}", f"-p 0{fields.PROTOCOLS[match]:o}"]
    if match == "multiport":
        return [f"-p {protocol} -m multiport" for protocol in ("tcp", "udp", "udplite", "sctp", "dccp")]
    return ["-p ipv6-icmp -m icmp6" if match == "icmp6" else f"-m {match}" if match else ""]


SPELLINGS = ("{}", "0{}", "000{}", "0{:o}", "0x{:x}", "0X0{:X}", "+{}", "-{}", "{}x", "0b{:b}")


def arguments_like(shape, rng):
    """The shape in each spelling, with small numbers, with numbers at the edges, and with one that overflows."""
    count = shape.text.count("{}")
    if not count:
        yield shape.text
        return
    for spelling in SPELLINGS:
        # 53 reads differently in each base, and 19 is no octal number.
        choices = [[10, 17, min(53, shape.largest - 1)], [0, 8, 19, shape.largest]]
        choices += [[rng.randint(0, shape.largest) for _ in range(3)] for _ in range(6 * LONG)]
        for numbers in choices:
            yield shape.text.format(*map(spelling.format, sorted(rng.sample(numbers, count))))
    for overflow in (shape.largest + 1, shape.largest + 54, 2**32 + 53, 2**64 + 53):
        yield shape.text.format(*[1] * (count - 1), rng.choice(("{}", "0x{:x}")).format(overflow))


def generated_rules(family):
    rng = random.Random(family)
    for match, options in shapes_of_options(family).items():
        for option, shapes in options.items():
            for argument in (argument for shape in shapes for argument in arguments_like(shape, rng)):
                negation = "! " * (rng.random() < 0.25 and not option.endswith(("-lt", "-gt")))
                yield f"{rng.choice(starts_of(match))} {negation}--{option} {argument}".strip()


def load(host, specs):
    """Return whether iptables loads the rules. No packet reaches their chain, so every match is allowed there."""
    text = "".join(f"{line}\n" for line in ("*filter", ":T - [0:0]", *(f"-A T {spec}" for spec in specs), "COMMIT"))
    return not subprocess.run([host.tool("-restore"), "-w"], input=text, text=True, capture_output=True).returncode


def loadable(host, specs):
    if load(host, specs):
        return specs
    half = len(specs) // 2
    return loadable(host, specs[:half]) + loadable(host, specs[half:]) if half else []


def evidence(spec, family):
    """None if some of the rule is no evidence. The protocol that a match needs is left in."""
    meaning = interpret(spec, Context(family))
    return None if meaning.unread or meaning.unknown else (dict(meaning.region), meaning.either_port)


def test_every_option_that_counts_as_evidence_is_generated():
    generated = {
        (match, option) for each in FAMILIES for match, has in shapes_of_options(each).items() for option in has
    }
    modelled = {
        (match, option.name)
        for match, extension in (MATCHES | {"": HEADER}).items()
        for option in extension.options.values()
        if option.reader and match != "udplite"  # Only the kernel has that match. iptables cannot load it.
    }
    assert generated == modelled


@pytest.mark.parametrize("family", FAMILIES)
def test_what_counts_as_evidence_is_what_the_kernel_gets(host, family):
    host.family = family
    written = [spec for spec in dict.fromkeys(generated_rules(family)) if evidence(spec, family)]
    written = [spec for spec in written if not has_mask_with_gap(spec)]
    loaded = loadable(host, written)
    assert len(loaded) > 0.9 * len(written) > 900
    assert load(host, loaded)
    # A snapshot holds each printed rule against the kernel's bytes, and marks it opaque if they differ.
    held = host.backend().snapshot(family, "filter").chains["T"].specs
    pairs = zip(loaded, held, strict=True)
    assert [(ours, real) for ours, real in pairs if evidence(ours, family) != evidence(real, family)] == []


@pytest.mark.parametrize(
    ("spec", "plainly"),
    [
        ("-p udp --dport 0053", "-p udp -m udp --dport 53"),
        ("-p udp --sport 0019:0089", "-p udp -m udp --sport 19:89"),
        ("-p tcp --dport 0053", "-p tcp -m tcp --dport 43"),
        ("-p sctp --dport 0x35", "-p sctp -m sctp --dport 53"),
        ("-p udp -m multiport --dport 0053", "-p udp -m multiport --dports 43"),
        ("-p udp -m udp -m multiport --sports 010 --dport 010", "-p udp -m udp --dport 10 -m multiport --sports 8"),
        ("-m iprange --src-range 010.1-0x10", "-m iprange --src-range 8.1.0.0-16.0.0.0"),
        ("-s 10.9.9.9/0377.0xff.0.0", "-s 10.9.0.0/16"),
        ("-m owner --uid-owner 010:0x10", "-m owner --uid-owner 8-16"),
    ],
)
def test_an_odd_spelling_is_still_evidence(host, spec, plainly):
    assert load(host, [spec])
    assert evidence(spec, "ipv4") == evidence(host.specs("T")[0], "ipv4") == evidence(plainly, "ipv4") is not None


@pytest.mark.parametrize(
    "spec",
    [
        "-p udp --dport 65589",
        "-p udp --dport 0x35",
        "-p tcp --dport 019",
        "-p mptcp",
        "-i=eth0",
        "-s 167772161",
    ],
)
def test_a_spelling_that_is_refused_or_depends_on_the_machine_is_no_evidence(spec):
    assert evidence(spec, "ipv4") is None


@pytest.mark.parametrize("header", ["", "# Generated by iptables-save v1.8.9 (nf_tables)\n"])
def test_a_mask_with_a_gap_is_evidence_only_once_iptables_has_printed_it(cli, tmp_path, header):
    rules = ["INPUT -s 10.0.0.9/255.0.0.255 -j DROP", "INPUT -s 10.0.0.8/32 -j ACCEPT"]
    (tmp_path / "before").write_text(header + dump(*rules))
    said = cli(
        "verify", "before", "-", stdin=dump(*reversed(rules)), status=0 if header else UnsafeOrderError.exit_code
    )
    assert ("Safe" if header else "iptables-nft 1.8.7") in said.stdout
