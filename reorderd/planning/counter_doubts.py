"""What to tell the user where the counters leave a figure in doubt."""

from reorderd.planning.traffic import Doubt
from reorderd.rules.commands import shell_command
from reorderd.rules.model import Table

POLICY_DOUBTS: tuple[Doubt, ...] = ("missing", "zero", "reset")
"""These leave packets out that pass every rule. No order helps those, so the saving shown is the most there can be."""

_UNKNOWN = "so the packets that fall through it are unknown"
_REASONS: dict[Doubt, str] = {
    "missing": f"it has no policy counter, {_UNKNOWN}",
    "zero": f"its policy counter is 0 and may be missing (iptables-nft) or reset (-P), {_UNKNOWN}",
    "reset": f"its policy counter is too low to fit the rules' counters, as after a reset (-P), {_UNKNOWN}",
    "older": "its counters are older than those of its callers, so its share of the traffic is an estimate",
    "younger": "its counters were reset later than those of its callers, so some of its cost is left out",
}


def reason_for(doubt: Doubt) -> str:
    return _REASONS[doubt]


def remedy_for(table: Table, doubt: Doubt) -> str:
    """Say how to restart all the counters together. Setting the policy would restart only the policy counter."""
    also = ", the policy counter included" if doubt in POLICY_DOUBTS else ""
    command = shell_command(table, "-S", "-Z")  # In iptables-nft 1.8.7, -Z alone misses the rules.
    return f"`{command}` starts all the table's counters from zero{also}; let traffic pass, then plan again"
