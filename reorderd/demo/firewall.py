"""A generated firewall for loopback: many tenants, each with exceptions in front of broader rules."""

import random
import subprocess
from collections.abc import Sequence
from typing import NamedTuple

from reorderd.errors import KernelError
from reorderd.kernel.commands import save_command

PORTS = range(5000, 5016)
RULES_PER_TENANT = 10


class GeneratedRule(NamedTuple):
    spec: str
    destination: tuple[str, int]
    """A UDP packet sent here stops at this rule."""


def _tenant(number: int, rng: random.Random) -> list[GeneratedRule]:
    net = f"127.{1 + number // 250}.{number % 250}"
    rules = []
    for host in rng.sample(range(1, 64), RULES_PER_TENANT - 3):
        port, verdict = rng.choice(PORTS), rng.choice(("ACCEPT", "ACCEPT", "DROP"))
        rules.append((f"-d {net}.{host}/32 -p udp -m udp --dport {port} -j {verdict}", host, port))
    rules += [
        (f"-d {net}.0/27 -j DROP", 0, PORTS[0]),
        (f"-d {net}.0/24 -p udp -m udp --dport {PORTS[0]}:{PORTS[7]} -j ACCEPT", 100, PORTS[3]),
        (f"-d {net}.0/24 -j DROP", 100, PORTS[-1]),
    ]
    return [GeneratedRule(spec, (f"{net}.{host}", port)) for spec, host, port in rules]


def generate(count: int, seed: int = 1) -> list[GeneratedRule]:
    """Make the tenants' rules and mix them, as in a firewall that has grown over years."""
    rng = random.Random(seed)
    tenants = [_tenant(number, rng)[::-1] for number in range(count // RULES_PER_TENANT)]
    turns = list(range(len(tenants))) * RULES_PER_TENANT
    rng.shuffle(turns)
    return [tenants[turn].pop() for turn in turns]


def as_dump(specs: Sequence[str], packets: Sequence[int] | None = None) -> str:
    counts = packets or [0] * len(specs)
    rules = "".join(f"[{count}:{count * 60}] -A INPUT {spec}\n" for spec, count in zip(specs, counts, strict=True))
    return f"*filter\n:INPUT ACCEPT [0:0]\n:FORWARD ACCEPT [0:0]\n:OUTPUT ACCEPT [0:0]\n{rules}COMMIT\n"


def load(backend: str, specs: Sequence[str]) -> None:
    """Replace the filter table. Only for a thread that has entered a namespace of its own."""
    restore = save_command(backend, "ipv4", 10).removesuffix("save") + "restore"
    # In a user namespace one nf_tables batch holds only a few hundred rules.
    for start in range(0, len(specs) or 1, 200):
        text = as_dump(specs[start : start + 200])
        done = subprocess.run(
            [restore, *["--noflush"] * bool(start)], input=text, text=True, capture_output=True, check=False
        )
        if done.returncode:
            raise KernelError(f"{restore} failed: {done.stderr.strip()}. Try sudo, or the other --backend")
