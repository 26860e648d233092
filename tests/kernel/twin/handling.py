"""What people do to a firewall with plain iptables. Each step does the same on both sides of a pair."""

import contextlib
import re
from collections import Counter

from reorderd import Config, make_plan, parse
from reorderd.errors import HeldBackError
from reorderd.service.firewall import Firewall
from reorderd.service.memory.directory import StateDirectory
from reorderd.service.once import apply_table, plan_live_table, repair_table, restore_table
from tests.kernel.lists import quarter_of_an_hour_later

# `iptables -S` lists LIST ahead of the guard chains, and list behind them. SHORT is only ever reordered.
INDEXED = ("INPUT", "LIST*", "list*")
_WORDS = ("f2b", "ufw", "sshd", "10", "web")


class Handling:
    def __init__(self, pair, rng):
        self.pair, self.rng = pair, rng
        self.numbers = rng.sample(range(1, 1 << 12), 150)
        self.chains = ["INPUT", rng.choice(["LIST", "list"]), "SHORT"]
        self.done, self.deleted, self.deleted_unseen = [], False, False

    def rule(self, target=None, number=None):
        rng, side = self.rng, self.pair.flat
        address = f"{side.address(number or rng.choice(self.numbers))}/{32 if side.family == 'ipv4' else 128}"
        if side.family == "ipv6" and rng.random() < 0.15:  # ip6tables-nft takes these for one rule.
            address = f"{side.address((number or rng.choice(self.numbers)) & ~7)}/{rng.choice([125, 126, 128])}"
        comment = f" -m comment --comment by-{rng.choice(_WORDS)}" * (rng.random() < 0.2)
        return f"-d {address}{comment} -j {target or rng.choice(['DROP', 'DROP', 'ACCEPT'])}"

    def new_list(self, chain, shape=None):
        count = 12 if chain == "SHORT" else self.rng.choice([40, 60, 110])
        shape = shape or self.rng.choice(["DROP", None, "ACCEPT", *["RETURN"] * 2 * (chain != "INPUT")])
        rules = [self.rule(shape, number) for number in self.rng.sample(self.numbers, count)]
        return rules + ["-j DROP"] * (shape == "RETURN")

    def calls(self, chain):
        return [f"-p udp -j {name}" for name in self.chains[1:]] * (chain == "INPUT")

    def specs(self, chain):
        with self.pair.flat as flat:
            return [line.split(" ", 2)[2] for line in flat.listing() if line.startswith(f"-A {chain} ")]

    def add(self, lines):
        self.pair.on_both(lambda side: side.add(lines))

    def in_parts(self, side, lines):
        """At any speed: the daemon, `apply` and a restart may come between any two lines."""
        rng = self.rng
        likely = [at for at in range(1, len(lines)) if lines[at].split()[:2] != lines[at - 1].split()[:2]]
        cuts = {rng.choice(choices or [0]) for choices in (likely, range(len(lines)), range(len(lines))[-4:])}
        cuts = sorted(cut for cut in cuts if rng.random() < 0.7)
        for start, end in zip([0, *cuts], [*cuts, len(lines)], strict=True):
            with side:
                side.add(lines[start:end])
            if side is self.pair.twin and end < len(lines):
                self.pair.poll(rng.choice([1, 3, 5]))
                if rng.random() < 0.15:
                    self.switch_daemon()

    def begin(self):
        lines = [f"-N {name}" for name in self.chains[1:]]
        self.add(
            lines + [f"-A {name} {spec}" for name in self.chains for spec in self.calls(name) + self.new_list(name)]
        )
        self.pair.start()

    def take_a_step(self, steps=None):
        step, chain = self.rng.choice(steps or STEPS), self.rng.choice([*self.chains, *self.chains[:2]])
        self.done.append(f"{step.__name__} {chain}, daemon {'running' if self.pair.daemon else 'dead'}")
        step(self, chain)
        self.deleted |= step in _DELETING
        # A reload makes copies, whose handles prove nothing.
        self.deleted_unseen |= self.deleted and step in (Handling.save_filter_and_restore, Handling.replay)
        probes = self.numbers + self.rng.sample(self.numbers, 2) * 60
        self.pair.assert_alike(probes)
        if self.pair.daemon and (polls := self.rng.choice([0, 2, 3])):
            self.pair.poll(polls)
            self.pair.assert_alike(probes)
        else:
            self.deleted_unseen |= step in _DELETING

    def command(self):
        config = self.pair.config
        firewall = Firewall(self.pair.twin.backend(), config, StateDirectory(config.state_dir))
        firewall.sync_state()
        return firewall

    def finish(self):
        self.pair.kill()
        with self.pair.twin as twin:
            restored = restore_table(self.command(), twin.family, "filter")
            # An index that lost rules looks like an unfinished replay, unless a daemon has seen its handles in use.
            signs = ["nothing leads to it yet"] + ["lacks rules"] * (self.deleted_unseen or twin.name == "legacy")
            if self.deleted and any(sign in reason for reason in restored.left_alone.values() for sign in signs):
                restored = restore_table(self.command(), twin.family, "filter", force=True)
            assert not restored.left_alone, restored
            assert not [line for line in twin.listing() if "RD-" in line]
        self.pair.assert_alike(self.numbers)

    def switch_daemon(self, _chain=None):
        was_running = self.pair.daemon
        self.pair.kill()
        if not was_running or self.rng.random() < 0.4:
            self.pair.start()
        elif self.rng.random() < 0.5:
            self.apply()

    def apply(self):
        with self.pair.twin as twin, contextlib.suppress(HeldBackError):
            firewall = self.command()
            planner = firewall.look(twin.family, "filter")
            planner = repair_table(firewall, planner)
            apply_table(firewall, plan_live_table(firewall, planner))

    def append(self, chain):
        self.add([f"-A {chain} {self.rule()}" for _ in range(self.rng.choice([1, 3, 20]))])

    def prepend(self, chain):
        self.add([f"-I {chain} {self.rule()}" for _ in range(self.rng.choice([1, 3, 20]))])

    def flush_and_refill(self, chain):
        kept = [spec for spec in self.specs(chain) if self.rng.random() < 0.95]
        specs = self.rng.choice([[*[self.rule()] * 2, *kept], self.calls(chain) + self.new_list(chain)])
        for side in (self.pair.flat, self.pair.twin):
            self.in_parts(side, [f"-F {chain}", *(f"-A {chain} {spec}" for spec in specs)])

    def load_an_indexed_file(self, chain):
        specs = self.new_list(chain)
        for _ in range(self.rng.choice([1, 2])):
            head = ["*filter", *[f":{chain} - [0:0]"] * (chain != "INPUT")]
            dump = parse("\n".join([*head, *(f"-A {chain} {spec}" for spec in specs), "COMMIT\n"]))
            plan = make_plan(dump.tables, Config(index=(chain,)))
            for side, text in ((self.pair.flat, dump.render({})), (self.pair.twin, dump.render({}, plan.rewrites))):
                with side:
                    side.add(text.splitlines()[1:-1])
            specs = [self.rule("DROP") if self.rng.random() < 0.1 else spec for spec in specs[:-1]] + specs[-1:]
            specs.insert(0, self.rule("DROP"))

    def save_filter_and_restore(self, _chain):
        word = self.rng.choice([*_WORDS[:3], "nothing", f"{self.pair.flat.address(self.rng.choice(self.numbers))}/32 "])
        self.pair.on_both(lambda side: side.restore(re.sub(rf"(?mi)^.*{re.escape(word)}.*\n", "", side.save())))

    def replay(self, _chain):
        counters = self.rng.choice([[], ["-v"]])
        for side in (self.pair.flat, self.pair.twin):
            with side:
                lines = side.listing(*counters)
                side.iptables("-F")
                side.iptables("-X")
            self.in_parts(side, lines)

    def unlink_and_relink_a_guard(self, chain):
        """Any guard, or all of the chain's own, for any number of polls. The flat firewall is not touched."""
        with self.pair.twin as twin:
            numbered, lengths = [], Counter()
            for _, holder, spec in (line.split(" ", 2) for line in twin.listing() if line.startswith("-A ")):
                lengths[holder] += 1
                if re.search(r"-j RD-\S+$", spec):
                    numbered.append((holder, lengths[holder], spec))
            outermost = [guard for guard in numbered if guard[0] == chain]
            guards = self.rng.choice([outermost, self.rng.sample(numbered, min(1, len(numbered)))])
            twin.add([f"-D {holder} {number}" for holder, number, _ in reversed(guards)])
        self.pair.poll(self.rng.choice([1, 5]))
        if self.rng.random() < 0.3:
            self.switch_daemon()
        with self.pair.twin as twin:
            twin.add([f"-I {holder} {number} {spec}" for holder, number, spec in guards])

    def wait_a_quarter_of_an_hour(self, _chain):
        with quarter_of_an_hour_later():
            self.pair.poll(3)

    def rename(self, _chain):
        old = self.chains[1]
        self.chains[1] = self.rng.choice(["LIST", "list", "other"]) + str(len(self.done))
        self.add([f"-E {old} {self.chains[1]}"])

    def set_the_policy(self, _chain):
        policy = self.rng.choice(["ACCEPT", "DROP"])
        self.pair.on_both(lambda side: side.iptables(f"-P INPUT {policy}"))

    def _delete(self, chain, specs):
        """Every copy, from whichever chain of the index holds it."""

        def delete(side):
            lines, chains = side.listing(), {chain}
            while (
                more := {line.split()[-1] for line in lines if line.split()[1] in chains and " RD-" in line[4:]}
                - chains
            ):
                chains |= more
            rules = (line.split(" ", 2) for line in lines if line.startswith("-A "))
            side.add([f"-D {name} {spec}" for _, name, spec in rules if name in chains and spec in specs])

        self.pair.on_both(delete)

    def delete_some(self, chain):
        specs = [spec for spec in self.specs(chain) if spec.startswith("-d ")]
        self._delete(chain, self.rng.sample(specs, min(len(specs), self.rng.choice([1, 5, 30]))))

    def delete_down_to_nothing(self, chain):
        specs = [spec for spec in self.specs(chain) if spec not in self.calls(chain)]
        self.rng.shuffle(specs)
        for part in (specs[::2], specs[1::2]):
            self._delete(chain, part)
            self.pair.poll(self.rng.choice([0, 3]))
        self._mend()

    def replace_the_last_rule(self, _chain):
        chain = self.chains[1]
        self._delete(chain, ["-j DROP"])
        self.pair.poll(self.rng.choice([0, 0, 1]))
        self.add([f"-A {chain} {self.rule('RETURN')}", f"-A {chain} -j DROP"])
        self._mend()

    def _mend(self):
        """Without its last rule, an index needs reorderd before anything is appended."""
        self.pair.poll(3) if self.pair.daemon else self.apply()


_DELETING = (
    Handling.delete_some,
    Handling.delete_down_to_nothing,
    Handling.replace_the_last_rule,
    Handling.save_filter_and_restore,
)
STEPS = [
    Handling.switch_daemon,
    Handling.switch_daemon,
    Handling.append,
    Handling.prepend,
    Handling.flush_and_refill,
    Handling.load_an_indexed_file,
    Handling.save_filter_and_restore,
    Handling.replay,
    Handling.unlink_and_relink_a_guard,
    Handling.wait_a_quarter_of_an_hour,
    Handling.rename,
    Handling.set_the_policy,
    Handling.delete_some,
    Handling.delete_down_to_nothing,
    Handling.replace_the_last_rule,
]
