"""The drop-in beside the real iptables on the flat list, and fail2ban's indexed chain beside its ipset action."""

import contextlib
import os
import random
import subprocess
import sys
import tempfile
import threading
import time
from ipaddress import ip_address, ip_network
from pathlib import Path
from statistics import median

from benchmarks.measuring import Targets, Usage, report, usage_of
from benchmarks.namespace import Namespace
from reorderd.demo import blocklist
from reorderd.demo.crowd import Crowd
from reorderd.dropin.directory import make_drop_ins

_BANS, _ROUNDS, _CHURN_SECONDS, _TURN_SECONDS = 10_000, 25, 60, 0.2
_MANY_BANS, _SCALE_ROUNDS = 100_000, 3
_PRINT_THE_TABLE = ("-nL", "save")
_UNBANS, _STRETCH = 2_000, 50
_TIMED_STRETCH = 1 if os.environ.get("REORDERD_LONG") else 10
"""One stretch of unbans in so many is timed."""
_BACKENDS = ("legacy", "nft")
_CHAIN, _REJECT = "f2b-sshd", "-j REJECT --reject-with icmp-port-unreachable"
_CALL = "-A INPUT -p udp -m multiport --dports 5999"


class _Firewall(Namespace):
    """A namespace with these rules, as fail2ban's stock actions write them."""

    def __init__(
        self, stack: contextlib.ExitStack, scratch: Path, backend: str, rules: list[str], before: str = ""
    ) -> None:
        self.home = Path(tempfile.mkdtemp(dir=scratch))
        super().__init__(stack, scratch)
        if before:
            subprocess.run(["ipset", "restore"], input=before, text=True, check=True)
        dump = "\n".join(["*filter", *rules, "COMMIT", ""])
        subprocess.run([f"iptables-{backend}-restore"], input=dump, text=True, check=True)


def _rules(bans: list[str]) -> list[str]:
    body = (f"-A {_CHAIN} -s {ban} {_REJECT}" for ban in bans)
    return [f":{_CHAIN} - [0:0]", f"{_CALL} -j {_CHAIN}", *body, f"-A {_CHAIN} -j RETURN"]


class _Indexed(_Firewall):
    """The same with an index, under the example config."""

    def __init__(self, stack: contextlib.ExitStack, scratch: Path, backend: str, bans: list[str]) -> None:
        super().__init__(stack, scratch, backend, _rules(bans))
        example = (Path(__file__).parents[1] / "deploy/reorderd.yaml").read_text()
        own = f"backend: {backend}\nstate_dir: {self.home}/state\nindex: [f2b-*]\ndrop_in: [f2b-*]\nlisten: off\n"
        (self.home / "reorderd.yaml").write_text(example.replace("apply: false", "apply: true") + own)
        stack.callback(os.environ.pop, "REORDERD_CONFIG", None)
        self.enter()
        usage_of(sys.executable, "-m", "reorderd", "apply")

    def enter(self) -> None:
        super().enter()
        os.environ["REORDERD_CONFIG"] = str(self.home / "reorderd.yaml")


def _addresses(rng: random.Random, count: int) -> list[str]:
    return [str(ip_address(240 << 24 | number)) for number in rng.sample(range(1, (1 << 28) - 1), count)]


def run(targets: Targets, scratch: Path) -> None:
    rng = random.Random(0)
    addresses = _addresses(rng, _BANS + 1000)
    bans, spare = addresses[:_BANS], addresses[_BANS:]
    make_drop_ins(scratch / "drop-ins")
    drop_in = scratch / "drop-ins/iptables"
    for backend in _BACKENDS:
        with contextlib.ExitStack() as stack:
            flat, indexed = _Firewall(stack, scratch, backend, _rules(bans)), _Indexed(stack, scratch, backend, bans)
            standing = rng.sample(bans, _BANS)
            _commands(targets, backend, flat, indexed, drop_in, standing, spare[:_ROUNDS])
            _scale(targets, scratch, backend, drop_in, bans)
            _packets(targets, stack, scratch, backend, indexed, standing, spare[_ROUNDS:])
            _unbans(targets, backend, flat, indexed, drop_in, standing[-_UNBANS:])


