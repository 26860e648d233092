"""Generated five-tuple rule sets with Zipf counters. They are planned and loaded, never sent to."""

import random
from ipaddress import IPv4Network
from pathlib import Path

from reorderd.demo.firewall import as_dump
from reorderd.demo.traffic import zipf_weights

# The chance that an address is left open. Open addresses make rules overlap.
KINDS = {"specific": 0.002, "overlapping": 0.06}
_SERVICES = (21, 22, 25, 53, 80, 110, 123, 143, 161, 443, 993, 1433, 1521, 3306, 5432, 8080)


def write(directory: Path, kind: str, count: int) -> Path:
    rng = random.Random(count)

    def network(flag: str) -> str:
        address = 10 << 24 | rng.getrandbits(24)
        return f"{flag} {IPv4Network((address, rng.choice((32, 32, 32, 28, 24, 20))), strict=False)} "

    def rule() -> str:
        source, destination = network("-s"), network("-d")
        addresses = rng.choice((source, destination)) if rng.random() < 2 * KINDS[kind] else source + destination
        protocol = rng.choice(("tcp", "tcp", "udp"))
        several = ",".join(map(str, sorted(rng.sample(_SERVICES, 3))))
        ports = rng.choices(
            (
                f"{protocol} --dport {rng.choice(_SERVICES)}",
                f"{protocol} --dport 1024:65535",
                f"multiport --dports {several}",
            ),
            (8, 1, 1),
        )[0]
        return f"{addresses}-p {protocol} -m {ports} -j {rng.choice(('ACCEPT', 'DROP'))}"

    path = directory / f"generated-{kind}-{count}.rules"
    packets = [round(weight * 1e8) for weight in zipf_weights(count, 1)]
    path.write_text(as_dump([rule() for _ in range(count)], packets))
    return path
