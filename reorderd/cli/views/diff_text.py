"""The packets that get another verdict, for a terminal."""

from reorderd.cli.views.lint_text import rule_text
from reorderd.packets.questions.answers import Change, Difference
from reorderd.packets.questions.wording import fate_text, packet_text
from reorderd.text import counted, printable

_SHOWN = 15


def diff_text(difference: Difference, *, show_all: bool) -> str:
    kinds: dict[str, list[Change]] = {"Newly accepted": [], "No longer accepted": [], "Kept out in another way": []}
    for change in difference.changes:
        kinds[
            list(kinds)[0 if change.after.verdict == "ACCEPT" else 1 if change.before.verdict == "ACCEPT" else 2]
        ].append(change)
    blocks = []
    for heading, changes in kinds.items():
        shown = changes if show_all else changes[:_SHOWN]
        lines = [line for change in shown for line in _change(change)]
        lines += [f"  ... and {len(changes) - len(shown):,} more. --all shows them."] * (len(changes) > len(shown))
        blocks += [[f"{heading}:", *lines]] * bool(changes)
    if difference.undecided:
        blocks.append(
            [f"The search gave up on {counted(difference.undecided, 'rule')}, so there may be other changes."]
        )
    elif not difference.changes:
        blocks.append(
            ["No packet gets another verdict. Logging, marks and translations count only where they change one."]
        )
    blocks += [[f"note: {note}" for note in difference.notes]] * bool(difference.notes)
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks)


def _change(change: Change) -> list[str]:
    before, after = fate_text(change.before), fate_text(change.after)
    if change.after.chain == change.before.chain and change.after.number:
        before = before.removesuffix(f" of {change.before.chain}")
    lines = [f"  {'IPv6 ' * (change.family == 'ipv6')}{change.packets}: {before}, now {after}"]
    lines += [
        f"    {word:<8} {rule_text(at)}"
        for word, at in (("before", change.before), ("after", change.after))
        if at.number
    ]
    return [
        *lines,
        f"    example  {packet_text(change.example)}{f', if {change.condition}' if change.condition else ''}",
    ]
