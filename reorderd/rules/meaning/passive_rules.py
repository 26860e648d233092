"""Rules that a packet leaves just as it came. One that only counts cannot tell on which side of such a rule it is."""

from reorderd.rules.meaning.extensions import LOGGING_TARGETS, RuleState
from reorderd.rules.meaning.syntax import Part, Syntax

# Of the other targets that go on, SYNPROXY may take the packet, TEE sends a copy through the rules, TRACE reports the
# rules behind it, and most write something that u32, string or a set could show.
_TARGETS = LOGGING_TARGETS | {"", "AUDIT"}
# These drop a whole packet when they are out of room, or when they dislike one of its headers.
_MAY_DROP = {
    "recent",
    "hashlimit",
    "connlimit",
    "tcpmss",
    "eui64",
    "ah",
    "dst",
    "frag",
    "hbh",
    "ipv6header",
    "mh",
    "rt",
}
_PRIVATE_STATE = {"limit", "quota", "statistic", "nfacct", "rateest"}
"""No pure match reads what these remember."""


def only_watches(syntax: Syntax) -> bool:
    """Return True if every packet goes on, and nothing has changed that a pure match can see."""
    return syntax.target_name in _TARGETS and all(map(_leaves_no_trace, syntax.matches))


def _leaves_no_trace(part: Part) -> bool:
    if part.name in _MAY_DROP or any(clause.option.acts for clause in part.clauses):
        return False
    return part.extension.state is RuleState.NONE or part.name in _PRIVATE_STATE
