"""Turning one poll of a table into the figures of its report."""

import time
from collections import Counter
from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from reorderd.indexing.finding.partial_loads import GRACE_SECONDS
from reorderd.planning.planner import TablePlanner
from reorderd.planning.traffic import ChainTraffic, Hits
from reorderd.service.loop.decision import Proposal
from reorderd.service.memory.history import ChainHistory
from reorderd.service.reporting.report import ORDERS, ChainReport, IndexCosts, TableReport, UnusedGuards
from reorderd.text import shorten

_LABEL_LENGTH = 120


def _evaluations(traffic: ChainTraffic, positions: Mapping[str, NDArray[np.intp]]) -> dict[str, float]:
    exits = np.array(traffic.exits, float)
    constant = exits.sum() + traffic.passing * len(exits)
    return {order: float(np.dot(exits, places) + constant) for order, places in positions.items()}


def _take_index_costs(
    index: IndexCosts, recent: dict[str, float], recent_packets: float, fresh: dict[str, float], fresh_packets: float
) -> None:
    if index.live is not None and index.fresh is not None:
        recent["live"] = recent["proposed"] = index.live * recent_packets
        fresh["live"] = fresh["proposed"] = index.fresh
    if index.proposed is not None:
        recent["proposed"], fresh["proposed"] = index.proposed * recent_packets, index.proposed * fresh_packets


def account(
    report: TableReport,
    planner: TablePlanner,
    histories: Mapping[str, ChainHistory],
    proposals: Mapping[str, Proposal],
    recent: Mapping[str, ChainTraffic],
    fresh: Mapping[str, ChainTraffic],
    indexes: Mapping[str, IndexCosts],
) -> None:
    """Bring the report up to date. `recent` is the decayed traffic, and `fresh` that of this poll alone."""
    report.skipped, report.faults = planner.skipped, planner.faults()
    report.unused_guards = _unused_guards(planner)
    managed = [name for name in planner.rules if name not in report.skipped]
    report.chains = {name: report.chains.get(name) or ChainReport() for name in managed}
    report.recent_packets = sum(traffic.arriving for traffic in recent.values())
    report.packets += sum(traffic.arriving for traffic in fresh.values())
    report.recent_evaluations = dict.fromkeys(ORDERS, 0.0)
    for name, rules in planner.rules.items():
        chain = report.chains.get(name) or ChainReport()
        chain.rules, chain.recent_packets = len(rules), recent[name].packets
        if not recent[name].packets and not fresh[name].packets:
            chain.recent_evaluations = dict.fromkeys(ORDERS, 0.0)
            continue
        live = np.arange(len(rules))
        positions = {
            "original": np.array(histories[name].original) if rules else live,
            "live": live,
            "proposed": proposals[name].positions if name in proposals and not proposals[name].plan.index else live,
        }
        recent_cost, fresh_cost = _evaluations(recent[name], positions), _evaluations(fresh[name], positions)
        _take_index_costs(indexes[name], recent_cost, recent[name].packets, fresh_cost, fresh[name].packets)
        chain.recent_evaluations = recent_cost
        chain.packets += fresh[name].packets
        for order in ORDERS:
            chain.evaluations[order] += fresh_cost[order]
            report.evaluations[order] += fresh_cost[order]
            report.recent_evaluations[order] += recent_cost[order]


def _unused_guards(planner: TablePlanner) -> UnusedGuards | None:
    unlinked = {key for key, series in planner.survey.series.items() if not series.users}
    since = [seen.waiting_since or 0 for key, seen in planner.recalled.loads.sightings.items() if key in unlinked]
    chains = sum(len(planner.survey.series[key].chains) for key in unlinked)
    return UnusedGuards(chains, max(0, max(since) + GRACE_SECONDS - time.monotonic())) if since else None


def count_not_understood(planner: TablePlanner) -> int:
    return sum(bool(rule.unknown or rule.unread) for rules in planner.rules.values() for rule in rules)


def top_rules(planner: TablePlanner, hits: Mapping[str, Hits], limit: int) -> list[tuple[str, str, float]]:
    """List the busiest rules. A chain's rules with one label are added up, as a series may be exported only once."""
    totals: Counter[tuple[str, str]] = Counter()
    for name, rules in planner.rules.items() if limit else ():
        for rule, count in zip(rules, hits[name].rules, strict=True):
            if count >= 1:
                totals[name, shorten(rule.comments[0] if rule.comments else rule.spec, _LABEL_LENGTH)] += round(count)
    whole = totals.total()
    return [(chain, label, count / whole) for (chain, label), count in totals.most_common(limit)]
