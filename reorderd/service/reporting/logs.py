"""The daemon's log: plain lines, or journal entries with fields."""

import logging
import os
import sys
from collections import defaultdict
from collections.abc import Mapping

from reorderd.planning.index_plan import IndexPlan
from reorderd.planning.planner import TROUBLE_KINDS, ChainPlan
from reorderd.planning.traffic import ratio
from reorderd.rules.model import Table
from reorderd.service.reporting.report import TableReport
from reorderd.text import counted, printable

_MOVES_LOGGED = 50
_SKIP_LEVELS = dict.fromkeys(TROUBLE_KINDS, logging.ERROR) | {"unreadable": logging.WARNING}
_INDEX_ACTIONS = {
    "build": "an index for",
    "rebuild": "a new index for",
    "reorder": "a new order in the index of",
    "remove": "the removal of the index of",
}

log = logging.getLogger("reorderd")


class _PlainText(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "\n".join(map(printable, super().format(record).split("\n")))

    def formatMessage(self, record: logging.LogRecord) -> str:
        record.message = printable(record.message)  # A comment cannot forge a line.
        record.level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return super().formatMessage(record)


def _journal_handler() -> logging.Handler | None:
    try:
        stderr = os.fstat(2)
        if os.environ.get("JOURNAL_STREAM") != f"{stderr.st_dev}:{stderr.st_ino}":
            return None
        from systemd.journal import JournalHandler
    except (ImportError, OSError):
        return None
    handler: logging.Handler = JournalHandler(SYSLOG_IDENTIFIER="reorderd")
    handler.setFormatter(_PlainText("%(message)s"))
    return handler


def set_up_logging(*, daemon: bool = False, verbose: bool = False) -> None:
    handler = _journal_handler() if daemon else None
    if handler is None:
        handler = logging.StreamHandler(sys.stderr)
        prefix = "%(asctime)s " if daemon else "reorderd: "
        handler.setFormatter(_PlainText(f"{prefix}%(level)s%(message)s", "%Y-%m-%d %H:%M:%S"))
    log.handlers, log.propagate = [handler], False
    log.setLevel(logging.DEBUG if verbose else logging.INFO)


def journal_fields(event: str, table: Table, **more: object) -> Mapping[str, str]:
    values = {"event": event, "family": table.family, "table": table.name, **more}
    return {f"REORDERD_{name.upper()}": printable(str(value)) for name, value in values.items()}


def log_plan(table: Table, plan: ChainPlan, report: TableReport, why: str, *, committed: bool) -> None:
    event, verb = ("commit", "committed") if committed else ("proposal", "dry run: would commit")
    if plan.index:
        _log_index(table, plan.index, event, verb, why)
        return
    before, after = (f"{ratio(cost, plan.traffic.packets):.2f}" for cost in (plan.before, plan.after))
    where, unlisted = f"{table.label} {plan.name}", len(plan.moves) - _MOVES_LOGGED
    log.info(
        "%s %s in %s: %s -> %s rule evaluations per packet%s%s",
        *(verb, counted(len(plan.moves), "move"), where, before, after),
        " (an estimate: the policy counter is missing or was reset)" * (plan.name in report.uncounted),
        f" (--verbose lists the last {unlisted:,} moves too)" if unlisted > 0 else "",
        extra=journal_fields(event, table, chain=plan.name, moves=len(plan.moves), before=before, after=after),
    )
    for rank, move in enumerate(plan.moves):
        level = logging.INFO if rank < _MOVES_LOGGED else logging.DEBUG
        if not log.isEnabledFor(level):
            break
        log.log(
            level,
            "  %s: %d -> %d (%.1f%% of hits) %s",
            *(plan.name, move.old, move.new, 100 * move.share, move.spec),
            extra=journal_fields("move", table, chain=plan.name, old=move.old, new=move.new, rule=move.spec),
        )


def _log_index(table: Table, plan: IndexPlan, event: str, verb: str, why: str) -> None:
    old, new = plan.before, plan.after
    before, after = f"{old.per_packet:.2f}", f"{new.per_packet:.2f}"
    shape = f"{counted(new.hidden, 'rule')} behind {counted(new.guards, 'guard')}" if new.guards else f"{plan.reason}"
    log.info(
        "%s %s %s %s (%s): %s -> %s rule evaluations per packet%s, at most %s -> %s%s",
        *(verb, _INDEX_ACTIONS[plan.action], table.label, plan.name, shape, before, after),
        *("" if plan.traffic.packets else " that matches nothing", f"{old.worst_case:,}", f"{new.worst_case:,}"),
        f". Reason: {why}" if why and new.guards else "",
        extra=journal_fields(
            event,
            table,
            chain=plan.name,
            index=plan.action,
            guards=new.guards,
            before=before,
            after=after,
            worst_case=new.worst_case,
        ),
    )


def log_undo(table: Table, chain: str, polls_to_wait: int, interval: float) -> None:
    backing_off = f" again; backing off for {polls_to_wait} polls ({polls_to_wait * interval:,.6g} s)"
    backing_off += ". Packets get the same verdicts. If a script reloads this chain, name it in `exclude`"
    level, ending = (logging.WARNING, backing_off) if polls_to_wait else (logging.INFO, "")
    fields = journal_fields("undo", table, chain=chain)
    log.log(level, "%s %s: somebody has undone our order%s", table.label, chain, ending, extra=fields)


class Notices:
    """Logs a lasting condition when it begins, not at every poll."""

    def __init__(self) -> None:
        self._standing: set[str] = set()
        self._seen: set[str] = set()

    def say(self, level: int, message: str) -> None:
        if message not in self._standing and message not in self._seen:
            log.log(level, "%s", message)
        self._seen.add(message)

    def end_poll(self) -> None:
        self._standing, self._seen = self._seen, set()


def log_conditions(report: TableReport, notices: Notices) -> None:
    label = f"{report.family} {report.name}"
    for kind, reason in report.holds.items():
        level = logging.INFO if kind in ("paused", "limit_spacing") else logging.WARNING
        notices.say(level, reason if kind == "paused" else f"{label}: holding back: {reason}")
    for name, why in report.uncounted.items():
        notices.say(logging.WARNING, f"{label} {name}: {why.reason}. {why.remedy}")
    for warning in report.lag_warnings():
        notices.say(logging.WARNING, warning)
    by_reason = defaultdict(list)
    for name, chain in report.chains.items():
        if chain.index_note:
            by_reason[logging.WARNING if chain.index else logging.INFO, "", chain.index_note].append(name)
    for fault in report.faults:
        by_reason[logging.ERROR, "", fault.reason].append(fault.chain)
    for name, skip in report.skipped.items():
        if not any(skip.reason == fault.reason or skip.kind == fault.kind == "altered" for fault in report.faults):
            by_reason[_SKIP_LEVELS.get(skip.kind, logging.INFO), "skipping ", skip.reason].append(name)
    for (level, verb, reason), names in by_reason.items():
        listed = ", ".join(names[:5]) + (" and more" if len(names) > 5 else "")
        notices.say(level, f"{label}: {verb}{listed}: {reason}")
