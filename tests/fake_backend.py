"""A back end without a kernel: one table in memory, whose counters follow simulated packets."""

from dataclasses import replace
from ipaddress import ip_address, ip_network
from itertools import count

from reorderd.rules.model import Chain, Rule, Table
from reorderd.rules.rewrite import Kept, Rewrite


class FakeBackend:
    """It acts as nf_tables does: a rule that is added gets a new handle, and a commit to a changed chain is refused."""

    name = "nft"
    replaces_whole_table = False

    def __init__(self, **chains):
        self.table = Table("ipv4", "filter", {"INPUT": Chain("INPUT", "ACCEPT", counts_policy=True)}, instance="fake")
        self.before_commit = []
        """What other writers do just before the next commits, one function for each."""
        self._handles = count(1)
        for name, specs in chains.items():
            self.load(name, specs)

    def specs(self, chain="INPUT"):
        return self.table.chains[chain].specs

    def load(self, chain, specs):
        """Flush the chain and fill it."""
        self.table.chains.setdefault(chain, Chain(chain)).rules = []
        self.append(chain, *specs)

    def append(self, chain, *specs):
        self.table.chains[chain].rules += [Rule(spec, 0, next(self._handles)) for spec in specs]

    def hit(self, chain, position, packets):
        rules = self.table.chains[chain].rules
        rules[position] = rules[position]._replace(packets=rules[position].packets + packets)

    def send(self, source, packets):
        """Count packets through INPUT. Only `-s` is tested, so any other match passes them."""
        if not self._ends_in("INPUT", ip_address(source), packets):
            self.table.chains["INPUT"].policy_packets += packets

    def _ends_in(self, chain, source, packets):
        for position, spec in enumerate(self.specs(chain)):
            *tests, action, target = spec.split()
            if "-s" in tests and source not in ip_network(tests[tests.index("-s") + 1]):
                continue
            self.hit(chain, position, packets)
            if target not in self.table.chains:
                return target != "RETURN"
            if (ended := self._ends_in(target, source, packets)) or action == "-g":
                return ended
        return False

    def snapshot(self, family, name):
        chains = {name: replace(chain, rules=list(chain.rules)) for name, chain in self.table.chains.items()}
        return replace(self.table, chains=chains)

    def changed_chains(self, family, table):
        return frozenset()

    def newest_handle(self, table, chains):
        return max(rule.handle for name in chains for rule in self.table.chains[name].rules)

    def commit(self, planned, changes):
        entries = {name: [Kept(name, old) for old in change.order] for name, change in changes.items()}
        landed = self.rewrite(planned, Rewrite(entries))
        return {name: list(change.order) for name, change in changes.items()} if landed else {}

    def rewrite(self, planned, rewrite, stateful=()):
        if self.before_commit:
            self.before_commit.pop(0)()
        for name in planned.chains.keys() & {*rewrite.chains, *rewrite.removed}:
            if self.specs(name) != planned.chains[name].specs:
                return False
        self.table = rewrite.applied_to(self.table)
        for name in rewrite.chains:
            chain = self.table.chains[name]
            chain.rules = [rule._replace(handle=next(self._handles)) for rule in chain.rules]
        return True
