"""A plan's indexes on the page: the costs, and the tree to fold open."""

from collections.abc import Iterator
from html import escape

from reorderd.cli.views.index_text import cost_rows, headline, kept_out_line
from reorderd.cli.views.words import Data, where
from reorderd.indexing.tree import Guard, Level, rules_in
from reorderd.planning.index_plan import IndexPlan
from reorderd.text import counted, printable

_OPEN_INDEXES = 2
_ITEMS_IN_A_LEVEL = 40
_ITEMS_ON_THE_PAGE = 6000


def index_sections(plans: list[IndexPlan], data: Data) -> Iterator[str]:
    if not plans:
        return
    yield (
        '<h2>Indexes</h2><p class="soft">A guard is one test that lets a packet skip all the rules behind it. '
        f"{escape(data['index_assumption'])} {escape(data['index_price'])}</p>"
    )
    for rank, (plan, index) in enumerate(zip(plans, data["indexes"], strict=True)):
        yield (
            f'<details class="chain"{" open" * (rank < _OPEN_INDEXES)}><summary><b>{escape(where(index))}</b> '
            f'<span class="soft">&nbsp;{escape(headline(index))}</span></summary>'
        )
        yield _costs(index)
        if index["kept_out"]:
            yield (
                "<ul>"
                + "".join(f"<li>Not indexed: {escape(kept_out_line(entry, 12))}</li>" for entry in index["kept_out"])
                + "</ul>"
            )
        if index["limit"]:
            yield f"<p>The gain is limited by {escape(index['limit'])}</p>"
        if plan.after.guards:
            depth = _affordable_depth(plan.tree, _ITEMS_ON_THE_PAGE // len(plans))
            yield f'<div class="tree">{"".join(_level(plan, plan.tree, depth, unfold=True))}</div>'
        yield "</details>"


def _costs(index: Data) -> str:
    longest = max(index["before"]["worst_case"], index["after"]["worst_case"], 1)

    def bar(kind: str, figure: str) -> str:
        share = float(figure.replace(",", "")) / longest
        return f'<td class="number">{figure}</td><td class="bars"><i class="{kind}" style="width:{share:.2%}"></i></td>'

    rows = "".join(
        f"<tr><td>{label}</td>{bar('before', old)}{bar('after', new)}</tr>" for label, old, new in cost_rows(index)
    )
    head = '<th>Rules tested</th><th class="number">Before</th><th></th><th class="number">After</th><th></th>'
    return f"<table><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table>"


def _affordable_depth(tree: Level, items: int) -> int:
    """Count the levels below the first that fit the page."""
    depth, levels = 0, [tree]
    while levels := [item.items for level in levels for item in level[:_ITEMS_IN_A_LEVEL] if isinstance(item, Guard)]:
        items -= sum(min(len(level), _ITEMS_IN_A_LEVEL) for level in levels)
        if items < 0:
            break
        depth += 1
    return depth


def _level(plan: IndexPlan, level: Level, depth: int, *, unfold: bool = False) -> Iterator[str]:
    """Write one level of the tree. With `unfold`, the first guard is open, to show what the others hold."""
    for item in level[:_ITEMS_IN_A_LEVEL]:
        if isinstance(item, int):
            spec = escape(printable(plan.problem.rules[item].spec))
            yield f'<div><code>{spec}</code> <span class="soft">rule {item + 1}</span></div>'
            continue
        test = escape(printable(plan.problem.space.test_of(item.box).text or "the rest of the chain"))
        label = f'<code><b>{test}</b></code> <span class="soft">{counted(len(rules_in(item.items)), "rule")}</span>'
        if depth:
            inside = "".join(_level(plan, item.items, depth - 1))
            yield f"<details{' open' * unfold}><summary>{label}</summary>{inside}</details>"
            unfold = False
        else:
            yield f"<div>{label}</div>"
    if rest := level[_ITEMS_IN_A_LEVEL:]:
        yield f'<div class="soft">and {counted(len(rules_in(rest)), "more rule")}</div>'
