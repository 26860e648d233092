"""Short chains of every kind of rule, and a builder that finds them worth many guards."""

import math

from reorderd.indexing.building import builder, grouping, packet_sample
from reorderd.planning import indexer
from tests import random_rules
from tests.random_rules import LOG_GROUP, RuleMaker, address


def make_eager(patch):
    """Only what decides whether a guard pays is changed, never whether it is safe."""
    patch.setattr(indexer, "SHORTEST_CHAIN", 8)
    patch.setattr(indexer, "_WORTH_BUILDING", math.inf)
    patch.setattr(builder, "RULES_PER_GUARD", 2)
    patch.setattr(builder, "MANY_RETURNS_OR_GOTOS", 4)
    patch.setattr(builder, "_AFFORDABLE_RULES", 0)
    patch.setattr(builder, "_TOLERANCE", 1.5)
    patch.setattr(grouping, "_SMALLEST_GROUP", 2)
    patch.setattr(grouping, "_LEAST_GAIN", 1.0)
    patch.setattr(packet_sample, "_LEAST_PACKETS", 200)


def widen_values(patch):
    """Enough for a tree, for the rules and for the lab's packets alike. An index leaves wg0's rules alone."""
    patch.setattr(random_rules, "SUBNETS", (0, 1, 2, 3))
    patch.setattr(random_rules, "HOSTS", (1, 2, 3, 4, 15, 16, 17, 31, 32, 127, 128, 129))
    patch.setattr(random_rules, "PORTS", (21, 22, 23, 24, 79, 80, 81, 127, 128, 1023, 1024, 1025))
    patch.setattr(random_rules, "INTERFACES", ("eth0", "eth1", "eth10", "lan0", "lan1"))


class ListMaker(RuleMaker):
    """Most rules of a list test the same fields, and narrowly. Any rule of a RuleMaker may stand between them."""

    def __init__(self, rng, family, *, forwarding=False):
        super().__init__(rng, family)
        self.keys = rng.choice(["s", "s", "r", "p", "p", "i", "sp", "ip", "is", "sd"])
        self.forwarding = forwarding

    def _key(self, kind):
        rng, values = self.rng, random_rules
        negation, subnet = "! " * (rng.random() < 0.02), rng.choice(values.SUBNETS)
        if kind == "s":
            length = (32 if self.v4 else 128) - rng.choice([0, 0, 0, 1, 2, 4])
            return f"{negation}-s {address(self.family, subnet, rng.choice(values.HOSTS))}/{length}"
        if kind == "d":
            return self.destination()
        if kind == "i":
            return f"{negation}-i {rng.choice([*values.INTERFACES * 3, 'eth1+', 'lan+'])}"
        if kind == "r":
            low, high = (address(self.family, subnet, host) for host in self._neighbours(values.HOSTS))
            return f"-m iprange {negation}--src-range {low}-{high}"
        protocol, side, (low, high) = rng.choice(["tcp", "udp"]), rng.choice("ddds"), self._neighbours(values.PORTS)
        matches = [f"{protocol} {negation}--{side}port {ports}" for ports in (low, high, f"{low}:{high}")]
        return f"-p {protocol} -m {rng.choice([*matches, f'multiport --{side}ports {low},{high}'])}"

    def _neighbours(self, values):
        at = self.rng.randrange(len(values) - 1)
        return values[at : at + 2]

    def listed(self, table, callable_chains, targets):
        rng = self.rng
        if rng.random() < 0.04:
            return self.rule(table, callable_chains)
        words = [self._key(kind) for kind in self.keys] + ["-o out0"] * (self.forwarding and rng.random() < 0.5)
        if rng.random() < 0.2:
            words.append(rng.choice([self.mark, self.state, self.rare, self.stateful])())
        header, _, matches = zip(*(f" {test}".partition(" -m ") for test in words), strict=True)
        matches = [f"-m {match}" for match in matches if match]
        if rng.random() < 0.3:
            rng.shuffle(matches)
        target = rng.choice(targets) if rng.random() < 0.5 else self.target(table, callable_chains)
        self.serial += 1
        target = target.replace("#", str(self.serial))
        return " ".join(" ".join([*header, *matches, target]).split())

    def chain(self, table, callable_chains, length):
        """Often with so many RETURNs and gotos that only a rest can take them."""
        rng = self.rng
        leaving = ["-j RETURN", "-j RETURN", *(f"-g {chain}" for chain in callable_chains)]
        log = [f"-j NFLOG --nflog-group {LOG_GROUP} --nflog-prefix n#"]
        targets = rng.choice([leaving, leaving, log, ["-j ACCEPT" if table == "nat" else "-j DROP"]])
        rules = [self.listed(table, callable_chains, targets) for _ in range(length)]
        rules += [self.rule(table, callable_chains) for _ in range(rng.randint(0, 3))]
        return rules + [rng.choice(["-j ACCEPT", *leaving])] * (rng.random() < 0.65)
