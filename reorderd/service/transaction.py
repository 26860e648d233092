"""The one way in which the daemon, `apply`, `restore` and the drop-in change the firewall.

1. The caller *chooses* a change for the table as it was observed.
2. `Firewall.commit` *checks* it independently, *records* the way back in the state file, *writes* it and reads it back.
3. If another writer has changed one of its chains meanwhile, the table is observed again, and the caller chooses again
   for the chains that were missed. Nothing of the other writer's is ever overwritten.
"""

import logging
from collections import defaultdict
from collections.abc import Callable
from functools import partial

from reorderd.errors import BatchTooLargeError, ConflictError
from reorderd.indexing.finding.partial_loads import rules_only_in
from reorderd.indexing.tree import count_guards, rules_in
from reorderd.planning.planner import TablePlanner
from reorderd.service.firewall import COMMIT_ATTEMPTS, Change, Firewall, Landed
from reorderd.service.memory.removed_rules import keep_removed_rules
from reorderd.service.split_commit import Look, commit_in_steps
from reorderd.text import counted

Choose = Callable[[TablePlanner], Change]
Commit = Callable[[], Landed | None]
OnLanded = Callable[[TablePlanner, Change, Landed], None]

log = logging.getLogger(__name__)


def transact(
    firewall: Firewall,
    planner: TablePlanner,
    choose: Choose,
    on_landed: OnLanded = lambda *_: None,
    attempts: int = 2 * COMMIT_ATTEMPTS,
    look: Look | None = None,
    supervise: Callable[[Commit], Landed | None] = lambda commit: commit(),
) -> None:
    """Commit what `choose` wants. Raises ConflictError if other writers came first in every attempt.

    The daemon passes its own `look`, to hear of the events, and `supervise`, to time each commit and count its result.
    """
    look = look or partial(firewall.look, planner.table.family, planner.table.name)
    missed: list[str] = []
    for attempt in range(attempts):
        if attempt:
            planner = look()
            if any(chain.unreadable for name, chain in planner.table.chains.items() if name in missed):
                break
        change = choose(planner)
        if attempt:
            change = change._replace(trees={name: tree for name, tree in change.trees.items() if name in missed})
        if not change.trees and not change.leftovers:
            return
        landed = supervise(partial(_commit, firewall, planner, change, look))
        missed = [name for name, tree in change.trees.items() if (landed or {}).get(name) != rules_in(tree)]
        if landed is not None:
            on_landed(planner, change, landed)
            if not missed:
                return
    names = ", ".join(missed) or "(unused guard chains)"
    raise ConflictError(f"{planner.table.label} {names}: another writer kept changing the rules; try again")


def _commit(firewall: Firewall, planner: TablePlanner, change: Change, look: Look) -> Landed | None:
    change = change._replace(leftovers=_with_replaced_chains(planner, change))
    _keep_a_copy_of_removed_rules(firewall, planner, change)
    try:
        return firewall.commit(planner, change)
    except BatchTooLargeError as error:
        return commit_in_steps(firewall, planner, change, look, error.limit)


def _with_replaced_chains(planner: TablePlanner, change: Change) -> set[str]:
    """Add a refilled chain's former guard chains to the leftovers, if the change gives it a new index."""
    replaced = (
        planner.recalled.loads.replaceable.get(name, ()) for name, tree in change.trees.items() if count_guards(tree)
    )
    return planner.survey.leftovers.intersection(set(change.leftovers).union(*replaced))


def _keep_a_copy_of_removed_rules(firewall: Firewall, planner: TablePlanner, change: Change) -> None:
    """Save the rules of the unused guard chains, but for those that their own chain holds now."""
    table, loads = planner.table, planner.recalled.loads
    lost: dict[str, list[str]] = defaultdict(list)
    for key, series in planner.survey.series.items():
        if going := series.unused.intersection(change.leftovers):
            owner = series.users[0] if series.users else loads.sightings[key].chain
            standing = table.chains[owner].specs if owner in table.chains else []
            replaced = owner in change.trees and going <= loads.replaceable.get(owner, set())
            cause = "restore" if change.purpose == "restore" else "refill" if replaced else "unused"
            lost[cause] += rules_only_in(planner.stored, going, standing)
    for cause, specs in lost.items():
        if specs:
            path = keep_removed_rules(str(firewall.directory.path), table.family, table.name, specs, cause)
            message = "%s: the unused guard chains that are about to go hold %s that no packet reaches. A copy is in %s"
            level = logging.INFO if cause == "refill" else logging.WARNING
            log.log(level, message, table.label, counted(len(specs), "rule"), path)
