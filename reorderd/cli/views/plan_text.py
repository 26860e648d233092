"""A plan for the terminal."""

import shutil
import sys
import textwrap
from collections.abc import Iterator

from reorderd.cli.views.index_text import index_lines
from reorderd.cli.views.words import Data, change, fewer, listed, names_by_reason, percent, roughly, where
from reorderd.planning.traffic import POLICY_DOUBTS
from reorderd.text import counted, shorten

_CHAINS_SHOWN = 5
_MOVES_SHOWN = 20
_NAMES_SHOWN = 5


def faults(data: Data) -> list[str]:
    """Return a line for each chain whose index makes packets get wrong verdicts."""
    return [f"ERROR: {where(fault)}: {fault['reason']}" for fault in data["faults"]]


def caveat(data: Data) -> str | None:
    """Return the warning that must be read together with the total, if there is one."""
    if not data["doubts"]:
        return None
    if not data["total"]["fall_through_unknown"]:
        return "Warning: the counters were not all started together, so this is an estimate (see the notes)."
    unknown = [doubt for doubt in data["doubts"] if doubt["kind"] in POLICY_DOUBTS]
    state = "is missing" if all(doubt["kind"] == "missing" for doubt in unknown) else "may be missing or reset"
    effect = "The true saving may be far smaller" if data["chains"] else "The true cost may be higher"
    return (
        f"Warning: the policy counter of {', '.join(map(where, unknown))} {state}, so the packets that fall "
        f"through are unknown. {effect} (see the notes)."
    )


def nothing_to_move(data: Data) -> str:
    total, tables = data["total"], data["tables"]
    if not total["rules"]:
        return f"Nothing to move: the {' and '.join(tables)} {'tables have' if tables[1:] else 'table has'} no rules."
    if not total["packets"] and (data["indexes"] or data["not_indexed"]):
        return "Nothing to change."
    if not total["packets"]:
        return "Nothing to move: the counters are all zero. Let some traffic pass first."
    return f"Nothing to move: found no safe order cheaper than {total['before']:,.2f} rule evaluations per packet."


def changed_indexes(data: Data) -> list[Data]:
    return [index for index in data["indexes"] if index["action"] != "keep"]


def changes(data: Data) -> str:
    """Say what the plan does, in a few words. Empty if it does nothing."""
    parts = []
    if data["chains"]:
        moves = sum(len(chain["moves"]) for chain in data["chains"])
        parts.append(f"{counted(moves, 'move')} in {counted(len(data['chains']), 'chain')}")
    if indexes := changed_indexes(data):
        parts.append(f"{'the index' if len(indexes) == 1 else 'the indexes'} of {counted(len(indexes), 'chain')}")
    return " and ".join(parts)


def remarks(data: Data, most: int | None) -> Iterator[str]:
    skipped = {where(entry): entry["reason"] for entry in data["skipped"]}
    refused = {where(entry): entry for entry in data["not_indexed"] if skipped.get(where(entry)) != entry["reason"]}
    for reason, names in names_by_reason([each for each in data["skipped"] if where(each) not in refused]).items():
        yield f"Skipped {listed(names, most)}: {reason}"
    for reason, names in names_by_reason(list(refused.values())).items():
        yield f"No index for {listed(names, most)}: {reason}"
    if data["leftover_guards"]:
        yield f"Nothing leads to {counted(data['leftover_guards'], 'guard chain')}; `reorderd restore` removes such."
    if unknown := [
        f"{shorten(entry['what'], 60)} ({counted(entry['rules'], 'rule')})" for entry in data["not_understood"]
    ]:
        yield f"Not understood, so taken to match any packet and to do anything: {listed(unknown, most)}"
    yield from (f"Note: {note}" for note in data["notes"])
    yield from data["hints"]


def plan_text(data: Data, *, show_all: bool) -> str:
    # A pipe gets whole rules.
    width = shutil.get_terminal_size().columns if sys.stdout.isatty() and not show_all else 1 << 20
    sections = [
        faults(data),
        index_lines(data, max(width, 60), show_all),
        _moves(data, max(width, 60), show_all),
        _total(data),
        _blockers(data, max(width, 60)) if show_all or not data["indexes"] else (),
        remarks(data, None if show_all else _NAMES_SHOWN),
    ]
    return "\n\n".join(text for section in sections if (text := "\n".join(section).strip("\n")))


def _moves(data: Data, width: int, show_all: bool) -> Iterator[str]:
    # Beside indexes there is less room.
    most_chains, most_moves = (1, _MOVES_SHOWN // 5) if data["indexes"] else (_CHAINS_SHOWN, _MOVES_SHOWN)
    chains = data["chains"] if show_all else data["chains"][:most_chains]
    for chain in chains:
        moves = chain["moves"] if show_all else chain["moves"][: most_moves // len(chains)]
        yield f"\n{where(chain)}: {change(chain)} rule evaluations per packet"
        yield "   from     to    hits  rule"
        for move in moves:
            yield f"{move['from']:>7}{move['to']:>7}{percent(move['share']):>8}  {shorten(move['rule'], width - 24)}"
        if hidden := len(chain["moves"]) - len(moves):
            yield f"    ... and {counted(hidden, 'more move')} (--all shows them)"
        if chain["fall_through_unknown"]:
            yield "    This is the best case: packets that fall through to the policy may be uncounted."
    if rest := data["chains"][len(chains) :]:
        saving = sum(chain["saving"] for chain in rest)
        yield f"\n... and {counted(len(rest), 'more chain')}, saving {roughly(saving)} per packet (--all shows them)"


def _total(data: Data) -> Iterator[str]:
    total = data["total"]
    if changes(data) and total["before"]:
        yield f"Total: {change(total)} rule evaluations per packet, {fewer(total)} ({total['gain']:.2f}x)"
    elif not changes(data):
        yield nothing_to_move(data)
    if warning := caveat(data):
        yield warning
    if done := changes(data):
        yield f"{done[0].upper()}{done[1:]}, verified to keep every verdict and side effect."
    if total["lower_bound"]:
        gap = percent(max(0, 1 - total["lower_bound"] / total["after"]))
        yield f"Lower bound: no safe order costs under {total['lower_bound']:,.2f}, so at most {gap} is left to gain."


def _blockers(data: Data, width: int) -> Iterator[str]:
    if data["blockers"]:
        yield "Costliest blockers (busier rules must stay behind these, and moving one yourself may change verdicts):"
    for blocker in data["blockers"]:
        saving = f"moving it would save about {roughly(blocker['saving'])} per packet"
        barrier = ", which nothing can pass" if blocker["barrier"] else ""
        yield f"  {where(blocker)} rule {blocker['number']}{barrier}: {saving}"
        yield f"    {shorten(blocker['rule'], width - 4)}"
        yield textwrap.fill(blocker["reason"], min(width, 100), initial_indent="    ", subsequent_indent="    ")
