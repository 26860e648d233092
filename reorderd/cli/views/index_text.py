"""A plan's indexes for the terminal."""

import textwrap
from collections.abc import Iterator

from reorderd.cli.views.words import Data, listed, where
from reorderd.text import counted

_INDEXES_SHOWN = 3
_REASONS_SHOWN = 3
_NUMBERS_SHOWN = 4
_VERBS = {
    "build": "a new index",
    "rebuild": "a rebuilt index",
    "reorder": "a reordered index",
    "keep": "its index stays",
}


def headline(index: Data) -> str:
    after = index["after"]
    if index["action"] == "remove":
        return f"its index of {counted(index['before']['guards'], 'guard')} goes, because {index['reason']}"
    text = (
        f"{_VERBS[index['action']]}, with {after['indexed_rules']:,} of {counted(index['rules'], 'rule')} "
        f"behind {counted(after['guards'], 'guard')}, {after['depth']} deep"
    )
    return text + (f", although {index['reason']}: removing it would refill a quota" if index["reason"] else "")


def cost_rows(index: Data) -> Iterator[tuple[str, str, str]]:
    """Yield each row's label, and the rules tested before and after."""
    for label, key, form in (
        ("counted packets, on average", "counted", ",.1f"),
        ("a packet that matches nothing", "no_match", ",.1f"),
        ("any packet, at most", "worst_case", ","),
    ):
        if index["before"][key] is not None:
            yield label, format(index["before"][key], form), format(index["after"][key], form)


def kept_out_line(entry: Data, most: int | None) -> str:
    numbers = entry["numbers"]
    return f"rule{'s' * (len(numbers) > 1)} {listed(numbers, most)}: {entry['reason']}"


def index_lines(data: Data, width: int, show_all: bool) -> Iterator[str]:
    def wrapped(text: str, indent: str = "") -> str:
        return textwrap.fill(
            text, width, initial_indent=indent, subsequent_indent=indent + "  ", break_on_hyphens=False
        )

    indexes = data["indexes"] if show_all else data["indexes"][:_INDEXES_SHOWN]
    for index in indexes:
        yield "\n" + wrapped(f"{where(index)}: {headline(index)}")
        yield f"  {'rules tested':32}{'before':>10}{'after':>10}"
        for label, before, after in cost_rows(index):
            yield f"  {label:32}{before:>10}{after:>10}"
        reasons = index["kept_out"] if show_all else index["kept_out"][: _REASONS_SHOWN if len(indexes) == 1 else 1]
        for entry in reasons:
            yield wrapped(f"Not indexed: {kept_out_line(entry, None if show_all else _NUMBERS_SHOWN)}", "  ")
        if others := sum(len(entry["numbers"]) for entry in index["kept_out"][len(reasons) :]):
            yield f"  ... and {counted(others, 'more rule')}, for other reasons (--all shows them)"
        if (limit := index["limit"]) and not any(limit.endswith(entry["reason"]) for entry in reasons):
            yield wrapped(f"The gain is limited by {limit}", "  ")
    if rest := data["indexes"][len(indexes) :]:
        guards = counted(sum(index["after"]["guards"] for index in rest), "guard")
        yield f"\n... and {counted(len(rest), 'more indexed chain')}, with {guards} (--all shows them)"
    if indexes:
        yield "\n" + textwrap.fill(data["index_assumption"], min(width, 100))
    if any(index["after"]["guards"] for index in data["indexes"]):
        yield textwrap.fill(data["index_price"], width)