def _scale(targets: Targets, scratch: Path, backend: str, drop_in: Path, bans: list[str]) -> None:
    """Time each command on an index of 100,000 bans and on one of 10,000, in turns."""
    with contextlib.ExitStack() as stack:
        lists = bans, _addresses(random.Random(1), _MANY_BANS)
        firewalls = [_Indexed(stack, scratch, backend, each) for each in lists]
        for action in ("-S", "-nL", "-C", "-D", "save"):
            times: tuple[list[Usage], ...] = ([], [])
            for turn in range(_SCALE_ROUNDS):
                for firewall, own, usages in zip(firewalls, lists, times, strict=True):
                    firewall.enter()
                    rule = ["-s", own[turn], *_REJECT.split()] if action in ("-C", "-D") else []
                    command = [f"{drop_in}-save"] if action == "save" else [drop_in, "-w", action, _CHAIN, *rule]
                    usages.append(usage_of(*command))
            few, many = (median(usage.seconds for usage in usages) for usages in times)
            cpu = [median(usage.cpu_seconds for usage in usages) for usages in times]
            what = f"{backend}: {action} at {_MANY_BANS:,} rules, {many:.2f} s over {few:.2f} s at {_BANS:,}"
            cause = (
                _growth_of_the_real_save(firewalls)
                if backend == "nft" and many / few > 15 and action in _PRINT_THE_TABLE
                else ""
            )
            targets.at_most(f"{what} ({cpu[1] / cpu[0]:.1f} times the CPU)", many / few, 15, open_because=cause)


def _growth_of_the_real_save(firewalls: list[_Indexed]) -> str:
    """Name the real command as the cause of a miss, but only if it grows nearly as fast by itself."""
    seconds = []
    for firewall in firewalls:
        firewall.enter()
        seconds.append(median(usage_of("iptables-nft-save").seconds for _ in range(_SCALE_ROUNDS)))
    growth = seconds[1] / seconds[0]
    return f"iptables-nft itself takes {growth:.1f} times as long to print this table" if growth > 13 else ""


def _unbans(
    targets: Targets, backend: str, flat: _Firewall, indexed: _Firewall, drop_in: Path, bans: list[str]
) -> None:
    """Unban in a row, beside the running daemon. A stretch that is not timed goes in one command, as a list."""
    seconds, timed = {flat: 0.0, indexed: 0.0}, 0
    for number, start in enumerate(range(0, len(bans), _STRETCH)):
        stretch, is_timed = bans[start : start + _STRETCH], number % _TIMED_STRETCH == _TIMED_STRETCH // 2
        timed += len(stretch) * is_timed
        for firewall, tool in ((flat, f"iptables-{backend}"), (indexed, str(drop_in))):
            firewall.enter()
            started = time.perf_counter()
            for source in stretch if is_timed else [",".join(stretch)]:
                subprocess.run([tool, "-w", "-D", _CHAIN, "-s", source, *_REJECT.split()], check=True)
            seconds[firewall] += (time.perf_counter() - started) * is_timed
    real, helped = (1e3 * seconds[firewall] / timed for firewall in (flat, indexed))
    what = (
        f"{backend}: {len(bans):,} unbans in a row, {timed:,} timed, {helped:.0f} ms each over the real {real:.0f} ms"
    )
    cause = _floor_on_legacy(real, helped) if backend == "legacy" else ""
    targets.at_most(what, helped / real, 3 if backend == "nft" else 8, open_because=cause)


def _floor_on_legacy(real: float, helped: float) -> str:
    """Name what no unban can do without as the cause of a miss, but only if that is at least half of its time."""
    commands = [sys.executable, "-EPS", "-c", "import json"], ["iptables-legacy", "-w", "-S"]
    python, printout = (1e3 * median(usage_of(*command).seconds for _ in range(9)) for command in commands)
    cause = (
        f"Python takes {python:.0f} ms to start, and iptables {printout:.0f} ms to print the table before it deletes"
    )
    return cause if python + printout + real >= helped / 2 else ""


