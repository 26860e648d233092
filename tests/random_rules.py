"""Seeded rules over a few values for each field, so that overlaps and near misses are common."""

PORTS = (21, 22, 23, 79, 80, 81)
HOSTS = (1, 2, 15, 16, 17, 129)
SUBNETS = (0, 1)
LOCAL_HOSTS = (200, 201)
MACS = ("02:00:00:00:00:01", "02:00:00:00:00:02")
INTERFACES = ("eth0", "eth1", "wg0")
LENGTHS = (80, 81, 200)
TTLS = (63, 64, 65)
DSCPS = (0, 10)
LOG_GROUP = 7
SETS = ("low", "odd")


def address(family, subnet, host):
    return f"10.77.{subnet}.{host}" if family == "ipv4" else f"fd77::{subnet << 8 | host:x}"


class RuleMaker:
    """Names of stateful matches end in @, which a test may replace to start from fresh state.

    With `shared_state`, rules also share names, and use the ipsets of SETS, which the test has to make.
    """

    def __init__(self, rng, family="ipv4", *, shared_state=False):
        self.rng, self.family = rng, family
        self.v4 = family == "ipv4"
        self.serial = 0
        # Each rule set dwells on a few kinds of test, or else hardly two rules would meet in one.
        tests = [self.source, self.destination, self.interface, self.transport, self.transport, self.mark, self.mark]
        tests += [self.state, self.iprange, self.rare]
        self.tests = rng.sample(tests, rng.randint(2, 5))
        kinds = [self.shared_hashlimit, self.masked_recent, self.set_lookup, self.connlabel, self.rateest]
        self.shared = rng.sample(kinds, rng.randint(1, 2)) if shared_state else []
        self.tests_counts = shared_state and rng.random() < 0.8
        self.estimators = []

    def maybe_not(self):
        return "! " if self.rng.random() < 0.2 else ""

    def source(self):
        rng = self.rng
        full = 32 if self.v4 else 128
        odd = "255.255.0.15" if self.v4 else "ffff::f"
        mask = rng.choice([full, full - 4, full - 8, odd])
        return f"{self.maybe_not()}-s {address(self.family, rng.choice(SUBNETS), rng.choice(HOSTS))}/{mask}"

    def destination(self):
        return f"{self.maybe_not()}-d {address(self.family, 0, self.rng.choice(LOCAL_HOSTS))}"

    def interface(self):
        return f"{self.maybe_not()}-i {self.rng.choice([*INTERFACES, 'eth+'])}"

    def transport(self):
        rng, negation = self.rng, self.maybe_not()
        protocol = rng.choice(["tcp", "udp", "udp", "sctp", "icmp"])
        low, high = sorted(rng.sample(PORTS, 2))
        if rng.random() < 0.15:
            return f"{negation}-p {rng.choice(['tcp', 'udp'])}"
        if protocol == "icmp":
            if self.v4:
                return f"-p icmp -m icmp {negation}--icmp-type {rng.choice(['8', '8/0', '8/1', '13'])}"
            return f"-p ipv6-icmp -m icmp6 {negation}--icmpv6-type {rng.choice(['128', '128/1', '129'])}"
        choices = [
            f"-m {protocol} {negation}--dport {low}",
            f"-m {protocol} {negation}--{rng.choice('sd')}port {low}:{high}",
            f"-m {protocol} {rng.choice(['', negation])}--sport {low} {negation}--dport {high}",
            f"-m multiport {negation}--{rng.choice(['dports', 'sports', 'ports'])} {low},{high}",
        ]
        if protocol == "tcp":
            flags = rng.choice(["SYN,ACK SYN", "SYN,ACK SYN,ACK", "FIN,SYN FIN", "ACK ACK"])
            choices.append(f"-m tcp {negation}--tcp-flags {flags}")
        return f"-p {protocol} {rng.choice(choices)}"

    def mark(self):
        value = self.rng.choice(["0", "0", "1", "1", "2", "1/1", "2/2", "0/1"])
        return f"-m {self.rng.choice(['mark', 'mark', 'mark', 'connmark'])} {self.maybe_not()}--mark {value}"

    def state(self):
        names = self.rng.choice(["NEW", "INVALID", "UNTRACKED", "NEW,INVALID", "DNAT", "ESTABLISHED"])
        return f"-m conntrack {self.maybe_not()}--ctstate {names}"

    def iprange(self):
        low, high = (address(self.family, 0, host) for host in sorted(self.rng.sample(HOSTS, 2)))
        return f"-m iprange {self.maybe_not()}--src-range {low}-{high}"

    def rare(self):
        rng, negation = self.rng, self.maybe_not()
        hops = "ttl" if self.v4 else "hl"
        return rng.choice(
            [
                f"-m mac {negation}--mac-source {rng.choice(MACS)}",
                f"-m length {negation}--length {rng.choice(['80', '0:80', '81:200'])}",
                f"-m dscp {negation}--dscp {rng.choice(DSCPS)}",
                f"-m {hops} --{hops}-{rng.choice(['eq', 'lt', 'gt'])} 64",
                f"-m pkttype {negation}--pkt-type {rng.choice(['unicast', 'broadcast'])}",
            ]
        )

    def payload(self):
        """Tests that reorderd does not model: of a port's bytes, and of the hop limit, which a target may write."""
        rng, negation = self.rng, self.maybe_not()
        if rng.random() < 0.5:
            return f"-m string {negation}--hex-string |{rng.choice(PORTS):04x}| --algo bm"
        return f"-m u32 {negation}--u32 {5 if self.v4 else 4}&0xff={rng.choice(TTLS)}"

    def stateful(self):
        rng = self.rng
        self.serial += 1
        return rng.choice(
            [
                f"-m limit --limit 1/hour --limit-burst {rng.randint(2, 30)}",
                f"-m limit --limit 1/hour --limit-burst {rng.randint(2, 30)}",
                f"-m quota --quota {rng.randint(500, 5000)}",
                f"-m statistic --mode nth --every {rng.randint(2, 3)} --packet 0",
                "-m recent --set --name seen@",
                f"-m recent --{rng.choice(['rcheck', 'update'])} --hitcount 3 --name seen@",
                "-m recent --remove --name seen@",
                f"-m hashlimit --hashlimit-upto 1/hour --hashlimit-burst 3 --hashlimit-mode srcip "
                f"--hashlimit-name h{self.serial}-@",
            ]
        )

    def shared_hashlimit(self):
        rng = self.rng
        return (
            f"-m hashlimit --hashlimit-{rng.choice(['upto', 'above'])} 1/hour --hashlimit-burst {rng.choice([2, 9])} "
            f"--hashlimit-mode {rng.choice(['srcip', 'srcip', 'dstip'])} --hashlimit-name {rng.choice('aab')}@"
        )

    def masked_recent(self):
        mask = self.rng.choice(["", " --mask 255.255.255.0" if self.v4 else " --mask ffff::ff00"])
        return f"-m recent --{self.rng.choice(['set', 'set', 'rcheck --hitcount 6'])} --name net@{mask}"

    def set_lookup(self):
        rng = self.rng
        counters = ["", "", " ! --update-counters"]
        counters += [f" --packets-{rng.choice(['gt', 'lt'])} {rng.choice([3, 12])}"] * self.tests_counts
        return f"-m set {self.maybe_not()}--match-set {rng.choice(SETS)} src{rng.choice(counters)}"

    def connlabel(self):
        return f"-m connlabel {self.maybe_not()}--label {self.rng.randint(1, 2)}{self.rng.choice(['', ' --set'])}"

    def rateest(self):
        """Only of an estimator that an earlier rule makes. No test comes near the rate, so time plays no part."""
        if not self.estimators:
            return ""
        name, comparison = self.rng.choice(self.estimators), self.rng.choice(["lt", "gt"])
        return f"-m rateest --rateest {name} --rateest-{comparison} --rateest-pps 100000000"

    def shared_target(self):
        if self.rateest in self.shared:
            self.estimators.append(f"e{len(self.estimators)}@")
            return f"-j RATEEST --rateest-name {self.estimators[-1]} --rateest-interval 250ms --rateest-ewmalog 500ms"
        if self.set_lookup in self.shared:
            return f"-j SET --{self.rng.choice(['add', 'del'])}-set {self.rng.choice(SETS)} src"
        return ""

    def target(self, table, callable_chains):
        rng = self.rng
        self.serial += 1
        choices = ["-j ACCEPT", "-j RETURN", "-j LOG", "", f"-j MARK --set-mark {rng.randint(0, 3)}"]
        choices += [f"-j NFLOG --nflog-group {LOG_GROUP} --nflog-prefix r{self.serial}", "-j MARK --set-mark 1"]
        choices += [f"-{rng.choice('jjg')} {chain}" for chain in callable_chains]
        if table == "filter":
            reply = "icmp-admin-prohibited" if self.v4 else "icmp6-adm-prohibited"
            choices += ["-j ACCEPT", "-j DROP", "-j DROP", "-j REJECT", f"-j REJECT --reject-with {reply}"]
        elif table == "raw":
            choices += ["-j CT --notrack"] * 2
        elif table == "mangle":
            choices += [f"-j DSCP --set-dscp {rng.choice(DSCPS)}", f"-j CONNMARK --set-mark {rng.randint(1, 2)}"]
            choices += ["-j TTL --ttl-dec 1" if self.v4 else "-j HL --hl-dec 1", "-j CONNMARK --restore-mark"]
        elif table == "nat":
            choices += [f"-j DNAT --to-destination {address(self.family, 0, host)}" for host in LOCAL_HOSTS]
        return rng.choice(choices)

    def rule(self, table="filter", callable_chains=()):
        kinds = list(dict.fromkeys(self.rng.sample(self.tests, min(len(self.tests), self.rng.randint(1, 3)))))
        header, matches = [], []
        for test in kinds:
            head, found, match = f" {test()}".partition(" -m ")
            header.append(head.strip())
            matches += [f"-m {match}"] if found else []
        if self.rng.random() < 0.15:
            matches.insert(self.rng.randint(0, len(matches)), self.stateful())
        if self.shared and self.rng.random() < 0.35:
            matches.insert(self.rng.randint(0, len(matches)), self.rng.choice(self.shared)())
        target = self.shared_target() if self.shared and self.rng.random() < 0.12 else ""
        target = target or self.target(table, callable_chains)
        if target == "-j DROP" and self.tests_counts and any("--match-set" in match for match in matches):
            target = "-j RETURN"  # A blocklist's counts may shift unless they are tested in its own table.
        return " ".join(filter(None, [*header, *matches, target]))


class CountingMaker(RuleMaker):
    """Mostly rules that count or log, among those that only seem to leave a packet as it came."""

    def __init__(self, rng, family="ipv4", *, shared_state=False):
        super().__init__(rng, family, shared_state=shared_state)
        self.tests = [*self.tests[:2], self.source, self.payload]

    def target(self, table, callable_chains):
        self.serial += 1
        quiet = ["", "", "", "-j LOG", f"-j NFLOG --nflog-group {LOG_GROUP} --nflog-prefix r{self.serial}"]
        return self.rng.choice(quiet) if self.rng.random() < 0.7 else super().target(table, callable_chains)

    def rule(self, table="filter", callable_chains=()):
        if table == "filter" and self.rng.random() < 0.04:
            return f"{self.source()} -p tcp -j SYNPROXY"
        return super().rule(table, callable_chains)
