"""A test's handle on the firewall of its own namespace."""

import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import urllib.request

from prometheus_client import CollectorRegistry

from reorderd.config import Config
from reorderd.kernel.detect import choose_backend
from reorderd.rules.meaning.words import split_words
from reorderd.service.loop.daemon import Daemon
from reorderd.service.reporting.metrics import ReportCollector
from tests.helpers import SLOWDOWN, cannot_run, dump, wait_until

LOOPBACK = {"ipv4": (socket.AF_INET, "127.0.0.1"), "ipv6": (socket.AF_INET6, "::1")}


def run(*command, stdin=None, timeout=120):
    words = list(map(str, command))
    done = subprocess.run(words, input=stdin, capture_output=True, errors="replace", timeout=timeout * SLOWDOWN)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def http(path, port=9877):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"http://127.0.0.1:{port}{path}", timeout=10 * SLOWDOWN) as reply:
        return reply.read().decode()


def metric(daemon, name, **labels):
    """The sum of an in-process daemon's series that have these labels."""
    registry = CollectorRegistry()
    registry.register(ReportCollector(lambda: daemon.latest))
    samples = [sample for family in registry.collect() for sample in family.samples]
    found = [sample.value for sample in samples if sample.name == name and labels.items() <= sample.labels.items()]
    assert found, f"no series {name} {labels}"
    return sum(found)


class Host:
    def __init__(self, backend, scratch):
        if not shutil.which(f"iptables-{backend}"):
            cannot_run(f"iptables-{backend} is not on PATH")
        self.name, self.scratch, self.family = backend, scratch, "ipv4"
        self.state_dir = scratch / "state"
        self.stack = contextlib.ExitStack()
        self._sinks = {}

    def tool(self, suffix=""):
        return f"{'iptables' if self.family == 'ipv4' else 'ip6tables'}-{self.name}{suffix}"

    def iptables(self, arguments):
        return run(self.tool(), "-w", *arguments.split())

    def restore(self, text):
        run(self.tool("-restore"), "-w", "-c", stdin=text)

    def make_uncounted(self, chain="INPUT", table="filter"):
        """On nft, a built-in chain with no policy counter, as `iptables -A` makes it in 1.8.9 but not in 1.8.11."""
        if self.name == "nft":
            place = f"{'ip' if self.family == 'ipv4' else 'ip6'} {table}"
            kind, priority = ("nat", -100) if table == "nat" else ("filter", 0)
            hook = f"type {kind} hook {chain.lower()} priority {priority};"
            run("nft", f"add table {place}; add chain {place} {chain} {{ {hook} }}")

    def load(self, *rules, **more):
        self.restore(dump(*rules, **more))

    def save(self):
        return run(self.tool("-save"), "-c")

    def counted(self, chain="INPUT"):
        """By iptables' own account: (spec, packets, bytes)."""
        rows = re.findall(rf"(?m)^\[(\d+):(\d+)\] -A {re.escape(chain)} ?(.*)$", self.save())
        # iptables 1.8.7 ends some rules with a space, and has two after some options.
        return [(" ".join(split_words(spec)), int(packets), int(size)) for packets, size, spec in rows]

    def specs(self, chain="INPUT"):
        return [spec for spec, _, _ in self.counted(chain)]

    def check_prints_the_rule(self):
        """Whether `-C` does so without `-v`."""
        return "v1.8.7 (nf_tables)" in self.iptables("--version")

    def backend(self):
        return choose_backend(self.config()).backend

    def sink(self, port):
        key = self.family, port
        if key not in self._sinks:
            family, address = LOOPBACK[self.family]
            self._sinks[key] = self.stack.enter_context(socket.socket(family, socket.SOCK_DGRAM))
            self._sinks[key].bind((address, port))
            self._sinks[key].setblocking(False)
        return self._sinks[key]

    def send(self, port, count=500):
        """Send UDP to loopback, and return how many packets the firewall let through."""
        family, address = LOOPBACK[self.family]
        sink, arrived = self.sink(port), 0
        with socket.socket(family, socket.SOCK_DGRAM) as sender:
            for _ in range(count):
                sender.sendto(b"x", (address, port))
                with contextlib.suppress(BlockingIOError):
                    while sink.recv(1):
                        arrived += 1
        return arrived

    def config(self, **settings):
        eager = {"apply": True, "interval": 0.01, "min_commit_interval": 0, "listen": None}
        patient = {name: getattr(Config(), name) * SLOWDOWN for name in ("command_timeout", "lock_timeout")}
        return Config(**{"backend": self.name, "state_dir": self.state_dir} | eager | patient | settings)

    def daemon(self, **settings):
        """The daemon in this process, after its first poll. The test makes the others."""
        daemon = self.stack.enter_context(Daemon(lambda: self.config(**settings)))
        daemon.poll()
        return daemon

    def command(self, name, *arguments):
        flags = [] if "--config" in arguments else ["--config", "/dev/null"]
        if name in ("apply", "run", "restore", "pause", "resume", "status"):
            flags += ["--state-dir", self.state_dir]
        return [sys.executable, "-m", "reorderd", name, *map(str, [*flags, *arguments])]

    def reorderd(self, *arguments, status=0, prefix=(), **environment):
        command = [*prefix, *self.command(*arguments)]
        environment = os.environ | environment
        done = subprocess.run(command, capture_output=True, text=True, timeout=120 * SLOWDOWN, env=environment)
        assert done.returncode == status, done.stdout + done.stderr
        assert "Traceback" not in done.stderr
        return done.stdout + done.stderr

    def background(self, command, name, **environment):
        """A process that is ended with the test. Its `log()` is what it has printed."""
        path = self.scratch / f"{name}.log"
        with path.open("w") as output:
            process = subprocess.Popen(command, stdout=output, stderr=output, env=os.environ | environment)
        self.stack.callback(process.wait)
        self.stack.callback(process.kill)
        process.log = path.read_text
        return process

    def start(self, *arguments, **environment):
        """The daemon as a process of its own, once it is polling."""
        command = self.command("run", "--interval", "0.05", "--min-commit-interval", "0", *arguments)
        process = self.background(command, "daemon", **environment)
        wait_until(lambda: "polling every" in process.log() or process.poll() is not None)
        assert process.poll() is None, process.log()
        return process

    def heat(self, port, chain="INPUT", position=0):
        """Send to the port until a running daemon has moved its rule up."""
        wait_until(lambda: f"--dport {port} " in self.specs(chain)[position], lambda: self.send(port))
