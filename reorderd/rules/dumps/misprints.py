"""Rules that the iptables which made a file is known to print wrongly.

A file has no kernel bytes to hold its text against, so its header is all there is to go by. Only misprints that
can make a rule look narrower than it is are listed: a test that is left out never lets a move pass for safe.
"""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from reorderd.rules.meaning.arguments import protocol_number
from reorderd.rules.meaning.interpret import Context, interpret
from reorderd.rules.meaning.words import QUOTED
from reorderd.rules.model import OPAQUE_PREFIX, Printer, Table
from reorderd.text import counted, shorten

_HEADER = re.compile(r"\b(x|ip6?)tables(-nft|-legacy)?(?:-save)? v(\d{1,3})\.(\d{1,3})\.(\d{1,3})\S*(?: \((\w+)\))?")
_FIRST_WITH_TAG = (1, 8, 8)
_HOST_THAT_ENDS_IN_ZERO = re.compile(r"(?:^| )-[sd] \S*(?:\.0/32|(?::|:0|00)/128)(?: |$)")
_PACKET_TEST = re.compile(r"(?:^| )(?:-[sdf]|--[sd]port|--tcp-flags) ")
_PROTOCOL_AND_HOP_LIMIT = re.compile(r"-p (\S+) .*-m hl (?:! )?--hl-eq (\d+)")
_BOTH_PORTS_THEN_MATCH = re.compile(r"--sport \S+ (?:! )?--dport \S+ .*-m ")
_UNSUPPORTED = "[unsupported revision]"
_PLACES_SHOWN = 3


def printer_named_in(line: str) -> Printer | None:
    found = _HEADER.search(line[:300])
    if not found:
        return None
    version = int(found[3]), int(found[4]), int(found[5])
    says_nft = found[1] == "x" or found[2] == "-nft" or found[6] == "nf_tables"
    says_legacy = found[2] == "-legacy" or found[6] == "legacy" or version >= _FIRST_WITH_TAG
    return Printer(version, may_be_nft=says_nft or not says_legacy)


def _prefix_as_host(spec: str) -> bool:
    return bool(_HOST_THAT_ENDS_IN_ZERO.search(spec))


def _mark_after_packet_test(spec: str) -> bool:
    return "-m mark " in spec and bool(_PACKET_TEST.search(spec))


def _protocol_as_hop_limit(spec: str) -> bool:
    found = "--hl-eq" in spec and _PROTOCOL_AND_HOP_LIMIT.search(spec)
    if not found:
        return False
    try:
        return str(protocol_number(found[1])) == found[2]
    except (KeyError, ValueError):
        return True


def _ports_joined_across_state(spec: str) -> bool:
    if "--sport" not in spec or not _BOTH_PORTS_THEN_MATCH.search(spec):
        return False
    tests = interpret(re.split(" -[jg] ", spec)[0], Context())
    return tests.keeps_state or bool(tests.hidden_effect)


class _Misprint(NamedTuple):
    """A bug in the versions `first` to `last` of iptables-nft, which rebuilds a rule's text from expressions."""

    first: tuple[int, int, int]
    last: tuple[int, int, int]
    may_affect: Callable[[str], bool]
    fault: str


_UNFIXED = (1, 8, 999)  # Still in 1.8.11.
_MISPRINTS = (
    _Misprint((1, 8, 0), (1, 8, 6), _prefix_as_host, "prints a prefix that a newer iptables added as one address"),
    _Misprint((1, 8, 8), (1, 8, 8), _mark_after_packet_test, "prints a wrong address or port before `-m mark`"),
    _Misprint((1, 8, 9), _UNFIXED, _protocol_as_hop_limit, "prints nft's `ip6 nexthdr` with a hop limit test"),
    _Misprint(
        (1, 8, 8), _UNFIXED, _ports_joined_across_state, "prints a port test that follows a stateful match before it"
    ),
)


def _misprints_of(table: Table) -> Iterator[tuple[_Misprint, str]]:
    """Yield each misprint that the file may have, with the iptables version that has it."""
    for misprint in _MISPRINTS:
        versions = [one.version for one in table.printers if one.may_be_nft]
        if affected := [version for version in versions if misprint.first <= version <= misprint.last]:
            yield misprint, ".".join(map(str, min(affected)))


def _without_quoted(spec: str) -> str:
    return QUOTED.sub('""', spec) if '"' in spec else spec


def held_back(table: Table) -> Table:
    """Return the table with each rule that may be misprinted made opaque, so that nothing passes it."""
    for misprint, _ in _misprints_of(table):
        chains = dict(table.chains)
        for name, position in _rules_where(table, misprint.may_affect):
            if chains[name] is table.chains[name]:
                chains[name] = replace(chains[name], rules=list(chains[name].rules))
            rule = chains[name].rules[position]
            chains[name].rules[position] = rule._replace(spec=OPAQUE_PREFIX + rule.spec.removeprefix(OPAQUE_PREFIX))
        table = replace(table, chains=chains)
    return table


def warnings_about(table: Table) -> list[str]:
    warnings = [
        f"{table.label}: the file may be misprinted, because iptables-nft {version} {misprint.fault}. "
        f"Nothing may pass {_listed(places)}. Loading this file, in any order, could change the firewall: "
        "compare it with `nft list ruleset` first"
        for misprint, version in _misprints_of(table)
        if (places := _rules_where(table, misprint.may_affect))
    ]
    if places := _rules_where(table, lambda spec: _UNSUPPORTED in spec):
        warnings.append(
            f"{table.label}: iptables-save printed {_UNSUPPORTED} in place of the options of {_listed(places)}, so "
            "iptables-restore cannot load its output. Use the iptables-save that came with whatever added those rules"
        )
    return warnings


def _rules_where(table: Table, test: Callable[[str], bool]) -> list[tuple[str, int]]:
    return [
        (name, position)
        for name, chain in table.chains.items()
        for position, rule in enumerate(chain.rules)
        if test(_without_quoted(rule.spec.removeprefix(OPAQUE_PREFIX)))
    ]


def _listed(places: Sequence[tuple[str, int]]) -> str:
    shown = ", ".join(f"{shorten(name, 40)} rule {position + 1}" for name, position in places[:_PLACES_SHOWN])
    rest = len(places) - _PLACES_SHOWN
    return f"{shown} and {counted(rest, 'other')}" if rest > 0 else shown
