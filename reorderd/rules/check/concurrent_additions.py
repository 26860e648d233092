"""For the independent check: a change that has passed it, and was then fitted to rules that others had added.

A checked change stays right if somebody prepends or appends afterwards. So it is enough that the same rules stand
around the checked chains, before the fitted change and after it. That is quick, as it must be beside a busy writer.
"""

from reorderd.rules.check.violation import Violation
from reorderd.rules.model import Table
from reorderd.rules.rewrite import Rewrite


def check_fitted(checked_table: Table, checked: Rewrite, table: Table, fitted: Rewrite) -> Violation | None:
    if (fitted.chains.keys(), set(fitted.removed)) != (checked.chains.keys(), set(checked.removed)):
        return Violation(table.label, "the change concerns other chains than the one that was checked")
    checked_result, result = checked.applied_to(checked_table), fitted.applied_to(table)
    for name in (*checked.chains, *checked.removed):
        was, meant, now, becomes = (
            each.chains[name].specs if name in each.chains else []
            for each in (checked_table, checked_result, table, result)
        )
        splits = ((now[:ahead], now[ahead + len(was) :]) for ahead in range(len(now) - len(was) + 1))
        if not any(now == first + was + last and becomes == first + meant + last for first, last in splits):
            return Violation(f"{table.label} {name}", "the rules that another writer added would not keep their places")
    return None
