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

from benchmarks.measuring import Targets, report, usage_of
from benchmarks.namespace import Namespace
from reorderd.demo import blocklist
from reorderd.demo.crowd import Crowd
from reorderd.dropin.directory import make_drop_ins

_BANS, _ROUNDS, _CHURN_SECONDS, _TURN_SECONDS = 10_000, 25, 90, 0.2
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


def run(targets: Targets, scratch: Path) -> None:
    rng = random.Random(0)
    addresses = [str(ip_address(240 << 24 | number)) for number in rng.sample(range(1, (1 << 28) - 1), _BANS + 1000)]
    bans, spare = addresses[:_BANS], addresses[_BANS:]
    rules = [f":{_CHAIN} - [0:0]", f"{_CALL} -j {_CHAIN}", *(f"-A {_CHAIN} -s {ban} {_REJECT}" for ban in bans)]
    rules.append(f"-A {_CHAIN} -j RETURN")
    make_drop_ins(scratch / "drop-ins")
    for backend in _BACKENDS:
        with contextlib.ExitStack() as stack:
            flat, indexed = (_Firewall(stack, scratch, backend, rules) for _ in range(2))
            config = indexed.home / "reorderd.yaml"
            example = (
                (Path(__file__).parents[1] / "deploy/reorderd.yaml").read_text().replace("apply: false", "apply: true")
            )
            own = (
                f"backend: {backend}\nstate_dir: {indexed.home}/state\nindex: [f2b-*]\ndrop_in: [f2b-*]\nlisten: off\n"
            )
            config.write_text(example + own)
            os.environ["REORDERD_CONFIG"] = str(config)
            stack.callback(os.environ.pop, "REORDERD_CONFIG")
            usage_of(sys.executable, "-m", "reorderd", "apply")
            standing = rng.sample(bans, _BANS)
            _commands(targets, backend, flat, indexed, scratch / "drop-ins/iptables", standing, spare[:_ROUNDS])
            _packets(targets, stack, scratch, backend, indexed, standing, spare[_ROUNDS:])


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
