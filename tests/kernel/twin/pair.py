"""A flat firewall and its twin, which reorderd reorders and indexes. Each has a network namespace of its own."""

import contextlib
import ctypes
import os
import re
import socket
import subprocess
from collections import defaultdict

from reorderd.demo.namespace import enter_new_namespace
from reorderd.service.loop.daemon import Daemon
from tests.kernel.host import Host, run

PORT = 7777
_GUARD = re.compile(r"-([jg]) (RD-\S+)$")


class Side(Host):
    """`with side:` puts this thread into the side's namespace."""

    def __init__(self, backend, family, scratch):
        scratch.mkdir(parents=True)
        super().__init__(backend, scratch)
        enter_new_namespace(scratch)
        self.family, self._namespace = family, os.open("/proc/thread-self/ns/net", os.O_RDONLY)
        self.stack.callback(os.close, self._namespace)
        if family == "ipv6":
            run("ip", "-6", "route", "add", "local", "fd77::/64", "dev", "lo")
        kind = socket.AF_INET if family == "ipv4" else socket.AF_INET6
        self._sink, self._sender = (self.stack.enter_context(socket.socket(kind, socket.SOCK_DGRAM)) for _ in range(2))
        self._sink.bind(("", PORT))
        self._sink.setblocking(False)

    def __enter__(self):
        assert not ctypes.CDLL(None).setns(self._namespace, 0)
        os.environ["XTABLES_LOCKFILE"] = str(self.scratch / "xtables.lock")
        return self

    def __exit__(self, *_):
        pass

    def address(self, number):
        return f"127.1.{number >> 8}.{number & 255}" if self.family == "ipv4" else f"fd77::{number:x}"

    def arriving(self, numbers):
        arrived = []
        for number in numbers:
            self._sender.sendto(b"%d" % number, (self.address(number), PORT))
            with contextlib.suppress(BlockingIOError):
                while True:
                    arrived.append(int(self._sink.recv(16)))
        return arrived

    def listing(self, *flags):
        return run(self.tool(), "-w", "-S", *flags).splitlines()

    def add(self, lines):
        """Commands as `iptables -S` prints them, in one transaction."""
        run(self.tool("-restore"), "-w", "--noflush", stdin="\n".join(["*filter", *lines, "COMMIT\n"]))

    def succeeds(self, *arguments):
        return not subprocess.run([self.tool(), "-w", *arguments], capture_output=True, check=False).returncode

    def reachable_rules(self):
        """The policies, and the sorted rules of each of the user's chains with those behind its guards."""
        chains, policies = defaultdict(list), []
        for line in self.listing():
            command, chain, spec = [*line.split(" ", 2), ""][:3]
            chains[chain] += [spec] * (command == "-A")
            policies += [line] * (command == "-P")

        def walk(chain, entered):
            for spec in chains[chain]:
                if not (guard := _GUARD.search(spec)):
                    yield spec
                elif guard[2] not in entered:
                    entered.add(guard[2])
                    yield from walk(guard[2], entered)

        return policies, {name: sorted(walk(name, set())) for name in list(chains) if not name.startswith("RD-")}


class Pair:
    def __init__(self, backend, family, scratch, **settings):
        self.flat, self.twin = (Side(backend, family, scratch / name) for name in ("flat", "twin"))
        self.config = self.twin.config(families=(family,), **settings)
        self.daemon = None
        self._running = contextlib.ExitStack()

    def close(self):
        self.kill()
        self.flat.stack.close()
        self.twin.stack.close()

    def on_both(self, action):
        results = []
        for side in (self.flat, self.twin):
            with side:
                results.append(action(side))
        return results

    def start(self):
        with self.twin:
            self.daemon = self._running.enter_context(Daemon(lambda: self.config))
        self.poll()

    def kill(self):
        """As by SIGKILL: nothing is saved."""
        self._running.close()
        self.daemon = None

    def poll(self, times=1):
        """If the daemon is running."""
        with self.twin:
            for _ in range(times if self.daemon else 0):
                self.daemon.poll()
                (table,) = self.daemon.latest.tables.values()
                assert not table.error, table.error
                assert "halted" not in table.holds
                assert "failed" not in [skip.kind for skip in table.skipped.values()], table.skipped

    def assert_alike(self, numbers):
        flat, twin = self.on_both(lambda side: (side.arriving(numbers), side.reachable_rules()))
        assert twin[0] == flat[0], "some packets fare differently"
        assert twin[1] == flat[1], "a rule was lost"
