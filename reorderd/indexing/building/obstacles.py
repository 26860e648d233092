"""Why rules that share a port, or have neighbouring uids, get no guard for it."""

from collections.abc import Sequence

from reorderd.indexing.building.builder import RULES_PER_GUARD
from reorderd.indexing.building.problem import Problem
from reorderd.indexing.guards.boxes import uid_ranges_are_true
from reorderd.rules.meaning.interpret import PIN_MARKER

_FRAGMENTS = (
    "a guard would change which malformed TCP fragments (at offset 8) are dropped, so these rules are tested one by "
    f"one. To allow a guard, drop such fragments first with `-I {{}} -p tcp -m tcp -m comment --comment {PIN_MARKER}`"
)
_SCATTERED_UIDS = "this user namespace maps uids in several pieces, so a guard on a range of uids could miss some"


def obstacles(problem: Problem, in_the_open: Sequence[int], chain: str) -> dict[int, str]:
    """Give the reason for each such rule, where enough rules share that reason to be worth a guard."""
    by_uid = [] if uid_ranges_are_true() else [at for at in in_the_open if problem.space.tests_uids(problem.boxes[at])]
    reasons = {_FRAGMENTS.format(chain): problem.fragments.held_back(in_the_open), _SCATTERED_UIDS: by_uid}
    return {at: reason for reason, rules in reasons.items() if len(rules) >= RULES_PER_GUARD for at in rules}
