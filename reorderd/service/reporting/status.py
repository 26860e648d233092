"""A report in the forms that `reorderd status` and `systemctl status` show."""

import os
from pathlib import Path
from typing import Any

from reorderd.planning.planner import Fault
from reorderd.service.reporting.report import ORDERS, Costs, Report
from reorderd.text import counted, printable


def _per_packet(costs: Costs | Report) -> dict[str, float]:
    return {order: costs.per_packet(order) for order in ORDERS}


def fault_data(family: str, table: str, fault: Fault) -> dict[str, str]:
    place = {"family": family, "table": table, "chain": printable(fault.chain)}
    return place | {"kind": fault.kind, "reason": printable(fault.reason)}


def _resident_bytes() -> int:
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")


def status_of(report: Report) -> dict[str, Any]:
    tables = [
        {
            "family": table.family,
            "table": table.name,
            "error": table.error and printable(table.error),
            "holds": {kind: printable(reason) for kind, reason in table.holds.items()},
            "unused_guards": table.unused_guards and table.unused_guards._asdict(),
            "evaluations_per_packet": _per_packet(table),
            "managed": [
                {
                    "chain": printable(name),
                    "rules": chain.rules,
                    "evaluations_per_packet": _per_packet(chain),
                    "index": chain.index and chain.index._asdict(),
                    "index_note": chain.index_note and printable(chain.index_note),
                }
                for name, chain in table.chains.items()
            ],
            "fall_through_unknown": [
                {"chain": name, "kind": why.kind, "reason": why.reason, "remedy": why.remedy, "bounded": why.bounded}
                for name, why in table.uncounted.items()
            ],
            "skipped": [
                {"chain": printable(name), "kind": skip.kind, "reason": printable(skip.reason)}
                for name, skip in table.skipped.items()
            ],
        }
        for table in report.tables.values()
    ]
    faults = [fault_data(each.family, each.name, fault) for each in report.tables.values() for fault in each.faults]
    lags = [warning for table in report.tables.values() for warning in table.lag_warnings()]
    return {
        "faults": faults,
        "warnings": list(map(printable, (*lags, *report.warnings))),
        "pid": os.getpid(),
        "memory_bytes": _resident_bytes(),
        "backend": report.backend,
        "mode": report.mode,
        "algorithm": report.algorithm,
        "note": report.note,
        "last_successful_poll": report.last_good_poll,
        "evaluations_per_packet": _per_packet(report),
        "poll_interval": report.interval,
        "cpu": {
            "saved_seconds": report.cpu.total.saved,
            "used_seconds": report.cpu.total.used,
            "recent": report.cpu.recent._asdict(),
        },
        "tables": tables,
    }


def cost_summary(per_packet: dict[str, float]) -> str:
    if not per_packet["live"]:
        return "no recent traffic"
    return "{live:.2f} rule evaluations per packet (original order {original:.2f}, proposed {proposed:.2f})".format(
        **per_packet
    )


def status_line(report: Report) -> str:
    held = sorted({kind for table in report.tables.values() for kind in table.holds})
    doubt = ", policy counter missing or reset" * any(table.uncounted for table in report.tables.values())
    wrong = dict.fromkeys(printable(fault.chain) for table in report.tables.values() for fault in table.faults)
    error = f"ERROR: packets may get wrong verdicts in {', '.join(wrong)}; see `reorderd status`. " if wrong else ""
    return (
        f"{error}{report.mode} on {report.backend}: {cost_summary(_per_packet(report))}{doubt}, "
        f"{counted(report.commits['success'], 'commit')}{'; held: ' + ', '.join(held) if held else ''}"
    )
