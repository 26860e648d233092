"""The rules that a packet is tested against in an index: against MRF's flat order, and against reference figures.

A walker is a Python file that simulates packets independently of reorderd. docs/performance.md gives its interface.
"""

import random
import re
import runpy
from pathlib import Path
from statistics import fmean, geometric_mean
from typing import NamedTuple

from benchmarks.index.lists import planned
from benchmarks.measuring import Targets, report
from reorderd.demo import blocklist
from reorderd.demo.firewall import as_dump
from reorderd.planning.plan import Plan

_KINDS = ("counted", "uniform", "mixed")
_PACKETS = 3000
_MOST_COUNTED = {"classbench-fw1_10k": 45}
_ROW = re.compile(r"^\| *([^|]+?) *\| *([\d,]+) *\|([^|]*)\|([^|]*)\|([^|]*)\| *$", re.MULTILINE)
_LAST_FIGURE = re.compile(r"(\d[\d,]*(?:\.\d+)?) *$")


class _Reference(NamedTuple):
    label: str
    rules: int
    figures: dict[str, float]


def run(targets: Targets, generated: list[Path], further: list[Path], walker: Path | None, table: Path | None) -> None:
    for path in generated:
        print(f"{path.stem}, by the plan's own figures")
        plan = planned(path.read_text(), "INPUT")[0]
        flat = planned(path.read_text(), "INPUT", index=False)[0]
        _against_mrf(targets, plan.after / plan.packets, flat.after / flat.packets)
        _chains_added(targets, plan)
    if not walker or not table:
        print("  skipped: the comparison with reference figures, which needs --walker and --reference")
        return
    walk, ratios = runpy.run_path(str(walker)), []
    references = _references(table)
    for reference in references:
        if case := _case(reference, further):
            ratios += _compare(targets, walk, reference, *case)
        else:
            print(f"  skipped: {reference.label}, which is not among --rulesets")
    if ratios:
        report(f"geometric mean of the {len(ratios)} ratios to the reference", geometric_mean(ratios))
    elif not references:
        print(f"  skipped: {table} holds no table of reference figures")


def _references(table: Path) -> list[_Reference]:
    found = []
    for label, rules, *cells in _ROW.findall(table.read_text()):
        lasts = zip(_KINDS, map(_LAST_FIGURE.search, cells), strict=True)
        figures = {kind: float(last[1].replace(",", "")) for kind, last in lasts if last}
        found.append(_Reference(label, int(rules.replace(",", "")), figures))
    return found


def _case(reference: _Reference, further: list[Path]) -> tuple[str, str] | None:
    """The rules and the chain that a row is about."""
    if "random prefixes" in reference.label:
        return as_dump(blocklist.specs(blocklist.prefixes(reference.rules))), "INPUT"
    stem, _, chain = reference.label.partition(" ")
    return next(((path.read_text(errors="replace"), chain or "FORWARD") for path in further if path.stem == stem), None)


def _compare(targets: Targets, walk: dict, reference: _Reference, text: str, chain: str) -> list[float]:
    print(f"{reference.label}, by the walker")
    plan, output = planned(text, chain)
    rng, rules, indexed = random.Random(chain), walk["parse"](text)[chain], walk["parse"](output)
    aims = {"counted": [rule.hits + 1e-9 for rule in rules], "uniform": None}
    packets = {
        kind: [walk["packet_for"]([rule], rng) for rule in rng.choices(rules, weights, k=_PACKETS)]
        for kind, weights in aims.items()
    }
    packets["mixed"] = [walk["near_miss"](rules, rng) for _ in range(_PACKETS)]

    def tested(chains: dict, kind: str) -> float:
        return fmean(walk["walk"](chains, chain, packet, [])[1] for packet in packets[kind])

    ours = {kind: tested(indexed, kind) for kind in reference.figures}
    for kind, theirs in reference.figures.items():
        targets.at_most(f"{kind} packets, {ours[kind]:.1f}, over the reference's, {theirs:g}", ours[kind] / theirs, 1.2)
    if "counted" in ours and reference.label in _MOST_COUNTED:
        targets.at_most("tests for a counted packet", ours["counted"], _MOST_COUNTED[reference.label])
    if "counted" in ours:
        _against_mrf(targets, ours["counted"], tested(walk["parse"](planned(text, chain, index=False)[1]), "counted"))
    _chains_added(targets, plan)
    return [ours[kind] / theirs for kind, theirs in reference.figures.items()]


def _against_mrf(targets: Targets, indexed: float, flat: float) -> None:
    targets.at_most(f"counted packets, {indexed:.1f}, over MRF's without an index, {flat:.1f}", indexed / flat, 1.05)


def _chains_added(targets: Targets, plan: Plan) -> None:
    for _, index in plan.indexes:
        guards, hidden = index.after.guards, index.after.hidden
        targets.at_least(f"rules indexed, {hidden:,}, over chains added, {guards:,}", hidden / guards, 8)
