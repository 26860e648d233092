"""A plan as one page, with no script and nothing to fetch."""

from collections.abc import Iterator
from datetime import UTC, datetime
from html import escape
from importlib.resources import files

from reorderd import __version__
from reorderd.cli.views.chart import traffic_chart
from reorderd.cli.views.index_html import index_sections
from reorderd.cli.views.plan_errors import Errors, errors_html
from reorderd.cli.views.plan_text import caveat, changed_indexes, changes, faults, nothing_to_move, remarks
from reorderd.cli.views.words import Data, change, fewer, percent, roughly, where
from reorderd.planning.plan import Plan
from reorderd.text import counted

_OPEN_CHAINS = 3
_LISTED_CHAINS = 8
_OPEN_MOVES = 8


def plan_html(plan: Plan, data: Data, errors: Errors) -> str:
    indexes = index_sections([index for _, index in plan.indexes], data)
    body = "\n".join(
        [*_summary(data), *errors_html(errors), *indexes, *_chains(plan, data), *_blockers(data), *_remarks(data)]
    )
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Rule order for {escape(data["source"])}</title>
<style>{files("reorderd.cli.views").joinpath("report.css").read_text()}</style>
</head>
<body>
<h1>Proposed rule order{" and index" * bool(plan.indexes)}</h1>
<p class="soft">{escape(data["source"])} &middot; {counted(data["total"]["rules"], "rule")} &middot;
{counted(data["total"]["packets"], "packet")} counted</p>
{body}
<footer>reorderd {__version__}, algorithm {data["algorithm"]}, {datetime.now(UTC):%Y-%m-%d %H:%M} UTC.
The savings are worked out from the hit counters, and hold for traffic like that counted.</footer>
</body>
</html>
"""


def _arrow(costs: Data) -> str:
    return change(costs).replace("->", "&rarr;")


def _figures(data: Data) -> Iterator[tuple[str, str]]:
    total = data["total"]
    if total["packets"]:
        yield (
            escape(fewer(total)),
            "rule evaluations" + ", at best" * bool(total["fall_through_unknown"] and data["chains"]),
        )
        yield _arrow(total), "rules tested per packet"
    if data["chains"]:
        moves = sum(len(chain["moves"]) for chain in data["chains"])
        yield counted(moves, "move"), f"in {counted(len(data['chains']), 'chain')}"
    if indexes := changed_indexes(data):
        before, after = (max(index[side]["worst_case"] for index in indexes) for side in ("before", "after"))
        yield f"{before:,} &rarr; {after:,}", "rules tested in an indexed chain, at most"
    if total["lower_bound"]:
        yield f"{total['lower_bound']:,.2f}", "lower bound for any safe order"


def _summary(data: Data) -> Iterator[str]:
    yield from (f'<p class="warning">{escape(fault)}</p>' for fault in faults(data))
    warning = f'<p class="warning">{escape(text)}</p>' if (text := caveat(data)) else ""
    if not changes(data):
        yield f'<p class="verified">{nothing_to_move(data)}</p>{warning}'
        return
    yield (
        '<div class="figures">' + "".join(f"<div><b>{big}</b>{small}</div>" for big, small in _figures(data)) + "</div>"
    )
    yield warning
    if changed_indexes(data):
        kept, checked = "None of your rules is removed or edited", "every guard, and of every pair that changes places,"
    else:
        kept, checked = "No rule is added, removed or edited", "every pair that changes places"
    yield (
        f'<p class="verified"><b>Verified.</b> {kept}. An independent check of {checked} found the same verdicts '
        "and side effects.</p>"
    )


def _moves_table(moves: list[Data]) -> str:
    head = "".join(f'<th class="number">{name}</th>' for name in ("From", "To", "Hits"))
    rows = "\n".join(
        f'<tr><td class="number">{move["from"]}</td><td class="number">{move["to"]}</td>'
        f'<td class="number">{escape(percent(move["share"]))}</td><td><code>{escape(move["rule"])}</code></td></tr>'
        for move in moves
    )
    return f"<table><thead><tr>{head}<th>Rule</th></tr></thead><tbody>{rows}</tbody></table>"


def _chains(plan: Plan, data: Data) -> Iterator[str]:
    if not data["chains"]:
        return
    yield (
        '<h2>Reordered chains, the largest saving first</h2><p class="soft">Each chart shows the share of packets that '
        'have left the chain after so many rules: <span class="key before"></span>before, '
        '<span class="key after"></span>after. Higher is better.</p>'
    )
    whole = sum(chain["saving"] for chain in data["chains"])
    for rank, (chain, (_, planned)) in enumerate(zip(data["chains"], plan.gaining, strict=True)):
        if rank == _LISTED_CHAINS:
            yield f'<details class="more"><summary>{counted(len(data["chains"]) - rank, "more chain")}</summary>'
        share = escape(percent(chain["saving"] / whole if whole else 0))
        yield (
            f'<details class="chain"{" open" * (rank < _OPEN_CHAINS)}><summary><b>{escape(where(chain))}</b> '
            f'<span class="soft">&nbsp;{_arrow(chain)} per packet{", at best" * chain["fall_through_unknown"]} '
            f"&middot; {counted(chain['rules'], 'rule')} "
            f"&middot; {share} of what the moves save</span></summary>"
        )
        yield traffic_chart(planned)
        yield _moves_table(chain["moves"][:_OPEN_MOVES])
        if rest := chain["moves"][_OPEN_MOVES:]:
            yield f'<details class="more"><summary>{counted(len(rest), "more move")}</summary>'
            yield f"{_moves_table(rest)}</details>"
        yield "</details>"
    if len(data["chains"]) > _LISTED_CHAINS:
        yield "</details>"


def _blockers(data: Data) -> Iterator[str]:
    if not data["blockers"]:
        return
    yield (
        '<h2>Costliest blockers</h2><p class="soft">Busy rules must stay behind these. Moving one may change '
        "the policy, so it is not part of this plan.</p>"
        '<table><thead><tr><th>Rule</th><th class="number">Would save per packet</th></tr></thead><tbody>'
    )
    for blocker in data["blockers"]:
        packet = blocker["example_packet"]
        example = f" Example: <code>{escape(packet)}</code>" if packet else ""
        yield (
            f"<tr><td><b>{escape(where(blocker))}, rule {blocker['number']}</b><br>"
            f"<code>{escape(blocker['rule'])}</code><br>"
            f'<span class="soft">Why: {escape(blocker["reason"])}.{example}</span></td>'
            f'<td class="number">about {roughly(blocker["saving"])}</td></tr>'
        )
    yield "</tbody></table>"


def _remarks(data: Data) -> Iterator[str]:
    if items := "".join(f"<li>{escape(remark.removeprefix('Note: '))}</li>" for remark in remarks(data, None)):
        yield f"<h2>Notes</h2><ul>{items}</ul>"
