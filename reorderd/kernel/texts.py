"""Giving each rule that the kernel holds its text. The kernel has only bytes, and only iptables can print them. Goals:

- Never pair a rule's bytes with another rule's text, although iptables may print a chain while it changes.
- Run iptables-save only for bytes that are new, since it takes far longer than reading the kernel.
"""

import time
from collections import defaultdict
from collections.abc import Callable, Container, Iterable
from typing import NamedTuple

from reorderd.errors import InputError, KernelError
from reorderd.kernel.bare_quotes import with_names_quoted
from reorderd.kernel.commands import run, save_command
from reorderd.kernel.name_lookups import Number, file_stamps, names_of
from reorderd.kernel.text_templates import Shape, TextTemplates
from reorderd.rules.dumps.reader import parse
from reorderd.rules.model import OPAQUE_PREFIX, Chain, Family, Rule, Table

_PRINTS = 8
_SECONDS_TO_RETURN = 3600
"""How long the texts of a flushed list wait for its refill."""


class Audited(NamedTuple):
    spec: str
    """The text to use, which may be amended or marked as opaque."""
    complete: bool
    """The bytes confirm every word, so this cannot be another rule's text."""


Audit = Callable[[bytes, str], Audited]
Printout = dict[str, Chain]


class RuleTexts:
    """For one table. A chain straight from the kernel has rules with `raw` bytes and an empty `spec`."""

    def __init__(
        self,
        backend: str,
        family: Family,
        table: str,
        timeout: float,
        numbers_in: Callable[[bytes, Family], list[Number]],
        shape_of: Callable[[bytes, Family], Shape],
    ) -> None:
        self._backend, self._family, self._table, self._timeout = backend, family, table, timeout
        self._known: dict[bytes, Rule] = {}
        """As it was last seen. Snapshots share its text and bytes."""
        self._numbers_in: Callable[[bytes], list[Number]] = lambda raw: numbers_in(raw, family)
        self._shape_of: Callable[[bytes], Shape] = lambda raw: shape_of(raw, family)
        self._templates = TextTemplates(family, self._shape_of)
        self._names: dict[Number, object] = {}
        """What each number in the known bytes stood for when they were printed."""
        self._files = file_stamps()
        self._most_rules, self._most_rules_at = 0, time.monotonic()
        self._awaiting: dict[tuple[bytes, str], Audited] = {}
        """Audits of texts that need another printout. Doing them again would give a busy chain time to change."""
        self._expected: dict[bytes, str] = {}

    def expect(self, guards: dict[bytes, str]) -> None:
        """Note the bytes and texts of the guards that are about to be committed."""
        self._expected = guards

    def guess(self, chains: Iterable[Chain], audit: Audit) -> None:
        """Learn the texts that need no printout: those whose guess the bytes confirm word for word."""
        known, expected, self._expected = self._known, self._expected, {}
        for chain in chains:
            for raw in (rule.raw for rule in chain.rules if rule.raw not in known):
                spec = expected.get(raw) or self._templates.guess(raw)
                if not spec or audit(raw, spec) != Audited(spec, complete=True):
                    break  # The chain must be printed anyway.
                known[raw] = Rule(spec, 0, 0, raw)

    def are_stale(self) -> bool:
        """Return True if iptables may now print some known bytes differently."""
        return file_stamps() != self._files or names_of(self._names) != self._names

    def forget_stale(self) -> bool:
        if not self.are_stale():
            return False
        if (files := file_stamps()) != self._files:
            self._known, self._files = {}, files
            self._templates = TextTemplates(self._family, self._shape_of)
        stale = {number for number, name in names_of(self._names).items() if name != self._names[number]}
        self._known = {raw: rule for raw, rule in self._known.items() if stale.isdisjoint(self._numbers_in(raw))}
        self._names = {number: name for number, name in self._names.items() if number not in stale}
        self._awaiting = {}
        return True

    def look_up_numbers(self, chains: Iterable[Chain]) -> None:
        """Look up the sets and interfaces of new rules before they are printed, so that a change meanwhile shows."""
        new = (rule.raw for chain in chains for rule in chain.rules if rule.raw not in self._known)
        self._names |= names_of({number for raw in new for number in self._numbers_in(raw)} - self._names.keys())

    def lacks(self, chain: Chain) -> bool:
        return any(rule.raw not in self._known for rule in chain.rules)

    def rehearse(self) -> None:
        """Raise now if the command is missing or hangs."""
        run([save_command(self._backend, self._family, self._timeout), "--version"], self._timeout)

    def read(self) -> dict[str, Chain]:
        return self._chains_from([save_command(self._backend, self._family, self._timeout), "-c", "-t", self._table])

    def read_one(self, chain: str) -> dict[str, Chain]:
        command = save_command(self._backend, self._family, self._timeout).removesuffix("-save")
        return self._chains_from([command, "-t", self._table, "-S", chain])

    def _chains_from(self, command: list[str]) -> dict[str, Chain]:
        text = with_names_quoted(run(command, self._timeout))
        try:
            tables = parse(text, f"the output of {command[0]}", self._family).tables
        except InputError as error:
            raise KernelError(str(error)) from error
        if not tables:
            why = "is incompatible: it holds rules that only nft can show" if "incompat" in text else "is gone"
            raise KernelError(f"iptables says that table {self._table} {why}")
        return tables[0].chains

    def learn(self, chains: list[Chain], printout: Callable[[list[Chain]], Printout], audit: Audit) -> None:
        """Learn the chains' texts, or mark them unreadable.

        `printout` runs iptables. It leaves out a chain that has changed since its bytes were read, which the caller
        then deals with. iptables' own dump can be torn and still have the right length. So a text is believed at
        once only if the bytes confirm all of it, and otherwise when the chain has been printed alike several times.
        """
        prints: dict[str, list[list[str]]] = defaultdict(list)
        for _ in range(_PRINTS):
            if not chains:
                return
            saved = printout(chains)
            chains = [chain for chain in chains if chain.name in saved]
            for chain in chains:
                prints[chain.name].append(saved[chain.name].specs)
            chains = [chain for chain in chains if not self._believe(chain, prints[chain.name], audit)]
            # A tear is a matter of chance. A rule that iptables cannot print is not.
            for chain in chains:
                last = prints[chain.name][-3:]
                if last.count(last[0]) == 3 and len(last[0]) != len(chain.rules):
                    chain.unreadable = f"the kernel has {len(chain.rules)} rules, but iptables shows {len(last[0])}"
            chains = [chain for chain in chains if not chain.unreadable]
        for chain in chains:
            chain.unreadable = "iptables kept printing it differently, as it does during other writers' transactions"

    def _believe(self, chain: Chain, prints: list[list[str]], audit: Audit) -> bool:
        specs, known = prints[-1], self._known
        if len(specs) != len(chain.rules):
            return False
        pairs = dict.fromkeys(zip((rule.raw for rule in chain.rules), specs, strict=True))
        raws = len({raw for raw, _ in pairs})
        if raws != len(pairs):  # The same bytes always print alike.
            return False
        new = {}
        for pair in pairs:
            raw = pair[0]
            # An opaque rule gets another hearing, in case its text was another's after all.
            if raw not in known or known[raw].spec.startswith(OPAQUE_PREFIX):
                found = self._awaiting.get(pair) or audit(*pair)
                if found.complete:
                    known[raw] = Rule(found.spec, 0, 0, raw)
                    self._templates.learn(raw, found.spec)
                elif raw not in known or found.spec != known[raw].spec:
                    new[raw] = self._awaiting[pair] = found
        if new:
            # A tear that keeps the length repeats a rule, or else shows one that its neighbour's bytes may refute.
            refuted = any(found.spec.startswith(OPAQUE_PREFIX) for found in new.values())
            if prints.count(specs) < 2 + refuted + 2 * (len(set(specs)) != raws):
                return False
        known.update((raw, Rule(found.spec, 0, 0, raw)) for raw, found in new.items())
        return True

    def table_of(self, chains: Iterable[Chain], finished: Container[str] = ()) -> Table:
        """Give the rules their texts. Every chain is known by now, marked unreadable, or `finished` already."""
        table = Table(self._family, self._table, {chain.name: chain for chain in chains}, backend=self._backend)
        known, live, any_unreadable = self._known, 0, False
        for name, chain in table.chains.items():
            live += len(chain.rules)
            if chain.unreadable:
                chain.rules, any_unreadable = [], True
            elif name not in finished:
                chain.rules = list(map(self._with_text, chain.rules))
        now = time.monotonic()
        if live >= self._most_rules or now - self._most_rules_at > _SECONDS_TO_RETURN:
            self._most_rules, self._most_rules_at = live, now
        # An unreadable chain's texts will be needed again, but that must not become a leak.
        spare = 100_000 if any_unreadable else 64
        if len(known) > self._most_rules * 1.25 + spare:
            self._known = {rule.raw: known[rule.raw] for chain in table.chains.values() for rule in chain.rules}
        if not any_unreadable or len(self._awaiting) > spare:
            self._awaiting = {}
        return table

    def _with_text(self, rule: Rule) -> Rule:
        _, packets, handle, raw = rule
        last = self._known[raw]
        if last.handle != handle or last.packets != packets:
            last = self._known[raw] = Rule(last.spec, packets, handle, last.raw)
        return last
