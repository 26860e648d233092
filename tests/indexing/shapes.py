"""Seeded lists whose guards need a match of their own, and accounting chains."""

from tests import random_rules
from tests.indexing.eager import ListMaker
from tests.random_rules import LOG_GROUP, address

UIDS = (0, 999, 1000, 1001, 1002, 1003, 1007, 1008, 1023, 1024, 65534, 2**32 - 2)
SHAPES = ("multiport", "shared port", "uids", "accounting")


class ShapeMaker(ListMaker):
    """Rules of the shape, among a few that only look like it. Those of "uids" load in OUTPUT, the others do not."""

    def __init__(self, rng, family, shape):
        super().__init__(rng, family)
        self.shape, self.uids = shape, UIDS
        self.protocols = rng.choice([["tcp"], ["tcp"], ["udp"], ["tcp", "udp"]])
        self.shared_ports = rng.sample(random_rules.PORTS, rng.randint(1, 2))
        self.lookalikes = rng.choice([0, 0.1, 0.3])
        self.variant = rng.randrange(4)

    def interface(self):
        return "" if self.shape == "uids" else super().interface()

    def rare(self):
        return self.payload() if self.shape == "uids" else super().rare()

    def _multiport(self):
        rng, protocol, side = self.rng, self.rng.choice(self.protocols), "s" if self.variant == 0 else "d"
        low, high = self._neighbours(random_rules.PORTS)
        match = f"-m multiport --{side}ports {rng.choice([low, f'{low},{high}', f'{low}:{high}'])}"
        if rng.random() < self.lookalikes:
            others = [f"-m {protocol} --{side}port {low}", f"-m {protocol} {match}", f"{self.stateful()} {match}"]
            match = rng.choice([*others, f"-m multiport --ports {low}", f"-m multiport ! --{side}ports {low}"])
        elif self.variant == 1:
            match = f"{self.payload()} {match}"
        elif self.variant == 2:
            match += " -m multiport --sports {}:{}".format(*self._neighbours(random_rules.PORTS))
        return f"-p {protocol} {match}"

    def _shared_port(self):
        protocol = self.rng.choice(self.protocols)
        matches = [f"-m {protocol} --dport {self.rng.choice(self.shared_ports)}", self.payload()]
        if (self.variant < 2) != (self.rng.random() < self.lookalikes):
            matches.reverse()
        return f"-p {protocol} {' '.join(matches)}"

    def _uids(self):
        rng, protocol, (low, high) = self.rng, self.rng.choice(self.protocols), self._neighbours(self.uids)
        owner = f"-m owner --uid-owner {rng.choice([low, high, f'{low}-{high}'][: 3 if self.lookalikes else 2])}"
        if rng.random() < self.lookalikes / 2:
            return rng.choice([f"-m owner ! --uid-owner {low}", f"{self.stateful()} {owner}", f"-p udp {owner}"])
        port = f"-m {protocol} --dport {rng.choice(self.shared_ports)}"
        matches = [owner, f"{port} {owner}", f"{owner} {port}", f"-m tcp --syn {owner}"]
        return f"-p {protocol} {matches[self.variant - 1]}" if self.variant else owner

    def _accounting(self):
        rng = self.rng
        if rng.random() < self.lookalikes:
            return self._key("p")
        if rng.random() < 0.3:
            return f"-d {address(self.family, 0, rng.choice([*random_rules.LOCAL_HOSTS, 202, 203]))}"
        return self._key("s")

    def shaped(self):
        return getattr(self, f"_{self.shape.replace(' ', '_')}")()

    def listed(self, table, callable_chains, targets):
        rng = self.rng
        if rng.random() < 0.03:
            return self.rule(table, callable_chains)
        tests = self.shaped()
        self.serial += 1
        if self.shape == "accounting":
            logs = ["-j LOG", f"-m limit --limit 1/hour -j NFLOG --nflog-group {LOG_GROUP} --nflog-prefix n#"]
            targets = [""] * 12 + logs
        target = rng.choice(targets) if rng.random() < 0.85 else self.target(table, callable_chains)
        return f"{tests} {target.replace('#', str(self.serial))}".strip()
