"""Remembering the text of each rule's bytes, so that iptables-save runs only for rules that are new."""

from collections.abc import Callable, Iterable

from reorderd.errors import InputError, KernelError
from reorderd.kernel.commands import run, save_command
from reorderd.rules.dumps.reader import parse
from reorderd.rules.model import Chain, Family, Rule, Table


class RuleTexts:
    """For one table. A chain straight from the kernel has rules with `raw` bytes and an empty `spec`."""

    def __init__(self, backend: str, family: Family, table: str, timeout: float) -> None:
        self._backend, self._family, self._table, self._timeout = backend, family, table, timeout
        self._known: dict[bytes, str] = {}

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
        text = run(command, self._timeout)
        try:
            tables = parse(text, f"the output of {command[0]}", self._family).tables
        except InputError as error:
            raise KernelError(str(error)) from error
        if not tables:
            why = "is incompatible: it holds rules that only nft can show" if "incompat" in text else "is gone"
            raise KernelError(f"iptables says that table {self._table} {why}")
        return tables[0].chains

    def learn(self, chain: Chain, saved: dict[str, Chain], audit: Callable[[bytes, str], str] | None = None) -> None:
        """`chain` and `saved` must be of one generation. `audit` may amend a text that misses something."""
        specs = saved[chain.name].specs if chain.name in saved else []
        if len(specs) != len(chain.rules):
            chain.unreadable = f"the kernel has {len(chain.rules)} rules, but iptables shows {len(specs)}"
            return
        for rule, spec in zip(chain.rules, specs, strict=True):
            if rule.raw not in self._known:
                self._known[rule.raw] = audit(rule.raw, spec) if audit else spec

    def table_of(self, chains: Iterable[Chain]) -> Table:
        """Give the rules their texts. Every chain is either known by now or marked unreadable."""
        table = Table(self._family, self._table, {chain.name: chain for chain in chains})
        known = self._known
        for chain in table.chains.values():
            rules = () if chain.unreadable else chain.rules
            chain.rules = [Rule(known[raw], packets, handle, raw) for _, packets, handle, raw in rules]
        live = [rule for chain in table.chains.values() for rule in chain.rules]
        # An unreadable chain's texts will be needed again, but that must not become a leak.
        spare = 100_000 if any(chain.unreadable for chain in table.chains.values()) else 64
        if len(known) > len(live) * 1.25 + spare:
            self._known = {rule.raw: rule.spec for rule in live}
        return table
