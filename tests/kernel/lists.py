"""A long list of loopback destinations in a test's own namespace, and packets to them."""

import contextlib
import random
import re
import socket
from unittest import mock

from reorderd.indexing.finding import partial_loads
from reorderd.rules.guard_names import is_guard_name
from tests.helpers import dump
from tests.kernel.host import run

PORT = 7777


def quarter_of_an_hour_later():
    """Within this context, guard chains that are waiting have waited long enough."""
    return mock.patch.object(partial_loads, "GRACE_SECONDS", 0)


class AddressList:
    """Every third host is accepted, and the others are dropped. What is not listed meets the policy, ACCEPT."""

    def __init__(self, host, family="ipv4", count=120):
        self.host, host.family = host, family
        kind = socket.AF_INET if family == "ipv4" else socket.AF_INET6
        if family == "ipv6":
            run("ip", "-6", "route", "add", "local", "fd77::/64", "dev", "lo")
        self._sink, self._sender = (host.stack.enter_context(socket.socket(kind, socket.SOCK_DGRAM)) for _ in range(2))
        self._sink.bind(("", PORT))
        self._sink.setblocking(False)
        numbers = random.Random(count).sample(range(1, 1 << 16), count + 200)
        self.listed, self.unlisted = numbers[:count], numbers[count:]
        self.specs = [self.spec(number) for number in self.listed]

    def address(self, number):
        return f"127.1.{number >> 8}.{number & 255}" if self.host.family == "ipv4" else f"fd77::{number:x}"

    def spec(self, number, target=None):
        length, target = 32 if self.host.family == "ipv4" else 128, target or ("DROP" if number % 3 else "ACCEPT")
        return f"-d {self.address(number)}/{length} -m comment --comment n{number} -j {target}"

    def text(self, chain="INPUT", specs=None):
        rules = [f"{chain} {spec}" for spec in specs or self.specs]
        return dump(*rules) if chain == "INPUT" else dump(f"INPUT -j {chain}", *rules, chains=[chain])

    def load(self, chain="INPUT", specs=None):
        self.host.restore(self.text(chain, specs))

    def send(self, number, count=1):
        """Returns how many arrived."""
        arrived = 0
        for _ in range(count):
            self._sender.sendto(b"x", (self.address(number), PORT))
            with contextlib.suppress(BlockingIOError):
                while self._sink.recv(1):
                    arrived += 1
        return arrived

    def wrong_verdicts(self):
        expected = {number: int(number % 3 == 0) for number in self.listed} | dict.fromkeys(self.unlisted[-30:], 1)
        return [number for number, arrives in expected.items() if self.send(number) != arrives]

    def guard_chains(self):
        return [name for name in re.findall(r"(?m)^:(\S+)", self.host.save()) if is_guard_name(name)]

    def everywhere(self):
        """The user's rules in whichever chain: (spec, packets, bytes)."""
        rows = re.findall(r"(?m)^\[(\d+):(\d+)\] -A \S+ (.*--comment .*?) *$", self.host.save())
        return sorted((spec, int(packets), int(size)) for packets, size, spec in rows)

    def chain_of(self, spec):
        return re.search(rf"-A (\S+) {re.escape(spec)}", self.host.save())[1]

    def is_indexed(self, chain="INPUT"):
        return any("RD-" in spec for spec in self.host.specs(chain))
