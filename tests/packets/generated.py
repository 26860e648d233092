"""Seeded firewalls in which rules often hide each other, and packets on the edges of their tests."""

import re

from tests import random_rules as values
from tests.random_rules import RuleMaker, address

HOOKS = {
    "raw": ("PREROUTING",),
    "mangle": ("PREROUTING", "INPUT", "FORWARD"),
    "nat": ("PREROUTING",),
    "filter": ("INPUT", "FORWARD"),
}
FORWARDED, OWN = values.LOCAL_HOSTS
OUTGOING = "out0"
_NEEDS_CONNTRACK = re.compile("conntrack|(?i:connmark)|-j CT")


class Maker(RuleMaker):
    """With `tracked`, rules may use conntrack, and so never see a fragment. With `certain`, no test is open."""

    def __init__(self, rng, family, *, tracked, certain):
        super().__init__(rng, family)
        self.tracked, self.certain = tracked, certain
        rarer = [self.address_type, self.original, self.outgoing, self.fragment, self.mark, self.state, self.rare]
        self.tests = [*self.tests[:2], self.transport, *rng.sample(rarer, 2), *[self.payload] * (not certain)]

    def address_type(self):
        return f"-m addrtype {self.maybe_not()}--dst-type LOCAL"

    def original(self):
        rng, negation = self.rng, self.maybe_not()
        state = rng.choice(["", "--ctstate DNAT ", "--ctstate NEW,INVALID ", "! --ctstate DNAT "])
        test = rng.choice([f"--ctorigdst {address(self.family, 0, OWN)}", "--ctproto 17"])
        return f"-m conntrack {state}{negation}{test}"

    def outgoing(self):
        return f"{self.maybe_not()}-o {self.rng.choice([OUTGOING, 'out+', 'eth1'])}"

    def fragment(self):
        return f"{self.maybe_not()}-f" if self.v4 else ""

    def stateful(self):
        return "" if self.certain else super().stateful().replace("@", str(self.rng.getrandbits(20)))

    def target(self, table, callable_chains):
        rng = self.rng
        calls = [f"-{rng.choice('jjg')} {chain}" for chain in callable_chains]
        marks = ["MARK --set-xmark 1/1", "MARK --xor-mark 2", "MARK --and-mark 1", "CONNMARK --save-mark --mask 1"]
        marks += ["CONNMARK --restore-mark --nfmask 2 --ctmask 3", "CONNMARK --or-mark 2"]
        more = [f"-j {rng.choice(marks)}", "-j RETURN", *calls, *calls, *["-j DROP"] * (table != "nat")]
        if table == "raw":
            more.append("-j CT --zone 1")
        return rng.choice(more) if rng.random() < 0.4 else super().target(table, callable_chains)

    def line(self, table, chain, callable_chains):
        """Most of those that iptables would refuse are drawn again."""
        while True:
            rule = self.rule(table, callable_chains)
            if self.rng.random() < 0.07:
                rule = self.target(table, callable_chains)
            if "-j DNAT" in rule and re.search("(?<!! )-p (tcp|udp)", rule) and self.rng.random() < 0.6:
                to = rule.rpartition(" ")[2]
                with_port = f"-j DNAT --to-destination {to if self.v4 else f'[{to}]'}:{self.rng.choice(values.PORTS)}"
                rule = rule.partition("-j DNAT")[0] + self.rng.choice([with_port, with_port, "-j DNAT --to :22"])
            is_refused = "-o " in rule and chain in ("PREROUTING", "INPUT")
            if not is_refused and (self.tracked or not _NEEDS_CONNTRACK.search(rule)):
                return rule


def firewall(rng, family, *, tracked=True, certain=False):
    """Returns the maker, and for each table its chains: the policy and the rules of each."""
    maker, tables = Maker(rng, family, tracked=tracked, certain=certain), {}
    for table, hooks in HOOKS.items():
        if table == "filter" or (rng.random() < 0.5 and (tracked or table != "nat")):
            own = ["A", "B", "C"][: rng.randint(0, 3 if table == "filter" else 1)]
            chains = tables[table] = {}
            for name in (*hooks, *own):
                below = own[own.index(name) + 1 :] if name in own else own
                rules = [maker.line(table, name, below) for _ in range(rng.randint(0, 9 if table == "filter" else 3))]
                if rules and rng.random() < 0.3:
                    rules.insert(rng.randint(0, len(rules)), rng.choice(rules))
                policy = "-" if name in own else rng.choice(["ACCEPT", "DROP"]) if table == "filter" else "ACCEPT"
                chains[name] = [policy, *rules]
    return maker, tables


def edited(rng, maker, tables):
    """A copy with a few rules deleted, added or moved, or another policy."""
    tables = {table: {name: list(lines) for name, lines in chains.items()} for table, chains in tables.items()}
    for _ in range(rng.choice([1, 1, 1, 2, 5])):
        table = rng.choice([*tables, "filter", "filter"])
        name, lines = rng.choice(list(tables[table].items()))
        kind = rng.choice(["delete", "add", "move", "replace", "policy"])
        if kind == "policy" and table == "filter" and lines[0] != "-":
            lines[0] = "ACCEPT" if lines[0] == "DROP" else "DROP"
            continue
        old = lines.pop(rng.randrange(1, len(lines))) if lines[1:] and kind != "add" else None
        below = [other for other in tables[table] if len(other) == 1 and (len(name) > 1 or other > name)]
        if kind != "delete":
            new = old if kind == "move" and old is not None else maker.line(table, name, below)
            lines.insert(rng.randint(1, len(lines)), new)
    return tables


def text_of(tables):
    lines = []
    for table, chains in tables.items():
        lines += [f"*{table}", *(f":{name} {policy} [0:0]" for name, (policy, *_) in chains.items())]
        lines += [f"-A {name} {rule}" for name, (_, *rules) in chains.items() for rule in rules] + ["COMMIT"]
    return "\n".join([*lines, ""])


def boundary_packet(rng, family):
    """In the form of lint's and diff's examples."""
    host, protocol = rng.choice([FORWARDED, OWN]), rng.choice(["tcp", "tcp", "udp", "udp", "icmp"])
    packet = {
        "chain": "INPUT" if host == OWN else "FORWARD",
        "src": address(family, rng.choice(values.SUBNETS), rng.choice(values.HOSTS)),
        "dst": address(family, 0, host),
        "proto": "ipv6-icmp" if (protocol, family) == ("icmp", "ipv6") else protocol,
        "in": rng.choice(values.INTERFACES),
        "out": OUTGOING,
        "state": "NEW",
        "mac": rng.choice(values.MACS),
        "ttl": rng.choice(values.TTLS),
        "length": rng.choice(values.LENGTHS),
        "dscp": rng.choice(values.DSCPS),
    }
    if protocol == "icmp":
        return packet | {"icmp-type": f"{8 if family == 'ipv4' else 128}/{rng.randint(0, 1)}"}
    packet |= {"sport": rng.choice(values.PORTS), "dport": rng.choice(values.PORTS)}
    if protocol == "tcp":
        packet["tcp-flags"] = flags = rng.choice(["SYN", "SYN", "ACK", "SYN,ACK", "FIN,SYN"])
        packet["state"] = "INVALID" if "," in flags else "NEW"
    return packet
