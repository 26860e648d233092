"""What a legacy commit would loosen. It replaces the whole table, and so renews every rule's state."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from reorderd.rules.meaning.extensions import LOGGING_TARGETS, Flow, RuleState
from reorderd.rules.meaning.interpret import Meaning
from reorderd.rules.meaning.syntax import Part
from reorderd.rules.model import Table

_TOLERATED_EXCESS = 0.10
_SECONDS_IN = {"second": 1, "minute": 60, "hour": 3600, "day": 86400}
OVERRIDE = "allow_state_reset overrides this"


class ResetRisk(NamedTuple):
    blocker: str | None = None
    """Why the table may not be committed at all."""
    spacing: float = 0.0
    """The least seconds between two commits."""
    spacing_reason: str | None = None


def reset_risk(table: Table, rules: Mapping[str, Sequence[Meaning]]) -> ResetRisk:
    risk = ResetRisk()
    for name, chain in rules.items():
        if table.chains[name].unreadable:
            return ResetRisk(f"chain {name} could not be read, and a legacy commit may reset its state")
        for number, rule in enumerate(chain, 1):
            if rule.unknown:
                return ResetRisk(
                    f"{name} rule {number} uses {rule.unknown}, which is not understood, "
                    f"and a legacy commit may reset its state ({OVERRIDE})"
                )
            for part in rule.stateful:
                refill = f"a legacy commit would refill the {part.name} of {name} rule {number}"
                if part.extension.state is RuleState.BUDGET:
                    return ResetRisk(f"{refill} ({OVERRIDE})")
                if part.extension.state is RuleState.RATE and not _only_logs(rule, name, rules):
                    spacing = _seconds_to_fill(part) / _TOLERATED_EXCESS
                    if spacing > risk.spacing:
                        reason = f"{refill}, so commits are at least {spacing:,.6g} s apart ({OVERRIDE})"
                        risk = ResetRisk(None, spacing, reason)
    return risk


def _only_logs(rule: Meaning, chain: str, rules: Mapping[str, Sequence[Meaning]]) -> bool:
    """Return True if the rule logs, or calls or returns from a chain that does nothing but log."""
    if rule.target in LOGGING_TARGETS:
        return True
    others = rules.get({Flow.JUMP: rule.target, Flow.RETURN: chain}.get(rule.flow, ""), ())
    targets = {other.target for other in others} - {"RETURN"}
    return bool(targets) and targets <= LOGGING_TARGETS


def _seconds_to_fill(limit: Part) -> float:
    count, _, unit = (limit.argument("limit") or "3/hour").lower().partition("/")
    period = next((seconds for name, seconds in _SECONDS_IN.items() if name.startswith(unit)), 86400)
    try:
        return int(limit.argument("limit-burst") or 5) * period / int(count)
    except (ValueError, ArithmeticError):
        return 86400.0
