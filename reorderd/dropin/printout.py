"""A table as `iptables -S` prints it.

The goal is never to take a chain for shorter or longer than it is. So a printout that failed is an error, and where the
text does not show where a rule ends, iptables is asked for that rule by its number.
"""

from reorderd.dropin.arguments import BEYOND_ANY_CHAIN
from reorderd.dropin.real import PARAMETER_PROBLEM, RESOURCE_PROBLEM, Outcome, Real, RealError
from reorderd.errors import KernelError

Chains = dict[str, list[str]]
"""The text behind `-A CHAIN` of each rule."""
_ALWAYS_QUOTED = tuple(
    f" --{name} " for name in ("comment", "log-prefix", "nflog-prefix", "string", "hex-string", "u32", "bytecode")
)
_NOT_THERE = "No chain/target/match by that name"


class UnprintableError(KernelError):
    """The chain or table is there, but iptables cannot print it: it lacks a library, or nft wrote a rule."""

    def __init__(self, table: str, chain: str | None, outcome: Outcome) -> None:
        super().__init__(
            f"iptables cannot print {f'chain {chain} of ' * bool(chain)}table {table}, so reorderd cannot tell where "
            "your rules stand in it. Nothing was changed. Remove the rule at fault, or install its library:",
            *outcome.stderr.splitlines()[:2],
        )


class ChangedMeanwhileError(KernelError):
    """Two printouts do not fit together. Nothing has been changed yet, so the command can start again."""

    def __init__(self, table: str) -> None:
        super().__init__(f"another writer kept changing table {table} while it was read. Try again")


def _has_closed_quotes(text: str) -> bool:
    """Tell whether each quote surely belongs to a value that has ended. `-m recent --name '"x'` is printed bare."""
    pieces = text.replace("\\\\", "__").replace('\\"', "__").split('"')
    return len(pieces) % 2 == 1 and all(outside.endswith(_ALWAYS_QUOTED) for outside in pieces[:-1:2])


def _without_counters(line: str) -> str:
    """Strip what `iptables-save -c` puts ahead of a rule."""
    counters, _, rest = line.partition("] ")
    return rest if line[:1] == "[" and counters[1:].replace(":", "").isdigit() else line


class Printout:
    """Takes the lines of one table from `iptables -S` or iptables-save, from `lines[start]` on."""

    def __init__(self, real: Real, table: str, lines: list[str], start: int = 0) -> None:
        self._real, self._table, self._lines = real, table, lines
        self.chains: Chains = {}
        self.entries: Chains = {}
        """Each rule's whole text as it was printed, with any line breaks."""
        self.declarations: dict[str, str] = {}
        self.end = start
        """The first line that is not part of this printout."""
        self._read()

    def _read(self) -> None:
        lines, at, prefix = self._lines, self.end, "\n"
        name, specs, entries = "", [""], [""]
        while at < len(lines):
            entry = lines[at]
            line = entry if entry[:1] != "[" else _without_counters(entry)
            if not line.startswith(prefix):
                kind, name = _kind_and_chain(line)
                if is_new := kind == "chain" and name not in self.chains:
                    self.declarations[name], self.chains[name], self.entries[name] = line, [], []
                if is_new or kind == "note":
                    at, prefix = at + 1, "\n"
                    continue
                if kind != "rule" or name not in self.chains:
                    break
                specs, entries, prefix = self.chains[name], self.entries[name], f"-A {name} "
            spec, at = line[len(prefix) :], at + 1
            if '"' in spec or not (at == len(lines) or lines[at].startswith(prefix)):
                more = self._further_lines(name, len(specs) + 1, line, spec, at)
                entry, spec = ("\n".join([each, *lines[at : at + more]]) for each in (entry, spec))
                at += more
            specs.append(spec.rstrip(" "))
            entries.append(entry)
        self.end = at

    def _further_lines(self, chain: str, number: int, line: str, spec: str, at: int) -> int:
        """Count the lines from `at` on that still belong to the rule which starts with `line`."""
        kind, name = _kind_and_chain(_without_counters(self._lines[at])) if at < len(self._lines) else ("end", "")
        if _has_closed_quotes(f" {spec}") and kind and (kind != "rule" or name in self.chains):
            return 0
        first, *others = self._real.in_table(self._table, f"-S{chain}", str(number)).stdout.split("\n")[:-1] or [""]
        if _kind_and_chain(first)[0] == "note" and others:
            first = others.pop(0)
        if first != line or others != self._lines[at : at + len(others)]:
            raise ChangedMeanwhileError(self._table)
        return len(others)


def _kind_and_chain(line: str) -> tuple[str, str]:
    """Tell what a line starts: a rule, a chain, a note, the end of the printout, or "" for nothing known."""
    if line[:3] in ("-A ", "-N ", "-P "):
        return "rule" if line[1] == "A" else "chain", line.split(" ", 2)[1]
    if line[:1] == ":":
        return "chain", line[1:].partition(" ")[0]
    if line.startswith("# Table `"):  # iptables-nft says so of a base chain that nft made.
        return "note", ""
    return "end" if line == "COMMIT" or line.startswith(("Chain ", "Zeroing chain `")) else "", ""


def lines_of(text: str) -> list[str]:
    return text.split("\n")[:-1]


def chains_in(real: Real, table: str, text: str) -> Chains:
    """Read a printout to its end."""
    printout = Printout(real, table, lines := lines_of(text))
    if printout.end < len(lines) or (text and not text.endswith("\n")):
        raise KernelError(f"cannot follow line {printout.end + 1} of what `{real.stem} -t {table} -S` prints")
    return printout.chains


def read_chains(real: Real, table: str, chain: str | None = None) -> Chains:
    """Print one chain, or the table. The result is empty only if iptables says that there is no such chain."""
    outcome = real.in_table(table, f"-S{chain or ''}")
    if not outcome.status:
        return chains_in(real, table, outcome.stdout)
    # The message of a failed -S does not tell why: iptables-nft 1.8.9 calls a missing chain "incompatible".
    probe = real.in_table(table, "-D", chain or "OUTPUT", str(BEYOND_ANY_CHAIN))
    if probe.status > PARAMETER_PROBLEM and outcome.status > PARAMETER_PROBLEM:
        raise RealError(outcome)  # Not root, no such table, or the wait for iptables' own lock is over.
    if (
        chain
        and outcome.status != RESOURCE_PROBLEM
        and (probe.status == PARAMETER_PROBLEM or _NOT_THERE in probe.stderr)
    ):
        return {}
    raise UnprintableError(table, chain, outcome)
