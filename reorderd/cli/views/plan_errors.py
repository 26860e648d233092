"""lint's errors beside a plan: a line in the text, and a section on the page. They play no part in the plan itself."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

from reorderd.cli.views.lint_text import entries_of, entry_lines
from reorderd.errors import InputError
from reorderd.packets.questions.answers import Finding
from reorderd.packets.questions.lint import lint_some
from reorderd.rules.model import Table
from reorderd.text import counted, printable

_ALL_RULES_UP_TO = 2000
_UNHIT_RULES_UP_TO = 20_000
_ENTRIES = 12


class Errors(NamedTuple):
    findings: Sequence[Finding] = ()
    complete: bool = False
    """Whether lint itself would find no others."""

    @property
    def how_many(self) -> str:
        return f"{'at least ' * (not self.complete)}{counted(len(self.findings), 'error')}"


def errors_in(tables: Sequence[Table], *, are_all: bool) -> Errors:
    """Find lint's errors quickly: in a large firewall only among rules without hits, and in a huge one none."""
    size = sum(len(chain.rules) for table in tables for chain in table.chains.values())
    if size > _UNHIT_RULES_UP_TO:
        return Errors()
    is_small = size <= _ALL_RULES_UP_TO
    try:
        report = lint_some(tables, None if is_small else lambda rule: not rule.packets, is_hasty=True)
    except InputError:  # A jump loop in a table that is not planned must not stop the plan.
        return Errors()
    # Whether a source gets in also depends on the other tables.
    findings = [finding for finding in report.errors if are_all or finding.never_matches]
    return Errors(findings, is_small and are_all and not report.undecided)


def errors_line(errors: Errors) -> str:
    first = errors.findings[0].label
    return printable(f"The rules have {errors.how_many} that no order mends, as in {first}. `reorderd lint` explains.")


def errors_html(errors: Errors) -> Iterator[str]:
    if entries := entries_of(list(errors.findings)):
        yield "<h2>Rules that do not do what they say</h2>"
        yield f"<p><code>reorderd lint</code> finds {errors.how_many}. No reordering mends them.</p>"
        for entry in entries[:_ENTRIES]:
            heading, *details = (escape(printable(line)) for line in entry_lines(*entry))
            summary, lines = heading.removeprefix("error: "), "\n".join(details)
            yield f'<details><summary>{summary}</summary><pre class="finding">{lines}</pre></details>'
        yield from [f"<p>And {len(entries) - _ENTRIES:,} more like these.</p>"] * (len(entries) > _ENTRIES)
