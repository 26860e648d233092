"""What lint, trace and diff answer with. `dataclasses.asdict` of each is what `--json` prints."""

from dataclasses import dataclass, field
from typing import Literal

from reorderd.rules.model import Family

Packet = dict[str, str | int | bool]
"""By the names of trace's flags: `src`, `dst`, `proto`, `sport`, `dport`, `in`, `out`, `state`, and more if needed."""
Level = Literal["error", "warning", "note"]


@dataclass(frozen=True, slots=True)
class RuleAt:
    table: str
    chain: str
    number: int | None
    """From 1, as in the chain without its index. None for the policy, or for the chain as a whole."""
    line: int | None
    """In the file."""
    rule: str

    @property
    def label(self) -> str:
        chain = self.chain if self.table == "filter" else f"{self.table} {self.chain}"
        return f"{chain} {self.number}" if self.number else f"the policy of {chain}"


@dataclass(frozen=True, slots=True)
class Outcome(RuleAt):
    verdict: str
    """ACCEPT, DROP, REJECT, or another target that ends the packet's way."""


@dataclass(frozen=True, slots=True)
class Finding(RuleAt):
    family: Family
    level: Level
    kind: str
    never_matches: bool
    causes: tuple[RuleAt, ...]
    message: str
    """What is wrong, to follow the rule's name."""
    mend: str
    example: Packet | None = None
    gets: Outcome | None = None
    """What the example gets."""


@dataclass
class LintReport:
    findings: list[Finding] = field(default_factory=list)
    rules: int = 0
    undecided: int = 0
    """The rules for which the search gave up."""
    ignored: int = 0
    """The rules that `reorderd:ignore` silences."""
    notes: list[str] = field(default_factory=list)

    @property
    def errors(self) -> list[Finding]:
        return [finding for finding in self.findings if finding.level == "error"]


@dataclass(frozen=True, slots=True)
class Step(RuleAt):
    hook: str
    depth: int
    """How many jumps lead to the rule's chain."""
    effect: str
    condition: str | None


@dataclass(frozen=True, slots=True)
class TraceOutcome(Outcome):
    condition: str | None
    """None if the packet always ends so."""
    steps: tuple[Step, ...]


@dataclass
class Trace:
    packet: Packet
    outcomes: list[TraceOutcome]
    complete: bool = True
    """False if the search gave up, so that there may be other outcomes."""
    notes: list[str] = field(default_factory=list)


@dataclass(frozen=True, slots=True)
class Change:
    family: Family
    packets: str
    """In words, all that both rules match. Earlier rules may take some of those."""
    example: Packet
    condition: str | None
    """What else has to hold for the example."""
    before: Outcome
    after: Outcome


@dataclass
class Difference:
    changes: list[Change] = field(default_factory=list)
    undecided: int = 0
    """The rules for which the search gave up, so that there may be other changes."""
    notes: list[str] = field(default_factory=list)