def _commands(
    targets: Targets,
    backend: str,
    flat: _Firewall,
    indexed: _Firewall,
    drop_in: Path,
    bans: list[str],
    spare: list[str],
) -> None:
    """In turns, so that a change in the machine's speed hits both alike. Leaves in `bans` those that still stand."""
    command = [Path(sys.executable).with_name("reorderd"), "iptables"]
    cases = {"-A": ([drop_in], 2), "-I": ([drop_in], 2), "-C": ([drop_in], 10), "-D": ([drop_in], 10)}
    cases |= {"reorderd iptables -C": (command, 10), "reorderd iptables -D": (command, 10)}
    for name, (ours, limit) in cases.items():
        action, times = name[-2:], {flat: [], indexed: []}
        for new in spare:
            rule = [
                _CHAIN,
                "-s",
                new if limit == 2 else bans.pop() if action == "-D" else random.choice(bans),
                *_REJECT.split(),
            ]
            for firewall, tool in ((flat, [f"iptables-{backend}"]), (indexed, ours)):
                firewall.enter()
                times[firewall].append(usage_of(*tool, "-w", action, *rule))
                if limit == 2:
                    subprocess.run([f"iptables-{backend}", "-w", "-D", *rule], check=True)
        real, helped = (median(usage.seconds for usage in times[firewall]) for firewall in (flat, indexed))
        cpu = [median(usage.cpu_seconds for usage in times[firewall]) for firewall in (flat, indexed)]
        what = f"{backend}: {name}, {1e3 * helped:.1f} ms over the real {1e3 * real:.1f} ms"
        targets.at_most(f"{what} ({cpu[1] / cpu[0]:.1f} times the CPU)", helped / real, limit)


def _packets(
    targets: Targets,
    stack: contextlib.ExitStack,
    scratch: Path,
    backend: str,
    indexed: _Firewall,
    bans: list[str],
    spare: list[str],
) -> None:
    members = "".join(f"add {_CHAIN} {ban}\n" for ban in bans)
    sets = _Firewall(
        stack,
        scratch,
        backend,
        [f"{_CALL} -m set --match-set {_CHAIN} src {_REJECT}"],
        f"create {_CHAIN} hash:ip timeout 0\n{members}",
    )
    sources, crowds = blocklist.unlisted([ip_network(ban) for ban in (*bans, *spare)], 4096), {}
    for firewall in (sets, indexed):
        firewall.enter()
        crowds[firewall] = Crowd(stack, sources)
    daemon = subprocess.Popen(
        [sys.executable, "-m", "reorderd", "run"], stderr=subprocess.DEVNULL, stdout=subprocess.DEVNULL
    )
    stack.callback(daemon.wait)
    stack.callback(daemon.terminate)
    done: list[tuple[str, str]] = []

    def churn() -> None:
        started = time.monotonic()
        for second, (new, old) in enumerate(zip(spare[:_CHURN_SECONDS], bans, strict=False), 1):
            indexed.enter()
            for words in (["-I", _CHAIN, "1", "-s", new], ["-D", _CHAIN, "-s", old]):
                subprocess.run([scratch / "drop-ins/iptables", "-w", *words, *_REJECT.split()], check=True)
            sets.enter()
            subprocess.run(
                ["ipset", "restore"], input=f"add {_CHAIN} {new}\ndel {_CHAIN} {old}\n", text=True, check=True
            )
            done.append((new, old))
            time.sleep(max(0, started + second - time.monotonic()))

    (writer := threading.Thread(target=churn)).start()
    turns = []
    while writer.is_alive():
        turns.append([1 / crowds[firewall].send_for(_TURN_SECONDS) for firewall in (sets, indexed)])
    for crowd in crowds.values():
        if len(done) < _CHURN_SECONDS or [crowd.gets_through(ip_address(each)) for each in done[-1]] != [False, True]:
            raise RuntimeError("the bans do not filter as they should")
    in_set, in_index = (median(turn[side] for turn in turns) for side in (0, 1))
    print(f"  {backend}, µs a packet over {_CHURN_SECONDS} s: ipset {1e6 * in_set:.2f}, index {1e6 * in_index:.2f}")
    ratios = sorted(theirs / ours for theirs, ours in turns)
    what = f"{backend}: packets per second past {_BANS:,} changing bans, over the ipset's"
    targets.at_least(what, median(ratios), 0.8)
    report(f"{backend}: the same, at the end of the worst tenth of the time", ratios[len(ratios) // 10])
    indexed.enter()
    visible = subprocess.run([f"iptables-{backend}", "-w", "-S", _CHAIN], capture_output=True, text=True, check=True)
    report(f"{backend}: bans that wait outside the tree at the end", visible.stdout.count("REJECT"))
