"""lint's findings for a terminal. Like findings share one entry."""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Iterator

from reorderd.packets.questions.answers import Finding, LintReport, RuleAt
from reorderd.packets.questions.wording import fate_text, listed, packet_text
from reorderd.text import counted, printable, shorten

WIDTH = 150
_ENTRIES_FOR_A_CHAIN = 3
_ENTRIES_FOR_A_LEVEL = 25
_CAUSES_SHOWN = 3
_KINDS = {
    "shadowed": "never match, and their verdict loses",
    "covered": "are covered by earlier rules",
    "duplicate": "repeat earlier rules",
    "callers": "never match, since no caller sends their packets",
    "impossible": "have tests that no packet passes",
    "stock": "never match",
    "useless_ban": "are bans that change no verdict",
    "bypassed": "are denies that a DNAT leads around",
}


def lint_text(report: LintReport, source: str, *, show_all: bool) -> str:
    blocks: list[list[str]] = []
    for level in ("error", "warning"):
        entries = entries_of([finding for finding in report.findings if finding.level == level], show_all=show_all)
        shown = entries if show_all else entries[:_ENTRIES_FOR_A_LEVEL]
        blocks += [entry_lines(*entry) for entry in shown]
        if hidden := sum(len(findings) + len(more) for findings, more in entries[len(shown) :]):
            blocks.append([f"... and {counted(hidden, f'more {level}')}. --all shows them."])
    blocks += _uncalled([finding for finding in report.findings if finding.level == "note"], show_all=show_all)
    blocks += [[f"note: {note}"] for note in report.notes]
    blocks.append([_summary(report, source)])
    return "\n\n".join("\n".join(map(printable, block)) for block in blocks)


def _grouped(findings: Iterable[Finding], key: Callable[[Finding], Hashable]) -> list[list[Finding]]:
    groups = defaultdict(list)
    for finding in findings:
        groups[key(finding)].append(finding)
    return list(groups.values())


def entries_of(findings: list[Finding], *, show_all: bool = False) -> list[tuple[list[Finding], list[Finding]]]:
    """Group findings: each entry has those with one cause, and perhaps others of their kind that get no entry."""
    if show_all:
        return [([finding], []) for finding in findings]
    entries = []
    for kind in _grouped(findings, lambda finding: (finding.family, finding.table, finding.chain, finding.kind)):
        alike = _grouped(kind, lambda finding: finding.message)
        shown = alike if len(alike) <= _ENTRIES_FOR_A_CHAIN else alike[:1]
        entries += [(group, [finding for rest in alike[len(shown) :] for finding in rest]) for group in shown]
    return entries


def numbers_text(findings: list[Finding]) -> str:
    spans: list[list[int]] = []
    for number in sorted(finding.number or 0 for finding in findings):
        if spans and spans[-1][1] == number - 1:
            spans[-1][1] = number
        else:
            spans.append([number, number])
    words = [str(low) if low == high else f"{low}-{high}" for low, high in spans]
    return listed(words if len(words) <= 8 else [*words[:7], "others"], most=8)


def rule_text(at: RuleAt) -> str:
    return shorten(f"{at.label}{f' (line {at.line})' if at.line else ''}{f': {at.rule}' if at.rule else ''}", WIDTH)


def entry_lines(findings: list[Finding], more: list[Finding]) -> list[str]:
    first = findings[0]
    family = "IPv6 " * (first.family == "ipv6")
    lines = [f"{first.level}: {family}{first.label} {first.message}", f"  rule     {rule_text(first)}"]
    lines += [f"  cause    {rule_text(cause)}" for cause in first.causes[:_CAUSES_SHOWN]]
    if first.example:
        lines.append(f"  example  {packet_text(first.example)}{f': {fate_text(first.gets)}' if first.gets else ''}")
    lines.append(f"  mend     {first.mend}")
    if findings[1:]:
        lines.append(
            f"  also     the same holds for {counted(len(findings) - 1, 'more rule')}: {numbers_text(findings[1:])}"
        )
    if more:
        lines.append(f"  also     {len(more):,} more rules of the chain {_KINDS[first.kind]}: {numbers_text(more)}")
    return lines


def _uncalled(notes: list[Finding], *, show_all: bool) -> Iterator[list[str]]:
    for group in _grouped(notes, lambda note: (note.family, note.table)):
        where = "IPv6 " * (group[0].family == "ipv6") + f"{group[0].table} " * (group[0].table != "filter")
        shown = group if show_all or len(group) <= 10 else group[:8]
        lines = [f"note: {where}chain {note.chain} {note.message}" for note in shown]
        yield lines + [f"... and {len(group) - len(shown):,} more such chains."] * (len(group) > len(shown))


def _summary(report: LintReport, source: str) -> str:
    levels = [finding.level for finding in report.findings]
    counts = [counted(levels.count(level), level) for level in ("error", "warning", "note") if level in levels]
    summary = f"{listed(counts) or 'No findings'} in the {counted(report.rules, 'rule')} of {source}."
    if report.undecided:
        summary += f" The search gave up on {counted(report.undecided, 'rule')}, left undecided."
    return summary + f" reorderd:ignore silences {counted(report.ignored, 'rule')}." * bool(report.ignored)
